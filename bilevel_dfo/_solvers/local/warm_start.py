"""What one solve hands to the next, and to the leader."""

from __future__ import annotations

from dataclasses import dataclass

from ..._linalg import Array, largest
from ..._models.bundle import Bundle
from ..._models.hessians import quadratic_forms
from ..._models.stencil import Derivatives, Stencil

BLURRED = 15.0  # noise levels: a second difference below this is at least a sixth noise


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a search knows when it ends. The stencil is centred one short step from the answer."""

    stencil: Stencil
    derivatives: Derivatives
    multipliers: Array
    shares: Array
    axes: Array  # the Hessian of the Lagrangian
    last_step: Array  # the model's step from the stencil's centre, which brings its gradients to those of the answer
    offset: float  # at a flat minimum, how far from it the curvature can be measured; else 0
    is_quadratic: bool  # as far as is known
    bundle: Bundle | None = None  # if the function has kinks; it then takes the place of the stencil

    @property
    def is_straight(self) -> bool:
        """Whether it is made of entries and constraints that are all linear, as a lasso is."""
        return (
            self.is_quadratic
            and self.stencil.function.terms is not None
            and not self.derivatives.hessians.matrices.any()
        )

    @property
    def is_blurred(self) -> bool:
        """Whether noise drowns the second differences, and neither faces nor constraints hold the answer."""
        stencil, least = self.stencil, BLURRED * self.stencil.noise[0]
        is_on_face = stencil.function.region.room(stencil.centre.x, -stencil.steps) < 1
        is_held = (is_on_face & (stencil.rises[:, 0] > least)).all() or self.multipliers.any()
        return not is_held and largest(quadratic_forms(self.axes[None], stencil.steps)) < least
