import os
import shutil
import sqlite3
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from common import Recorder
from long_runs import (
    X0,
    Y0,
    Logged,
    assert_refused,
    assert_same,
    fixture_run,
    fl,
    fu,
    identity,
    is_running,
    linux,
    never,
    run_batch,
    script,
    solve,
    sql,
    wait_for,
)  # fmt: skip
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from bilevel_dfo import Status, minimize_bilevel, minimize_robust


@pytest.mark.parametrize("method", [None, "conn-vicente"])
def test_a_larger_budget_continues_and_a_smaller_one_holds(method, file, tmp_path):
    lower = Logged(fl, tmp_path / "log")
    short = solve(fu, lower, method, checkpoint=file, maxfev_l=20)
    assert short.status == Status.MAXFEV_L
    full = solve(fu, lower, method, checkpoint=str(file), workers=2, maxiter=4)
    assert_same(full, solve(method=method, maxiter=4))
    assert len(lower.points) == full.nfev_l > 20
    assert_same(solve(never, never, method, checkpoint=file, maxiter=4), full)
    assert_same(solve(never, never, method, checkpoint=file, maxfev_l=20), short)
    assert os.listdir(file.parent) == [file.name]


def test_failed_points_are_stored_until_they_are_deleted(file):
    run_batch(lambda x, y: [0, np.nan, np.inf][int(x[0])], 3, checkpoint=file)
    np.testing.assert_equal(run_batch(never, 3, checkpoint=file).found, [0, np.nan, np.nan])
    sql(file, "DELETE FROM evaluations WHERE record = x'000000000000f87f'")
    assert run_batch(lambda x, y: 5, 3, checkpoint=file).found == [0, 5, 5]


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64])
def test_a_generator_repeats_even_if_it_has_moved_on(bits, file):
    def draw(rng, **options):
        return fixture_run(False, lambda f: f, rng=rng, **options).draw

    rng = np.random.Generator(bits(3))
    assert draw(rng, checkpoint=file) == draw(bits(3)) == draw(rng, checkpoint=file) == draw(bits(), checkpoint=file)
    assert draw(5, checkpoint=file) == draw(5)


def test_a_global_search_repeats_to_the_last_bit():
    """A replay relies on it. NumPy 1.26 rounds the powers of an array by where that lies in memory."""
    calls, bounds = [Recorder(fl) for _ in range(8)], {"upper": [(-2, 2)], "lower": [(-1, 1)]}
    for f in calls:
        minimize_robust(f, 1, 0, bounds=bounds, options={"search": "global", "maxfev": 300})
    assert len({np.array(f.points).tobytes() for f in calls}) == 1


@pytest.mark.parametrize(
    "make",
    [np.random.default_rng, np.random.SeedSequence, np.random.RandomState, lambda: np.random.RandomState(1)],
)
def test_any_generator_resumes_a_run_that_samples(make, file):
    def run(f):
        options = {"rng": make(), "checkpoint": file, "search": "global", "maxfev": 300}
        return minimize_robust(f, 1, 0, bounds={"upper": [(-2, 2)], "lower": [(-1, 1)]}, options=options)

    first = run(fl)
    assert_same(run(never), first)


def test_points_are_stored_as_they_finish(file):
    def reversing(f, points):
        for point in points[:1:-1]:
            f(point)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="resumes from the checkpoint"):
        run_batch(identity, 4, workers=reversing, checkpoint=file)
    assert [np.frombuffer(row[0])[0] for row in sql(file, "SELECT record FROM evaluations")] == [3, 2]


