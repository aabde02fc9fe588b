import multiprocessing
import os
import pickle
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from long_runs import (
    X0,
    Y0,
    Logged,
    assert_same,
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
from scipy.optimize import Bounds

from bilevel_dfo import Status, minimize_bilevel
from bilevel_dfo._calls import evaluator


@dataclass(frozen=True)
class Frozen(Exception):
    code: int = 1


def failing(function, error, after):
    calls = count()

    def wrapped(*args):
        if next(calls) >= after:
            raise error
        return function(*args)

    return wrapped


def fail_beside_a_stubborn_call(log, x, y):
    log(x, y)
    if x[0] == 0:
        wait_for(lambda: len(log.pids) == 2)
        raise ZeroDivisionError
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    time.sleep(600)


@pytest.fixture
def clock(monkeypatch, tmp_path):
    """A lower objective whose every call takes one second, on the only clock that the evaluator sees."""
    lower = Logged(fl, tmp_path / "log")
    monkeypatch.setattr(evaluator, "time", SimpleNamespace(monotonic=lambda: len(lower.points)))
    return lower


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ValueError, StopIteration, np.linalg.LinAlgError, Frozen])
@pytest.mark.parametrize("method", [None, "conn-vicente"])
def test_an_exception_carries_the_best_result(kind, method):
    error, seen = kind(), []
    after = solve(method=method, maxiter=2).nfev_l
    with pytest.raises(kind) as caught:
        solve(fu, failing(fl, error, after), method, callback=seen.append)
    result = caught.value.bilevel_result
    assert caught.value is error and "bilevel_result" in error.__notes__[0]
    assert (result.status, result.success, result.nfev_l) == (Status.INTERRUPTED, False, after + 1)
    assert np.array_equal(result.x, seen[-1]) and result.fun == fu(result.x, result.xl)
    assert len(result.history) >= 2


@pytest.mark.parametrize("after", range(4))
def test_stop_iteration_from_moving_bounds_is_not_taken_for_an_end(after):
    bounds = {"lower": failing(lambda x: Bounds(x - 9, x + 9), StopIteration("mine"), after)}
    with pytest.raises(StopIteration, match="mine"):
        minimize_bilevel(fu, fl, X0, Y0, bounds=bounds)


def test_an_exception_from_the_callback_can_be_pickled_with_its_result():
    with pytest.raises(KeyError) as caught:
        solve(callback=failing(len, KeyError(), 1))
    assert_same(pickle.loads(pickle.dumps(caught.value)).bilevel_result, caught.value.bilevel_result)


def test_nested_runs_leave_the_outer_result_and_one_note():
    def inner(*_):
        minimize_bilevel(fu, failing(fl, KeyError(), 2), 0, 0)

    with pytest.raises(KeyError) as caught:
        solve(callback=inner)
    assert caught.value.bilevel_result.x.shape == X0.shape and len(caught.value.__notes__) == 1


def test_maxtime_returns_the_best_point(clock):
    early = solve(maxiter=2)
    calls = early.nfev_l + 1
    result = solve(fu, clock, maxtime=calls - 0.5)
    assert (result.status, result.success, result.nfev_l) == (Status.MAXTIME, False, calls)
    assert "maxtime" in result.message and result.fun == fu(result.x, result.xl) < fu(X0, X0)
    assert result.nit >= early.nit


def test_the_start_is_evaluated_however_short_the_time(clock):
    result = solve(fu, clock, maxtime=0)
    assert (result.status, result.fun, result.fun_l) == (Status.MAXTIME, fu(X0, Y0), fl(X0, Y0))


@pytest.mark.parametrize("kind", ["int", "threads"])
def test_maxtime_cuts_a_batch(kind, clock):
    with ThreadPoolExecutor(2) as pool:
        result = run_batch(clock, 20, maxtime=4.5, workers=2 if kind == "int" else pool.map)
    assert result.status == Status.MAXTIME and 5 <= result.nfev == len(clock.points) <= 6


def test_slices_of_time_add_up_to_the_unbroken_run(clock, tmp_path):
    options = {"checkpoint": tmp_path / "run.db", "maxiter": 3}
    slices = [solve(fu, clock, maxtime=15, **options)]
    while slices[-1].status == Status.MAXTIME:
        slices.append(solve(fu, clock, maxtime=15, **options))
    assert len(slices) > 1 and len(clock.points) == slices[-1].nfev_l
    assert_same(slices[-1], solve(maxiter=3))
    assert_same(solve(never, never, maxtime=0, **options), slices[-1])


