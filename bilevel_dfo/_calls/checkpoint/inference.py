"""The best solution in a checkpoint that holds evaluations alone, as those of the first release do.

The lowest value is no guide. It may lie at a stencil point that is no answer of the follower, at a rough or a merely
local answer, or at a design whose worst case was never sought. What was believed shows in where the calls were spent.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._engine import FEASIBLE
from ..._input.functions import Constraint
from ..._input.statement import Statement
from ..._linalg import Array
from ..._report.result import Pair
from .database import Checkpoint
from .rows import FLOAT, to_array

TIE = 1e-9  # the share by which two of the follower's values may differ, and both be its answer
EXAMINED = 0.5  # of the most calls that the follower got at any x: an answer with as many was checked, not just tried

Rank = tuple[float, float]  # violation, then value
Site = dict[str, dict[bytes, tuple[int, Rank]]]  # what is stored at one x: by source and y, a row's number and rank


@dataclass(frozen=True)
class _Candidate:
    point: bytes
    rank: Rank
    calls: int  # of the follower at its x
    first: int  # the numbers of the first and the last of those
    last: int


def inferred_solution(checkpoint: Checkpoint, statement: Statement) -> Pair | None:
    """A point to go on from. Its values are NaN, since nothing is claimed for it."""
    nu, nl = len(statement.x0), len(statement.y0)
    sites: dict[bytes, Site] = defaultdict(lambda: defaultdict(dict))
    levels = {"upper": "coupling", "lower": "lower", "leader": "upper", "set": "lower"}
    for number, source, (point, record) in checkpoint.rows("evaluations"):
        if source in levels and len(point) == FLOAT * (nu if source == "leader" else nu + nl):
            rank = _rank(to_array(record), statement.nonlinear[levels[source]])
            sites[point[: FLOAT * nu]][source][point[FLOAT * nu :]] = number, rank
    candidates = [found for x, site in sites.items() if (found := _candidate(x, site, statement)) is not None]
    if not candidates:
        return None
    best = _believed(candidates) if nl else min(candidates, key=lambda candidate: candidate.rank)
    return Pair(to_array(best.point)[:nu], to_array(best.point)[nu:], np.nan, np.nan, np.nan)


def _rank(record: Array, constraints: Sequence[Constraint]) -> Rank:
    if not np.isfinite(record[0]):
        return np.inf, np.inf
    violation, at = FEASIBLE, 1
    for constraint in constraints:
        values = record[at + 1 : at + 1 + int(record[at])]
        violation = max(violation, np.max([constraint.lb - values, values - constraint.ub], initial=0.0))
        at += 1 + len(values)
    return float(violation), float(record[0])


def _candidate(x: bytes, site: Site, statement: Statement) -> _Candidate | None:
    """The follower's best stored answer at `x`; of equals, the leader's favourite."""
    upper, unknown = site["upper"], (0, (FEASIBLE, np.inf))
    if statement.fl is None:
        sets = site["set"]
        lower = {y: (n, (max(cv, sets.get(y, unknown)[1][0]), -f)) for y, (n, (cv, f)) in upper.items()}
    else:
        lower = site["lower"]
    ranks = {y: rank for y, (_, rank) in lower.items() if np.isfinite(rank[1])}
    if not ranks:
        return None
    judged = {y: rank for y, rank in ranks.items() if y in upper} or ranks
    violation, value = min(judged.values())
    answers = [y for y, rank in judged.items() if rank <= (violation, value + TIE * abs(value))]
    a, b = statement.coupling.one_sided()
    own = max(violation, site["leader"].get(b"", unknown)[1][0])

    def rank_of(y: bytes) -> Rank:
        coupled, fun = upper.get(y, unknown)[1]
        return max(own, coupled, (a @ to_array(x + y) - b).max(initial=0.0)), fun

    y, numbers = min(answers, key=rank_of), [number for number, _ in lower.values()]
    return _Candidate(x + y, rank_of(y), len(lower), min(numbers), max(numbers))


def _believed(candidates: list[_Candidate]) -> _Candidate:
    """The best of the answers that were checked, or a better one that was solved for after it."""
    candidates = sorted(candidates, key=lambda candidate: candidate.first)
    most = max(candidate.calls for candidate in candidates[1:] or candidates)  # the first solve is long, being cold
    anchor = min((c for c in candidates if c.calls >= EXAMINED * most), key=lambda c: c.rank)
    usual = np.median([c.calls for c in candidates if c.calls > 1] or [1])
    later = [c for c in candidates[:-1] if c.first > anchor.last and c.calls >= usual]  # the last may be unfinished
    return min([anchor, *later], key=lambda candidate: candidate.rank)