@linux
def test_a_kill_before_each_statement_or_at_a_random_moment(file, tmp_path):
    code = f"""
import sqlite3, threading
connect = sqlite3.connect
def die(): os.kill(os.getpid(), signal.SIGKILL)
def doomed(steps):
    def trace(statement):
        steps.pop() if steps else die()
    def traced(*args, **keywords):
        db = connect(*args, **keywords)
        db.set_trace_callback(trace)
        return db
    sqlite3.connect = traced
def fork(prepare, size, file):
    if not (pid := os.fork()):
        prepare()
        run_batch(Logged(identity, file + ".log"), size, checkpoint=file)
        os._exit(0)
    assert os.waitpid(pid, 0)[1] in (0, signal.SIGKILL)
    assert run_batch(log := Logged(identity, file + ".log"), size, checkpoint=file).found == list(range(size))
    assert len(log.points) <= size + 1  # at most the call that was not yet stored
run_batch(identity, 1)
for n in range(42):
    fork(lambda: doomed([0] * n), 3, f"{file}{{n}}")
for n in range(10):
    fork(lambda: threading.Timer(0.002 * n, die).start(), 40, f"{file}-{{n}}")
"""
    with script(code, tmp_path) as process:
        assert (process.communicate()[1], process.returncode) == ("", 0)
    assert not list(file.parent.glob("*journal")) + list(file.parent.glob("*lock"))


@linux
def test_a_killed_parallel_run_frees_the_file_and_leaves_no_worker(file, tmp_path):
    code = f"""
def stuck_at_zero(x, y):
    if x[0] == 0 or x[0] == 5:
        Logged(identity, "stuck")(x, y)
        time.sleep(600)
    return x[0]
if __name__ == "__main__":
    run_batch(stuck_at_zero, 6, workers=2, checkpoint={str(file)!r})
"""
    stuck, again = Logged(identity, tmp_path / "stuck"), Logged(identity, tmp_path / "again")
    with script(code, tmp_path) as process:
        wait_for(lambda: len(stuck.pids) == 2)
        assert_refused(file, "in use", lambda: run_batch(never, 6, checkpoint=file))
        for pid in stuck.pids:
            os.kill(pid, 19)  # SIGSTOP: the forks outlive their parent for now
        process.kill()
        process.wait()
        try:
            assert_refused(file, "another problem")
            assert run_batch(again, 6, checkpoint=file).found == list(range(6))
        finally:
            for pid in stuck.pids:
                os.kill(pid, 18)  # SIGCONT
        wait_for(lambda: not any(map(is_running, stuck.pids)))
    assert sorted(again.points) == sorted(stuck.points)


def test_a_file_in_use_by_another_thread_is_refused_and_stays_locked(file, tmp_path):
    def intrude(x, y):
        with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="in use"):
            pool.submit(run_batch, never, 1, checkpoint=file).result()
        with script(f"run_batch(never, 1, checkpoint={str(file)!r})", tmp_path) as process:
            assert "in use" in process.communicate()[1]
        return 4.0

    run_batch(intrude, 1, checkpoint=file)
    assert run_batch(never, 1, checkpoint=file).found == [4]


def test_the_file_can_be_read_and_copied_during_the_run(file, tmp_path):
    def look(x, y):
        shutil.copytree(file.parent, tmp_path / "copy", dirs_exist_ok=True)
        if x[0] == 2:  # closing the copies' descriptors must not have let another run in
            with script(f"run_batch(never, 1, checkpoint={str(file)!r})", tmp_path) as process:
                assert "in use" in process.communicate()[1]
        return sql(file, "SELECT count(*) FROM evaluations")[0][0]

    assert run_batch(look, 3, checkpoint=file).found == [0, 1, 2]
    assert run_batch(never, 2, checkpoint=tmp_path / "copy" / file.name).found == [0, 1]


@pytest.mark.parametrize("lets_go", [3, 4])
def test_a_reader_that_holds_the_file_delays_rows_but_not_the_run(lets_go, file, monkeypatch):
    monkeypatch.setattr("bilevel_dfo._calls.checkpoint.database.BRIEF_WAIT", 0.01)

    def hold(x, y):
        if x[0] == 1:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM evaluations").fetchall()
        if x[0] == lets_go:
            reader.execute("COMMIT")
        return x[0]

    with closing(sqlite3.connect(file, isolation_level=None)) as reader, pytest.warns(match="by a reader") as caught:
        run_batch(hold, 5, checkpoint=file)
    assert len(caught) == 1 and run_batch(never, 5, checkpoint=file).found == list(range(5))


