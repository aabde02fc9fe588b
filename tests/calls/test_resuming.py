"""A run that parts from its checkpoint's path goes on from the best stored solution."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from long_runs import X0, Y0, Logged, assert_same, finished_run, fl, fu, never, run_method, solve, sql
from scipy.optimize import OptimizeWarning, rosen

from bilevel_dfo import Status, trust_region_dfo
from bilevel_dfo._report.result import Pair
from bilevel_dfo._report.status import Stop

OTHER = {"initial_tr_radius_l": 0.37, "initial_tr_radius": 0.37}  # another path, whatever the release
# fun and x, as the first release returned them
FINISHED = {
    "constrained": (1.047808226, [0.63543, 0.40377]),
    "wells": (2.03780318, [0.99338, 0.98571]),
    "robust": (1.052487374, [1.17534, -0.5]),
}


def parting():
    return pytest.warns(OptimizeWarning, match="parts from the path.* goes on from the best stored solution")


@pytest.mark.parametrize("kind", FINISHED)
def test_a_finished_run_of_the_first_release(kind, file):
    shutil.copy(Path(__file__).parents[1] / "data" / f"finished-v1-{kind}.db", file)
    query = "SELECT source, point FROM evaluations WHERE source IN ('upper', 'lower')"
    old, seen, (fun, x) = sql(file, query), [], FINISHED[kind]

    def wrap(function):
        return lambda *point: seen.append(point) or function(*point)

    with parting():
        result = finished_run(kind, wrap, checkpoint=file, **OTHER)
    assert result.success and result.fun == pytest.approx(fun, abs=1e-6) and np.allclose(result.x, x, atol=1e-3)
    assert len(seen) < len(old)
    rows = sql(file, query)
    assert rows[: len(old)] == old and len(set(rows)) == len(rows) == len(old) + len(seen)
    assert_same(finished_run(kind, lambda function: never, checkpoint=file, **OTHER), result)


@pytest.mark.parametrize(("first", "second"), [(None, None), ("conn-vicente", None), (None, "conn-vicente")])
def test_it_goes_on_from_the_last_reported_point(first, second, file, tmp_path):
    lower = Logged(fl, tmp_path / "log")
    stored = solve(fu, lower, first, checkpoint=file, maxiter=2)
    with parting() as caught:
        result = solve(fu, lower, second, checkpoint=file, **OTHER)
    assert len(caught) == 1 and result.success and result.fun == pytest.approx(solve().fun, abs=1e-4)
    origin = np.frombuffer(sql(file, "SELECT value FROM solutions WHERE kind = 'start'")[0][0])
    assert origin[4:].tolist() == [*stored.x, *stored.xl]
    assert len(lower.points) == len(set(lower.points))


@pytest.mark.parametrize("budget", [15, 25, 40])
def test_a_run_that_is_cut_short_is_no_worse_than_the_stored_one(budget, file):
    stored = solve(checkpoint=file)
    with parting():
        result = solve(method="conn-vicente", checkpoint=file, maxfev_l=budget, **OTHER)
    assert result.status == Status.MAXFEV_L and result.fun == pytest.approx(stored.fun, abs=1e-7)


@pytest.mark.parametrize(("x", "fun_l", "returned"), [(2.0, 0.5, 1.0), (1.0, 1.0, 1.0), (1.0, 0.5, 3.0)])
def test_only_a_better_answer_of_the_follower_overturns_the_stored_solution(x, fun_l, returned, file):
    def run(x, fun, fun_l):
        def method(problem, settings, monitor):
            problem.upper.values(np.array([[fun, 0.0]]))
            monitor.report(Pair(np.array([x]), np.array([fun]), fun, fun_l, 0.0))
            raise Stop(Status.MAXITER)

        return run_method(method, fu, checkpoint=file).fun

    run(1.0, 1.0, 1.0)
    with parting():
        assert run(x, 3.0, fun_l) == returned
    assert run(x, 3.0, fun_l) == returned


def test_a_stored_solution_is_checked_as_any_other(file):
    fooled = finished_run("wells", lambda f: f, checkpoint=file, challenge=False, initial_tr_radius_l=0.1)
    with parting():
        result = finished_run("wells", lambda f: f, checkpoint=file, **OTHER)
    assert fooled.xl[0] > 0 > result.xl[0] and result.success and result.fun > fooled.fun


@pytest.mark.parametrize("rng", [lambda: 0, np.random.default_rng])
def test_a_run_that_went_on_by_value_itself_resumes_exactly(rng, file, tmp_path):
    solve(checkpoint=file, maxiter=1, rng=rng())
    twin, lower = shutil.copy(file, tmp_path / "twin.db"), Logged(fl, tmp_path / "log")
    with parting():
        unbroken = solve(checkpoint=twin, rng=rng(), **OTHER)

    def fragile(x, y):
        if len(lower.points) >= allowed:
            raise KeyboardInterrupt
        return lower(x, y)

    allowed = 0
    with parting(), pytest.raises(KeyboardInterrupt):
        solve(fu, fragile, checkpoint=file, rng=rng(), **OTHER)
    allowed = 20
    with pytest.raises(KeyboardInterrupt):
        solve(fu, fragile, checkpoint=file, rng=rng(), **OTHER)
    assert_same(solve(fu, lower, checkpoint=file, rng=rng(), **OTHER), unbroken)
    assert len(lower.points) == len(set(lower.points))
    assert sql(file, "SELECT * FROM solutions") == sql(twin, "SELECT * FROM solutions")


def test_calls_made_after_a_stop_are_no_part_of_the_path(file):
    def run(function, **options):
        def method(problem, settings, monitor):
            try:
                for x in range(4):
                    problem.upper.values(np.array([[x, 0.0]]))
            except Stop:
                problem.lower.values(np.array([[x, 1.0]]))
                raise
            return ""

        return run_method(method, function, checkpoint=file, **options)

    assert run(fu, maxfev=2).status == run(fu, maxfev=1).status == Status.MAXFEV
    assert run(fu).nfev == run(never).nfev == 4  # parting would warn


def test_a_replay_adds_nothing_to_the_file(file):
    solve(checkpoint=file)
    before = sql(file, "SELECT * FROM solutions")
    solve(never, never, checkpoint=file)
    assert sql(file, "SELECT * FROM solutions") == before


@pytest.mark.parametrize("has_solutions", [True, False])
def test_a_single_level_run_goes_on_too(has_solutions, file):
    stored, seen = trust_region_dfo(rosen, X0, checkpoint=file, maxiter=10), []
    if not has_solutions:
        sql(file, "DROP TABLE solutions")
    with parting():
        result = trust_region_dfo(rosen, X0, checkpoint=file, initial_tr_radius=0.037, maxiter=10, callback=seen.append)
    assert result.fun <= stored.fun and any(0 <= stored.fun - rosen(x) < 0.1 * stored.fun for x in seen)


def test_a_file_without_any_solution_is_a_cache_and_says_so(file):
    solve(lambda x, y: np.nan, lambda x, y: np.nan if (y != Y0).any() or x[0] > 2 else 0, checkpoint=file, maxfev_l=3)
    with pytest.warns(OptimizeWarning, match="parts from the path.* starts again"):
        assert solve(checkpoint=file, rng=1).success
