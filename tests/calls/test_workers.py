import copy
import multiprocessing
import os
import random
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from long_runs import X0, Y0, Logged, assert_same, fl, fu, identity, linux, run_batch, solve, wait_for
from scipy.optimize import NonlinearConstraint
from scipy.stats import qmc

from bilevel_dfo import Status, minimize_bilevel, minimize_robust, trust_region_dfo

KINDS = ["int", "map", "eager", "threads", "futures", "Pool.map", "imap_unordered", "executor"]
NOISE = np.random.default_rng(0)


@contextmanager
def engine(kind):
    if kind in ("threads", "futures"):
        with ThreadPoolExecutor(3) as pool:
            yield pool.map if kind == "threads" else lambda f, points: [pool.submit(f, point) for point in points]
    elif kind in ("Pool.map", "imap_unordered"):
        with multiprocessing.Pool(2) as pool:
            yield pool.map if kind == "Pool.map" else pool.imap_unordered
    elif kind == "executor":
        with ProcessPoolExecutor(2) as pool:
            yield pool.map
    else:
        yield {"serial": 1, "int": 3, "all": -1, "map": map, "eager": lambda f, points: list(map(f, points))}[kind]


class SolverError(Exception):
    def __init__(self, code, text):  # pickle cannot rebuild this
        super().__init__(f"{code}: {text}")
        self.code = code


def fail_at_two(make_error, x, y):
    if x[0] == 2:
        raise make_error()
    return x[0]


def with_lock():
    return ValueError("held", threading.Lock())


def local_error():
    class Local(Exception):
        pass

    return Local("no such mesh")


def draw(x, y, model):
    return model["noise"].random()


def draw_by_sobol(x, y, rng):
    return qmc.Sobol(1, rng=rng).random(1)[0, 0]


def draw_from_a_child(x, y, seed):
    return np.random.default_rng(seed.spawn(1)[0]).random()


def draw_from_a_global(x, y):
    return NOISE.random()


def draw_from_numpy(x, y):
    return np.random.random()  # noqa: NPY002


def draw_from_a_copy(x, y, rng):
    return copy.deepcopy(rng).random()


def meet(log, x, y):
    log(x, y)
    wait_for(lambda: len(log.points) >= 3)
    return x[0]


@pytest.mark.parametrize("kind", [*KINDS, "all"])
def test_result_and_true_counts_do_not_depend_on_workers(kind, tmp_path):
    upper, lower = Logged(fu, tmp_path / "u"), Logged(fl, tmp_path / "l")
    with engine(kind) as workers:
        result = solve(upper, lower, workers=workers, maxiter=3)
    assert_same(result, solve(maxiter=3))
    assert result.nfev == len(upper.points) == len(set(upper.points))
    assert result.nfev_l == len(lower.points) == len(set(lower.points))
    assert not multiprocessing.active_children()


def test_the_papers_method_and_robust_runs_do_not_depend_on_workers():
    assert_same(solve(method="conn-vicente", workers=2, maxiter=2), solve(method="conn-vicente", maxiter=2))
    ball = {"lower": NonlinearConstraint(lambda x, p: p @ p, 0, 1)}  # needs no pickle
    run = partial(minimize_robust, fl, X0, Y0, method="conn-vicente", constraints=ball)
    assert_same(run(options={"workers": 2, "maxfev": 100}), run(options={"maxfev": 100}))


def test_calls_run_side_by_side_in_other_processes(tmp_path):
    log = Logged(identity, tmp_path / "log")
    assert run_batch(partial(meet, log), 7, workers=3).found == list(range(7))
    assert len(log.pids - {os.getpid()}) == 3


def test_every_objective_call_goes_through_a_users_map():
    sizes = []
    result = solve(workers=lambda f, points: sizes.append(len(points)) or map(f, points), maxiter=3)
    assert sum(sizes) == result.nfev + result.nfev_l
    assert min(sizes) == 1 < max(sizes)


@pytest.mark.parametrize("kind", ["int", "threads", "Pool.map"])
def test_a_budget_cuts_a_batch(kind, tmp_path):
    log = Logged(identity, tmp_path / "log")
    with engine(kind) as workers:
        result = run_batch(log, 9, workers=workers, maxfev=4)
    assert (result.status, result.nfev, len(log.points)) == (Status.MAXFEV, 4, 4)


@pytest.mark.parametrize("kind", ["serial", *KINDS])
@pytest.mark.parametrize("make_error", [StopIteration, SystemExit, partial(SolverError, 7, "diverged")])
def test_an_exception_propagates_and_what_finished_is_stored(kind, make_error, tmp_path):
    log, again, file = Logged(partial(fail_at_two, make_error), tmp_path / "1"), tmp_path / "2", tmp_path / "run.db"
    with engine(kind) as workers, pytest.raises(type(make_error())) as caught:
        run_batch(log, 6, workers=workers, checkpoint=file)
    assert caught.value.args == make_error().args and vars(make_error()).items() <= vars(caught.value).items()
    assert caught.value.bilevel_result.nfev == len(log.points)
    assert not multiprocessing.active_children()
    again = Logged(identity, again)
    assert run_batch(again, 6, checkpoint=file).found == list(range(6))
    assert len(log.points) + len(again.points) == 7  # only the failed call is made twice


def test_an_exception_shows_the_workers_traceback():
    with pytest.raises(ValueError, match="held") as caught:
        run_batch(partial(fail_at_two, with_lock), 4, workers=2)
    assert "in fail_at_two" in str(caught.value.__cause__)


