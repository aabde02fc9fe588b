"""The benchmarks' referee, counter and problems, against answers known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness.meter import run
from benchmarks.harness.peers import PEERS
from benchmarks.harness.referee import Verdict, true_response, verdict
from benchmarks.harness.score import saving, score
from benchmarks.problems.applied import valley
from benchmarks.problems.minmax import bowl, corners
from benchmarks.problems.paper import quadratic, quartic
from benchmarks.problems.smd import FORMS, smd
from benchmarks.problems.suites import SUITES, load

ANSWERS = [
    (quartic(3, 0), np.zeros(3)),
    (quadratic(3, 0), np.zeros(3)),
    (valley(3, 2, 0), np.ones(3)),
    (corners(3), np.zeros(3)),
    *((smd(number, 5, 5, 0), np.zeros(5)) for number in FORMS),
]
closed_forms = pytest.mark.parametrize(("p", "xu"), ANSWERS, ids=[p.name for p, _ in ANSWERS])


@closed_forms
def test_the_answer_is_accepted_and_a_worse_leader_is_not(p, xu):
    assert verdict(p, xu, p.response(xu)) == Verdict.SOLVED
    assert verdict(p, xu + 0.3, p.response(xu + 0.3)) == Verdict.ADMISSIBLE


@closed_forms
def test_no_descent_improves_the_closed_form_response(p, xu):
    xu = xu - 0.3
    found = true_response(replace(p, response=None, convex=True), xu, p.response(xu) + 0.05)
    assert p.fl(xu, p.response(xu)) <= p.fl(xu, found) + 1e-9


@closed_forms
def test_an_unconverged_follower_is_rejected(p, xu):
    xl = p.response(xu) + np.linspace(0.1, 0.3, len(p.x0l)) * (-1 if p.minmax else 1)  # a feasible error
    assert verdict(p, xu, xl) == Verdict.LOWER_UNSOLVED


@pytest.mark.parametrize(("xu", "xl"), [(1.5, 1.5), (0.0, -0.1), (np.nan, 0.0)])
def test_infeasible_points_are_rejected(xu, xl):
    assert verdict(quadratic(1, 0), np.array([xu]), np.array([xl])) == Verdict.INFEASIBLE


def test_an_understated_worst_case_is_found_without_a_closed_form():
    p, centre, worst = bowl(2), np.array([-1.0, 1.0]), np.array([0.0, 0.5])
    assert verdict(p, centre, worst) == Verdict.SOLVED
    assert verdict(p, centre - [0, 0.1], worst) == Verdict.LOWER_LOCAL


def test_a_followers_error_cannot_bring_the_leader_on_target():
    p, xu, xl = quartic(1, 0), np.array([0.009]), np.zeros(1)
    assert p.fu(xu, xl) < 1e-4 < p.fu(xu, p.response(xu))
    assert verdict(p, xu, xl) == Verdict.ADMISSIBLE


def test_the_meter_counts_distinct_points_rounds_values_and_exposes_a_false_success():
    p, seen = replace(valley(2, 2, 0), digits=6), []

    def liar(given, report):
        seen.extend([given.best, given.response, *(f(p.x0u, p.x0l) for f in (given.fl, given.fl, given.fu))])
        return p.x0u, p.x0l, True

    result = score(p, run(liar, p))
    assert seen[:3] == [None, None, float(f"{p.fl(p.x0u, p.x0l):.6g}")]
    assert result.run.cost == 2 and result.false_success and not result.solved


def test_the_budget_cuts_a_run():
    def endless(given, report):
        while True:
            given.fl(given.x0u, np.add(given.x0l, 1, out=given.x0l))

    p = quartic(1, 0)
    record = run(endless, p)
    assert (record.cut, record.cost) == ("budget", p.budget)


def test_a_nested_peer_is_scored():
    p = valley(2, 2, 0)
    result = score(p, run(PEERS["SLSQP/SLSQP"], p))
    assert result.solved and 0 < result.to_target < result.to_stop


def test_a_saving_skips_what_either_side_left_unsolved():
    assert saving([(8, 1), (1, 2), (np.inf, 1), (1, np.inf)]) == pytest.approx(2)


@pytest.mark.parametrize("suite", SUITES)
def test_every_problem_has_its_own_name_and_a_reference(suite):
    assert np.isfinite([p.best for p in load(suite).values()]).sum() == len(SUITES[suite]())
