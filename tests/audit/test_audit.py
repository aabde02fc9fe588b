"""The audit alone, on functions and claims that the tests make up; and behind a search that is made to lie."""

import ast
import math
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from common import printed
from hypothesis import strategies as st
from properties import for_all
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bilevel_dfo
from bilevel_dfo import LowerSolver, Status, minimize_bilevel, minimize_robust, trust_region_dfo
from bilevel_dfo._audit import minimum
from bilevel_dfo._audit.claim import Claim
from bilevel_dfo._audit.minimum import less_infeasible_point, lower_point
from bilevel_dfo._audit.runaway import end_of_fall
from bilevel_dfo._engine import Sample
from bilevel_dfo._problem.rescaling import Review
from bilevel_dfo._report.status import Stop
from bilevel_dfo._solvers.adjoint.leader import AdjointLeader
from bilevel_dfo._solvers.leader import Conclusion
from bilevel_dfo._solvers.response.leader import ResponseLeader
from bilevel_dfo._solvers.single_level import SingleLevel
from bilevel_dfo._solvers.worst_case.leader import RobustLeader
from bilevel_dfo._subproblem.polytope import Polytope


def claim_of(function, x, region=None, solved=(), step=1e-4, spent=10**4, batches=None):
    """`function` gives [value, constraints]."""
    x, batches = np.array(x, float), [] if batches is None else batches

    def at(z):
        return Sample(np.array(z, float), np.atleast_1d(function(np.array(z, float))))

    def probe(xs):
        batches.append(xs)
        return [at(z) for z in xs]

    return Claim(
        at(x), region or Polytope.everywhere(len(x)), np.full(len(at(x).values) - 1, 1e-6), probe, lambda point: point,
        [at(z) for z in solved], np.array([x - 1, x]), step, lambda: spent + sum(map(len, batches)),
    )  # fmt: skip


def is_refuted(claim):
    found = lower_point(claim)
    return found is not None and found.refutes


def test_a_steady_fall_refutes_though_the_line_soon_leaves_its_valley():
    """The minimum along it lies 50 final radii away."""
    assert is_refuted(claim_of(lambda x: 300 * x @ x - 0.3 * x[0], [0]))


def test_a_long_step_forgives_no_fall_that_is_far_above_the_noise():
    """It ends at a wall, two steps away."""
    claim = claim_of(printed(lambda x: 1 - x[0] + 300 * max(x[0] - 0.02, 0)), [0], step=1e-2)
    assert is_refuted(replace(claim, noise=3e-6)) and not is_refuted(replace(claim, noise=1e-2))


def test_a_fall_within_the_bias_of_the_values_says_nothing_so_the_poll_looks_farther():
    shallow, deep = (claim_of(lambda x, bend=bend: 1 - 0.01 * x[0] + bend * x[0] ** 2, [0]) for bend in (3, 0.03))
    assert is_refuted(shallow) and not is_refuted(replace(shallow, bias=1e-5))
    assert is_refuted(replace(deep, bias=1e-5))


def test_a_gentle_fall_that_was_polled_farther_does_not_hide_a_steep_one():
    """On so large a value, the first poll along x[1] shows nothing. The second is the lowest point, next to a wall."""
    assert is_refuted(claim_of(lambda x: 1e5 + 0.6 * x[0] - 0.1 * x[1] + 100 * max(x[1] - 0.004, 0), [0, 0]))


@pytest.mark.parametrize("faint", range(4))
@pytest.mark.parametrize("unit", [-3e5, -300, 300, 3e5])
def test_on_printed_values_even_a_short_run_tries_each_variable(faint, unit):
    """The others rise so steeply that they would set a bar, by their accuracy and by their last digit."""
    steep = np.arange(4) != faint
    objective = printed(lambda x: np.pi + 1e6 * x[steep] @ x[steep] + (x[faint] / unit - 1) ** 2)
    assert is_refuted(claim_of(objective, np.zeros(4), step=1e-2, spent=20))


def test_the_rises_of_those_long_steps_forgive_no_fall():
    objective = printed(lambda x: np.pi + 30 * x @ x - 0.9 * x.sum())
    assert is_refuted(claim_of(objective, np.zeros(3), step=1e-2, spent=20))


