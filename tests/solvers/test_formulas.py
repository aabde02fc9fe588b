"""The mathematics of the searches, against closed forms."""

import numpy as np
import pytest
from common import printed

from bilevel_dfo._engine import Sample, Step
from bilevel_dfo._models.bundle import Bundle
from bilevel_dfo._models.function import Function
from bilevel_dfo._models.hessians import Hessians
from bilevel_dfo._models.kinks import find_kink, ripple_of
from bilevel_dfo._models.noise import Noise
from bilevel_dfo._models.quadratic import QuadraticModel
from bilevel_dfo._models.secant import rank_one_update, secant_update
from bilevel_dfo._models.stencil import Derivatives
from bilevel_dfo._problem.rescaling import even_factors
from bilevel_dfo._problem.units import Guess, agreed_lengths
from bilevel_dfo._solvers.adjoint.measurement import Face
from bilevel_dfo._solvers.adjoint.sensitivity import Conditions
from bilevel_dfo._solvers.adjoint.subproblem import ResponseRegion
from bilevel_dfo._solvers.adjoint.tangent import Tangent
from bilevel_dfo._solvers.local.flat import is_resolved, weigh_flat_minimum
from bilevel_dfo._solvers.local.lines import extend
from bilevel_dfo._solvers.local.newton import missed_share
from bilevel_dfo._solvers.vector.uncertainty import ReducedHessian, uncovered
from bilevel_dfo._subproblem.merit import Merit
from bilevel_dfo._subproblem.polytope import Polytope
from bilevel_dfo._subproblem.stationarity import holding_rows
from bilevel_dfo._verdict.evidence import Evidence
from bilevel_dfo._verdict.remaining_gain import forgiven, is_borne_out

NONE = np.empty(0)


def function_of(f, n, calls=None):
    def evaluate(points):
        (calls if calls is not None else []).extend(map(bytes, points))
        return np.array([[f(point)] for point in points])

    return Function(evaluate, Polytope.everywhere(n), Noise(lambda: np.empty(0, bool)))


def model_at(function, x):
    return QuadraticModel.at(function, function.sample(np.array(x, float)))


@pytest.mark.parametrize(("slope", "is_news"), [(1, True), (1e5, False)])
def test_a_piece_is_news_only_if_the_bundle_keeps_it(slope, is_news):
    """A kink that is slight beside the slope is pruned at once. As news, it had one step tried again and again."""
    function = function_of(lambda z: slope * z[0] + abs(z[1]), 2)
    at, step = function.sample(np.array([0.0, 0.5])), Step(np.array([0.0, -1.0]), 1.0, 1.0)
    bundle = Bundle(function, at)
    function.noise.note_kink(0)
    bundle.model(at, np.eye(2))
    assert bundle.gains_piece(function.sample(at.x + step.move), step, 0.0, Merit()) == is_news
    bundle.prune(at)
    assert len(bundle.patches) == 1 + is_news


@pytest.mark.parametrize(
    ("length", "ratio", "value", "expected"),
    [
        (1e-3, 1.001, 0.0, True),  # it has squared the error
        (1e-3, 0.5, 0.0, False),
        (1e-3, 0.5, 100.0, True),  # what it has missed is slight beside the value too
        (1e-5, -5.0, 0.0, True),  # the minimum lies within the step
        (1e-5, 1.999, 0.0, False),  # but here it lies a thousand steps beyond
        (1e-5, 4.0, 0.0, False),
    ],
)
def test_a_wide_tolerance_alone_does_not_bear_a_last_step_out(length, ratio, value, expected):
    evidence, step = Evidence(gain=1e-3, error=1e-12, tolerance=0.1), Step(np.array([length]), length, 1e-3)
    assert is_borne_out(evidence, step, ratio, value, accuracy=1e-5) == expected


@pytest.mark.parametrize(("g", "count"), [([1.0, 1.0], 1), ([2.0, 1.0], 2), ([1.0, 2.0], 1)])
def test_a_force_that_an_equality_bears_presses_no_face(g, count):
    region = Polytope(np.zeros(2), np.full(2, np.inf), np.empty((0, 2)), NONE, np.ones((1, 2)), np.ones(1))
    assert len(holding_rows(region, np.array([0.0, 1.0]), np.array(g), 1e-9)) == count


@pytest.mark.parametrize(("rows", "is_released"), [([], True), ([0], False), ([1], True), ([0, 1], False)])
def test_a_face_is_released_by_a_step_that_drops_or_swaps_its_constraint(rows, is_released):
    axes = np.eye(3)
    assert Face(axes[:, 1:], axes[1:], Polytope.everywhere(2), axes[:1]).is_released(axes[rows]) == is_released


