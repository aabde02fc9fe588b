"""How far a function's values can be trusted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._engine import Sample
from .._linalg import EPS, TINY, ULPS, Array, largest
from .._printed import DEVIATION, FLIP, Format

# In noise levels, of about one deviation: a difference that is seldom luck; that is clear; and that is good to 3%.
SIGNIFICANT, CLEAR, PRECISE = 3.0, 10.0, 30.0
SEEN_THROUGH = 0.3  # of fresh noise: slopes show a gain that single values cannot
NO_SLOPE = 3e-8  # a slope this small, relative to the gradient, counts as none: the error of a difference
SPANS = 1e-3, 3e-2, 1.0  # of the reach: longer lines are tried while values repeat
RESIZED = 30.0  # the factor by which f may change before its noise, which may be relative, is measured again
DIVISIONS = 256  # of the line, which a function with a coarse grid of points can then follow exactly
# Irregular, so that rounding errors at the positions are unrelated.
_POSITIONS = np.array([0, 61, 157, 256, 29, 107, 203, 231]) / DIVISIONS
NEARBY = 0.2  # in units: how far a measure of the noise is taken to hold, when a verdict rests on it
HARMLESS = 1e-11  # of what the objective does over a unit: such noise leaves a minimum placed to the final radius
COARSEST = 1e-3  # of a value: larger steps are those of the function, not of its rounding
SMOOTH_BEYOND = 1e-2  # of the roughness on a line: if one farther out has less, a kink made it
FEW = 4  # points: one more than a parabola takes, and so the fewest that show any roughness
NEXT_TERM = 1e-9  # of the rise along the shortest line: what the first term that the fit lacks may leave
CONVERGING = 1e-2  # of the scatter: two more terms leave less of noise on one line in 10,000
NEAR_ZERO = 1e-4  # in units: a value that is 0 by chance is taken to have the size that it has so far away
SMALLER = 10.0  # the factor by which f must have fallen, to show whether its noise falls with it


class Noise:
    """Rounding is always there. Anything above it is measured as the roughness along a short line.

    The line is Moré and Wild's idea (2011). Roughness that the last printed digit explains is taken from the digits.
    """

    def __init__(self, is_equality: Callable[[], Array]) -> None:
        self._is_equality = is_equality  # for each constraint; known only after the first evaluation
        self.floor: Array | None = None
        self.slope = np.empty(0)  # along the line; stands in for gradients until there are some
        self._size = 0.0  # |f| where the floor was measured
        self._is_absolute, self._is_given, self._place = False, False, np.empty(0)
        self.is_presumed = False  # exact, without a measure
        self._is_stepped = False  # the value was the same all along a short line, as no fresh noise leaves it
        self._kinks: set[int] = set()  # the columns in which one was found
        self._format: Format | None = None  # of the objective, if it is printed
        self._entry_format, self._printed_entries = Format(), np.zeros(0, bool)  # the same for those of `Terms`

    @classmethod
    def of_size(cls, error: float, is_random: bool) -> Noise:
        """For one column whose error is known."""
        noise = cls(lambda: np.empty(0, bool))
        noise.floor, noise.slope, noise._is_given = np.array([error]), np.zeros(1), True
        noise._is_stepped = not is_random
        return noise

    @property
    def matters(self) -> bool:
        """Whether the objective's noise is large enough to limit the accuracy of an answer."""
        return bool(self._format) or (self.floor is not None and self._own(self.floor) > HARMLESS * self._extent)

    def _own(self, sizes: Array) -> float:
        """The largest of `sizes` among the objective's columns."""
        return float(np.delete(sizes, np.s_[1 : 1 + len(self._is_equality())]).max())

    @property
    def _extent(self) -> float:
        return max(self._own(self.slope), self._size)

    @property
    def is_random(self) -> bool:
        """Whether it matters, and is neither the rounding of printed digits nor the steps of a count."""
        return self.matters and not (self._format or self._is_stepped)

    @property
    def is_printed(self) -> bool:
        """Whether the objective or its entries come with few digits."""
        return bool(self._format or self._printed_entries.any())

    def describe(self, values: Array, name: str) -> str:
        """Its size, for a message on the objective `name`."""
        own, entries = self.level(values)[0], 0.0 if self.floor is None else largest(self.floor[len(values) :])
        return f"{own:.0e} in {name}" if own >= entries else f"{entries:.0e} in the entries of {name}"

    def is_measured_far_from(self, z: Array) -> bool:
        return len(z) != len(self._place) or largest(z - self._place) > NEARBY

    @property
    def has_kinks(self) -> bool:
        return bool(self._kinks)

    def kinked(self, count: int) -> Array:
        """Whether each of the first `count` columns has a kink."""
        return np.array([column in self._kinks for column in range(count)])

    def note_kink(self, column: int) -> bool:
        """Say whether it is news."""
        is_new, self._kinks = column not in self._kinks, self._kinks | {column}
        return is_new

    def take_as_exact(self, at: Sample, slope: Array) -> None:
        """Without a measure: until a search for a kink, or a stall, says otherwise."""
        self.floor, self.slope, self._place, self.is_presumed = np.zeros(len(slope)), slope, at.x, True
        self._size = max(abs(at.f), self._own(slope))

    def is_stale(self, f: float) -> bool:
        if self.floor is None:
            return True
        if self._format or self._is_given:
            return False
        if self._own(self.floor) == 0:
            return abs(f) > RESIZED**2 * self._size
        return abs(f) > RESIZED * self._size or (abs(f) < self._size / RESIZED and not self._is_absolute)

    def level(self, values: Array, terms: Array | float = 0.0) -> Array:
        """The typical error of each of `values`, which are sums of terms of the size `terms`."""
        floor = 0.0 if self.floor is None else self.floor[: len(values)]
        errors = np.maximum(2 * EPS * (np.abs(values) + terms), floor + TINY)
        if self._format:
            errors[0] = max(errors[0], DEVIATION * self._format.last_digit(values[0]))
        if len(values) == len(self._printed_entries) and self._printed_entries.any():
            # An entry is 0 at its kink, and far larger, so more coarsely rounded, a stencil away.
            digits = self._entry_format.last_digit(np.abs(values) + NEARBY * self.slope)
            errors = np.maximum(errors, self._printed_entries * DEVIATION * digits)
        return errors

    def margin(self) -> Array | float:
        """How far inside each inequality a point must aim, to hold in spite of noise."""
        if self.floor is None or not self.floor[1 : 1 + len(self._is_equality())].any():
            return 0.0
        is_equality = self._is_equality()
        return SIGNIFICANT * self.floor[1 : 1 + len(is_equality)] * ~is_equality

    def observe(self, objective: Array) -> None:
        """Refine the printed format, if there is one, from more values."""
        if self._format:
            self._format |= Format.of(objective[: len(_POSITIONS)])

    def measure(
        self, evaluate: Callable[[Array], Array], at: Sample, reach: Array, f: float, snap: Callable[[Array], Array]
    ) -> None:
        """Sample the columns on the line from `at`, where the objective is `f`, at most as far as the step `reach`."""
        floor, self.slope = np.zeros(len(at.values)), np.zeros(len(at.values))
        unknown, quantum = np.ones(len(at.values), bool), np.full(len(at.values), np.inf)
        for span in SPANS if reach.any() else ():
            line = DIVISIONS * (snap(at.x + span * reach / DIVISIONS) - at.x)
            t, table = _along(evaluate, at, line, FEW)
            if len(t) < FEW or _roughness(t, table).any():
                t, table = _along(evaluate, at, line, len(_POSITIONS))
            if len(t) < FEW:
                continue
            found, gaps = _roughness(t, table), np.diff(np.sort(table, axis=0), axis=0)
            is_resolved, smallest = _is_resolved(table), np.where(gaps > 0, gaps, np.inf).min(axis=0)
            quantum = np.where(is_resolved & (span == SPANS[0]), quantum, np.minimum(quantum, smallest))
            coarse = np.where(gaps.any(axis=0), np.minimum(DEVIATION * quantum, COARSEST * np.abs(at.values)), 0)
            found = np.where(is_resolved, np.minimum(found, 0.5 * quantum), coarse) * unknown
            found[found <= ULPS * np.abs(at.values)] = 0
            if found[0] > 0 and self._recognise_format(table[:, 0], found[0]):
                found[0] = 0
            if span == SPANS[0]:
                self._recognise_entries(table, found)
                has_entries = table.shape[1] > 1 + len(self._is_equality())
                self._is_stepped = not (has_entries or gaps[:, 0].any())
            if (found * (is_resolved | (span > SPANS[0]))).any():  # a kink is rough too, as where a plateau ends
                rough = _roughness_farther(evaluate, at, line, span / SPANS[0])
                if (is_kink := rough < SMOOTH_BEYOND * found)[0]:
                    self._recognise_format(table[:, 0], rough[0])
                found[is_kink] = 0
            floor[unknown] = found[unknown]
            self.slope[unknown] = np.ptp(table, axis=0)[unknown] / (span * np.linalg.norm(reach))
            unknown &= ~is_resolved
            if self._own(~unknown):  # other columns that stay constant may just not depend on these variables
                unknown &= gaps.any(axis=0)
            if not unknown.any():
                break
        size = max(abs(f), self._own(self.slope) * NEAR_ZERO)
        if self.floor is not None and size < self._size / SMALLER:
            self._is_absolute = self._own(floor) > self._own(self.floor) / SIGNIFICANT
        self.floor, self._size, self._place, self.is_presumed = floor, size, at.x, False

    def _recognise_entries(self, table: Array, roughness: Array) -> None:
        """If some entries are rough and short, all short ones are taken to be printed, with as many digits."""
        first, self._printed_entries = 1 + len(self._is_equality()), np.zeros(len(roughness), bool)
        if roughness[first:].any():
            is_short = np.array([i >= first and Format.of(column).is_short for i, column in enumerate(table.T)])
            self._entry_format = Format.of(table[:, is_short & (roughness > 0)].ravel())
            self._printed_entries = is_short & self._entry_format.is_short

    def _recognise_format(self, values: Array, roughness: float) -> bool:
        written = Format.of(values)
        self._format = written if written.is_short and roughness < FLIP * written.last_digit(largest(values)) else None
        return self._format is not None