def test_a_jump_on_other_axes_forgives_no_fall():
    assert is_refuted(claim_of(lambda x: (x[0] - 0.01) ** 2 + np.count_nonzero(x[1:]), np.zeros(3)))


@pytest.mark.parametrize("gap", [1e-50, 1e-8, 5e-5])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_fixed_charge_that_ends_on_a_bound_nearby_refutes(gap, side):
    """The other variable lies beside a bound too, and must stay there."""
    region = Polytope.box(np.array([min(side, 0), 0.0]), np.array([max(side, 0), 1.0]))
    x = np.array([side * gap, 5e-5])
    claim = claim_of(lambda z: [1, 1e9] @ (z - x) ** 2 + 0.5 * (z[0] != 0), x, region)
    claim.path[0] = x - [0, 1]
    found = lower_point(claim)
    assert found.refutes and list(found.point.x) == [0, 5e-5]


def test_a_minimum_beside_a_bound_stands():
    region = Polytope.box(np.zeros(2), np.ones(2))
    assert lower_point(claim_of(lambda x: np.sum((x - 5e-5) ** 2), [5e-5, 5e-5], region)) is None


def test_a_formula_may_fail_on_the_bound_that_the_audit_tries():
    calls = []

    def f(x):
        calls.append(x[0])
        return (x[0] - 5e-5) ** 2 + 0 * math.log(x[0])

    result = trust_region_dfo(f, [0.1], bounds=[(0, 4)])
    assert result.success and result.x == pytest.approx([5e-5], abs=1e-8) and 0 in calls


def test_a_simulation_that_raises_on_a_bound_is_not_sent_there_from_afar():
    def f(x):
        if x[0] == 0:
            raise RuntimeError("singular")
        return (x[0] - 0.004) ** 2

    result = trust_region_dfo(f, [0.1], bounds=[(0, 4)])
    assert result.success and result.x == pytest.approx([0.004])


@pytest.mark.parametrize("rate", [1e-2, 1e-4, 1e-7])
def test_a_plateau_is_refuted_by_the_dip_between_it_and_a_bound(rate):
    region = Polytope.box(np.zeros(1), np.full(1, np.inf))
    found = lower_point(claim_of(lambda x: (np.exp(-x[0] / rate) - 0.4) ** 2, [1.0], region))
    assert found.refutes and found.point.f < 0.15


def test_a_plateau_with_no_dip_stands():
    region = Polytope.box(np.zeros(1), np.full(1, np.inf))
    assert lower_point(claim_of(lambda x: 1 + np.exp(-1e4 * x[0]), [1.0], region)) is None


def test_a_rough_value_that_an_exact_solve_raises_hides_no_other_fall():
    claim = claim_of(lambda x: -x[0] - 100 * abs(x[1]), [0, 0])
    claim = replace(claim, exact=lambda point: Sample(point.x, np.array([100 * abs(point.x[1]) - point.x[0]])))
    claim.path[0] = [-1, 0]
    assert is_refuted(claim)


def test_a_point_of_the_run_that_lies_outside_the_region_refutes_nothing(monkeypatch):
    """It was inside but for rounding, in earlier units. No search could start from it."""
    outside = Sample(np.array([9.0, 9.0]), np.array([-1.0]))
    monkeypatch.setattr(SingleLevel, "solved", lambda self, iterates: [outside])
    result = trust_region_dfo(lambda x: np.sum((x - 1) ** 2), [0, 0], constraints=LinearConstraint([1, 1], -np.inf, 1))
    assert result.success and result.x == pytest.approx([0.5, 0.5])


def test_the_long_steps_take_one_call_for_each_variable_that_is_felt():
    claim = claim_of(printed(lambda x: np.pi + x @ x), np.zeros(10), step=1e-2, spent=0)
    assert lower_point(claim) is None and claim.calls() == 2 + 10


