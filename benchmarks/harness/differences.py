"""Central differences with a long, absolute step, for functions too rough for SciPy's own."""

from __future__ import annotations

import numpy as np

from ..problems.region import Region


def central_gradient(fun, region: Region, step: float):
    def gradient(x):
        shifts = step * np.eye(len(x))
        ahead, behind = region.clip(x + shifts), region.clip(x - shifts)
        return np.array([fun(a) - fun(b) for a, b in zip(ahead, behind)]) / np.diag(ahead - behind)

    return gradient
