"""Calls that crash, hang, start programs or use OpenMP, on real processes."""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import subprocess
import time
import warnings
from functools import partial

import numpy as np
import pytest
from long_runs import (
    X0,
    Y0,
    Logged,
    fl,
    fu,
    identity,
    is_running,
    linux,
    never,
    run_batch,
    script,
    solve,
    wait_for,
)  # fmt: skip
from scipy.optimize import NonlinearConstraint, OptimizeWarning
from tough_processes import check

from bilevel_dfo import Status, minimize_bilevel

pytestmark = linux
TIMEOUT = 0.4  # only calls that never return are meant to meet it


def segfault(*_):
    faulthandler.disable()
    ctypes.string_at(0)


def at_odd_points(mishap, x, y):
    return mishap() if x[0] % 2 else x[0]


def start_programs(path):
    """One in the worker's group that ignores SIGTERM, and one that leaves the session and loses its parent."""
    subprocess.Popen(["sh", "-c", f"trap '' TERM; echo $$ 0 >> {path}; exec sleep 600"])
    subprocess.run(["sh", "-c", f"sleep 600 & echo $! 0 >> {path}"], start_new_session=True)


def hang_with_the_gil():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    ctypes.PyDLL(None).sleep(600)


class Data:
    """Counts how often it arrives in a process."""

    def __init__(self, path):
        self.path = path

    def __setstate__(self, state):
        Logged(identity, state["path"])(X0, Y0)


def with_data(x, y, data):
    return fl(x, y)


@pytest.fixture
def spawning(monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: "spawn")


@pytest.mark.parametrize(
    ("mishap", "options", "cause"),
    [
        (segfault, {"workers": 2}, "died of signal 11"),
        (partial(os._exit, 0), {"timeout": 600}, "exited with code 0"),
        (partial(signal.raise_signal, signal.SIGKILL), {"workers": 3}, "died of signal 9"),
        (partial(time.sleep, 600), {"timeout": TIMEOUT}, "overran timeout"),
        (hang_with_the_gil, {"timeout": TIMEOUT, "workers": 2}, "overran timeout"),
    ],
)
def test_a_lost_call_is_a_stored_failure_with_one_warning(mishap, options, cause, file, tmp_path):
    log = Logged(partial(at_odd_points, mishap), tmp_path / "log")
    with pytest.warns(OptimizeWarning, match=f"A call of fu {cause}") as caught:
        result = run_batch(log, 5, checkpoint=file, **options)
    assert len(caught) == 1 and caught[0].filename.endswith("long_runs.py")
    assert result.nfev == len(log.points) == 5 and not any(map(is_running, log.pids))
    for found in (result.found, run_batch(never, 5, checkpoint=file).found):
        np.testing.assert_equal(found, [0, np.nan, 2, np.nan, 4])


def test_a_run_steps_round_crashes_as_round_nan():
    def run(mishap, **options):
        return solve(fu, lambda x, y: mishap() if y[1] > 0.5 else fl(x, y), maxiter=2, **options)

    with pytest.warns(OptimizeWarning, match="fl died"):
        result = run(segfault, timeout=600)
    np.testing.assert_equal(dict(result), dict(run(lambda: np.nan)))


def test_constraints_and_their_jacobians_are_isolated_too():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 0.18, jac=segfault)
    with pytest.warns(OptimizeWarning, match="jac in constraints.* died"):
        result = minimize_bilevel(fu, fl, X0, Y0, constraints=ball, options={"workers": 2})
    assert result.success and np.allclose(result.x, 0.3, atol=1e-4)


def test_the_result_says_if_every_call_dies():
    with pytest.warns(OptimizeWarning):
        result = solve(fu, segfault, workers=2)
    assert result.status == Status.EVALUATION_FAILED and "Every call of fl died of signal 11" in result.message
    assert not multiprocessing.active_children()


def test_a_worker_that_dies_between_calls_fails_no_point(tmp_path):
    log = Logged(fl, tmp_path / "log")

    def kill_workers(_):
        for pid in filter(is_running, log.pids):
            os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not any(map(is_running, log.pids)))

    assert solve(fu, log, callback=kill_workers, workers=2, maxiter=2).fun == solve(maxiter=2).fun
    assert len(log.points) == len(set(log.points))


