"""The upper search for bilevel problems: models of fu and of the follower, kept apart and composed."""

from __future__ import annotations

import numpy as np

from .._engine import Sample, Step
from .._follower.branches import Branches, Point
from .._follower.feasibility import joint_function
from .._follower.sensitivity import Sensitivity
from .._follower.tangent import Tangent
from .._linalg import TINY, Array, largest, norm
from .._models.stencil import Derivatives, quadratic_forms, take_stencil
from .._subproblem.merit import Model, Subproblem
from .response_region import ResponseRegion
from .upper_search import UpperSearch


class AdjointSearch(UpperSearch):
    """An iteration costs a few stencils in [x, y], rather than a lower solve for each upper variable."""

    def __init__(self, reduced: Branches, start: Point, final_radius: float) -> None:
        super().__init__(reduced, start, final_radius)
        self._take_stencil(None)
        n = self.problem.nu + self.problem.nl
        self._stencil, self._derivatives = self._stencil.refitted(np.zeros((len(start.values), n, n)))
        self._is_central = True
        self._h = self._derivatives.hessians[0]  # fu's own; the bend of the response is added as it is learned
        self._sensitivity = Sensitivity(reduced.follower, start.response)
        self._sensitivity.measure()
        self._linearise()

    def _take_stencil(self, derivatives: Derivatives | None) -> None:
        z = self.best.response.z
        function = joint_function(self.problem, self.problem.upper, self.reduced.noise, z)
        self._stencil, self._is_central = take_stencil(function, Sample(z, self.best.values), derivatives), False

    def _adopt(self, hessians: Array) -> None:
        self._derivatives = Derivatives(self._stencil.gradients(hessians), hessians)

    def _linearise(self) -> None:
        self._sensitivity.remember()
        self._is_unbiased = False
        self._tangent = Tangent(self._sensitivity.conditions(), self.problem.nu)

    def _follow(self) -> None:
        old, z, weights = self._tangent, self._stencil.centre.x, np.append(1.0, self._multipliers)
        old_g = weights @ self._derivatives.gradients
        self._take_stencil(self._derivatives)
        self._adopt(self._derivatives.hessians)
        g = weights @ self._derivatives.gradients
        self._sensitivity = sensitivity = Sensitivity(self.reduced.follower, self.best.response, self._sensitivity)
        is_cheap = sensitivity.cost_of_measuring <= 1.5
        if is_cheap or sensitivity.probe(Tangent(sensitivity.conditions(), self.problem.nu).adjoint(g)) > 0.5:
            sensitivity.measure()
        self._linearise()
        move, (basis, coordinates) = self._stencil.centre.x - z, self._tangent.frame
        if norm(coordinates @ move) > self.width and self._tangent.is_on_piece_of(old):
            # Only the curvature along the surface can be learned from steps along it.
            along, change = basis.T @ self._h @ basis, (g - old.reduced(old_g)) @ basis
            carried = old.frame[0] @ (old.frame[1] @ basis)  # the old surface, in the new coordinates
            learned = self._quasi_newton.updated(carried.T @ self._h @ carried, coordinates @ move, change)
            self._h = self._h + coordinates.T @ (learned - along) @ coordinates

    def _pose(self, radius: float) -> tuple[Model, Subproblem]:
        gradients = self._derivatives.gradients
        model = Model(gradients[0], self._h, self.best.values[1:], gradients[1:])
        leader = self._failed_bounds.within(self.problem.leader, self.best.x)
        return model, ResponseRegion(self._tangent.conditions, leader, self.best.x, radius)

    def _refine(self, step: Step) -> bool:
        changed = (
            not self._is_central and self._stencil.correction(self._derivatives) * step.length > 0.3 * step.decrease
        )
        if changed:
            self._adopt(self._stencil.with_diagonal(self._derivatives.hessians))
            self._is_central = True
        if not self._is_unbiased and self.width > 3e-4 and step.decrease < 3 * self.bias() * step.length:
            g = np.append(1.0, self._multipliers) @ self._derivatives.gradients
            self._sensitivity.probe(self._tangent.adjoint(g), both_sides=True)
            self._linearise()
            self._is_unbiased = changed = True
        # An incumbent that looks better than it is would defeat every step (Ehrhardt and Roberts, 2021).
        if self._error_in_merit(self.best.response.error) > max(0.2 * step.decrease, self.noise()):
            sharper = self.reduced.sharpen(self.best, self._accuracy_for(step))
            if not sharper.failed:
                shift, self.best = norm(sharper.response.y - self.best.response.y), sharper
                if shift > max(step.length, 10 * self.width):
                    self._follow()
                    changed = True
        return changed

    def _error_in_merit(self, error: float) -> float:
        """What an error in the follower's answer does to the leader's merit."""
        nu = self.problem.nu
        gradients = self._derivatives.gradients[:, nu:] @ self._tangent.free
        return self.merit.noise(np.linalg.norm(gradients, axis=1)) * error + largest(self._h[nu:, nu:]) * error**2

    def _accuracy_for(self, step: Step) -> float:
        """Section 4.1.2, with the constants that the models supply."""
        loosest = 0.02 * min(step.length, 1.0)
        share = max(0.05 * step.decrease, 0.3 * self.noise()) / max(self._error_in_merit(loosest), TINY)
        return max(loosest * min(share, 1.0), 1e-12)

    def noise(self) -> float:
        nu, free = self.problem.nu, self._tangent.free
        errors = self._sensitivity.resolution() @ free @ free.T
        first_order = np.linalg.norm(self._derivatives.gradients[:, nu:] @ errors.T, axis=1)
        second_order = largest(quadratic_forms(self._h[None, nu:, nu:], errors))
        return self.merit.noise(self._stencil.errors) + self.merit.noise(first_order) + second_order

    def bias(self) -> float:
        return super().bias() * (self.width if self._is_unbiased else 1.0)

    @property
    def width(self) -> float:
        return max(self._sensitivity.stencil.width, min(self._stencil.width, 1e-4))

    def _visit(self, step: Step, move: Array) -> Point:
        z, nu = self.best.response.z + move, self.problem.nu
        return self.reduced.move(self.best, z[:nu], self._accuracy_for(step), z[nu:])

    def learn(self, step: Step, trial: Point, accepted: bool, radius: float) -> None:
        super().learn(step, trial, accepted, radius)
        if self._rejections == 2 and not self._finished:  # doubt the models rather than the radius
            if not (confirmed := self.reduced.sharpen(self.best, 0)).failed:
                self.best, self._sensitivity = confirmed, Sensitivity(self.reduced.follower, confirmed.response)
            self._take_stencil(self._derivatives)
            self._stencil, self._derivatives = self._stencil.refitted(self._derivatives.hessians)
            self._is_central = True
            self._sensitivity.measure()
            self._linearise()
