"""What a worker process is given, and its loop over calls."""

from __future__ import annotations

import io
import os
import pickle
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from ..._input.functions import UserFunction
from ..._linalg import Array
from ..batch import Outcome, key_of
from ..failure import Failure
from ..threads import ThreadSettings
from .draws import Draws, branch_global_state
from .keeper import ENDING_SIGNALS

BEGUN = "begun"  # the message that comes before each outcome


@dataclass(frozen=True)
class Kit:
    """The user's functions and `args`, which may be large. A worker gets them once, and calls refer to them."""

    parts: list[Any]
    draws: Draws

    def pack(self, call: Callable[[Array], Array]) -> tuple[bytes, str]:
        """`call` without the parts, and the names of the user's functions in it."""
        places, names, file = {id(part): i for i, part in enumerate(self.parts)}, [], io.BytesIO()

        class Packer(pickle.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                if isinstance(item, UserFunction):
                    names.append(item.name)
                return places.get(id(item))

        Packer(file).dump(call)
        return file.getvalue(), " or ".join(dict.fromkeys(names))

    def unpack(self, packed: bytes) -> Callable[[Array], Array]:
        parts = self.parts

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return parts[place]

        return Unpacker(io.BytesIO(packed)).load()


def serve(kit: Kit | bytes, settings: ThreadSettings, serial: int, jobs: Connection) -> None:
    """Answer jobs until a signal comes. It unwinds the user's function, and what that makes of it is not sent."""
    signals: list[int] = []

    def stop(number: int, _: object) -> None:
        signals.append(number)
        if len(signals) == 1:
            raise SystemExit(128 + number)

    for number in ENDING_SIGNALS:
        signal.signal(number, stop)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, ENDING_SIGNALS)
    settings.apply()
    branch_global_state(serial)
    calls: dict[str, Callable[[Array], Array]] = {}
    pid = os.getpid()
    with suppress(EOFError, ConnectionError):  # the caller is gone
        while True:
            name, packed, point, used = jobs.recv()
            try:
                kit = kit if isinstance(kit, Kit) else pickle.loads(kit)
                assert isinstance(kit, Kit)
                if name not in calls:
                    calls[name] = kit.unpack(packed)
            except Exception as error:
                jobs.send(Outcome(key_of(point), _unloadable(error)))
                continue
            jobs.send(BEGUN)
            outcome = kit.draws.attempt(name, calls[name], point, used)
            if os.getpid() != pid:  # a fork in the user's function has left it by an exception
                os._exit(1)
            if signals:
                raise SystemExit(128 + signals[0])
            for stream in (sys.stdout, sys.stderr):  # a later crash would lose what was printed
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            jobs.send(outcome)


def _unloadable(error: Exception) -> Failure:
    return Failure(
        TypeError(
            f"A function cannot be unpickled by the worker processes ({error}). Define it in a module that they "
            "can import, or pass workers=ThreadPoolExecutor(n).map."
        )
    )
