"""What the tests of workers, checkpoints and interruptions share. Worker processes import it too."""

import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from bilevel_dfo import LowerSolver, Terms, minimize_bilevel, minimize_robust
from bilevel_dfo._driver import drive
from bilevel_dfo._input.settings import read_settings
from bilevel_dfo._input.statement import read_objective, read_statement
from bilevel_dfo._report.result import Pair

X0, Y0 = np.array([3.0, -2.0]), np.array([0.0, 0.5])
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, signals and /proc")


def fu(x, y):
    return np.sum((x - 1) ** 2) + np.sum(y**2)


def fl(x, y):
    return np.sum((y - x) ** 2) + 0.01 * np.sum(y**4)


def solve(upper=fu, lower=fl, method=None, callback=None, **options):
    return minimize_bilevel(upper, lower, X0, Y0, method=method, callback=callback, options=options)


def run_batch(function, size, args=(), **options):
    """Evaluate `function` at x = 0, 1, ... in one batch, whatever the real methods would do."""

    def method(problem, settings, monitor):
        monitor.report(Pair(np.zeros(1), np.zeros(1), 0.0, 0.0, 0.0))
        points = np.column_stack([np.arange(size), np.zeros(size)])
        monitor.fields["found"] = problem.upper.values(points)[:, 0].tolist()
        return ""

    return run_method(method, function, args, **options)


def run_method(method, function, args=(), **options):
    """Drive a scripted method, with one variable at each level and `function` as both objectives."""
    objective = read_objective(function, args, 1, "fu")
    statement = read_statement(objective, objective, np.zeros(1), np.zeros(1), None, ())
    return drive(method, statement, read_settings(options, None, 1, 1), None)


def identity(x, y):
    return x[0]


def never(*_, **__):
    raise AssertionError("A stored evaluation was repeated.")


class Logged:
    """Notes each call in a file, so that the calls of all processes can be counted."""

    def __init__(self, function, path):
        self.function, self.path = function, Path(path)
        self.path.touch()

    def __call__(self, x, y):
        with open(self.path, "a") as file:
            file.write(f"{os.getpid()} {np.concatenate([x, y]).tobytes().hex()}\n")
        return self.function(x, y)

    @property
    def points(self):
        return self.path.read_text().split()[1::2]

    @property
    def pids(self):
        return set(map(int, self.path.read_text().split()[::2]))


def assert_same(result, expected):
    assert list(result) == list(expected)
    np.testing.assert_equal(dict(result), dict(expected))


def sql(file, statement):
    with closing(sqlite3.connect(file, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


def assert_refused(file, reason, call=None):
    before = {path: path.read_bytes() for path in file.parent.iterdir()}
    with pytest.raises(ValueError, match=reason) as caught:
        call() if call else solve(never, never, checkpoint=file)
    assert str(file) in str(caught.value)
    assert {path: path.read_bytes() for path in file.parent.iterdir()} == before


def wait_for(condition):
    """The limit only turns a hang into a failure."""
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end, "gave up waiting"
        time.sleep(0.01)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    except OSError:
        return False


@contextmanager
def script(code, directory):
    """Another Python process, with this module's names, in a process group of its own."""
    path = Path(directory) / "script.py"
    head = f"import signal, sys\nsys.path.insert(0, {str(Path(__file__).parent)!r})\nfrom long_runs import *\n"
    path.write_text(head + "signal.signal(signal.SIGINT, signal.default_int_handler)\n" + code)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, path], cwd=directory, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            if process.returncode is None and os.name == "posix":
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, 9)


