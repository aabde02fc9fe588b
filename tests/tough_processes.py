"""Runs whose calls crash and hang, and which are killed at random moments and resumed. For Linux.

Run many with ``python tests/tough_processes.py 200``.
"""

import ctypes
import faulthandler
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from zlib import crc32

import numpy as np
from long_runs import is_running, sql, wait_for

from bilevel_dfo import minimize_bilevel, minimize_robust

TIMEOUT = 1.0  # far more than any call needs that does not hang
FATES = {"segfault": 0.015, "exit": 0.01, "hang": 0.003, "nan": 0.02, "program": 0.03}  # shares of the points
FAILING = ("segfault", "exit", "hang", "nan")


class Simulator:
    """Each point has its fate. Without a `log` it is tame, and returns NaN for each mishap."""

    def __init__(self, name, seed, n, hangs, log=None):
        rng = np.random.default_rng([seed, crc32(name.encode())])
        self.name, self.hangs, self.log = name, hangs, log
        self.root, self.slope = rng.normal(size=(n, n)), rng.normal(size=n)

    def fate(self, z):
        luck = np.random.default_rng(crc32(z.tobytes() + self.slope.tobytes()))
        fate = luck.choice([*FATES, "none"], p=[*FATES.values(), 1 - sum(FATES.values())])
        return "segfault" if fate == "hang" and not self.hangs else fate

    def value(self, z):
        return np.nan if self.fate(z) in FAILING else np.sum((self.root @ z) ** 2) + self.slope @ z + np.sum(z**4)

    def __call__(self, x, y):
        z = np.concatenate([x, y])
        if self.log is not None:
            self._note("process", os.getpid(), os.getppid())
            self._note("begun", self.name, z.tobytes().hex())
            self._suffer(self.fate(z))
            self._note("finished", self.name, z.tobytes().hex())
        return self.value(z)

    def _suffer(self, fate):
        if fate in ("program", "hang", "segfault"):
            self._note("process", subprocess.Popen(["sleep", "600"], start_new_session=fate != "hang").pid)
        if fate == "segfault":
            faulthandler.disable()
            ctypes.string_at(0)
        elif fate == "exit":
            os._exit(1)
        elif fate == "hang":
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            ctypes.PyDLL(None).sleep(600)  # holds the GIL

    def _note(self, *words):
        with open(self.log, "a") as file:
            file.write(" ".join(map(str, words)) + "\n")


class Case:
    def __init__(self, seed, directory):
        self.seed, self.directory, self.rng = seed, directory, (rng := np.random.default_rng(seed))
        self.file, self.log, self.answer = (directory / name for name in ("run.db", "log", "result"))
        self.starts = [rng.uniform(-1, 1, n) for n in rng.integers(1, 4, 2)]
        self.is_robust, self.method = rng.random() < 0.25, "conn-vicente" if rng.random() < 0.2 else None
        self.workers, self.budget = int(rng.integers(1, 4)), int(rng.integers(60, 200))
        self.hangs = self.workers == 1 or rng.random() < 0.5

    def simulators(self, log=None):
        n = sum(map(len, self.starts))
        return {
            name: Simulator(name, self.seed, n, self.hangs, log) for name in ("upper", "lower")[: 2 - self.is_robust]
        }

    def solve(self, log=None, **options):
        bounds = {level: [(-2, 2)] * len(start) for level, start in zip(("upper", "lower"), self.starts)}
        return (minimize_robust if self.is_robust else minimize_bilevel)(
            *self.simulators(log).values(), *self.starts, method=self.method, bounds=bounds,
            options={"maxfev_l": self.budget, **options},
        )  # fmt: skip

    def _job(self):
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "A call of")
        warnings.filterwarnings("ignore", category=ResourceWarning)  # of the programs that are left on purpose
        warnings.filterwarnings("ignore", category=DeprecationWarning)
        with suppress(KeyboardInterrupt):
            result = self.solve(
                self.log, checkpoint=self.file, workers=self.workers, timeout=TIMEOUT if self.hangs else None
            )
            self.answer.write_bytes(pickle.dumps(result))
        os._exit(0)

    def attempt(self, is_doomed):
        """One job. If it `is_doomed`, it gets a signal at a random moment, whose name is returned."""
        self.log.write_text("")
        job, rng, blow = multiprocessing.get_context("fork").Process(target=self._job), self.rng, None
        job.start()
        try:
            if is_doomed:
                calls = rng.integers(self.budget // 2)
                wait_for(
                    lambda: not job.is_alive() or (os.getpgid(job.pid) == job.pid and len(self.noted("begun")) >= calls)
                )
                time.sleep(rng.uniform(0, 0.01))
                if job.is_alive():
                    blow = signal.Signals[rng.choice(["SIGKILL", "SIGKILL", "SIGINT", "SIGTERM"])]
                    (os.kill, os.killpg)[rng.integers(2)](job.pid, blow)
            wait_for(lambda: not job.is_alive())
        finally:
            job.kill()
            job.join()
        assert blow or job.exitcode == 0
        wait_for(lambda: not any(is_running(pid) for pids in self.noted("process") for pid in pids))
        return blow and blow.name

    def noted(self, event):
        lines = (line.split() for line in self.log.read_text().split("\n")[:-1])
        return [tuple(words) for first, *words in lines if first == event]

    def stored(self):
        """From a copy, so that the next job meets the file as the last one left it."""
        copy = Path(tempfile.mkdtemp(dir=self.directory))
        for path in self.directory.glob("run.db*"):
            shutil.copy(path, copy)
        if not sql(copy / "run.db", "SELECT name FROM sqlite_master"):
            return {}
        rows = sql(copy / "run.db", "SELECT source, point, record FROM evaluations")
        found = {(source, point.hex()): np.frombuffer(record)[0] for source, point, record in rows}
        assert len(found) == len(rows)
        return found


def check(seed):
    """Run one case to its end, and count what it went through. A broken promise raises."""
    tally, before = Counter(), {}
    with tempfile.TemporaryDirectory() as directory:
        case = Case(seed, Path(directory))
        truth = case.simulators()
        for is_doomed in [True] * case.rng.integers(1, 4) + [False]:
            blow, after = case.attempt(is_doomed), case.stored()
            assert before.keys() <= after.keys() and not before.keys() & case.noted("begun")
            assert len(set(case.noted("finished")) - after.keys()) <= (case.workers if blow else 0)
            before = after
            tally.update([blow] if blow else [])
        for (name, point), value in before.items():
            np.testing.assert_equal(value, truth[name].value(z := np.frombuffer(bytes.fromhex(point))))
            tally.update(["stored", str(truth[name].fate(z))])
        result, expected = pickle.loads(case.answer.read_bytes()), case.solve()
        np.testing.assert_equal({**result, "message": ""}, {**expected, "message": ""})
        assert not list(case.directory.glob("run.db-*"))
    return tally


if __name__ == "__main__":
    total = Counter()
    for seed in range(int(sys.argv[1])):
        try:
            total += check(seed) + Counter(runs=1)
        except Exception as error:
            print(f"seed {seed}: {error!r}", flush=True)
            total["broken promise"] += 1
    print(dict(total.most_common()))
    sys.exit("broken promise" in total)
