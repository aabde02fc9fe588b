"""A single-level search on stencils that keeps its curvature, and stops as soon as it is accurate enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._engine import Sample, Search, Step
from .._linalg import Array, irregular, largest, newton_step, norm, row_norms
from .._models.function import Function
from .._models.secant import secant_update, weighted_update
from .._models.stencil import Derivatives, Stencil, quadratic_forms, take_stencil
from .._subproblem.failed_bounds import FailedBounds
from .._subproblem.merit import Merit, Model, TrustRegion
from .._subproblem.stationarity import fit_multipliers

TIE = 3e-8  # a slope this small, relative to the gradient, counts as none


class NewtonSearch(Search[Sample]):
    """Sequential quadratic programming whose last step is taken on trust, without a new stencil."""

    def __init__(
        self,
        function: Function,
        start: Sample | Stencil,
        derivatives: Derivatives | None,
        accuracy: float,
        confirm: bool = False,
        multipliers: Array | None = None,
    ) -> None:
        """`accuracy` is the error allowed in the answer. With `confirm`, a stop also needs fresh curvature."""
        stencil, start = (start, start.centre) if isinstance(start, Stencil) else (None, start)
        self.function, self.best, self.accuracy, self._confirm = function, start, accuracy, confirm
        self.merit, self._failed_bounds = Merit(), FailedBounds(len(start.x))
        self.multipliers = np.zeros(len(start.values) - 1) if multipliers is None else multipliers
        self.error = np.inf
        self.consistent = True
        self.stretch = 1.0  # of the step from the stencil's centre to `best`
        self.is_flat = False  # it ended with a leap to a minimum that has no curvature
        self.has_leapt = self._is_central = self._finished = self._noise_was_checked = False
        self._measured_at: Array | None = None
        self._wear = 0.0  # stencils spent, or their worth, since the curvature was measured
        self._previous_length, self._futile_steps = np.inf, 0
        self._repairs_left = 6 if confirm else 1
        if derivatives is None:
            blank = np.zeros((len(start.values), len(start.x), len(start.x)))
            self.stencil, self.derivatives = take_stencil(function, start, None).refitted(blank)
            self._is_central, self._wear = True, 0.5
        else:
            self.stencil = stencil or take_stencil(
                function, start, derivatives, derivatives.lagrangian(self.multipliers)
            )
            self._adopt(derivatives.hessians)
            self._wear = 0.5

    def _adopt(self, hessians: Array) -> None:
        self.derivatives = Derivatives(self.stencil.gradients(hessians), hessians)

    def _take_stencil(self) -> None:
        self.stencil = take_stencil(
            self.function, self.best, self.derivatives, self.derivatives.lagrangian(self.multipliers)
        )
        self._is_central, self.stretch = False, 1.0

    def measure(self) -> None:
        """Replace the remembered curvature by second differences."""
        self.stencil, self.derivatives = self.stencil.refitted(self.derivatives.hessians)
        self._adopt(self.stencil.with_mixed(self.derivatives.hessians))
        self._is_central, self._measured_at, self._wear = True, self.best.x, 0.0

    def is_resolved(self) -> bool:
        """Whether the minimum is so many stencil widths away that the curvature holds across the stencil."""
        steps = self.stencil.steps
        return not len(steps) or largest(steps @ self.derivatives.gradients[0]) > 10 * largest(self._bends(steps))

    def is_at_a_kink(self) -> bool:
        """Whether the curvature is an artefact of the stencil, which shows at a point farther out."""
        steps = self.stencil.steps
        if self.is_flat or not len(steps):
            return False
        found, expected, noise = self._bend_along(irregular(len(steps)) @ steps / len(steps))
        return abs(expected) > 30 * noise and abs(found) < 0.3 * abs(expected)

    def flat_direction(self) -> Array | None:
        """The stencil's weakest direction, if the function rises along it much faster than its curvature says."""
        steps = self.stencil.steps
        steps = steps[self.function.region.room(self.stencil.centre.x, steps) * row_norms(steps) >= 1e-3]
        steps = steps[
            np.abs(steps @ self.derivatives.gradients[0]) <= 30 * self._bends(steps) + 10 * self.stencil.errors[0]
        ]
        if self.multipliers.any() or not len(steps):
            return None
        weakest = steps[np.argmin(self._bends(steps) / row_norms(steps) ** 2)]
        found, expected, noise = self._bend_along(weakest)
        return weakest if found > 5 * max(expected, noise) else None

    def _bends(self, steps: Array) -> Array:
        return np.abs(quadratic_forms(self.derivatives.hessians[:1], steps)[:, 0])

    def _bend_along(self, step: Array) -> tuple[float, float, float]:
        """The rise above the tangent at a multiple of `step`; the same by the model; and the noise in that."""
        centre = self.stencil.centre
        reach = min(max(0.02 / norm(step), 5.0), 1e3, float(self.function.region.room(centre.x, step)))
        line = reach * step
        found = self.function.sample(centre.x + line).f - centre.f - self.derivatives.gradients[0] @ line
        return float(found), float(line @ self.derivatives.hessians[0] @ line) / 2, reach**2 * self.stencil.errors[0]

    def _follow(self) -> None:
        """Take the stencil at a new iterate, and learn curvature from the change in slope."""
        old, move = self.derivatives, self.best.x - self.stencil.centre.x
        self._take_stencil()
        hessians = old.hessians
        if norm(move) > self.stencil.width:
            residuals = self.stencil.credible(self.stencil.gradients(hessians) - old.gradients - hessians @ move)
            others = (weighted_update(h, move, r, move) for h, r in zip(hessians[1:], residuals[1:]))
            hessians = np.array([secant_update(hessians[0], move, residuals[0]), *others])
        self._adopt(hessians)
        self._wear += 1

    def propose(self, radius: float) -> Step | None:
        if self._finished:
            return None
        if self.stencil.centre is not self.best:
            self._follow()
        # Measuring costs (n + 1) / 2 stencils: do it once as much has gone on steps that it might have spared.
        if self._wear >= max(2, (len(self.stencil.steps) + 1) / 2):
            self.measure()
        if len(self.multipliers):
            self._fit_multipliers()
        step = self._step(radius)
        width = self.stencil.width
        if not self._is_central and step.length < 2 * width and self.accuracy < 0.05 * width:
            self._adopt(self.stencil.with_diagonal(self.derivatives.hessians))
            self._is_central = True
            step = self._step(radius)
        self.multipliers, self.consistent = step.multipliers, step.consistent
        doubt = self.merit.noise(self.stencil.errors) * norm(step.move @ self.stencil.dual)
        doubt += TIE * largest(self._model.g) * step.length * self.is_nearly_feasible()
        if not step.decrease > doubt or step.length < 1e-15 * largest(self.best.x):
            self.error = min(step.length, width) + (0 if self._is_central else 0.05 * width)
            return None
        return step

    def _step(self, radius: float) -> Step:
        gradients = self.derivatives.gradients
        h = _regularised(self.derivatives.lagrangian(self.multipliers), largest(gradients[0]) / max(radius, 1.0))
        self._model = Model(gradients[0], h, self.best.values[1:], gradients[1:])
        self._subproblem = TrustRegion(
            self._failed_bounds.within(self.function.region, self.best.x), self.best.x, radius, len(h)
        )
        self.merit.margin = self.function.noise.margin()
        step = self.merit.step(self._model, self._subproblem)
        if len(self.multipliers) and step.length > self.stencil.width:
            step = self.merit.bent(step, self._model, self.derivatives.hessians, self._subproblem)
        return replace(step, is_cut=True) if step.length > 0.99 * radius else step

    def _fit_multipliers(self) -> None:
        """From the slopes here. Those of the last subproblem may have been shared with faces that it ran into."""
        gradients, region = self.derivatives.gradients, self.function.region
        near = self.best.values[1:] > -max(self.stencil.width, 1e-3) * row_norms(gradients[1:])
        if near.any():
            a, b = region.inequalities
            rows = np.concatenate([gradients[1:][near], a[b - a @ self.best.x < 1e-9]]) @ region.hull
            sizes = np.maximum(row_norms(rows), 1e-300)
            found = fit_multipliers(rows / sizes[:, None], gradients[0] @ region.hull)[0] / sizes
            self.multipliers = np.zeros(len(near))
            self.multipliers[near] = found[: near.sum()]

    def attempt(self, step: Step) -> tuple[Sample, float]:
        noise = self.merit.noise(self.stencil.errors)
        trial, self._ratio = self.merit.attempt(self._model, self._subproblem, self.best, step, self._visit, noise)
        self.stretch = 1.0
        if self._ratio > 1.1 and not step.is_cut and not step.multipliers.any() and step.decrease > 20 * noise:
            trial = self._extend(step.move, trial)
        return trial, self._ratio

    def _visit(self, move: Array) -> Sample:
        return self.function.sample(self.best.x + move)

    def _extend(self, move: Array, trial: Sample) -> Sample:
        """A line search, for a function that is flatter than its model, as near a singular minimum."""
        room = float(self.function.region.room(self.best.x, move))
        line, t = {1.0: trial}, 1.0
        while t < min(room, 1e6) and (t == 1 or line[t].f < min(s.f for u, s in line.items() if u < t)):
            t = min(t * (2 if t < 4 else 4), room)
            line[t] = self._visit(t * move)
        known = {u: s.f - self.best.f for u, s in line.items() if not s.failed}
        if len(known) > 1:
            t = _lowest_on_line(float(self._model.g @ move), known)
            if min(abs(t - u) for u in line) > 0.02:
                line[t] = self._visit(t * move)
        self.stretch = min((u for u in line if not line[u].failed), key=lambda u: self.merit(line[u].values))
        return line[self.stretch]

    def learn(self, step: Step, trial: Sample, accepted: bool, radius: float) -> None:
        if trial.failed:
            self._failed_bounds.note_failure(self.function.region, self.best.x, trial.x)
        is_futile = not step.consistent and not (accepted and trial.violation < 0.99 * self.best.violation)
        self._futile_steps = (self._futile_steps + 1) * is_futile
        self._finished = self._futile_steps > 7  # as near to feasible as it gets from here
        if not accepted:
            self._wear += (self._measured_at is not self.best.x and not trial.failed) * (1 + len(step.move) / 8)
            return
        self.best = trial
        length, width = step.length * self.stretch, self.stencil.width
        if self.stretch >= 2.5:
            self.has_leapt = True
            if self._wear == 0:
                self.error, self.is_flat, self._finished = 0.01 * length, True, True
                return
            self._wear += len(step.move) / 2
        # The share of the step by which it may have missed.
        share = max(2 * abs(1 - self._ratio), length / self._previous_length, 0.02 if self._wear == 0 else 0.1)
        self.error = min(share, 1.0) * (length + (0 if self._is_central else width / 2))
        self._previous_length = length
        is_whole = step.consistent and not step.is_cut
        is_resolved = self._is_central and length < 0.5 * width
        if is_whole and (self.error <= self.accuracy or is_resolved):
            self._settle()
            self._finished = self.is_nearly_feasible()

    def is_nearly_feasible(self) -> bool:
        return self._distance_outside() <= max(0.01 * self.accuracy, 1e-10)

    def _distance_outside(self) -> float:
        broken = self.best.values[1:] - 3 * self.stencil.errors[1:] * (self.merit.margin == 0)
        return float((broken / np.maximum(row_norms(self.derivatives.gradients[1:]), 1e-300)).max(initial=0.0))

    def _settle(self) -> None:
        """Step back onto constraints that the last step overshot, with the slopes at hand."""
        n = len(self.best.x)
        for _ in range(3):
            if self._distance_outside() <= max(1e-4 * self.accuracy, 1e-12):
                return
            model = replace(self._model, g=np.zeros(n), h=np.eye(n), c=self.best.values[1:])
            back = self._visit(self.merit.solve(model, replace(self._subproblem, z=self.best.x))[0])
            if back.failed or back.violation >= self.best.violation:
                return
            self.best = back

    def repair(self, radius: float) -> float | None:
        if self.is_flat or not self._repairs_left:
            return None
        is_fresh = self._measured_at is not None and norm(self.best.x - self._measured_at) <= 10 * self.stencil.width
        has_stalled = not self._finished and radius < self.stencil.width
        if has_stalled and not self._noise_was_checked:
            self._noise_was_checked, before = True, self.stencil.errors
            self.function.measure_noise(self.best)
            if (self.derivatives.errors(self.function, self.best) > 10 * before).any():
                self._take_stencil()
                is_fresh = False
        if is_fresh or (not self._confirm and self.consistent and not has_stalled):
            return None
        if self.stencil.centre is not self.best:
            self._take_stencil()
        self.measure()
        self._finished, self._repairs_left = False, self._repairs_left - 1
        return max(radius, 100 * self.stencil.width, 0.01)


def _regularised(h: Array, slope: float) -> Array:
    """`h` with a little curvature where it has none but its own error, so that steps do not drift along ties."""
    if not np.isfinite(h).all():
        return np.zeros_like(h)
    if newton_step(h[0], h) is not None:
        return h
    values, vectors = np.linalg.eigh(h)
    size = largest(values)
    least = 1e-6 * (size or slope or 1.0)
    return (vectors * np.where(values < -1e-4 * size, values, np.maximum(np.abs(values), least))) @ vectors.T


def _lowest_on_line(slope: float, rises: dict[float, float]) -> float:
    """Where the polynomial with this slope at 0, through the last of `rises`, is lowest."""
    t = np.array(sorted(rises)[-3:])
    u = t / t[-1]
    bends = (np.array([rises[k] for k in t]) - slope * t) / u**2
    polynomial = np.append(np.linalg.lstsq(np.vander(u), bends, rcond=None)[0], [slope * t[-1], 0.0])
    if not np.isfinite(polynomial).all():
        return 1.0
    turns = np.clip(np.roots(np.polyder(polynomial)).real, 0.5 / t[-1], 1.0)
    turns = np.append(turns, 1.0)
    return float(turns[np.polyval(polynomial, turns).argmin()] * t[-1])