def test_an_exception_that_cannot_travel_keeps_its_text():
    with pytest.raises(Exception, match="no such mesh"):
        run_batch(partial(fail_at_two, local_error), 4, workers=2)


def test_what_cannot_be_pickled_is_named_before_any_call(tmp_path):
    log, options = Logged(fu, tmp_path / "log"), {"workers": 2}
    with pytest.raises(TypeError, match="^fl cannot be pickled"):
        solve(log, lambda x, y: 0, **options)
    with pytest.raises(TypeError, match="^args of fu cannot be pickled"):
        minimize_bilevel(log, fl, X0, Y0, (threading.Lock(),), options=options)
    with pytest.raises(TypeError, match=r"^constraints\['lower'\] cannot be pickled"):
        constraints = {"lower": {"type": "ineq", "fun": lambda x, y: 1}}
        minimize_bilevel(log, fl, X0, Y0, constraints=constraints, options=options)
    assert not log.points
    with engine("Pool.map") as workers, pytest.raises(Exception, match="cannot be pickled"):
        solve(fu, lambda x, y: 0, workers=workers)


@pytest.mark.parametrize("workers", [lambda f, points: [], lambda f, points: None, lambda f, points: points])
def test_a_map_that_is_none_is_named(workers):
    with pytest.raises((TypeError, ValueError), match="^workers"):
        solve(workers=workers)


def test_a_lost_future_does_not_cost_the_others(tmp_path):
    def lossy(f, points):
        futures = [Future() for _ in points]
        futures[0].set_exception(ConnectionError("worker lost"))
        for future, point in zip(futures[1:], points[1:]):
            future.set_result(f(point))
        return futures

    with pytest.raises(ConnectionError):
        run_batch(identity, 4, workers=lossy, checkpoint=tmp_path / "run.db")
    log = Logged(identity, tmp_path / "log")
    run_batch(log, 4, checkpoint=tmp_path / "run.db")
    assert len(log.points) == 1


def test_a_large_batch_is_sent_in_parts(monkeypatch):
    monkeypatch.setattr("bilevel_dfo._calls.evaluator.BATCH_NUMBERS", 8)
    sizes = []
    result = run_batch(identity, 10, workers=lambda f, points: sizes.append(len(points)) or map(f, points))
    assert result.found == list(range(10)) and sizes == [4, 4, 2]


@pytest.mark.parametrize("kind", ["int", "threads", "Pool.map", "executor"])
@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_generator_in_args_gives_each_call_its_own_draws(kind, make):
    rng = make(1)
    with engine(kind) as workers:
        first, second = (run_batch(draw, 9, ({"noise": rng},), workers=workers).found for _ in range(2))
    assert len({*first, *second}) == 18


@pytest.mark.parametrize("kind", ["int", "executor"])
@pytest.mark.parametrize(
    ("function", "make"), [(draw_by_sobol, np.random.default_rng), (draw_from_a_child, np.random.SeedSequence)]
)
def test_the_children_of_a_generator_differ_too(kind, function, make):
    source = make(1)
    with engine(kind) as workers:
        first, second = (run_batch(function, 20, (source,), workers=workers).found for _ in range(2))
    assert len({*first, *second}) == 40
    assert (source if make is np.random.SeedSequence else source.bit_generator.seed_seq).entropy == 1


def test_seeded_draws_do_not_depend_on_the_number_of_workers():
    two, three = (run_batch(draw, 9, ({"noise": np.random.default_rng(1)},), workers=n).found for n in (2, 3))
    np.random.random()  # noqa: NPY002
    assert two == three == run_batch(draw, 9, ({"noise": np.random.default_rng(1)},), workers=2).found


@linux
@pytest.mark.parametrize("function", [draw_from_a_global, draw_from_numpy])
def test_global_generators_do_not_draw_alike(function):
    assert len(set(run_batch(function, 30, workers=3).found)) == 30


@pytest.mark.parametrize("kind", ["Pool.map", "executor"])
def test_numpys_global_generator_does_not_draw_alike_under_a_map(kind):
    seen = []
    with engine(kind) as workers:

        def noting(function, points):
            seen.extend(outcomes := list(workers(function, points)))
            return outcomes

        trust_region_dfo(partial(draw_from_numpy, y=0), np.zeros(10), workers=noting, maxfev=40)
    assert len({outcome.value[0] for outcome in seen}) == len(seen) > 20


def test_a_run_that_draws_nothing_leaves_numpys_global_generator_alone():
    before = np.random.get_state()  # noqa: NPY002
    run_batch(identity, 4, workers=2)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_a_generator_that_is_only_copied_keeps_a_function_deterministic():
    found = run_batch(draw_from_a_copy, 6, (np.random.default_rng(1),), workers=2).found
    assert found == [np.random.default_rng(1).random()] * 6


def test_dask(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        cluster.get_client() as client,
    ):
        lower = Logged(fl, tmp_path / "l")
        result = solve(lambda x, y: fu(x, y), lower, workers=client.map, maxfev_l=40)
        assert_same(result, solve(maxfev_l=40))
        assert len(lower.points) == result.nfev_l and os.getpid() not in lower.pids

        held, log = [], Logged(identity, tmp_path / "log")  # while a future is held, Dask would reuse its value
        for _ in range(2):
            run_batch(log, 3, workers=lambda f, points: held.extend(client.map(f, points)) or held[-3:])
        assert len(log.points) == 6
        assert run_batch(identity, 3, workers=client.get_executor().map).found == [0, 1, 2]
        with pytest.raises(StopIteration):
            run_batch(partial(fail_at_two, StopIteration), 4, workers=client.map)