def test_a_time_shorter_than_the_replay_still_advances(clock, tmp_path, monkeypatch):
    stored = solve(checkpoint=tmp_path / "run.db", maxiter=2).nfev_l
    replay = []  # each report takes a minute
    monkeypatch.setattr(evaluator.time, "monotonic", lambda: 60 * len(replay) + len(clock.points))
    result = solve(fu, clock, callback=replay.append, checkpoint=tmp_path / "run.db", maxtime=10)
    assert result.status == Status.MAXTIME and result.nfev_l == stored + len(clock.points) > stored


def test_an_error_ends_even_a_worker_that_ignores_signals(tmp_path, monkeypatch):
    monkeypatch.setattr("bilevel_dfo._calls.processes.pool.GRACE", 0.1)
    with pytest.raises(ZeroDivisionError):
        run_batch(partial(fail_beside_a_stubborn_call, Logged(identity, tmp_path / "log")), 2, workers=2)
    assert not multiprocessing.active_children()


@linux
@pytest.mark.parametrize("send", ["killpg", "kill"])  # as a terminal does; to the caller alone
def test_ctrl_c_ends_workers_and_their_programs_and_stores_no_false_value(send, tmp_path):
    code = """
def simulate(x, y):
    if x[0] < 2:
        return x[0]
    try:
        subprocess.run(["sh", "-c", f"echo $$ 0 {os.getpid()} 0 >> pids; exec sleep 600"])
    finally:
        return np.nan
if __name__ == "__main__":
    try:
        run_batch(simulate, 4, workers=3, checkpoint="run.db")
    except KeyboardInterrupt as error:
        print(error.bilevel_result.status.name, error.bilevel_result.nfev)
"""
    started = Logged(identity, tmp_path / "pids")
    with script(code, tmp_path) as process:
        wait_for(lambda: len(started.pids) == 4)
        getattr(os, send)(process.pid, signal.SIGINT)
        assert process.communicate() == ("INTERRUPTED 4\n", "")
        wait_for(lambda: not any(map(is_running, started.pids)))
    assert run_batch(identity, 4, checkpoint=tmp_path / "run.db").found == [0, 1, 2, 3]


@linux
@pytest.mark.parametrize(
    ("workers", "running"), [("ThreadPoolExecutor(2).map", 2), ("map_and_wait", 2), ("1", 1)], ids=str
)
def test_ctrl_c_that_reaches_the_programs_stores_no_false_failure(workers, running, tmp_path):
    code = f"""
from concurrent.futures import ThreadPoolExecutor
def map_and_wait(f, points):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(f, points))
def simulate(x, y):
    if x[0] < 2:
        return [0, np.nan][int(x[0])]
    with suppress(KeyboardInterrupt):
        subprocess.run(["sh", "-c", "echo $$ 0 >> pids; exec sleep 600"])
    return np.nan
run_batch(simulate, {2 + running}, workers={workers}, checkpoint="run.db")
"""
    started = Logged(identity, tmp_path / "pids")
    with script(code, tmp_path) as process:
        wait_for(lambda: len(started.pids) == running)
        os.killpg(process.pid, signal.SIGINT)
        process.communicate()
    np.testing.assert_equal(run_batch(identity, 4, checkpoint=tmp_path / "run.db").found, [0, np.nan, 2, 3])


@linux
def test_ctrl_c_that_another_thread_takes_stores_no_false_failure(tmp_path):
    """The system may hand a signal to any thread. The main one then sleeps on, and runs no handler until it wakes."""
    code = """
import threading
from concurrent.futures import ThreadPoolExecutor
def simulate(x, y):
    time.sleep(0.1)
    signal.pthread_kill(threading.get_ident(), signal.SIGINT)
    return np.nan
run_batch(simulate, 1, workers=ThreadPoolExecutor(2).map, checkpoint="run.db")
"""
    with script(code, tmp_path) as process:
        assert "KeyboardInterrupt" in process.communicate()[1]
    assert run_batch(identity, 1, checkpoint=tmp_path / "run.db").found == [0]


@pytest.mark.parametrize("has_threads", [False, True])
def test_the_callers_signal_handler_is_put_back(has_threads, tmp_path):
    before = signal.getsignal(signal.SIGINT)
    with ThreadPoolExecutor(2) as pool:
        run_batch(identity, 1, workers=pool.map if has_threads else 1, checkpoint=tmp_path / "run.db")
    assert signal.getsignal(signal.SIGINT) is before and signal.set_wakeup_fd(-1) == -1