def test_paths(file, monkeypatch):
    file.touch()
    run_batch(identity, 2, checkpoint=file)
    assert run_batch(never, 2, checkpoint=file).nfev == 2
    with pytest.raises(FileNotFoundError, match="checkpoint .*nowhere"):
        solve(never, never, checkpoint=file.parent / "nowhere" / "run.db")
    with pytest.raises(IsADirectoryError, match="checkpoint .*store"):
        solve(never, never, checkpoint=file.parent)
    monkeypatch.chdir(file.parent)
    run_batch(identity, 2, checkpoint="a #b%20.db")
    assert sorted(os.listdir()) == ["a #b%20.db", "run.db"]


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("PRAGMA user_version = 2", "newer format 2"),
        ("PRAGMA application_id = 0", "not a checkpoint"),
        ("DELETE FROM problem WHERE rowid = 2", "another problem"),
    ],
)
def test_an_altered_file_is_refused(statement, reason, file):
    solve(checkpoint=file, maxfev_l=10)
    sql(file, statement)
    assert_refused(file, reason)


@pytest.mark.parametrize("mode", ["DELETE", "WAL"])
def test_another_programs_database_is_refused(mode, file):
    sql(file, f"PRAGMA journal_mode = {mode}")
    sql(file, "CREATE TABLE notes (text)")
    assert_refused(file, "not a checkpoint")


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"x0u": [1, 2, 3]}, "sizes"),
        ({"x0u": [1, 2]}, "upper start"),
        ({"x0l": [1, 2]}, "lower start"),
        ({"bounds": {"lower": Bounds(-9, 9)}}, "lower bounds"),
        ({"bounds": {"lower": never}}, "moving constraints"),
        ({"constraints": LinearConstraint([1, 1], ub=9)}, "upper linear inequalities"),
        ({"constraints": {"coupling": NonlinearConstraint(never, 0, 1)}}, "coupling nonlinear constraints"),
    ],
)
def test_another_problem_is_refused(change, name, file):
    solve(checkpoint=file, maxfev_l=3)
    call = {"x0u": X0, "x0l": Y0, "options": {"checkpoint": file}} | change
    assert_refused(file, f"another problem.*{name}", lambda: minimize_bilevel(never, never, **call))
    assert_refused(file, "another problem.*kind", lambda: minimize_robust(never, X0, Y0, options=call["options"]))
    solve(never, never, checkpoint=file, maxfev_l=3)  # no refusal has kept the lock


@pytest.mark.parametrize(
    ("kind", "sources"), [("bilevel", "upper upper_jac lower lower_jac"), ("robust", "upper set set_jac")]
)
def test_a_file_of_format_1_is_served_whole(kind, sources, file):
    shutil.copy(Path(__file__).parents[1] / "data" / f"checkpoint-v1-{kind}.db", file)
    rows = sql(file, "SELECT source, point, record, crc FROM evaluations")
    assert sql(file, "PRAGMA user_version") == [(1,)]
    assert {row[0] for row in rows} == {"leader", "leader_jac", *sources.split()}
    assert all(zlib.crc32(source.encode() + point + record) == crc for source, point, record, crc in rows)

    robust, fresh = kind == "robust", file.with_name("fresh.db")
    expected = fixture_run(robust, lambda f: f, rng=np.random.default_rng(1), checkpoint=fresh)
    assert_same(fixture_run(robust, lambda f: never, rng=np.random.default_rng(), checkpoint=file), expected)
    assert sql(fresh, "SELECT count(*) FROM evaluations") == [(len(rows),)]  # so every row was asked for
