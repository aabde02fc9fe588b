"""A follower that is the user's own solver: its answers in the leader's units, their error, and their tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._calls.solves import Answer, Solver
from ..._engine import Sample
from ..._linalg import EPS, TINY, ULPS, Array, largest, least_width, norm
from ..._models.response import Samples
from ..._models.stencil import LEAST_BEND
from ..._printed import DEVIATION, FELT, Format
from ..._problem.problem import Problem
from ..._report.status import Status, Stop
from .entry_weights import LIKE, SMALL, UNCHECKED, EntryWeights

SKETCH = 256  # entries; a random fold of this length keeps the distances between longer answers to a tenth
NARROWEST_PATCH, WIDEST_PATCH = 3e-5, 0.3  # in units: of a stencil on exact answers, and under noise
NARROWING = 30.0  # of a stencil that met a kink. As many widths aside, it has a good chance of meeting none
GIVE = 4.0  # the same two factors for a stencil that noise has widened
WIDE = NARROWING / GIVE  # times the narrowest stencil: from this width on, the second factor reaches as far aside
FINAL_RADII = 3.0  # a stencil is no wider than so many, since its bias moves x by a part of its width
# An irrational share of the narrowest stencil, so that an exact answer there shows all its digits.
TWIN = 1e-4 * 2**-0.5  # two answers so close differ by the solver's error alone,
STEEPEST = 30.0  # unless the slope there is this many times the usual one
THIRD, TWIN_STEPS = 0.01, 400  # of their distance, to a third answer; so that spans this many roundings at least
SIGNS = 4  # patterns that an error of known size is tried with, since its entries may cancel in one
TIGHTENING = 30.0  # of the tolerance, for a second solve that shows the error of the first
TIGHT_WIDTH = 3.0  # times the narrowest stencil: tighter solves than this width needs would not move the result
SINGLE = 2.0**-25  # of a value in single precision: its usual rounding
COARSEST = Format(3, 3)  # with fewer digits, answers are taken to be round numbers, not rounded ones
READ_VALUES = 200  # enough to show how the answers are printed

Predict = Callable[[Array], Array]


@dataclass(eq=False)
class Solved(Sample):
    answer: Answer
    sketch: Array  # stands in for the answer wherever only the size of a difference counts


class SolverFollower:
    """The sizes of answers, of their errors and of their derivatives are weighted norms over the entries."""

    def __init__(self, problem: Problem, solves: Solver, final: float) -> None:
        """`problem` is in x alone, and `final` is the leader's final radius."""
        self.problem, self.solves, self.narrowest = problem, solves, min(FINAL_RADII * final, NARROWEST_PATCH)
        self.slope = self.bend = 0.0  # of the response on the scale of a unit
        self.is_probed = False
        self._points: dict[Answer, Solved] = {}
        self._weights: EntryWeights | None = None  # from the first stencil on
        self._floor = self._rate = 0.0  # the error of an answer, and the same per unit of tolerance
        self._shape: Array | None = None  # an error that was seen, of size one

    def at(self, xs: Array, predict: Predict | None = None) -> list[Solved]:
        """One batch of solves, which `predict` gives their warm starts."""
        xs = self.problem.place(xs)
        starts = predict(xs) if predict and self.solves.takes_start else None
        return [self._point(answer) for answer in self.solves.at(self.problem.to_user(xs), starts)]

    @property
    def points(self) -> list[Solved]:
        """Those at the whole numbers that are held."""
        return [point for point in map(self._point, self.solves.answers.values()) if self.problem.is_held_at(point.x)]

    def _point(self, answer: Answer) -> Solved:
        if answer not in self._points:
            x = self.problem.from_user(answer.x)
            self._points[answer] = Solved(x, answer.values, answer, self.sketch(answer.y))
        return self._points[answer]

    def size(self, difference: Array) -> float:
        return norm(self.sketch(difference))

    def samples(self, points: list[Solved]) -> Samples:
        return Samples.of([(point.x, point.sketch, self.error(point)) for point in points])

    def sketch(self, y: Array) -> Array:
        y = self._weights.factors * y if self._weights and len(y) else y
        return y if len(y) <= SKETCH else np.bincount(self._fold[0], self._fold[1] * y, SKETCH)

    @cached_property
    def _fold(self) -> tuple[Array, Array]:
        rng = np.random.default_rng(0)
        return rng.integers(SKETCH, size=self.solves.nl), rng.choice([-1.0, 1.0], self.solves.nl)

    def calibrate(self, stencil: list[Solved]) -> Solved:
        """Weigh the entries by the first wide stencil, and learn the error of a loose solve at its centre."""
        if self._weights is None:
            self.weigh(stencil, None)
        if self._rate or self.solves.tol == self.solves.tightest:
            return stencil[0]
        self.solves.tol = max(self.solves.tol / TIGHTENING, self.solves.tightest)
        return self._again(stencil[0])

    def weigh(self, stencil: list[Solved], misfit: Array | None) -> None:
        """Learn the units of the entries that move on `stencil`. Known answers and errors take their new sizes.

        Where noise has widened the stencil, that would grow with a weight, so fewer entries get one.
        """
        start, effect = stencil[0].answer, np.ptp([point.values for point in stencil], axis=0)

        def matters(move: Array) -> bool:
            values = self.solves.values(start.x[None], (start.y + move)[None])
            return bool((np.abs(values - start.values) > SMALL * effect).any())

        self._weights = self._weights or EntryWeights(len(start.y))
        moves, width = np.array([p.answer.y - start.y for p in stencil]), max(norm(p.x - stencil[0].x) for p in stencil)
        small = UNCHECKED if misfit is None else SMALL if self.is_wide(width) else LIKE
        if self._weights.learn(moves, width, 0 * start.y if misfit is None else misfit, small, matters):
            for point in self._points.values():
                point.sketch = self.sketch(point.answer.y)
            if self._shape is not None:
                growth = self.size(self._shape)
                self._shape, self._floor, self._rate = self._shape / growth, growth * self._floor, growth * self._rate

    def error(self, point: Solved, tol: float | None = None) -> float:
        """Of the answer at `point`, or of one like it that is solved at `tol`."""
        return max(self._floor, self._rate * (point.answer.tol if tol is None else tol), ULPS * norm(point.sketch))

    def errors_like(self, point: Solved) -> Array:
        """A few vectors by which the answer at `point` might be off."""
        shape = EPS * point.answer.y if self._shape is None else self._shape * self.error(point)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (SIGNS, len(shape)))
        signs[0] = 1
        return signs * shape

    def sensitivity(self, point: Solved, errors: Array) -> Array:
        """How much each of the values at `point` changes if its answer is off by one of `errors`.

        A slight error changes no printed digit, so a printed fu is shown a multiple of it.
        """
        answer, size = point.answer, max(map(self.size, errors))
        factor = max(FELT * self.slope / size, 1.0) if size and self.problem.upper.main.is_printed else 1.0
        table = self.solves.values(np.tile(answer.x, (len(errors), 1)), answer.y + factor * errors)
        return np.sqrt(np.mean(np.nan_to_num(table - answer.values) ** 2, axis=0)) / factor

    def note_error(self, error: Array, tol: float) -> None:
        """An answer that was solved at `tol` proved to be off by `error`."""
        if (size := self.size(error)) > max(self._floor, self._rate * tol):
            self._shape = error / size
            if tol > self.solves.tightest:
                self._rate = size / tol
            else:
                self._floor = size

    def probe(self, point: Solved) -> None:
        """Solve again next to `point`, from a far start, which a solver cannot just hand back. That shows its error."""
        is_known, self.is_probed = self._rate and not self.is_probed, True  # from a looser solve; so start near
        far = max((other for other in self.points if not other.failed), key=lambda other: norm(other.x - point.x))
        length = max(TWIN * self.narrowest, TWIN_STEPS * max(largest(self.problem.resolution), EPS * largest(point.x)))
        move = (far.x - point.x) * min(length / max(norm(far.x - point.x), TINY), 0.5)
        if (twin := self.at((point.x + move)[None], lambda xs: (point if is_known else far).answer.y[None])[0]).failed:
            return
        seen = np.array([other.answer.y[:SKETCH] for other in self.points if not other.failed])
        self.note_error(_rounding(point.answer.y, seen), 0.0)
        if self.size(twin.answer.y - point.answer.y) > STEEPEST * self.slope * length + self.error(point):
            # A jump may lie between those two, as at a round number, but hardly between these as well.
            third = self.at((point.x + (1 + THIRD) * move)[None], lambda xs: point.answer.y[None])[0]
            if not third.failed:
                rise, slope = third.answer.y - twin.answer.y, THIRD * (twin.answer.y - point.answer.y)
                self.note_error(min(rise, rise - slope, key=self.size) / np.sqrt(2), twin.answer.tol)

    def note_bend(self, bend: float, slope: float) -> None:
        """Kinks and noise can only add to a bend, so the least that was seen counts."""
        self.bend = max(min(self.bend, bend), LEAST_BEND * slope, TINY)

    def width(self, point: Solved, narrowing: float = 1.0) -> float:
        """Of a stencil at `point`: no less than that at which noise and curvature spoil a difference equally."""
        balanced = 2 * np.sqrt(self.error(point, self.solves.tol) / self.bend) if self.slope else 0.0
        visible = least_width(point.x, largest(self.problem.resolution))
        return max(self.narrowest / narrowing, min(balanced, WIDEST_PATCH), visible)

    def is_wide(self, width: float) -> bool:
        """Whether noise has made a stencil of `width` much wider than it would be."""
        return width > WIDE * self.narrowest

    def tolerance_for(self, width: float, share: float = np.inf, point: Solved | None = None) -> float:
        """At which a stencil of `width` can be told from noise, and the error is `share` of that at `point`."""
        error = self.bend * (max(width, TIGHT_WIDTH * self.narrowest) / 2) ** 2
        error = min(error, share * self.error(point)) if point else error
        return float(np.clip(error / max(self._rate, TINY), self.solves.tightest, self.solves.loosest))

    def tighten(self, point: Solved, slack: float = 1.0) -> Solved:
        """`point`, solved again if it is looser than the tolerance by more than the factor `slack`."""
        return self._again(point) if slack * self.solves.tol < point.answer.tol else point

    def _again(self, point: Solved) -> Solved:
        solves, old = self.solves, point.answer
        if (again := self._point(solves.at(old.x[None], old.y[None])[0])).failed:
            solves.answers[old.x.tobytes()], solves.tightest = old, old.tol  # the best that can be had
            raise Stop(Status.EVALUATION_FAILED, f"solve failed at tol={solves.tol:.0e}. Loosen the tightest tol.")
        self.note_error(old.y - again.answer.y, old.tol)
        return again


def _rounding(y: Array, seen: Array) -> Array:
    """The error of `y` if the answers `seen` were printed or held in single precision. A short step may not show it."""
    varied = seen[:, [len(set(column)) > 2 for column in seen.T.tolist()]]
    values = varied[varied != 0][-READ_VALUES:]
    if (written := Format.of(values)).decimals <= 0:  # whole numbers are counts
        return 0 * y
    if written.is_short:
        return DEVIATION * (written | COARSEST).last_digit(y) * (y != 0)
    return SINGLE * np.abs(y) * (values == values.astype(np.float32)).all()
