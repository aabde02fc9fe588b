"""Whole numbers with caps, workers and checkpoints, and what is refused."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning
from whole_problems import ROUTES, Whole

from bilevel_dfo import LowerSolver, Status, minimize_bilevel

WORTH = np.linspace(1, 2, 12)


def gains(x):
    return np.sqrt(np.cumsum(WORTH * x))


def choose(solve=gains, integrality=True, **options):
    given = {"bounds": Bounds(0, 1), "constraints": LinearConstraint(np.ones(12), ub=5), "integrality": integrality}
    return minimize_bilevel(lambda x, y: -y.sum(), LowerSolver(solve), np.zeros(12), **given, options=options)


def test_neighbours_go_out_in_batches_and_workers_change_nothing():
    sizes = []

    def counting_map(function, points):
        sizes.append(len(points := list(points)))
        return map(function, points)

    serial, mapped, parallel = choose(), choose(workers=counting_map), choose(workers=2)
    assert serial.success and max(sizes) >= 8
    for other in mapped, parallel:
        assert (list(other.x), other.nfev_l) == (list(serial.x), serial.nfev_l)


def test_a_checkpoint_resumes_without_a_repeated_solve(tmp_path):
    solved, path = [], tmp_path / "run.db"

    def solve(x):
        solved.append(x.tobytes())
        return gains(x)

    assert choose(solve, checkpoint=path, maxfev_l=9).status is Status.MAXFEV_L
    resumed, whole = choose(solve, checkpoint=path), choose()
    assert list(resumed.x) == list(whole.x) and len(solved) == len(set(solved)) == whole.nfev_l
    with pytest.raises(ValueError, match="whole variables"):
        choose(checkpoint=path, integrality=None)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("cap", [{"maxfev": 1}, {"maxfev": 6}, {"maxiter": 2}])
def test_a_run_that_ends_early_returns_a_whole_point_within_the_budget(route, cap):
    problem = Whole(13, route, "budget")
    result = problem.solve(**cap)
    assert result.status in (Status.MAXFEV, Status.MAXITER)
    assert problem.allows(problem.seen(result.x))


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"bounds": [(0, 1), (0, None)]}, ValueError, "finite bounds.*variable 1"),
        ({"bounds": None}, ValueError, "finite bounds.*variable 0"),
        ({"bounds": [(0, 1), (0.2, 0.8)]}, ValueError, "hold a whole number, but variable 1"),
        ({"integrality": [1, 0, 1]}, ValueError, "integrality must have one entry"),
        ({"integrality": "yes"}, TypeError, "integrality must be"),
        ({"method": "conn-vicente"}, ValueError, "does not take integrality"),
        ({"x0u": np.zeros(101)}, ValueError, "the limit is 100"),
        ({"fl": [min, max]}, TypeError, "Followers who compete"),
    ],
)
def test_bad_input_is_named(keywords, error, text):
    given = {"fu": max, "fl": max, "x0u": [0, 0], "x0l": 0, "bounds": Bounds(0, 1), "integrality": True}
    with pytest.raises(error, match=text):
        minimize_bilevel(**given | keywords)


def test_as_an_option_it_is_told_where_it_belongs():
    with pytest.warns(OptimizeWarning, match="pass integrality=... beside options"):
        minimize_bilevel(lambda x, y: y**2, LowerSolver(lambda x: x), 1, options={"integrality": True})
