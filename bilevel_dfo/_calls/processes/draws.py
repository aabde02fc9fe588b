"""The random generators in the user's functions and `args`. Their copies in other processes must not draw alike."""

from __future__ import annotations

import gc
import json
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from hashlib import blake2b
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ..._linalg import Array
from ..batch import DIGEST, Outcome, attempt

KINDS = (np.random.Generator, np.random.BitGenerator, np.random.SeedSequence, np.random.RandomState, random.Random)


class Draws:
    """Seeds a generator anew for each call, from its first state and the point, whichever process makes the call.

    That begins once a call is seen to draw from it. A function that only copies it, as scikit-learn's `clone` does,
    is deterministic and must stay so.
    """

    def __init__(self, roots: list[Any], salts: Sequence[bytes] = (), used: frozenset[int] = frozenset()) -> None:
        self._roots, self._generators, self.used = roots, [np.random, *_generators_in(roots)], used
        self._salts = salts or [_state(generator) for generator in self._generators]

    def __reduce__(self) -> tuple:
        """Another process looks for them again, since it has globals of its own."""
        return Draws, (self._roots, self._salts, self.used)

    @property
    def is_in_doubt(self) -> bool:
        return len(self.used | {0}) < len(self._generators)

    def attempt(self, name: str, call: Callable[[Array], Array], point: Array) -> Outcome:
        """Make a call in another process than the caller's."""
        for i, generator in self._with_use(True):
            _seed(generator, self._salts[i % len(self._salts)] + f"{i} {name}".encode() + point.tobytes())
        before, outcome = {i: _state(generator) for i, generator in self._with_use(False)}, attempt(call, point)
        self.used |= {i for i, state in before.items() if _state(self._generators[i]) != state}
        return replace(outcome, used=self.used)

    def _with_use(self, is_used: bool) -> list[tuple[int, Any]]:
        return [(i, generator) for i, generator in enumerate(self._generators) if (i in self.used) == is_used]

    def move_on(self) -> None:
        """Advance the caller's own generators, so that its next run draws other numbers."""
        for i, generator in self._with_use(True):
            if isinstance(generator, np.random.SeedSequence):
                generator.spawn(1)
            else:
                _seed(generator, self._salts[i])


def branch_global_state(serial: int) -> None:
    """Give the worker with this number its own stream of `numpy.random`'s functions, which a fork would repeat."""
    np.random.seed([*np.frombuffer(np.random.bytes(DIGEST), np.uint32), serial])  # noqa: NPY002


def _generators_in(roots: Iterable[Any]) -> list[Any]:
    found, seen, todo = [], set(), list(roots)
    while todo:
        item = todo.pop()
        if id(item) in seen or issubclass(type(item), type | ModuleType | FrameType | random.SystemRandom):
            continue
        seen.add(id(item))
        if issubclass(type(item), KINDS):
            found.append(item)  # and its seed: `spawn`, which SciPy's samplers use, changes nothing else
            todo.append(getattr(getattr(item, "bit_generator", item), "seed_seq", None))
        else:
            todo.extend(filter(gc.is_tracked, _held_by(item) if type(item) is FunctionType else gc.get_referents(item)))
    return found


def _held_by(function: FunctionType) -> list[Any]:
    """Of its module's globals, only those that it names."""
    held = [*(function.__closure__ or ()), function.__defaults__, function.__kwdefaults__]
    codes = [function.__code__]
    for code in codes:
        codes.extend(constant for constant in code.co_consts if isinstance(constant, CodeType))
        held.extend(function.__globals__.get(name) for name in code.co_names)
    return held


def _state(generator: Any) -> bytes:
    if isinstance(generator, random.Random):
        state: Any = generator.getstate()
    elif hasattr(generator, "get_state"):  # a RandomState, or the module `numpy.random`
        state = generator.get_state(legacy=False)
    else:
        state = getattr(generator, "bit_generator", generator).state
    text = json.dumps(state, default=lambda numbers: numbers.tobytes().hex())
    return blake2b(text.encode(), digest_size=DIGEST).digest()


def _seed(generator: Any, salt: bytes) -> None:
    """In place, since the user's code holds it."""
    seed = int.from_bytes(blake2b(salt, digest_size=DIGEST).digest())
    if isinstance(generator, random.Random):
        generator.seed(seed)
    elif hasattr(generator, "get_state"):
        generator.set_state(getattr(np.random, generator.get_state(legacy=False)["bit_generator"])(seed).state)
    elif isinstance(generator, np.random.SeedSequence):
        np.random.SeedSequence.__init__(generator, seed)
    else:
        bits = getattr(generator, "bit_generator", generator)
        bits.state = type(bits)(seed).state