@pytest.mark.parametrize("ending", [segfault, hang_with_the_gil, lambda: 1.0])
def test_programs_end_with_their_worker(ending, tmp_path):
    programs = Logged(identity, tmp_path / "pids")

    def simulate(x, y):
        start_programs(programs.path)
        wait_for(lambda: len(programs.pids) == 2)
        return ending()

    with warnings.catch_warnings(action="ignore"):
        run_batch(simulate, 1, timeout=TIMEOUT)
    assert programs.pids and not any(map(is_running, programs.pids))


def test_an_overrun_unwinds_the_call_and_its_value_is_dropped(tmp_path):
    def simulate(x, y):
        try:
            time.sleep(600)
        except BaseException:
            (tmp_path / "cleaned").touch()
        return 5.0

    with pytest.warns(OptimizeWarning):
        assert np.isnan(run_batch(simulate, 1, timeout=TIMEOUT).found[0])
    assert (tmp_path / "cleaned").exists()


@pytest.mark.parametrize("send", ["kill", "killpg"])
def test_nothing_outlives_a_killed_caller(send, tmp_path):
    code = """
sys.path.insert(0, sys.path[0] + "/calls")
from test_isolation import hang_with_the_gil, start_programs
sys.modules["bilevel_dfo._calls.processes.pool"].GRACE = 0.1
def simulate(x, y):
    start_programs("pids")
    with open("pids", "a") as file:
        file.write(f"{os.getpid()} 0 {os.getppid()} 0\\n")
    hang_with_the_gil()
run_batch(simulate, 2, workers=2)
"""
    started = Logged(identity, tmp_path / "pids")
    with script(code, tmp_path) as process:
        wait_for(lambda: len(started.pids) == 8)
        getattr(os, send)(process.pid, signal.SIGKILL)
        wait_for(lambda: not any(map(is_running, started.pids)))


def test_openmp_that_has_run_in_a_script_without_a_main_guard(tmp_path):
    pytest.importorskip("sklearn")
    code = """
os.environ["OMP_NUM_THREADS"] = "4"
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_info, threadpool_limits
data = np.random.default_rng(0).normal(size=(2000, 2))
def threads(x, y):
    KMeans(2, n_init=1, max_iter=2, random_state=0).fit(data)
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp")
with threadpool_limits(3, "openmp"):
    print(threads(0, 0), *run_batch(threads, 2, workers=2, timeout=60).found)
"""
    with script(code, tmp_path) as process:
        assert process.communicate()[0] == "3 3.0 3.0\n"


def test_workers_inside_a_pools_worker():
    with multiprocessing.Pool(1) as pool:
        assert pool.apply(run_batch, (identity, 3), {"workers": 2}).found == [0, 1, 2]


def test_workers_under_a_start_method_of_another_package(monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: "loky")
    assert run_batch(lambda x, y: x[0], 2, timeout=600).found == [0, 1]


def test_spawned_workers_get_args_once_and_start_outside_the_timeout(spawning, tmp_path):
    arrivals, options = Logged(identity, tmp_path / "log"), {"timeout": TIMEOUT, "maxiter": 1}
    result = minimize_bilevel(with_data, with_data, X0, Y0, Data(arrivals.path), options=options)
    assert result.fun == solve(fl, fl, maxiter=1).fun and len(arrivals.points) == 1


def test_a_function_that_spawned_workers_cannot_import_is_explained(spawning):
    class FromNotebook(partial):
        def __reduce__(self):
            return getattr, (int, "defined_in_a_notebook")

    with pytest.raises(TypeError, match="cannot be unpickled.*defined_in_a_notebook"):
        run_batch(FromNotebook(identity), 1, workers=2)


def test_workers_that_cannot_start_are_no_failed_points(file, monkeypatch):
    monkeypatch.setattr("bilevel_dfo._calls.processes.pool.serve", lambda *_: os._exit(7))
    with pytest.raises(RuntimeError, match="cannot start.*code 7"):
        run_batch(identity, 2, workers=2, checkpoint=file)
    assert run_batch(identity, 2, checkpoint=file).found == [0, 1]


@pytest.mark.parametrize("options", [{"timeout": 0}, {"timeout": "1"}, {"timeout": 1, "workers": map}])
def test_a_timeout_that_cannot_work_is_refused_by_name(options):
    with pytest.raises((TypeError, ValueError), match="^timeout"):
        solve(never, never, **options)


@pytest.mark.parametrize("seed", range(2))
def test_crashes_hangs_and_kills_at_random_moments(seed):
    assert check(seed)["stored"] > 0