@for_all(n=st.integers(1, 6), kinks=st.integers(0, 2))
def test_a_true_minimum_stands(rng, n, kinks):
    root, solution = rng.normal(size=(n + 1, n)), rng.normal(size=n)
    assert (
        lower_point(claim_of(lambda x: np.sum((r := root @ (x - solution)) ** 2) + abs(r[:kinks]).sum(), solution))
        is None
    )


@for_all(n=st.integers(1, 6), size=st.sampled_from([1e-8, 1, 1e8]), pedestal=st.sampled_from([0, 1e3]))
def test_a_point_beside_a_smooth_minimum_is_refuted_in_any_units(rng, n, size, pedestal):
    x = rng.uniform(0.03, 1, n) * rng.choice([-1, 1], n)
    assert is_refuted(claim_of(lambda x: size * (pedestal + x @ x), x))


def test_a_point_within_the_accuracy_gives_way_to_a_lower_one_without_a_restart():
    found = lower_point(claim_of(lambda x: x @ x, [3e-4]))
    assert not found.refutes and found.point.f < 9e-8


def test_a_way_down_along_a_curved_constraint_is_found_although_no_axis_has_it():
    def on_a_disc(x):
        return [x[0] + x[1], x @ x - 1]

    assert is_refuted(claim_of(on_a_disc, [-np.cos(0.3), -np.sin(0.3)]))
    assert not is_refuted(claim_of(on_a_disc, -np.sqrt([0.5, 0.5])))


def test_a_gain_that_is_bought_with_a_violation_refutes_nothing():
    claim = claim_of(lambda x: [x[0] + 1.0005 * x[1] + 0.0005 * x[0], -x[0] - x[1]], [0.0, 0.0])
    claim.path[0] = [1, -0.999]
    assert not is_refuted(claim)


def test_no_point_leaves_the_region():
    region = Polytope(np.zeros(3), np.ones(3), np.empty((0, 3)), np.empty(0), np.ones((1, 3)), np.ones(1))
    batches = []
    assert is_refuted(claim_of(lambda x: x[0], [1, 0, 0], region, batches=batches))
    assert region.holds(np.concatenate(batches)).all()


def test_a_lower_point_of_the_run_is_not_lost():
    found = lower_point(claim_of(lambda x: min(x[0] ** 2, (x[0] - 3) ** 2 - 1), [0], solved=[[1], [2.9]]))
    assert found.refutes and found.point.x == 2.9


@pytest.mark.parametrize("seed", range(20))
def test_noise_refutes_nothing_but_hides_no_slope(seed):
    rng = np.random.default_rng(seed)

    def noisy(x):
        return x @ x + 1e-3 * rng.normal()

    assert not is_refuted(claim_of(noisy, [0, 0], solved=rng.normal(0, 0.01, (30, 2)), step=0.1))
    assert is_refuted(claim_of(noisy, [1, 1], step=0.1))


def test_the_last_printed_digit_refutes_nothing():
    assert not is_refuted(claim_of(printed(lambda x: 1.234565 + 1e-3 * x @ x), [0.01], step=0.01))


def test_the_poll_takes_two_batches_and_a_twentieth_of_the_calls():
    batches = []
    assert lower_point(claim_of(lambda x: x @ x, np.zeros(40), spent=400, batches=batches)) is None
    assert [len(batch) for batch in batches] == [2, 18]


def test_infeasibility_stands_only_where_the_violation_is_least():
    def conflict(x):
        return [0.0, 1 + x @ x]

    assert less_infeasible_point(claim_of(conflict, [0, 0])) is None
    assert less_infeasible_point(claim_of(conflict, [1, 0])).point.violation < 2


@pytest.mark.parametrize(
    ("fall", "is_endless"),
    [
        (lambda t: -t, True),
        (lambda t: -np.log(t), True),
        (lambda t: 1 / t, False),
        (lambda t: t * (t / 1e13 - 1), False),
    ],
)
def test_a_fall_is_endless_only_if_it_goes_on(fall, is_endless):
    assert (end_of_fall(claim_of(lambda x: fall(x[0]), [2.0]), np.array([1e12])) is None) == is_endless


