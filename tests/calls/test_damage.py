"""A damaged checkpoint gives up what is sound in it, and loses nothing more."""

import numpy as np
import pytest
from long_runs import X0, Y0, Logged, assert_refused, assert_same, fl, fu, identity, never, run_batch, solve, sql
from scipy.optimize import OptimizeWarning

from bilevel_dfo._calls.checkpoint.database import Checkpoint
from bilevel_dfo._calls.checkpoint.rows import carve

PAGE, BUDGET = 4096, 60
FIRST_VALUE = np.float64(fl(X0, Y0)).tobytes()


def flipped(data, at, bit=0):
    return data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]


def resume(file, tmp_path, **options):
    """The new calls that it takes to the unbroken run's result."""
    upper, lower = Logged(fu, tmp_path / "log"), Logged(fl, tmp_path / "log")
    with pytest.warns(OptimizeWarning, match="damaged") as caught:
        assert_same(solve(upper, lower, checkpoint=file, maxfev_l=BUDGET, **options), solve(maxfev_l=BUDGET))
    assert len(caught) == 1
    return len(lower.points)


@pytest.mark.parametrize(
    ("text", "calls"), [(FIRST_VALUE, 1), (b"lower" + X0.tobytes(), 1), (b"lower start", 0), (b"best", 0)]
)
@pytest.mark.parametrize("bit", [0, 7])
def test_a_row_with_a_flipped_bit_is_skipped_and_stays(text, calls, bit, file, tmp_path):
    solve(checkpoint=file, maxfev_l=BUDGET)
    sql(file, "VACUUM")  # leaves one copy of each row
    rows, data = sql(file, "SELECT count(*) FROM evaluations")[0][0], file.read_bytes()
    file.write_bytes(flipped(data, data.index(text), bit))
    assert resume(file, tmp_path) == calls
    assert sql(file, "SELECT count(*) FROM evaluations") == [(rows + calls,)]


@pytest.mark.parametrize(
    ("damage", "most_calls"),
    [
        (lambda data: bytes(16) + data[16:], 0),
        (lambda data: bytes(2 * PAGE) + data[2 * PAGE :], 0),
        (lambda data: flipped(data, 68), 0),
        (lambda data: data.replace(b"record BLOB", b"rec\xffrd BLOB"), 0),
        (lambda data: data[:-1], 1),
        (lambda data: data[:-PAGE], PAGE // 50),
        (lambda data: data[: -2 * PAGE] + bytes(200) + data[200 - 2 * PAGE :], 4),
    ],
)
def test_a_broken_file_is_rebuilt_and_kept(damage, most_calls, file, tmp_path):
    solve(checkpoint=file, maxfev_l=BUDGET)
    file.write_bytes(broken := damage(file.read_bytes()))
    assert resume(file, tmp_path) <= most_calls
    assert file.with_name("run.db.damaged").read_bytes() == broken
    assert_same(solve(never, never, checkpoint=file, maxfev_l=BUDGET), solve(maxfev_l=BUDGET))


@pytest.mark.parametrize("damage", [lambda data: b"x", lambda data: b"my notes\n" * 500, lambda data: data[:50]])
def test_a_file_with_nothing_sound_is_refused(damage, file):
    solve(checkpoint=file, maxfev_l=10)
    file.write_bytes(damage(file.read_bytes()))
    assert_refused(file, "damaged")


def test_a_broken_file_of_another_problem_is_refused(file):
    run_batch(identity, 3, checkpoint=file)
    file.write_bytes(bytes(16) + file.read_bytes()[16:])
    assert_refused(file, "another problem")


def test_rows_of_any_length_are_found_without_sqlite(file):
    rng, checkpoint = np.random.default_rng(0), Checkpoint(file, {})
    for length in [0, *range(4030, 4070), *rng.integers(1, 20_000, 100), 800_000]:
        checkpoint.add("evaluations", "lower", rng.bytes(8), rng.bytes(length))
    rows = list(checkpoint.rows("evaluations"))
    checkpoint.close()
    assert carve(file.read_bytes()) == rows


@pytest.mark.filterwarnings("ignore:checkpoint .* is damaged")
def test_a_flipped_bit_anywhere_costs_one_value_at_most(file, tmp_path):
    run_batch(identity, 150, checkpoint=file)
    data, rng, calls = file.read_bytes(), np.random.default_rng(0), []
    used = [at for at in np.flatnonzero(np.frombuffer(data, np.uint8)) if not 60 <= at < 64]  # but the version
    for at in rng.choice(used, 40):
        calls.clear()
        file.write_bytes(flipped(data, at, int(rng.integers(8))))
        assert run_batch(lambda x, y: calls.append(x) or x[0], 150, checkpoint=file).found == list(range(150))
        assert len(calls) <= 1
