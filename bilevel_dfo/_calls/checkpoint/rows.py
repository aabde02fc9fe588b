"""The rows of a checkpoint, and how those that are sound are found in a file that SQLite cannot read."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linalg import Array

# A record's header in SQLite (sqlite.org/fileformat.html, 2.1): its length, then the types of a short text, of one or
# two blobs and of an integer. The text follows.
HEADER = re.compile(rb"(?=[\x04-\x0d][\x0f-\x7f](?:[\x80-\xff]{0,4}[\x00-\x7f]){1,2}[\x01-\x05\x08\x09][A-Za-z])")
INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 8: 0, 9: 0}  # by type; 8 and 9 are the numbers 0 and 1
FIRST_STRING = 12  # the types from here on are blobs and texts, and tell their length
MORE, DIGITS = 0x80, 0x7F  # in each byte of a varint: whether another follows, and seven bits of the number
ROWID_BYTES = 5  # of a varint hold 35 bits, more than any run has rows
PAGE_SIZE_AT = slice(16, 18)  # in the file's header (section 1.3)
LEAST_PAGE, USUAL_PAGE = 512, 4096  # bytes
FLOAT = 8  # bytes of each number in a blob


class Row(NamedTuple):
    number: int  # SQLite's rowid: the order of storing
    name: str
    blobs: tuple[bytes, ...]


def to_blob(array: Array) -> bytes:
    return np.asarray(array, dtype="<f8").tobytes()


def to_array(blob: bytes) -> Array:
    return np.frombuffer(blob, dtype="<f8").astype(float)


def checksum(name: bytes, *blobs: bytes) -> int:
    return zlib.crc32(b"".join([name, *blobs]))


def sound_row(number: int, *columns: object) -> Row | None:
    """The row with these columns, its name as bytes and its checksum last; None if it is damaged."""
    parts = [part for part in columns[:-1] if isinstance(part, bytes)]
    if len(parts) < len(columns) - 1 or columns[-1] != checksum(*parts):
        return None
    return Row(number, parts[0].decode(), tuple(parts[1:]))


def carve(data: bytes) -> list[Row]:
    """The sound rows of all tables, in order. It trusts no header, schema or tree, but only each row's checksum."""
    stated = int.from_bytes(data[PAGE_SIZE_AT])
    sizes = {USUAL_PAGE, stated} if stated >= LEAST_PAGE and stated.bit_count() == 1 else {USUAL_PAGE}
    return sorted({row for size in sizes for match in HEADER.finditer(data) for row in _at(data, match.start(), size)})


def _at(data: bytes, start: int, page: int) -> Iterator[Row]:
    header, types, number = data[start : start + data[start]], [], 0
    for byte in header[1:]:
        number = number << 7 | byte & DIGITS
        if byte < MORE:
            types.append(number)
            number = 0
    if len(types) not in (3, 4) or types[-1] not in INTEGER_BYTES or min(types[:-1]) < FIRST_STRING:
        return
    lengths = [(kind - FIRST_STRING) // 2 for kind in types[:-1]] + [INTEGER_BYTES[types[-1]]]
    size = len(header) + sum(lengths)
    if size > len(data):
        return
    payload, ends = _payload(data, start, size, page), np.cumsum([len(header), *lengths]).tolist()
    *columns, crc = (payload[a:b] for a, b in zip(ends, ends[1:]))
    row = sound_row(_rowid(data, start, size), *columns, int.from_bytes(crc) if crc else types[-1] - 8)
    if row is not None and row.number:
        yield row


def _payload(data: bytes, start: int, size: int, page: int) -> bytes:
    """What does not fit the page goes on in a chain of others (section 1.6 there)."""
    most, least = page - 35, (page - 12) * 32 // 255 - 23
    local = size if size <= most else least + (size - least) % (page - 4)
    local = local if local <= most else least
    parts, link = [data[start : start + local]], start + local
    for left in range(size - local, 0, 4 - page):
        link = (int.from_bytes(data[link : link + 4]) - 1) * page
        if not 0 < link < len(data):
            break
        parts.append(data[link + 4 : link + 4 + min(left, page - 4)])
    return b"".join(parts)


def _rowid(data: bytes, start: int, size: int) -> int:
    """It stands between the payload's size and the payload. 0 for a deleted row, in which both are overwritten."""
    number, at = data[start - 1], start - 1
    while at > 0 and data[at - 1] >= MORE and start - at < ROWID_BYTES:
        number |= (data[at - 1] & DIGITS) << 7 * (start - at)
        at -= 1
    return number if data[at - 1] == size & DIGITS else 0