def test_the_audit_imports_no_model_and_no_search():
    for path in (Path(bilevel_dfo.__file__).parent / "_audit").glob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        assert {node.module for node in nodes if node.level > 1} <= {
            "_linalg", "_printed", "_subproblem.polytope", "_subproblem.lattice", "_subproblem.directions"
        }  # fmt: skip


def bowl(x):
    return np.sum((x - [1, 2]) ** 2)


ROUTES = {
    SingleLevel: lambda **keywords: trust_region_dfo(bowl, [0, 0], **keywords),
    AdjointLeader: lambda **keywords: minimize_bilevel(
        lambda x, y: bowl(y), lambda x, y: np.sum((y - x) ** 2), [0, 0], [0, 0], **keywords
    ),
    ResponseLeader: lambda **keywords: minimize_bilevel(lambda x, y: bowl(y), LowerSolver(np.copy), [0, 0], **keywords),
    RobustLeader: lambda **keywords: minimize_robust(
        lambda x, p: bowl(x) - (p[0] - 0.3) ** 2, [0, 0], 0, bounds={"lower": [(0, 1)]}, **keywords
    ),
}


def lie(monkeypatch, leader, times, status=None):
    """The first searches end where they start."""
    descend, searches = leader.descend, count()

    def lying(self, start, watch, is_first):
        if next(searches) < times:
            return Conclusion(start, status and Stop(status), 0.0)
        return descend(self, start, watch, is_first)

    monkeypatch.setattr(leader, "descend", lying)


@pytest.mark.parametrize("leader", ROUTES)
def test_a_refuted_search_goes_on_to_the_solution(monkeypatch, leader):
    lie(monkeypatch, leader, 2)
    result = ROUTES[leader]()
    assert result.success and result.x == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize("leader", ROUTES)
def test_the_units_are_reviewed_at_the_end_of_each_refuted_search_too(monkeypatch, leader):
    reviews = []
    monkeypatch.setattr(Review, "__call__", lambda self, position, is_last, is_on_kink: reviews.append(is_last))
    lie(monkeypatch, leader, 2)
    assert ROUTES[leader]().success and sum(reviews) == 3 and reviews[-1]


@pytest.mark.parametrize("leader", ROUTES)
def test_a_search_that_is_refuted_again_and_again_makes_no_claim(monkeypatch, leader):
    lie(monkeypatch, leader, np.inf)
    result = ROUTES[leader]()
    assert result.status == Status.NOT_CONVERGED and "proved better" in result.message and bowl(result.x) < 4.9


@pytest.mark.parametrize("leader", ROUTES)
def test_a_false_claim_of_infeasibility_is_refuted(monkeypatch, leader):
    lie(monkeypatch, leader, 1, Status.INFEASIBLE)
    result = ROUTES[leader](constraints=NonlinearConstraint(bowl, -np.inf, 1))
    assert result.success and result.x == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize("leader", ROUTES)
def test_failures_are_not_named_where_no_call_failed(monkeypatch, leader):
    descend = leader.descend
    monkeypatch.setattr(
        leader, "descend", lambda *a, **k: Conclusion(descend(*a, **k).point, Stop(Status.EVALUATION_FAILED), 0.0)
    )
    assert ROUTES[leader]().status == Status.NOT_CONVERGED


def test_a_large_poll_keeps_no_model_of_the_follower_at_its_worse_points(monkeypatch):
    """At 300 + 300 variables those took 1.2 GB."""
    polled, poll = [], minimum.poll

    def solve():
        def fl(x, y):
            return np.sum((y - x) ** 2) + 0.1 * np.sum(y**4)

        return bilevel_dfo.minimize_bilevel(lambda x, y: np.sum((x - 1) ** 2) + y @ y, fl, np.full(6, 2.0), np.zeros(6))

    usual = solve()
    monkeypatch.setattr("bilevel_dfo._solvers.adjoint.leader.PROBES", 1)
    monkeypatch.setattr(minimum, "poll", lambda claim: polled.extend(poll(claim)) or polled)
    result = solve()
    assert polled and all(point.response.warm is None for point in polled)
    assert result.success and (result.fun, result.nfev_l) == (usual.fun, usual.nfev_l)
