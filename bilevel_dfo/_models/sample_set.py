"""The points that a model interpolates, kept by steps 6 and 7 of Algorithm 5.1."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Generic

import numpy as np

from .._engine import S
from .._linalg import Array, row_norms

PRUNED_FROM, PRUNED_BEYOND = 1e-3, 100.0  # step 7: the radius below which far points go, and how many radii is far
SPANNED = 1e-2  # a singular value of the scaled offsets, below which a direction is not spanned


class SampleSet(Generic[S]):
    def __init__(self, dimension: int, samples: Iterable[S] = ()) -> None:
        self.p_min = dimension + 1
        self.p_max = (dimension + 1) * (dimension + 2) // 2
        self.samples: list[S] = []
        for sample in samples:
            if len(self) < self.p_max and self.is_new(sample):
                self.samples.append(sample)

    def __len__(self) -> int:
        return len(self.samples)

    def offsets(self, centre: Array) -> Array:
        return np.array([sample.x for sample in self.samples]).reshape(len(self), len(centre)) - centre

    def update(self, trial: S, centre: Array, accepted: bool) -> None:
        """Step 6. `centre` is the next iterate; when the set is full, the point farthest from it may go."""
        if not self.is_new(trial):
            return
        if len(self) < self.p_max:
            self.samples.append(trial)
            return
        distances = row_norms(self.offsets(centre))
        farthest = int(distances.argmax())
        if accepted or np.linalg.norm(trial.x - centre) <= distances[farthest]:
            self.samples[farthest] = trial

    def prune(self, centre: Array, radius: float) -> None:
        """Step 7."""
        if radius < PRUNED_FROM:
            near = row_norms(self.offsets(centre)) <= PRUNED_BEYOND * radius
            self.samples = [sample for sample, keep in zip(self.samples, near) if keep]

    def spread(self, centre: Array, radius: float) -> int:
        """The number of directions that the points span well, on the scale of `radius`."""
        offsets = self.offsets(centre)
        offsets /= np.maximum(row_norms(offsets), radius)[:, None]
        return int(np.count_nonzero(np.linalg.svd(offsets, compute_uv=False) > SPANNED))

    def is_new(self, sample: S) -> bool:
        return not sample.failed and bool(self.offsets(sample.x).any(axis=1).all())