def test_a_quadratic_model_moves_for_one_call():
    h, calls = np.array([1.0, 4.0, 9.0]), []
    function = function_of(lambda x: h @ x**2 / 2, 3, calls)
    model, there = model_at(function, [1, 1, 1]), function.sample(np.array([0.3, -0.2, 0.5]))
    calls.clear()
    model.move(function, there)
    assert len(calls) == 1 and model.gradient() == pytest.approx(h * there.x, abs=1e-4)


def test_a_quadratic_model_of_another_function_takes_a_stencil():
    function = function_of(lambda x: np.exp(x).sum(), 3)
    model, there = model_at(function, [1, 1, 1]), function.sample(np.array([0.3, -0.2, 0.5]))
    model.move(function, there)
    assert not model.is_quadratic and model.gradient() == pytest.approx(np.exp(there.x), abs=1e-3)


@pytest.mark.parametrize(("f", "is_kink"), [(lambda x: abs(x[0] - 0.37), True), (lambda x: np.cosh(5 * x[0]), False)])
def test_a_kink_is_told_from_a_bend(f, is_kink):
    function = function_of(f, 1)
    assert find_kink(function, function.sample(np.zeros(1)), np.ones(1), np.array([1e-15])) == is_kink


def test_the_line_search_goes_three_newton_steps_on_a_quartic():
    function, move = function_of(lambda x: x[0] ** 4, 1), np.array([-1 / 3])
    start = function.sample(np.ones(1))
    assert extend(function, start, move, function.sample(1 + move), -4 / 3, Merit())[1] == pytest.approx(3, abs=1e-3)


def test_a_flat_minimum_is_weighed_from_beside():
    function = function_of(lambda x: x[0] ** 4, 1)
    model = model_at(function, [0.1])
    assert is_resolved(model) and not is_resolved(model_at(function_of(lambda x: 1 + x[0] ** 2, 1), [0]))
    assert weigh_flat_minimum(model, function.sample(np.array([1e-3]))).is_settled
    assert not weigh_flat_minimum(model, function.sample(np.array([0.07]))).is_settled


@pytest.mark.parametrize("bend", [0.8, 0.95, 1.05, 1.2])
def test_the_missed_share_bounds_the_error_of_a_newton_step(bend):
    """On x^2 / 2 from 1, with the wrong curvature `bend`."""
    step = 1 / bend
    ratio = (1 - (1 - step) ** 2) / step
    assert abs(1 - step) <= missed_share(ratio, 0.0, 0.0) * step <= 3 * abs(1 - step)


@pytest.mark.parametrize("update", [rank_one_update, lambda h, s, change: secant_update(h, s, change - h @ s)])
def test_updates_meet_the_secant_equation(update):
    s, change = np.random.default_rng(0).normal(size=(2, 4))
    h = update(np.eye(4), s, change)
    assert h @ s == pytest.approx(change) and h == pytest.approx(h.T)


def test_a_stiff_valley_forgives_less_than_a_bowl():
    assert forgiven(np.eye(2), 1.0, 1e-5) == pytest.approx(2e-5)
    assert forgiven(np.diag([1.0, 1e8]), 1.0, 1e-5) < 1e-8


def conditions_of(k, rows, slack):
    m = len(slack)
    return Conditions(np.array(k), rows, slack, np.zeros(m), np.empty((0, len(k[0]))), np.full(m, -1), np.ones(m))


def test_the_tangent_and_the_adjoint_of_a_quadratic_follower():
    """fl = y^2 - 3 x y, so y = 1.5 x."""
    tangent = Tangent(conditions_of([[-3.0, 2.0]], np.empty((0, 2)), NONE), 1)
    basis, coordinates = tangent.frame
    assert basis @ coordinates[:, 0] == pytest.approx([1, 1.5])
    assert tangent.adjoint(np.array([0.0, 4.0])) == pytest.approx([-2])


def test_the_leaders_step_walks_over_a_kink_of_the_response():
    """y = min(x, 1), and fu = (x - 3)^2 / 2 + y."""
    conditions = conditions_of([[-1.0, 1.0]], np.array([[0.0, 1.0]]), np.ones(1))
    region = ResponseRegion(conditions, Polytope.everywhere(1), np.zeros(1), 10.0)
    found = region.minimize(np.array([-3.0, 1.0]), np.diag([1.0, 0.0]), np.empty((0, 2)), NONE, NONE)
    assert found.point == pytest.approx([3, 1])


def test_a_sample_average_has_a_ripple_and_a_parabola_has_none():
    draws = np.random.default_rng(0).uniform(-1, 1, 300)
    assert ripple_of(function_of(lambda y: np.abs(y - draws).mean(), 1), np.zeros(1)) > 0
    assert ripple_of(function_of(lambda y: y @ y, 1), np.zeros(1)) == 0


def test_two_large_kinks_are_no_ripple():
    """A parabola fits them well, and the function is nearly straight elsewhere, as a sample average is too."""
    assert ripple_of(function_of(lambda y: abs(y[0] - 0.1) + abs(y[0] + 0.1) + 0.1 * y @ y, 1), np.zeros(1)) == 0


