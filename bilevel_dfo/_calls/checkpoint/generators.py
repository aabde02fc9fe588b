"""The option `rng` as a checkpoint remembers it."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from .database import Checkpoint


def repeatable_rng(rng: Any, checkpoint: Checkpoint) -> Any:
    """A seed as it is. For a generator, a new one like the file's first of its type, or the run would not repeat."""
    if not isinstance(rng, np.random.Generator):
        return rng
    stored, bits = {row.name: row.blobs[0] for row in checkpoint.rows("generators")}, rng.bit_generator

    def first(name: str, state: Any) -> Any:
        if name not in stored:
            stored[name] = json.dumps(state, default=lambda numbers: numbers.tolist()).encode()
            checkpoint.add("generators", name, stored[name])
        return json.loads(stored[name])

    kind, sequence = type(bits), bits.seed_seq
    assert isinstance(sequence, np.random.SeedSequence)
    copy = kind(np.random.SeedSequence(**first(f"{kind.__name__} seed", sequence.state)))  # SciPy spawns from that
    copy.state = first(kind.__name__, bits.state)
    rng.spawn(1)  # the user's own moves on, as in a run without a checkpoint
    rng.random()
    return np.random.Generator(copy)
