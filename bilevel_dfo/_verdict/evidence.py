"""What a search knows when it stops."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np


class Obstacle(Enum):
    """What was seen to stand between a search and a minimum."""

    RUNAWAY = auto()  # the iterates ran off, with the objective falling all the way
    FAILURES = auto()
    KINK = auto()
    NOISE = auto()
    STIFFNESS = auto()
    MISMATCH = auto()  # the function does not follow a model that was measured at that very point


@dataclass(frozen=True)
class Evidence:
    """A bound on what is left to gain, in the objective's units. A shrunken radius or a fruitless poll is none.

    At an infeasible point all three amounts are of the violation.
    """

    gain: float = np.inf  # by a model whose error was measured where it is used; inf if none could be had
    error: float = 0.0  # the least gain that can be told from noise and from the follower's error
    tolerance: float = 0.0  # the gain that the accuracy asked for forgives
    is_feasible: bool = True
    obstacle: Obstacle | None = None

    @property
    def is_settled(self) -> bool:
        return self.gain <= max(self.error, self.tolerance)