def test_a_printed_parabola_with_one_kink_is_no_ripple():
    """Points that lie too close to differ in a digit look straight, as a sample average does between its kinks."""
    for centre in np.linspace(-0.3, 0.3, 7):
        function = function_of(printed(lambda y, centre=centre: 1 + 8 * (y[0] - centre) ** 2 + abs(y[0])), 1)
        function.measure_noise(function.sample(np.zeros(1)))
        assert ripple_of(function, np.zeros(1)) == 0


@pytest.mark.parametrize("distance", [3e-3, 1e-2, 3e-2])
def test_a_pole_nearby_is_no_noise(distance):
    function = function_of(lambda x: 1 / (x[0] + distance), 1)
    function.measure_noise(function.sample(np.zeros(1)))
    assert not function.noise.matters


@pytest.mark.parametrize(("is_random", "bend", "widest"), [(False, 0.3, 0.45), (False, 300, 0.15), (True, 0.3, 0.15)])
def test_only_the_rounding_of_a_function_that_is_gentle_all_round_gets_the_widest_stencil(is_random, bend, widest):
    function = Function(None, Polytope.everywhere(2), Noise.of_size(0.01, is_random))
    derivatives = Derivatives(np.zeros((1, 2)), Hessians(np.diag([0.1, bend])[None]))
    assert derivatives.widths(function, np.array([0.01]), np.eye(2))[0] == widest


def test_the_hidden_gain_is_the_expected_newton_decrement():
    gains, ways = ReducedHessian(np.eye(2), np.array([1.0, 4.0])).hidden_gains(np.diag([2.0, 16.0]))
    assert gains == pytest.approx([2, 1]) and np.abs(ways[0]) == pytest.approx([0, 1])


def test_a_look_all_round_goes_where_no_sample_is():
    region, axes = Polytope.everywhere(2), np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
    assert uncovered(region, np.zeros(2), axes[:3], 1.0) == pytest.approx([0, -1])
    assert uncovered(region, np.zeros(2), axes, 1.0) is None


@pytest.mark.parametrize(
    ("span", "size", "unit", "is_unsure"),
    [
        (8, 0, 2, False),
        (np.inf, 20, 20, False),
        (np.inf, 50, 50, True),
        (np.inf, 0, 1, True),
        (np.inf, 1e-6, 1e-6, True),
        (1e9, 3, 3, True),
    ],
)
def test_the_guess_of_a_unit(span, size, unit, is_unsure):
    guess = Guess.of(np.array([span], float), np.array([size], float))
    assert (guess.scale[0], guess.is_unsure[0]) == (unit, is_unsure)


def test_a_unit_changes_only_as_far_as_both_levels_agree():
    upper, lower = np.array([1e3, 1e3, 1e-3, np.inf]), np.array([1e2, 1e-2, np.inf, np.inf])
    assert agreed_lengths(upper, lower, np.ones(4)).tolist() == [1e2, 1, 1e-3, np.inf]


def test_even_factors_level_the_columns_but_keep_above_the_sizes():
    assert even_factors(np.array([1.0, 100.0, 0.0]), np.array([1.0, 1e-3, 1.0])) == pytest.approx([1, 0.01, 1])


def test_feasible_points_rank_by_value_and_before_the_others():
    points = [Sample(NONE, np.array(values)) for values in ([2, -1.0], [1, 1e-9], [0, 0.2], [-1, 0.3])]
    assert sorted(points, key=lambda point: point.rank) == [points[i] for i in (1, 0, 2, 3)]


def test_a_curvature_that_has_all_but_vanished_gives_no_adjoint():
    """Its length would overflow, and leave a direction of zeros."""
    tangent = Tangent(conditions_of([[0.0, 1e-160]], np.empty((0, 2)), NONE), 1)
    assert tangent.adjoint(np.ones(2)).tolist() == [0]


@pytest.mark.parametrize("side", [-1, 1])
def test_a_stencil_sees_its_kink_although_calls_fail_nearby(side):
    """The check of its curvature, and the line on which the kink is sought, both reach beyond 1e-3."""
    function = function_of(lambda z: np.nan if side * z[0] > 1e-3 else 1 + abs(z[0] - 1e-7) + z[0] / 2, 1)
    model_at(function, [0.0])
    assert function.noise.has_kinks


def test_a_steep_objective_adds_no_error_to_a_gentle_constraint():
    """Times its penalty, that error once forgave a gain of a hundredth."""

    def evaluate(points):
        return np.array([[1e6 * abs(z[0] - 49), z[0] - 50.5] for z in points])

    function = Function(evaluate, Polytope.everywhere(1), Noise(lambda: np.zeros(1, bool)))
    bundle = Bundle(function, at := function.sample(np.array([50.0])))
    assert bundle.add(at, 0.0, 0.01) and bundle.errors[1] < 1e-12 < bundle.errors[0]
