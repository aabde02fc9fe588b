"""How the follower's answer moves with x: its optimality conditions, linearised from function values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from ..._engine import Sample
from ..._linalg import (
    DEPENDENT,
    ON_FACE,
    PARALLEL,
    TINY,
    Array,
    largest,
    norm,
    null_space,
    padded,
    principal_axes,
    row_norms,
)
from ..._models.hessians import Hessians, quadratic_forms
from ..._models.noise import CLEAR, PRECISE, SIGNIFICANT
from ..._models.quadratic import QUADRATIC
from ..._models.secant import POSITIVE, weighted_update
from ..._models.stencil import DIFFERENCES, Derivatives, Stencil, even_steps
from ..._subproblem.pieces import Pieces
from ..._subproblem.polytope import Polytope
from ..._subproblem.stationarity import fit_multipliers
from .follower import Follower, LowerSolution

NO_FORCE, NO_SHARE = 5.0, 1e-9  # times the error of a slope, and of the gradient: a smaller multiplier is none
FLAT_ERROR = 3e-3  # of the offset from which a flat minimum was approached: how well it is placed
STIFFER = 1e3  # times its curvature: directions that have more are placed so much better
CONSTANT = 1e-3  # mixed derivatives that foresee a change in the slopes to this share are not measured again
LEAST_SHARE = 0.01  # of a move: a part in x that is smaller tells nothing of the mixed derivatives
LEAST_ROOM = 0.1  # of a probe's width: with less, noise would rule it


@dataclass(frozen=True)
class Conditions:
    """For a move d of [x, y] and a change m of the multipliers `mu`, the follower stays optimal if

    k d + rows_y' m lies in the span of equal_y',  equal d = 0,  rows d <= slack,  mu + m >= 0,

    and each row has no slack left or no multiplier. A kink is a row whose multiplier is bounded.
    """

    k: Array  # the derivative in [x, y] of the Lagrangian's gradient in y
    rows: Array
    slack: Array
    mu: Array
    equal: Array
    groups: Array  # of the rows that keep a piece of `Terms` below the top one of its group; -1 for constraints
    caps: Array  # the multiplier of such a row at which its piece has the whole weight of the group


class Sensitivity:
    """The lower solve's last stencil, extended to x. Second derivatives are remembered, probed or measured."""

    def __init__(self, follower: Follower, answer: LowerSolution, previous: Sensitivity | None = None) -> None:
        assert answer.warm is not None
        self._problem, self.answer, self._warm = follower.problem, answer, answer.warm
        own, nu = answer.warm.stencil, len(answer.x)
        self._nu, self._own_steps = nu, len(own.steps)
        centre = Sample(np.concatenate([answer.x, own.centre.x]), own.centre.values)
        function = self._problem.function(self._problem.lower, follower.noise, centre.x)
        self._form = function.composition(centre)
        self._width = float(np.median(self._widths(np.eye(len(answer.y)))))
        self.stencil = replace(own, function=function, centre=centre, steps=padded(own.steps, before=nu), complete=True)
        in_y = answer.warm.aimed()
        self._hessians = in_y.with_matrices(np.pad(in_y.matrices, ((0, 0), (nu, 0), (nu, 0))))
        if answer.mixed is not None:
            self._set_mixed(answer.mixed.in_basis(in_y.basis).matrices)
        # The slopes of fl in x serve only to measure its mixed derivatives.
        self._spans_x = False
        if previous is None:
            self._extend_to_x()
            return
        unexplained = self._unexplained(previous)
        if len(own.base) > 1 or not self._foresees(previous, unexplained):
            self._extend_to_x()
            if not answer.warm.offset:
                self._match_secant(previous, unexplained)

    def _extend_to_x(self) -> None:
        own, (function, centre) = self._warm.stencil, (self.stencil.function, self.stencil.centre)
        self._own_steps, self._spans_x = len(own.steps), True
        steps = padded(own.steps, before=self._nu)
        more = Stencil.take(function, centre, self._steps_in_x(function.region, centre.x, steps), own.errors)
        steps, rises = np.concatenate([steps, more.steps]), np.concatenate([own.rises, more.rises])
        self.stencil = replace(more, steps=steps, rises=rises)

    def _widths(self, directions: Array) -> Array:
        own = self._warm.stencil
        return self._warm.derivatives.widths(own.function, own.errors, directions)

    def _steps_in_x(self, region: Polytope, z: Array, own: Array) -> Array:
        if not self._problem.follower_set_varies:
            return padded(even_steps(self._problem.leader, z[: self._nu], self._width), after=len(z) - self._nu)
        steps = even_steps(region, z, self._width)
        if not len(steps):
            return steps
        basis = np.linalg.qr((own / row_norms(own)[:, None]).T)[0]
        rest = (steps - steps @ basis @ basis.T) / self._width
        r, order = qr(rest.T, mode="r", pivoting=True)
        count = min(np.count_nonzero(np.abs(r.diagonal()) > PARALLEL), len(steps) - len(own))
        return steps[order[: max(count, 0)]]

    def _set_mixed(self, mixed: Array) -> None:
        self._hessians.matrices[:, self._nu :, : self._nu] = mixed
        self._hessians.matrices[:, : self._nu, self._nu :] = mixed.transpose(0, 2, 1)

    def _block(self, columns: slice) -> Hessians:
        """A copy of the rows that belong to y."""
        return self._hessians.with_matrices(self._hessians.matrices[:, self._nu :, columns].copy())

    def _unexplained(self, previous: Sensitivity) -> Array:
        """The part of the change in the slopes in y since `previous` that the second derivatives miss."""
        change = self._warm.derivatives.gradients - previous._warm.derivatives.gradients
        move = self.stencil.centre.x - previous.stencil.centre.x
        return self._warm.stencil.credible(change - (self._hessians @ move)[:, self._nu :])

    def _foresees(self, previous: Sensitivity, unexplained: Array) -> bool:
        """Whether they miss next to none of what x has done. An fl that is quadratic in y need not be linear in x."""
        own, shift = self._warm.stencil, self._block(slice(self._nu)) @ (self.answer.x - previous.answer.x)
        is_drowned = own.function.noise.matters and not own.credible(shift / PRECISE).any()  # no miss would show
        return not is_drowned and norm(unexplained[0]) <= CONSTANT * norm(shift[0])

    def _match_secant(self, previous: Sensitivity, unexplained: Array) -> None:
        """Correct the mixed derivatives so that they explain how the slopes in y changed since `previous`."""
        nu, move = self._nu, self.stencil.centre.x - previous.stencil.centre.x
        dx = move[:nu]
        if norm(dx) > max(self._width, LEAST_SHARE * norm(move)):
            residuals = unexplained @ previous._warm.stencil.steps.T @ previous._warm.stencil.dual.T
            residuals = self._hessians.gather(residuals.T).T
            self._set_mixed(self._hessians.matrices[:, nu:, :nu] + residuals[:, :, None] * dx / (dx @ dx))

    @property
    def cost_of_measuring(self) -> float:
        """In units of one `probe`."""
        p, n = self._own_steps, len(self.stencil.steps)
        if not self._spans_x:
            return np.inf
        return (p * (p + 1) / 2 + p * (n - p)) / (n + 1)

    def measure(self) -> None:
        """Every second derivative that involves y."""
        nu, is_straight = self._nu, self._warm.is_straight and self._spans_x
        if (self._warm.stencil.is_assumed and not is_straight) or not self._spans_x:
            self._warm = replace(self._warm, stencil=self._warm.stencil.real())
            self._extend_to_x()
        known = (True, False) if is_straight else self.stencil.known_blocks(self._hessians, self._own_steps)
        if not known[0]:
            in_y = self._warm.stencil.with_diagonal(self._block(slice(nu, None)))
            self._hessians.matrices[:, nu:, nu:] = in_y.matrices
            known = self.stencil.known_blocks(self._hessians, self._own_steps)
        self._hessians = self.stencil.with_mixed(self._hessians, self._own_steps, known)

    def probe(self, direction: Array, both_sides: bool = False) -> float:
        """Make the second derivatives exact along one direction in y; return the share by which they were off.

        Along the adjoint, that is all that the leader's gradient needs.
        """
        own = self._warm.stencil
        if self._warm.offset:  # the remembered ones belong to another distance from a flat minimum
            return np.inf
        if not (self._spans_x and norm(direction) > 0 and self._own_steps):
            return 0.0
        direction = direction / norm(direction)
        width = float(self._widths(direction[None])[0])
        rooms = own.function.region.room(own.centre.x, np.array([direction, -direction])) / 2
        sign = -1 if rooms[0] < min(width, rooms[1]) else 1
        if rooms.max() < LEAST_ROOM * width:
            return np.inf
        v = padded(sign * min(width, rooms.max()) * direction, before=self._nu)
        # Where the lower solve has borne out the curvature in y, only the mixed derivatives are in doubt.
        stencil, first = self.stencil, self._own_steps * (own.is_assumed or self._warm.is_straight)
        errors = stencil.product_error(self._hessians, v, first)
        if both_sides:
            errors = (errors + stencil.mirrored_product_error(self._hessians, v)) / 2
        for i, (h, error) in enumerate(zip(self._hessians.matrices, errors)):
            true = padded((h @ v + error)[self._nu :], before=self._nu)
            u = true if i == 0 and true @ v > POSITIVE * norm(true) * norm(v) else v
            self._hessians.matrices[i] = weighted_update(h, v, error, u)
        weights = self._warm.weights
        error = self._hessians.gather(weights) @ errors
        if norm(error @ stencil.steps.T) <= CLEAR * norm(weights * own.errors) * np.sqrt(len(v)):
            return 0.0
        return norm(error) / max(norm(self._form.hessian(weights, self.gradients(), self._hessians) @ v), TINY)

    def pull(self, adjoint: Array) -> tuple[Callable[[Array], Array], float] | None:
        """For moves along the tangent: the change in fu as the follower goes on to its true answer; and its noise.

        To second order that is adjoint . (gradient of fl in y), which takes two calls and no solve. None where bent
        constraints, kinks or near faces would come into it.
        """
        own, nu, function = self._warm.stencil, self._nu, self.stencil.function
        if self._problem.is_moving or self._warm.multipliers.any() or self._form.entries > self._form.squares:
            return None
        if not norm(adjoint):
            return lambda moves: np.zeros(len(moves)), 0.0
        direction = adjoint / norm(adjoint)
        width = float(self._widths(direction[None])[0])
        room = own.function.region.room(own.centre.x, np.array([direction, -direction])).min()
        if room < 2 * (2 * width + width ** (2 / 3)):  # the second term is the width of the measurement that asks
            return None
        v, centre = padded(width * direction, before=nu), self.stencil.centre.x

        def change(moves: Array) -> Array:
            ahead, back = np.split(function.evaluate(np.concatenate([centre + moves + v, centre + moves - v]))[:, 0], 2)
            return (ahead - back) * norm(adjoint) / (2 * width)

        return None if function.resolution else (change, own.noise[0] * norm(adjoint) / width)

    def check_quadratic(self) -> bool:
        """After `measure`: whether fl is quadratic in y, by one call farther out. The solves to come are told."""
        own, derivatives = self._warm.stencil, self._warm.derivatives
        if self._own_steps > 1 and not own.function.noise.matters:
            _, found, expected, noise = own.bend_along(own.oblique, derivatives)
            is_quadratic = bool((np.abs(found - expected) <= QUADRATIC * np.abs(expected) + SIGNIFICANT * noise).all())
            self.answer.warm = self._warm = replace(self._warm, is_quadratic=is_quadratic)
        return self._own_steps > 1 and self._warm.is_quadratic

    def remember(self) -> None:
        """Hand what was learned back to the answer, for the solves that start from it."""
        nu = self._nu
        hessians, mixed = self._block(slice(nu, None)), self._block(slice(nu))
        derivatives = Derivatives(self._warm.stencil.gradients(hessians), hessians)
        self._warm = replace(self._warm, derivatives=derivatives)
        self.answer.warm, self.answer.mixed = self._warm, mixed

    def answer_errors(self) -> Array:
        """The errors in y, one row for each direction, that the lower objective leaves whatever is spent."""
        own = self._warm.stencil
        bends = np.abs(quadratic_forms(self._warm.axes[None], own.steps)[:, 0])
        if self._warm.offset and len(bends):
            lengths = row_norms(own.steps)
            stiffness = bends / lengths**2
            shares = np.minimum(STIFFER * (stiffness.min() + TINY) / (stiffness + TINY), 1.0)
            return own.steps * (FLAT_ERROR * self._warm.offset * shares / lengths)[:, None]
        curved = bends > CLEAR * own.noise[0]
        return own.steps[curved] * (own.noise[0] / bends[curved])[:, None]

    def gradients(self) -> Array:
        """The joint gradients of the lower values at the answer."""
        return self.stencil.gradients(self._hessians) + self._hessians @ padded(self._warm.last_step, before=self._nu)

    def value_slope(self) -> Array:
        """The gradient in x of the follower's optimal value, by the envelope theorem."""
        conditions, nu = self.conditions(), self._nu
        g, equal = self._g + conditions.mu @ conditions.rows, conditions.equal
        return g[:nu] - np.linalg.lstsq(equal[:, nu:].T, g[nu:], rcond=DEPENDENT)[0] @ equal[:, :nu]

    def conditions(self) -> Conditions:
        nu, z, form, gradients = self._nu, self.answer.z, self._form, self.gradients()
        columns = self.stencil.function.columns(Sample(z, self.answer.values))
        region, turns = self._problem.follower_rows(z)
        (a, b), equal, model = region.inequalities, region.equalities[0], form.model(columns, gradients, np.empty(0))
        tops, lower, kinks, gaps = _relative_to_tops(model.pieces, self._warm.shares, len(z))
        self._g = g = model.g + (model.pieces.gradients[tops].sum(axis=0) if model.pieces else 0)
        rows = np.concatenate([a, model.a, kinks])
        sizes = np.maximum(row_norms(rows), TINY)
        rows, slack = rows / sizes[:, None], np.concatenate([b - a @ z, -model.c, gaps]) / sizes
        slack[slack <= ON_FACE * (1 + largest(z))] = 0
        shares = self._warm.shares if len(self._warm.shares) else np.zeros(len(form.layout[0]))
        slack[len(b) :][np.append(self._warm.multipliers, shares[lower]) > 0] = 0
        hull = null_space(equal[:, nu:])
        active, mu = slack == 0, np.zeros(len(slack))
        mu[active] = fit_multipliers(rows[active, nu:] @ hull, g[nu:] @ hull)[0]
        mu[mu <= NO_FORCE * self.stencil.noise[0] / self._width + NO_SHARE * largest(g[nu:])] = 0
        multipliers, fitted = np.split((mu / sizes)[len(b) :], [form.constraints])
        groups, shares = form.layout[2][lower], np.zeros(len(shares))
        shares[lower], shares[tops] = fitted, 1 - np.bincount(groups, fitted, len(tops))
        k = form.hessian(form.weights(columns, multipliers, shares), gradients, self._hessians)[nu:].copy()
        if turns is not None:
            k[:, :nu] += np.tensordot(mu[: len(b)], turns, 1)
        free = null_space(np.concatenate([equal, rows[mu > 0]])[:, nu:])
        groups = np.append(np.full(len(rows) - len(groups), -1), groups)
        return Conditions(self._with_exact_ties(k, free), rows, slack, mu, equal, groups, sizes)

    def _with_exact_ties(self, k: Array, free: Array) -> Array:
        """Remove what is only noise from `k`. It would tie the leader's hands where the follower is indifferent."""
        noise = DIFFERENCES * self.stencil.noise[0]
        if not np.isfinite(k).all():
            return np.zeros_like(k)
        k = np.where(np.abs(k) * self._width**2 <= noise / CLEAR, 0, k)
        if not free.shape[1]:
            return k
        axes = principal_axes(k[:, self._nu :], free)
        widths = self._widths(axes.T)[:, None]
        u, values, vt = np.linalg.svd(widths * (axes.T @ k) * self._width, full_matrices=False)
        lost = values <= noise * np.sqrt(k.shape[1]) + PARALLEL * values[0]
        return k - axes @ ((u[:, lost] * values[lost]) @ vt[lost] / (widths * self._width))


def _relative_to_tops(pieces: Pieces | None, shares: Array, n: int) -> tuple[Array, Array, Array, Array]:
    """The piece with the most weight in each group; the others; and their gradients and gaps relative to it."""
    if pieces is None:
        return np.empty(0, int), np.empty(0, int), np.empty((0, n)), np.empty(0)
    tops = pieces.leading(shares) if len(shares) else pieces.highest
    lower = np.delete(np.arange(len(pieces.groups)), tops)
    above = tops[pieces.groups[lower]]
    return tops, lower, pieces.gradients[lower] - pieces.gradients[above], pieces.values[above] - pieces.values[lower]
