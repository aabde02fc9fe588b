"""Slopes and curvatures from batches of nearby points, as wide as the noise requires."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._engine import Sample
from .._linalg import TINY, ULPS, Array, dual_basis, irregular, largest, least_width, norm, row_norms
from .._printed import Format
from .._subproblem.directions import feasible_directions, second_factors
from .._subproblem.polytope import Polytope
from .function import Function
from .hessians import Hessians, quadratic_forms
from .noise import PRECISE, SIGNIFICANT

NARROWEST = 1e-6  # in units; below it the rounding of terms that no value shows would rule a second difference
WIDEST = 0.15  # in units; beyond it a difference says little about the slope at its start
# Unless rounding asks for about as much even where the function bends most: then it is gentle, or its units are short.
# At `WIDEST`, followers with two or three telling digits showed no curvature, and passed for ties. Fresh noise is left
# to regression: there such stencils made 31 false claims in 160 runs, against 19.
GENTLE_SPREAD, GENTLE_WIDEST = 2.0, 0.45  # times the narrowest width, and in units
LONG = 100.0  # stencil widths: a step over which the error of the slopes does not show
FAR_CHECK = 0.02  # in units: where a model is compared with the function, to see that it holds beyond its stencil
CHECK_STEPS = 5.0, 1e3  # the same in steps: so far that a kink shows, and so near that the noise in the model does not
BEND_FACTOR = 3.0  # by which the curvature there may differ from that at the stencil
FIRST_WIDTH = 1e-5  # in units: the best for exact values, the cube root of the rounding unit
NOISY_BEND = 1e-3  # a second difference above this share of the first may be noise
ROUNDED = 7.0  # errors: two last digits, which printed values can bend a straight line by
RETRIES = -1.0, 0.6, 0.3  # multiples of a step that failed: other points in its direction
REFITS = 4  # of a stencil whose widths prove to be off by more than a factor of ten
NOISIER = 1e3  # errors that have grown by this factor ask for a stencil ten times as wide
LINEAR = 1e-9  # slopes of a linear function that are this exact need no wider stencil
WORTH_A_CHECK = 5  # steps: with fewer, the mixed differences cost little more than finding that they are known
BATCH_ENTRIES = 2**19  # of the points that are built at once: 4 MB
TURN, STRAIGHT_TURN = 0.03, 1e-5  # of the objective's slope: the least curvature assumed; and if it has shown none
SOFTEST = 1e-3  # of the largest curvature: the same, so that no direction is sampled ten times as widely as another
LEAST_ROOM = 0.3  # of the steps: a check at a smaller mix of them would not show their errors
LEAST_BEND = 0.1  # of the slope, per unit: the curvature that is assumed where a gain or a width needs one
DIFFERENCES = 4  # errors in a change of slope, which is made of four values
READ_COLUMNS = 3  # whose digits are read; of thousands of exact entries, one would be short by chance


@dataclass(frozen=True)
class Derivatives:
    """What is known of a field near a point: gradients (k, n) and Hessians, possibly rough."""

    gradients: Array
    hessians: Hessians

    def errors(self, function: Function, at: Sample) -> Array:
        """Rounding goes by the size of the terms that a value is summed from, which its derivatives tell."""
        size, bends = np.abs(at.x), np.abs(self.hessians.diagonals())
        terms, first = np.abs(self.gradients) @ size + bends @ size**2, len(at.values)
        # An entry may be exactly 0 here, but its slopes were measured where it was not.
        terms[first:] = np.maximum(terms[first:], row_norms(self.gradients[first:]))
        return function.noise.level(function.columns(at), terms)

    def widths(self, function: Function, errors: Array, directions: Array) -> Array:
        """Step lengths at which a second difference errs equally by noise and by truncation."""
        along = np.abs(self.hessians.along(directions))
        steep = row_norms(self.gradients)
        steep[0] *= TURN if self.hessians.matrices.any() else STRAIGHT_TURN
        along = np.maximum(along, np.maximum(SOFTEST * along.max(axis=0, initial=0.0), steep))
        ratios = np.where(along > 0, errors / np.maximum(along, TINY), 0)
        ratios[~along.any(axis=1)] = np.inf  # nothing has shown yet, so look widely
        widths, widest = np.cbrt(6 * function.length * ratios.max(axis=1)), WIDEST
        if np.isfinite(widths).any() and not function.noise.is_random:
            widest = np.clip(GENTLE_SPREAD * widths.min(), WIDEST, GENTLE_WIDEST)
        return np.clip(widths, NARROWEST * function.length**0.5, widest)


def plan_steps(
    function: Function, z: Array, derivatives: Derivatives, errors: Array, axes: Array | None = None
) -> Array:
    """Independent steps such that twice each is feasible. Away from faces they follow the eigenvectors of `axes`."""
    region, floor = function.region, least_width(z, function.resolution)
    reach = 2 * max(largest(derivatives.widths(function, errors, np.eye(len(z)))), floor)
    free, edges = feasible_directions(region, z, reach)
    if axes is not None and len(free) > 1 and np.isfinite(axes).all():
        free = np.linalg.eigh(free @ axes @ free.T)[1].T @ free
    directions = np.concatenate([free, edges])
    directions /= row_norms(directions)[:, None]
    widths = np.maximum(derivatives.widths(function, errors, directions), floor)
    return directions * np.minimum(widths, region.room(z, directions) / 2)[:, None]


def far_factor(length: float, room: float) -> float:
    """The multiple of a step of this `length` at which a model is checked beyond its stencil; at most `room`."""
    return min(float(np.clip(FAR_CHECK / length, *CHECK_STEPS)), room)


def even_steps(region: Polytope, z: Array, width: float) -> Array:
    """The same with one length, where there is room for it."""
    return width * np.concatenate(feasible_directions(region, z, 2 * width))


@dataclass(frozen=True, eq=False)
class Stencil:
    """One step from `centre` in each direction, with the rise of each value."""

    function: Function
    centre: Sample
    steps: Array
    rises: Array
    errors: Array
    complete: bool = True  # no direction was lost to failed points
    is_assumed: bool = False  # the rises are a model's, and will not do for second differences

    @classmethod
    def take(cls, function: Function, centre: Sample, steps: Array, errors: Array) -> Stencil:
        points = function.place(centre.x + steps)
        values = function.near(centre, points)
        for factor in RETRIES:
            lost = np.isnan(values[:, 0])
            if not lost.any():
                break
            if factor < 0:
                lost &= function.region.room(centre.x, -steps) >= 2
            points[lost] = function.place(centre.x + factor * steps[lost])
            values[lost] = function.near(centre, points[lost])
        good = np.isfinite(values[:, 0])
        is_complete = bool(good.all())
        good &= (points != centre.x).any(axis=1)  # a step can vanish in rounding, or on a face
        rises = values[good] - function.columns(centre)
        return cls(function, centre, points[good] - centre.x, rises, errors, is_complete)

    def real(self) -> Stencil:
        return Stencil.take(self.function, self.centre, self.steps, self.errors) if self.is_assumed else self

    @cached_property
    def dual(self) -> Array:
        return dual_basis(self.steps)

    @cached_property
    def width(self) -> float:
        return float(np.median(row_norms(self.steps))) if len(self.steps) else 0.0

    @cached_property
    def is_edge(self) -> Array:
        """For each step, whether it leaves a face, so that there is no room for its opposite."""
        return self.function.region.room(self.centre.x, -self.steps) < 1

    @property
    def oblique(self) -> Array:
        """A mean of the steps that lies in no special direction."""
        return irregular(len(self.steps)) @ self.steps / len(self.steps)

    @cached_property
    def _known(self) -> Array | None:
        if self.function.known_gradients is None:
            return None
        known = self.function.known_gradients(self.centre.x)
        return np.concatenate([known, np.full((len(self.base) - len(known), known.shape[1]), np.nan)])

    @cached_property
    def base(self) -> Array:
        """The columns at the centre."""
        return self.function.columns(self.centre)

    @cached_property
    def noise(self) -> Array:
        """The errors of the objective and the constraints, from those of the columns."""
        return self.function.composition(self.centre).errors(self.base, self.errors)

    def no_curvature(self) -> Hessians:
        """Zeros, aimed at the pieces that are highest here."""
        form = self.function.composition(self.centre)
        zeros = Hessians.zeros(len(self.base), len(self.centre.x), form.entries)
        return zeros.aimed_at(form.weights(self.base, np.zeros(form.constraints)))

    def gradients(self, hessians: Hessians) -> Array:
        """Forward differences, corrected for the curvature; central ones, in effect, after `with_diagonal`."""
        found = (self.dual @ (self.rises - 0.5 * hessians.along(self.steps))).T
        return found if self._known is None else np.where(np.isfinite(self._known), self._known, found)

    def with_diagonal(self, hessians: Hessians) -> Hessians:
        """`hessians`, corrected along each step by a second point."""
        steps, dual = self.steps, self.dual
        t = second_factors(self.function.region, self.centre.x, steps)
        measured = 2 * (self._rises_at(t * steps, hessians) - t * self.rises) / (t * t - t)
        change = self._surprise(measured, quadratic_forms(hessians.matrices, steps), hessians)
        return hessians.with_matrices(hessians.matrices + (dual * change.T[:, None, :]) @ dual.T)

    def refitted(self, hessians: Hessians, attempts: int = REFITS) -> tuple[Stencil, Derivatives]:
        """Measure the diagonal; if it shows that this stencil's widths are far off, start again with better ones."""
        if self.is_assumed:
            return self.real().refitted(hessians, attempts)
        hessians = self.with_diagonal(hessians)
        derivatives, lengths = Derivatives(self.gradients(hessians), hessians), row_norms(self.steps)
        directions = self.steps / lengths[:, None]
        errors = derivatives.errors(self.function, self.centre)
        if attempts and PRECISE * errors[0] < self.errors[0]:  # what was dismissed as noise may be none
            return replace(self, errors=errors).refitted(hessians, attempts - 1)
        wanted = derivatives.widths(self.function, errors, directions)
        wanted = np.minimum(wanted, self.function.region.room(self.centre.x, directions) / 2)
        is_exact = (errors <= LINEAR * lengths.min(initial=1.0) * row_norms(derivatives.gradients)).all()
        is_linear = is_exact and not hessians.matrices.any()
        if not attempts or is_linear or not largest(np.log10(wanted / lengths)) > 1:
            return self, derivatives
        return take_stencil(self.function, self.centre, derivatives).refitted(hessians, attempts - 1)

    def with_mixed(
        self, hessians: Hessians, rows: int | None = None, known: tuple[bool, bool] | None = None
    ) -> Hessians:
        """`hessians`, corrected for each pair of steps with one among the first `rows`, but in `known` blocks."""
        rows = len(self.steps) if rows is None else rows
        i, j = np.triu_indices(rows, 1, len(self.steps))
        is_open = ~np.where(j < rows, *(known or self.known_blocks(hessians, rows)))
        i, j = i[is_open], j[is_open]
        size = max(BATCH_ENTRIES // len(self.centre.x), 1)
        expected = self.steps @ hessians.matrices @ self.steps.T
        change = np.zeros_like(expected)
        for a, b in ((i[start : start + size], j[start : start + size]) for start in range(0, len(i), size)):
            measured = self._rises_at(self.steps[a] + self.steps[b], hessians) - (self.rises[a] + self.rises[b])
            change[:, a, b] = change[:, b, a] = self._surprise(measured, expected[:, a, b].T, hessians).T
        return hessians.with_matrices(hessians.matrices + self.dual @ change @ self.dual.T)

    def known_blocks(self, hessians: Hessians, rows: int) -> tuple[bool, bool]:
        """Whether `hessians` are right among the first `rows` steps, and from those to the rest; by 3 calls."""
        weights, rest = irregular(len(self.steps)), len(self.steps) - rows
        room = float(self.function.region.room(self.centre.x, weights @ self.steps))
        weights *= min(1 / weights.mean() if rows else 0.0, room / 2)
        if rows < WORTH_A_CHECK or self.function.noise.matters or weights.mean() < LEAST_ROOM:
            return False, False
        own = weights * (np.arange(len(weights)) < rows)
        a, b = own @ self.steps, (weights - own) @ self.steps
        rises = self._rises_at(np.array([a, b, a + b] if rest else [a]), hessians)
        expected = own @ (self.rises - 0.5 * hessians.along(self.steps)) + hessians @ a @ a / 2
        is_own_known = (np.abs(rises[0] - expected) <= self.errors * (SIGNIFICANT + own.sum())).all()
        mixed = rises[2] - rises[1] - rises[0] - hessians @ a @ b if rest else np.inf
        return bool(is_own_known), bool((np.abs(mixed) <= SIGNIFICANT * self.errors).all())

    def measured(self, hessians: Hessians) -> tuple[Stencil, Hessians]:
        """All second derivatives, on widths that suit them."""
        stencil, derivatives = self.refitted(hessians)
        return stencil, stencil.with_mixed(derivatives.hessians)

    def bend_along(self, step: Array, derivatives: Derivatives) -> tuple[Array, Array, Array, Array]:
        """A long multiple of `step`; for each matrix, the rise there above the tangent, its model, and its noise."""
        line = step * far_factor(norm(step), float(self.function.region.room(self.centre.x, step)))
        far, hessians = Stencil.take(self.function, self.centre, line[None], self.errors), derivatives.hessians
        line, rise = (far.steps[0], far.rises[0]) if len(far.steps) else (line, np.nan)
        found, expected = rise - derivatives.gradients @ line, quadratic_forms(hessians.matrices, line[None])[0] / 2
        noise = (norm(line) / norm(step)) ** 2 * hessians.gather_errors(self.errors)
        return line, hessians.gather(found), expected, noise

    def overstated_bend(self, derivatives: Derivatives) -> Array | None:
        """A move along which some column bends far less than measured, as after a stencil across a kink. One call."""
        if not self._shows_bend(derivatives):
            return None
        line, found, expected, noise = self.bend_along(self.oblique, derivatives)
        return line if (np.abs(expected) > np.maximum(PRECISE * noise, BEND_FACTOR * np.abs(found))).any() else None

    def bend_length(self, derivatives: Derivatives) -> float | None:
        """Over which the objective's curvature changes by its own size, by the same call; None if that call fails."""
        if not self._shows_bend(derivatives):
            return np.inf
        line, found, expected, noise = self.bend_along(self.oblique, derivatives)
        if np.isnan(found[0]):
            return None
        is_seen = min(abs(expected[0]), miss := abs(found[0] - expected[0])) > PRECISE * noise[0]
        return norm(line) * abs(expected[0]) / (3 * miss) if is_seen else np.inf  # by the cubic term of the rise

    def product_error(self, hessians: Hessians, v: Array, first: int) -> Array:
        """(true Hessians - `hessians`) v, a row for each matrix, from the steps after the `first`, moved by `v`."""
        steps = self.steps[first:]
        rises = self._rises_at(np.concatenate([v[None], v + steps]), hessians)
        expected = (hessians.matrices @ v @ steps.T).T
        return (self.dual[:, first:] @ self._surprise(rises[1:] - rises[0] - self.rises[first:], expected, hessians)).T

    def mirrored_product_error(self, hessians: Hessians, v: Array) -> Array:
        """The same for all steps, from the other side where there is room. The mean is exact to second order."""
        centre, region = self.centre, self.function.region
        signs = np.where(region.room(centre.x, -np.concatenate([v[None], self.steps])) >= 2, -1.0, 1.0)
        mirror = Stencil.take(self.function, centre, signs[1:, None] * self.steps, self.errors)
        return signs[0] * mirror.product_error(hessians, signs[0] * v, 0)

    def credible(self, residuals: Array) -> Array:
        """The part of a change in the slopes, (k, n), that this stencil can tell from noise."""
        rises = residuals @ self.steps.T
        return np.where(np.abs(rises) > DIFFERENCES * self.errors[:, None], rises, 0) @ self.dual.T

    def _shows_bend(self, derivatives: Derivatives) -> bool:
        return bool((np.abs(derivatives.hessians.along(self.steps)) > PRECISE * self.errors).any())

    def _rises_at(self, moves: Array, hessians: Hessians) -> Array:
        points = self.function.place(self.centre.x + moves)
        missed = points - self.centre.x - moves
        return self.function.near(self.centre, points) - self.base - missed @ self.gradients(hessians).T

    def _surprise(self, measured: Array, expected: Array, hessians: Hessians) -> Array:
        """What a second difference adds. One that is lost in noise is zero, which keeps linear functions linear."""
        lost = SIGNIFICANT * self.errors
        if self.function.noise.is_printed:
            lost = np.where(hessians.diagonals().any(axis=1), lost, ROUNDED * self.errors)
        measured = hessians.gather(np.where(np.abs(measured) <= lost, 0, measured))
        return np.where(np.isfinite(measured), measured - expected, 0)


def take_stencil(
    function: Function,
    at: Sample,
    derivatives: Derivatives | None,
    axes: Array | None = None,
    planned: Array | None = None,
) -> Stencil:
    """The stencil that suits `derivatives` and the noise at `at`; or the `planned` errors, unless those are far off."""
    if derivatives is None and function.noise.floor is None and (stencil := _if_exact(function, at)) is not None:
        return stencil
    if is_stale := function.noise.is_stale(at.f):
        function.measure_noise(at)
    derivatives = derivatives or _guessed(function.noise.slope, len(at.x))
    errors = derivatives.errors(function, at)
    if planned is None or is_stale or (errors >= NOISIER * planned).any():
        planned = errors
    stencil = Stencil.take(function, at, plan_steps(function, at.x, derivatives, planned, axes), errors)
    # After far larger values, its own may be the first to show that decimals are printed.
    return replace(stencil, errors=derivatives.errors(function, at)) if function.noise.is_printed else stencil


def _guessed(slope: Array, n: int) -> Derivatives:
    """Each column's slope along the noise line, taken for its curvature."""
    size = max(norm(slope), TINY)
    return Derivatives(np.zeros((len(slope), n)), Hessians(size * np.eye(n)[None], slope[:, None] / size))


def _if_exact(function: Function, at: Sample) -> Stencil | None:
    """The first stencil, if two of its points show that the noise needs no measuring: they lie on a line with `at`."""
    steps = even_steps(function.region, at.x, FIRST_WIDTH)
    if function.resolution or not len(steps):
        return None
    base, factor = function.columns(at), second_factors(function.region, at.x, steps[:1]).item()
    one, other = function.near(at, function.place(at.x + np.array([steps[0], factor * steps[0]]))) - base
    is_straight = np.abs(other - factor * one) <= NOISY_BEND * np.abs(one) + ULPS * np.abs(base)
    # Next to 0 a printed objective has few digits. So has an exact entry that is just a variable, as in a lasso.
    written = [Format.of([value]) for value in (base + one)[:READ_COLUMNS]]
    may_be_printed = written[0].is_short or any(each.is_printed for each in written)
    if may_be_printed or not (is_straight.all() and one.any()):
        return None
    stencil = Stencil.take(function, at, steps, function.noise.level(base))
    slope = np.abs(stencil.rises).max(axis=0, initial=0.0) / FIRST_WIDTH
    function.noise.take_as_exact(at, slope)
    return replace(stencil, errors=function.noise.level(base, slope * largest(at.x)))