def fixture_statement(robust, wrap):
    """The problems of data/checkpoint-v1-*.db, which use every source and every row of `problem`. Never change them."""
    ring = NonlinearConstraint(wrap(lambda x, y: [y @ y, y[0]]), [0, -9], 20, jac=wrap(lambda x, y: [2 * y, [1, 0]]))
    constraints = {
        "upper": [
            LinearConstraint([[1, 1], [1, 2], [1, -1]], [-5, -1, 0], [5, -1, np.inf]),
            NonlinearConstraint(wrap(lambda x: x @ x), 0, 30, jac=wrap(lambda x: 2 * x)),
        ],
        "lower": [LinearConstraint([[1, 0, 1, 1], [0, 0, 1, 2]], [-20, 1], [20, 1]), ring],
    }
    if not robust:
        gap = {"type": "ineq", "fun": wrap(lambda x, y: 9 - x[0] + y[0]), "jac": wrap(lambda x, y: [-1, 0, 1, 0])}
        constraints["coupling"] = [LinearConstraint([1, 0, 0, 1], ub=8), gap]
    bounds = {"upper": [(-4, 4), (None, 4)], "lower": [Bounds(-5, 5), lambda x: Bounds(x - 9, x + 9)]}
    upper = read_objective(wrap(lambda x, y: np.nan if x[0] > 3.5 else x @ y + x[0]), (), 2, "fu")
    lower = None if robust else read_objective(wrap(lambda x, y: (y - x) @ (y - x)), (), 2, "fl")
    return read_statement(upper, lower, X0, Y0, bounds, constraints)


def fixture_run(robust, wrap, **options):
    """Values and slopes of both levels at fixed points: what the fixtures store, apart from any method's path."""
    points = np.array([[3, -2, 0, 0.5], [1, -1, 0.5, 0.25], [-0.5, -0.25, -1, 1], [4, -2.5, 3, -1]])

    def method(problem, settings, monitor):
        levels = problem.upper, problem.lower
        monitor.fields["found"] = [(level.values(points), level.gradients(points[1])) for level in levels]
        monitor.fields["draw"] = np.random.default_rng(settings.rng).bit_generator.random_raw()
        return ""

    return drive(method, fixture_statement(robust, wrap), read_settings(options, None, 2, 2), None)


def finished_run(kind, wrap, **options):
    """The problems of data/finished-v1-*.db, in which the lowest stored value is no solution. Never change them."""
    if kind == "robust":
        f = wrap(lambda x, p: np.sum((x - [1, -0.5] - p) ** 2) + 0.1 * np.sum(x**4) + p[0])
        return minimize_robust(f, X0, Y0, bounds={"lower": Bounds(-0.5, 0.5)}, options=options)
    if kind == "wells":  # the follower's first answers lie in the higher of two wells, which the leader would prefer
        upper = wrap(lambda x, y: np.cosh(x[0] - 1) + (x[1] - x[0] ** 2) ** 2 - y[0])
        lower = wrap(lambda x, y: (y[0] ** 2 - 1) ** 2 + (0.3 + 0.01 * x @ x) * y[0])
        return minimize_bilevel(upper, lower, X0, 1, bounds={"lower": Bounds(-2, 2)}, options=options)
    constraints = {
        "upper": NonlinearConstraint(lambda x: x[1] - x[0] ** 2, -np.inf, 0),
        "lower": NonlinearConstraint(lambda x, y: y @ y, 0, 9),
        "coupling": {"type": "ineq", "fun": lambda x, y: y[0] - 0.6},
    }
    return minimize_bilevel(wrap(fu), wrap(fl), X0, Y0, constraints=constraints, options=options)


def second_release_run(kind, wrap, x0l=(0, 0), floor=-9, row=(0, 0, 1, 1), **options):
    """The problems of data/second-v1-*.db. Never change them."""
    if kind == "terms":
        upper = wrap(lambda x, y: Terms(0.1 * x @ x, squares=y - [1, 0.2]))
        lower = wrap(lambda x, y: Terms(squares=y - x, absolute=0.5 * y))
        return minimize_bilevel(upper, lower, X0, Y0, options=options)
    follower = LowerSolver(wrap(lambda x, x0, tol: np.tanh(x) + x / 2), warm_start=True, tol=(1e-3, 1e-9))
    given = {"bounds": {"lower": Bounds(floor, 9)}, "constraints": {"coupling": LinearConstraint(row, ub=1)}}
    return minimize_bilevel(fu, follower, X0, x0l, **given, options=options)
