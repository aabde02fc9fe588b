"""Workers have the caller's settings, and the caller is left as it was."""

import os
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from long_runs import fu, identity, linux, run_batch, script, solve
from scipy.optimize import OptimizeWarning
from threadpoolctl import threadpool_info, threadpool_limits

from bilevel_dfo._calls.processes import pool

pytestmark = linux
FORK = 'import multiprocessing\nmultiprocessing.set_start_method("fork")\n'


def output(code, directory):
    """Its standard output and error. The limit only turns a hang into a failure."""
    with script(textwrap.dedent(code), directory) as process:
        return process.communicate(timeout=200)


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


@pytest.mark.parametrize("has_main", [False, True])
def test_solves_side_by_side_leave_blas_to_the_user(has_main):
    seen, together = [], threading.Barrier(2)

    def run():
        together.wait()
        solve(lambda x, y: seen.append(blas_threads()) or time.sleep(1e-3) or fu(x, y), maxiter=4)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before, futures = blas_threads(), [pool.submit(run) for _ in range(2 - has_main)]
        for finish in [run] * has_main + [future.result for future in futures]:
            finish()
        assert before and all(threads == before for threads in [*seen, blas_threads()])


def test_the_solver_limits_every_blas_and_then_lets_other_threads_do_so():
    code = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from bilevel_dfo._calls.environment import Environment

def counts():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

def limited():
    with threadpool_limits(1, "blas"):
        return counts()

with Environment().solver():
    inside = counts()
loaded = {line.split()[-1] for line in open("/proc/self/maps") if "openblas" in line}
assert inside == ThreadPoolExecutor().submit(limited).result() == [1] * len(loaded) and min(counts()) > 1
"""
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, check=True)


def test_a_script_that_spawns_without_a_guard_is_told_so_whatever_the_size_of_args(tmp_path):
    code = """
        import multiprocessing
        multiprocessing.set_start_method("spawn", force=True)
        sys.modules["bilevel_dfo._calls.processes.pool"].FALSE_STARTS = 1
        run_batch(never, 1, (np.ones(10**6),), timeout=1)
    """
    assert "before its first call. They import your script, so put" in output(code, tmp_path)[1].splitlines()[-2]


def test_workers_have_the_settings_of_the_calling_thread(tmp_path):
    pytest.importorskip("sklearn")
    code = """
import sklearn
sklearn.set_config(transform_output="pandas")
print(run_batch(lambda x, y: float(sklearn.get_config()["transform_output"] == "pandas"), 1, timeout=60).found)
"""
    assert output(FORK + code, tmp_path) == ("[1.0]\n", "")


def test_a_run_during_an_import_raises_that_modules_exception(tmp_path):
    (tmp_path / "study.py").write_text(
        "from long_runs import run_batch\n"
        "class Tangled(Exception): pass\n"
        "def simulate(x, y): raise Tangled('mesh')\n"
        "run_batch(simulate, 2, workers=2)\n"
    )
    assert "study.Tangled: mesh" in output(FORK + "import study", tmp_path)[1]


def test_threads_in_a_worker_get_no_huge_stacks_under_an_unlimited_one(tmp_path):
    import resource

    if resource.getrlimit(resource.RLIMIT_STACK)[1] != resource.RLIM_INFINITY:
        pytest.skip("the stack has a hard limit")
    code = """
import threading
if len(sys.argv) == 1:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    limited = 'ulimit -s unlimited; ulimit -v 4000000; exec "$@" again'
    os.execvp("sh", ["sh", "-c", limited, "-", sys.executable, __file__])
def simulate(x, y):
    together = threading.Barrier(7, timeout=60)
    for _ in range(6):
        threading.Thread(target=together.wait, daemon=True).start()
    together.wait()
    return 1.0
print(run_batch(simulate, 1, timeout=100).found)
"""
    assert output(FORK + code, tmp_path) == ("[1.0]\n", "")


def test_a_script_with_one_thread_has_one_thread_when_it_forks(tmp_path):
    """Else Python 3.12 and later warn of deadlocks."""
    code = """
import threading, warnings
warnings.simplefilter("always")
counts = []
os.register_at_fork(before=lambda: counts.append(threading.active_count()))
run_batch(identity, 4, workers=2)
print(counts)
"""
    assert output(FORK + code, tmp_path) == ("[1, 1]\n", "")


def test_a_fatal_sigpipe_does_not_reach_the_caller(tmp_path):
    code = """
import warnings
signal.signal(signal.SIGPIPE, signal.SIG_DFL)
warnings.simplefilter("ignore")
def simulate(x, y):
    return os._exit(1) if x[0] % 2 else x[0]
print(run_batch(simulate, 8, workers=4).found[::2], signal.pthread_sigmask(signal.SIG_BLOCK, ()))
"""
    assert output(FORK + code, tmp_path) == ("[0.0, 2.0, 4.0, 6.0] set()\n", "")


@pytest.mark.parametrize(("timeout", "is_cleaned"), [(0.2, False), (1.5, True)])
def test_cleaning_up_gets_no_longer_than_a_short_timeout(timeout, is_cleaned, tmp_path):
    def simulate(x, y):
        try:
            time.sleep(600)
        finally:
            time.sleep(0 if is_cleaned else 1.8)
            (tmp_path / "cleaned").touch()

    with pytest.warns(OptimizeWarning, match="overran"):
        run_batch(simulate, 1, timeout=timeout)
    assert (tmp_path / "cleaned").exists() == is_cleaned


def test_windows_is_told_of_its_cap_on_workers(monkeypatch):
    monkeypatch.setattr(pool, "sys", type(sys)("sys"))
    pool.sys.platform = "win32"
    with pytest.warns(OptimizeWarning, match="workers=40 is cut to 30"):
        assert run_batch(identity, 2, workers=40).found == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "trust_region_dfo(fit, np.ones(300), maxfev=700)",
        "minimize_bilevel(lambda x, y: fit(x + y[0]), lambda x, y: y[0] ** 2, np.ones(300), 1, options=CAP)",
        "minimize_bilevel(lambda x, y: x[0] ** 2, lambda x, y: fit(y), 1, np.ones(300), options=CAP)",
        "minimize_robust(lambda x, p: fit(x + p), np.ones(300), None, scenarios=[[0], [0.1]], options=CAP)",
    ],
)
def test_the_most_entries_with_the_most_variables_fit_into_2_gb(call, tmp_path):
    code = f"""
        import resource
        from bilevel_dfo import trust_region_dfo
        CAP, mixing = dict(maxfev=2500, maxfev_l=2500), np.random.default_rng(0).normal(size=(2000, 300)) / 30
        fit = lambda x: Terms(squares=np.tanh(mixing @ x) - 0.1)
        {call}
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    """
    out, errors = output(code, tmp_path)
    assert not errors and int(out) < 2e6