def _along(
    evaluate: Callable[[Array], Array], at: Sample, line: Array, count: int, first: float = 0.0
) -> tuple[Array, Array]:
    t = _POSITIONS[:count]
    table = evaluate(at.x + (first + t[:, None]) * line)
    good = np.isfinite(table[:, 0])
    return t[good], table[good]


def _is_resolved(table: Array) -> Array:
    """Repeated values mean that a line is too short to show a coarse rounding, or that the function is flat."""
    return np.count_nonzero(np.diff(np.sort(table, axis=0), axis=0), axis=0) >= min(len(table) - 1, FEW)


def _roughness_farther(evaluate: Callable[[Array], Array], at: Sample, line: Array, times: float) -> Array:
    """On the shortest line, put beyond `line` or at the end of one so many `times` as long; inf if that tells none."""
    t, table = _along(evaluate, at, line / times, len(_POSITIONS), first=max(times - 1, 2.0))
    if len(t) <= FEW + 1:
        return np.full(table.shape[1], np.inf)
    return np.where(_is_resolved(table) | (times == 1), _roughness(t, table), np.inf)


def _roughness(t: Array, table: Array) -> Array:
    """The scatter round a cubic, or a parabola on few points, if rounding and the next term do not explain it."""
    rises = table - table[0]
    scatter = _scatter(t, rises, FEW - (len(t) < len(_POSITIONS) - 1))
    is_rough = scatter > 2 * ULPS * np.abs(table[0]) + NEXT_TERM * np.abs(rises).max(axis=0)
    if len(t) == len(_POSITIONS):  # beside a pole the next terms are large, but each takes most of what is left
        is_rough &= _scatter(t, rises, FEW + 2) > CONVERGING * scatter
    return scatter * is_rough


def _scatter(t: Array, rises: Array, terms: int) -> Array:
    """The deviation of each column from its polynomial in `t` with so many `terms`."""
    basis = np.linalg.qr(np.vander(t, terms))[0]
    return np.sqrt(((rises - basis @ (basis.T @ rises)) ** 2).sum(axis=0) / (len(t) - terms))
