"""The loop's contract with a search, on scripted ones."""

import numpy as np
import pytest

from bilevel_dfo._engine import ETA0, Ending, Next, Retry, Rules, Sample, Search, Step, StepRules, trust_region


class Scripted(Search):
    """Each pass has the next ratio and reply. It notes the radii that it is given."""

    def __init__(self, script, retries=()):
        self.best, self.script, self.retries = Sample(np.zeros(1), np.zeros(1)), list(script), list(retries)
        self.radii, self.criticality_steps = [], 0

    def propose(self, radius):
        self.radii.append(radius)
        return Step(np.array([radius]), radius, 1.0) if self.script else None

    def criticality_step(self, radius):
        self.criticality_steps += 1
        return Retry(self.retries.pop(0)) if self.retries else None

    def attempt(self, step):
        ratio = self.script[0][0]
        return Sample(self.best.x + step.move, np.array([self.best.f - ratio])), ratio

    def learn(self, step, trial, ratio):
        self.best = trial if ratio >= ETA0 else self.best
        return self.script.pop(0)[1]


@pytest.mark.parametrize(("ratio", "radius"), [(-1, 0.5), (0.1, 0.5), (0.5, 1), (0.9, 2), (np.nan, 0.5)])
def test_the_ratio_sets_the_radius_as_in_the_paper(ratio, radius):
    assert trust_region(search := Scripted([(ratio, Next.STEP)]), 1.0, Rules()) is Ending.CRITICAL
    assert search.radii == [1, radius]


def test_null_steps_keep_the_radius_up_to_their_limit():
    trust_region(search := Scripted([(-1, Next.NULL_STEP)] * 4), 1.0, Rules(max_null_steps=2))
    assert search.radii == [1, 1, 1, 0.5, 0.5]


def test_a_retry_sets_the_radius():
    trust_region(search := Scripted([(0.9, Retry(0.3))], retries=[0.07]), 1.0, StepRules())
    assert search.radii == [1, 0.3, 0.07] and search.criticality_steps == 2


@pytest.mark.parametrize(("reply", "criticality_steps"), [(Next.STOP, 0), (Next.CRITICALITY_STEP, 1)])
def test_a_search_can_end_without_another_model(reply, criticality_steps):
    trust_region(search := Scripted([(1, reply), (1, Next.STEP)]), 1.0, Rules())
    assert search.radii == [1] and search.criticality_steps == criticality_steps


@pytest.mark.parametrize(
    ("ratio", "ending"), [(-1, Ending.SMALL_RADIUS), (np.nan, Ending.BLOCKED), (1, Ending.UNBOUNDED)]
)
def test_endings(ratio, ending):
    assert trust_region(Scripted([(ratio, Next.STEP)] * 99), 1.0, Rules()) is ending
