"""Markdown that can be pasted into the docs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np


def print_table(rows: Iterable[Mapping]) -> None:
    """The keys of the first row are the header."""
    rows = list(rows)
    header = list(rows[0])
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *([cell(row[key]) for key in header] for row in rows)]
    print(*(f"| {' | '.join(line)} |" for line in lines), sep="\n", end="\n\n", flush=True)


def cell(value) -> str:
    if isinstance(value, str):
        return value
    if not math.isfinite(value):
        return "-"
    if isinstance(value, int | np.integer) or abs(value) >= 99.5:
        return f"{value:,.0f}"
    return f"{value:#.2g}".rstrip(".")
