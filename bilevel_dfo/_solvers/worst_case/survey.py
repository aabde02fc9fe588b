"""The search of a continuous set for peaks that the working set lacks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from ..._engine import Sample
from ..._linalg import NEGLIGIBLE, Array, largest
from ..._models.noise import SIGNIFICANT
from .peaks import FollowedCases
from .working_set import Case, Design

# The counts of a survey. Together they give the miss rates in docs/robust-design.md.
CORNERS = 2**7, 2**10  # all those of a box are tried, if there are no more than this; and in a global search
EXTREMES, INTERIOR = (4, 3), (6, 4)  # other samples on the edge, and inside: so many, and more for each parameter
TRIED = 8, 4  # the same for the samples from which a climb is considered
KNOWN = 3  # times nu + 1 peaks at most, each of which counts as one more parameter for `INTERIOR`
FIRST_GLANCE = MISSES = 3  # and one for each parameter: samples at the start; and tries in a row that find no new peak

SURVEY_CLIMB = 1e-3  # of a value's spread: the accuracy of a climb that only has to find its peak
CONTENDER = 30.0  # times that accuracy: a peak that is roughly so close to the worst is climbed to the end
LINE_POINTS = 3, 9  # on each axis; and of a function that is not concave: three to a crest, if it has three
CREST = 0.5  # of the range along a line: by so much its points may miss the top of a crest
HUNT = 3.5  # climbs among hills, times (parameters - 1)^2; set by the miss rate in docs/robust-design.md
CHOICES = 6  # samples for each of those climbs, to choose from
SLOPING = 300.0  # errors above the lowest sample; lower down, rounding hides the slope and a climb goes nowhere


class ContinuousCases(FollowedCases):
    def glance(self, design: Design, levels: Array, tolerances: Array) -> None:
        if self.settings.challenge:
            Survey(self, design, tolerances).glance(levels)
        elif not self.spread.all():  # only values that are seen to depend on p are climbed
            self.note_spread(design.cases + self.at(design.x, self.sampler(design).inside(2)))

    def survey(self, design: Design, tolerances: Array, effort: int) -> None:
        if self.settings.challenge:
            Survey(self, design, tolerances, effort).search()


class Survey:
    """All values share the samples. Each has its own climbs."""

    def __init__(self, cases: FollowedCases, design: Design, tolerances: Array, effort: int = 1) -> None:
        self._cases, self._design, self._tolerances, self._effort = cases, design, tolerances, effort
        self._sampler, self._n, self._samples = cases.sampler(design), len(design.cases[0].p), list[Case]()
        self._bar = design.levels + tolerances + SIGNIFICANT * cases.errors
        self._hilly: set[int] = set()  # the values that are seen not to be concave in p

    def glance(self, levels: Array) -> None:
        """A few samples, more the more peaks are known, and climbs from those above `levels`."""
        design, sampler, cases = self._design, self._sampler, self._cases
        known = sum(bool(case.peaks) for case in design.cases)
        tops = np.array([design.worst(j).p for j in cases.varying] or [design.worst().p])
        inside = sampler.inside(1 + known if known else FIRST_GLANCE + self._n)
        self._take(sampler.opposite(tops), sampler.extremes(2), inside)
        for j in cases.varying:
            bar = levels[j] + self._tolerances[j] + SIGNIFICANT * cases.errors[j]
            high = sorted((case for case in self._samples if case.values[j] > bar), key=lambda case: -case.values[j])
            for case in high[: len(design.x) + 1]:
                if cases.shape.faces_at(design.x, case.p) == self._n > 1:  # a vertex is taken for a peak, for now
                    design.add(case).peaks.setdefault(j, replace(cases.new_peak(design, case, j), is_vertex=True))
                elif case.values[j] > design.values[j] or self._is_apart(case, j):
                    self._climb(case, j)

    def search(self) -> None:
        """Cheap looks come first, and the first that finds a worse case ends the search."""
        design, sampler, n, effort = self._design, self._sampler, self._n, self._effort
        peaks = np.array([case.p for case in design.cases if case.peaks] or [design.worst().p])
        corners = 2**n if sampler.is_box and 2**n <= CORNERS[effort > 1] else _count(EXTREMES, n) * effort
        inside = sampler.inside(_count(INTERIOR, n + min(len(peaks), KNOWN * (len(design.x) + 1))) * effort)
        self._take(sampler.opposite(peaks), sampler.extremes(corners), inside)
        for stage in (self._from_samples, self._along_lines, self._far_away)[: 1 if n == 1 else None]:
            for j in self._cases.varying:
                stage(j)
                self._sharpen(j)
            if self._has_news():
                return

    def _has_news(self) -> bool:
        return bool((self._design.values > self._bar).any())

    def _peaks(self, j: int) -> list[Case]:
        return [case for case in self._design.cases if j in case.peaks]

    def _take(self, *parts: Array) -> list[Case]:
        """Sample in one batch."""
        ps = np.concatenate([np.reshape(part, (-1, self._n)) for part in parts])
        found = self._cases.at(self._design.x, self._cases.problem.snap(ps, slice(len(self._design.x), None)))
        known = {case.p.tobytes() for case in self._samples + self._design.cases}
        fresh = {case.p.tobytes(): case for case in found if not case.failed}
        self._samples += [case for key, case in fresh.items() if key not in known]
        self._cases.note_spread(self._samples + self._design.cases)
        return found

    def _is_apart(self, case: Case, j: int) -> bool:
        """Whether a valley lies between `case` and the nearest higher point. It takes one call."""
        cases, x = self._cases, self._design.x
        higher = [other for other in self._samples + self._design.cases if other.values[j] > case.values[j]]
        if not higher:
            return not any(largest(case.p - other.p) == 0 for other in self._peaks(j))
        nearest = higher[int(cdist([case.p], [other.p for other in higher]).argmin())]
        if (middle := cases.shape.nearest(x, (case.p + nearest.p) / 2)) is None:
            return True
        value = cases.at(x, middle[None])[0].values[j] + SIGNIFICANT * cases.errors[j] + NEGLIGIBLE * cases.spread[j]
        if not value >= (case.values[j] + nearest.values[j]) / 2:
            self._hilly.add(j)
        return not value >= case.values[j]

    def _climb(self, case: Case, j: int) -> list[Sample]:
        """Returns the way. Only its end stays in the working set."""
        design, cases, trail = self._design, self._cases, list[Sample]()
        start = design.add(case)
        top = cases.follow(design, start, j, max(SURVEY_CLIMB * cases.spread[j], self._tolerances[j]), trail)
        if start is case and top is not case and not case.peaks:
            design.remove([case])
        return trail

    def _sharpen(self, j: int) -> None:
        """Finish the climbs that may yet end above the bar, and those of peaks that were not followed here."""
        margin = CONTENDER * SURVEY_CLIMB * self._cases.spread[j]
        for case in [self._design.worst(j), *self._peaks(j)]:
            left = case.peaks[j].left if j in case.peaks else np.inf if case is self._design.worst(j) else 0.0
            if left > self._tolerances[j] and (left == np.inf or case.values[j] + margin > self._bar[j]):
                self._cases.follow(self._design, case, j, self._tolerances[j])

    def _from_samples(self, j: int) -> None:
        """Climb from the samples that lie farthest from any higher point (Preuss's nearest-better clustering)."""
        others = self._samples + self._design.cases
        samples = [case for case in dict.fromkeys(others) if j not in case.peaks]  # an idle case can hide its own peak
        if not samples:
            return
        values, heights = (np.array([case.values[j] for case in group]) for group in (samples, others))
        distances = cdist([case.p for case in samples], [case.p for case in others])
        gaps = np.where(heights > values[:, None], distances, np.inf).min(axis=1)
        gaps[values <= heights.min()] = 0
        misses = 0
        for i in np.lexsort((-values, -gaps))[: (_count(TRIED, self._n) + 2 * len(self._peaks(j))) * self._effort]:
            known = len(self._peaks(j))
            if self._is_apart(samples[i], j):
                self._climb(samples[i], j)
            misses = 0 if len(self._peaks(j)) > known else misses + 1
            if misses > (MISSES + self._n) * self._effort:
                return

    def _along_lines(self, j: int) -> None:
        """Where parameters act separately, a higher peak than the highest known is one move along an axis away."""
        top = self._design.worst(j)
        for line in self._sampler.lines(top.p, LINE_POINTS[j in self._hilly] * self._effort):
            found = [case for case in self._take(line) if not case.failed and largest(case.p - top.p) > 0] + [top]
            found.sort(key=lambda case: float(case.p @ (line[-1] - line[0])))
            values = np.array([-np.inf, *(case.values[j] for case in found), -np.inf])
            is_crest = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
            is_high = values[1:-1] > top.values[j] - CREST * np.ptp(values[1:-1])
            for case in (found[i] for i in np.flatnonzero(is_crest & is_high)):
                if not any(largest(case.p - peak.p) == 0 for peak in self._peaks(j)):
                    self._climb(case, j)

    def _far_away(self, j: int) -> None:
        """The known peaks draw most climbs to themselves. A hidden one is likeliest far from all their paths."""
        if j not in self._hilly:
            return
        climbs = (2 + round(HUNT * (self._n - 1) ** 2) * self._has_hills(j)) * self._effort
        self._take(self._sampler.inside(CHOICES * climbs))
        floor = min(case.values[j] for case in self._samples + self._design.cases) + SLOPING * self._cases.errors[j]
        starts = [case for case in self._samples if case.values[j] > floor]
        if not starts:
            return
        pool = np.array([case.p for case in starts])
        gaps = cdist(pool, [self._design.worst(j).p, *(case.p for case in self._peaks(j))]).min(axis=1)
        for _ in range(min(climbs, len(starts))):
            start = starts[int(gaps.argmax())]
            trail = self._climb(start, j)
            gaps = np.minimum(gaps, cdist(pool, [start.p, *(point.x for point in trail)]).min(axis=1))
            if self._has_news():
                return

    def _has_hills(self, j: int) -> bool:
        """Whether a peak lies inside the set. How many are known says little of how many are hidden."""
        return any(case.peaks[j].is_interior for case in self._peaks(j))


def _count(rule: tuple[int, int], n: int) -> int:
    return rule[0] + rule[1] * n
