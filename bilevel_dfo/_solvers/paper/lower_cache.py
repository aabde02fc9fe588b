"""Old lower evaluations, found again by their distance in xu (sections 4.2 and 5.3)."""

from __future__ import annotations

import numpy as np

from ..._engine import Sample
from ..._linalg import Array, row_norms

PAPER_SHARE = 1e-2  # the factor in formulas (8) and (9)


class LowerCache:
    """Samples are grouped by xu, so a look-up scans one row for each lower solve, not for each evaluation."""

    def __init__(self) -> None:
        self._groups: dict[bytes, list[Sample]] = {}

    def add(self, xu: Array, samples: list[Sample]) -> None:
        self._groups.setdefault(xu.tobytes(), []).extend(sample for sample in samples if not sample.failed)

    def near(self, xu: Array, radius: float) -> list[Sample]:
        """The samples whose xu passes formula (8) for a lower solve that starts with `radius`."""
        keys = list(self._groups)
        distances = row_norms(np.frombuffer(b"".join(keys)).reshape(len(keys), len(xu)) - xu)
        close = np.flatnonzero(distances <= min(PAPER_SHARE * radius**3, PAPER_SHARE))
        return [sample for i in close for sample in self._groups[keys[i]]]
