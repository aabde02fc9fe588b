"""A `LowerSolver` with checkpoints and time limits; and the files of the second release."""

import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from long_runs import assert_refused, assert_same, fu, never, second_release_run, sql
from scipy.optimize import LinearConstraint

from bilevel_dfo import LowerSolver, Status, minimize_bilevel
from bilevel_dfo._calls import evaluator

SECOND = {"terms": 0.182045455, "solver": 1.365355778}  # fun, as the second release returned it


def solves_in(file):
    return [point[:24] for (point,) in sql(file, "SELECT point FROM evaluations WHERE source = 'solve'")]  # xu, tol


@pytest.mark.parametrize("kind", SECOND)
def test_a_finished_run_of_the_second_release(kind, file):
    shutil.copy(Path(__file__).parents[1] / "data" / f"second-v1-{kind}.db", file)
    query = "SELECT source, point, record FROM evaluations"
    old = sql(file, query)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = second_release_run(kind, lambda function: function, checkpoint=file)
    assert all("parts from the path" in str(warning.message) for warning in caught)
    assert result.success and result.fun == pytest.approx(SECOND[kind], abs=1e-6)
    rows = sql(file, query)
    assert rows[: len(old)] == old and len({row[:2] for row in rows}) == len(rows)
    assert len(set(solves_in(file))) == len(solves_in(file))
    assert_same(second_release_run(kind, lambda function: never, checkpoint=file), result)


@pytest.mark.filterwarnings("ignore:The run parts")
@pytest.mark.parametrize("change", [{"reuse": False}, {"initial_tr_radius": 0.37}, {"final_tr_radius": 1e-3}])
def test_no_solve_is_repeated_from_another_warm_start(change, file):
    for options in {}, change:
        assert second_release_run("solver", lambda function: function, checkpoint=file, **options).success
    assert len(set(solves_in(file))) == len(solves_in(file))


@pytest.mark.parametrize(
    ("change", "name"),
    [({"x0l": (0, 1)}, "x0l"), ({"floor": -8}, "bounds on the answer"), ({"row": (0, 0, 1, 2)}, "coupling")],
)
def test_another_problem_is_refused(change, name, file):
    second_release_run("solver", lambda function: function, checkpoint=file, maxfev_l=4)
    assert_refused(file, name, lambda: second_release_run("solver", lambda f: never, checkpoint=file, **change))


def test_other_sides_of_a_linear_coupling_are_not_called_nonlinear(file):
    def run(solve, side):
        constraints = {"coupling": LinearConstraint([1, 1], ub=side)}
        minimize_bilevel(fu, LowerSolver(solve), 0, constraints=constraints, options={"checkpoint": file})

    run(np.tanh, 1)
    assert_refused(file, "differ in their coupling constraints", lambda: run(never, 2))


@pytest.fixture
def timed_run(monkeypatch):
    """Each call of fu takes one second, on the only clock that the evaluator sees."""
    calls = []
    monkeypatch.setattr(evaluator, "time", SimpleNamespace(monotonic=lambda: len(calls)))

    def run(**options):
        calls.clear()
        fu = lambda x, y: calls.append(0) or np.sum((y - 0.5) ** 2)  # noqa: E731
        return minimize_bilevel(fu, LowerSolver(np.tanh), np.zeros(4), options=options)

    return run


@pytest.mark.parametrize("limit", [3, 30, 100])
def test_no_call_of_fu_starts_after_maxtime(limit, timed_run):
    result = timed_run(maxtime=limit - 0.5)
    assert (result.status, result.nfev) == (Status.MAXTIME, limit) and result.fun <= 1


def test_slices_of_time_add_up_although_a_replay_calls_fu_again(timed_run, file):
    unbroken = timed_run()
    results = (timed_run(maxtime=unbroken.nfev / 3, checkpoint=file) for _ in range(unbroken.nfev_l))
    assert_same(next(result for result in results if result.status != Status.MAXTIME), unbroken)
