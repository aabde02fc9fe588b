import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
from long_runs import assert_same, fl, linux, never, script, solve
from scipy.optimize import OptimizeResult

from bilevel_dfo import minimize_robust, plot_history


@pytest.fixture(scope="module")
def result():
    return solve(maxiter=3)


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


def robust(**options):
    return minimize_robust(fl, 0.7, 0.5, bounds={"lower": [(-1, 1)]}, options={"maxiter": 2, **options})


def test_a_run_is_silent(capfd):
    solve(maxiter=1)
    assert capfd.readouterr() == ("", "")


def test_the_table_shows_the_history(capsys, result):
    assert_same(solve(maxiter=3, disp=True), result)
    head, *rows, end, message = capsys.readouterr().out.splitlines()
    assert len(rows) == result.nit and {len(row) for row in rows} == {len(head)} and len(head) < 80
    for line, row in zip(rows, result.history):
        assert list(map(float, line.split())) == pytest.approx([row[name] for name in head.split()], rel=0.06)
    assert end.split()[:3] == ["end", str(result.nfev), str(result.nfev_l)] and message == result.message


def test_a_robust_table_has_one_level(capsys):
    robust(disp=True)
    assert capsys.readouterr().out.split()[:5] == ["nit", "nfev", "fun", "maxcv", "radius"]


def test_the_bar_follows_the_nearest_cap(capsys):
    pytest.importorskip("tqdm")
    result = solve(progress=True, disp=True, maxfev_l=30)
    out, err = capsys.readouterr()
    last = err.split("\r")[-1]
    assert last.startswith("100% of maxfev_l") and f"nfev={result.nfev}, nfev_l=30" in last
    assert "%" not in out and result.message in out
    solve(progress=True, maxfev=np.inf, maxfev_l=np.inf)
    assert "no cap" in capsys.readouterr().err


def test_the_bar_of_a_run_that_succeeds_is_finished(monkeypatch):
    tqdm, ends = pytest.importorskip("tqdm.auto").tqdm, []
    close = tqdm.close
    monkeypatch.setattr(tqdm, "close", lambda bar: ends.append(bar.n / bar.total) or close(bar))
    assert solve(progress=True).success and ends[0] == 1  # a notebook paints any other red


def test_the_bar_is_closed_by_an_exception(capsys):
    pytest.importorskip("tqdm")
    with pytest.raises(AssertionError):
        solve(never, never, progress=True)
    assert capsys.readouterr().err.endswith("\n")


@linux
def test_closed_pipes_do_not_end_the_run(tmp_path, result):
    pytest.importorskip("tqdm")
    code = """
wait_for(Path("closed").exists)
Path("fun").write_text(repr(solve(maxiter=3, disp=True, progress=True, workers=2).fun))
"""
    with script(code, tmp_path) as process:
        process.stdout.close()
        process.stderr.close()
        (tmp_path / "closed").touch()
        assert process.wait() == 0
    assert float((tmp_path / "fun").read_text()) == result.fun


def test_a_closed_or_missing_stream_does_not_end_the_run(monkeypatch, result):
    closed = io.StringIO()
    closed.close()
    for stream in (closed, None):
        monkeypatch.setattr(sys, "stdout", stream)
        assert_same(solve(maxiter=3, disp=True), result)


def test_a_missing_package_names_its_extra(monkeypatch, result, tmp_path):
    for package in ("tqdm", "matplotlib"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=r"bilevel_dfo\[progress\]"):
        solve(never, never, progress=True, checkpoint=tmp_path / "run.db")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ImportError, match=r"bilevel_dfo\[plot\]"):
        plot_history(result)


def test_optional_packages_are_not_imported_early():
    code = "import sys, bilevel_dfo; assert not {'tqdm', 'matplotlib', 'dask', 'distributed'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_result_prints_briefly(result):
    big = copy.copy(result)
    big.update(xl=np.linspace(0, 1, 300), history=result.history * 500, solutions=[result] * 9)
    big.update(worst_cases=np.full((40, 300), -np.pi))
    lines = str(big).splitlines()
    assert len(lines) < 25 and max(map(len, lines)) < 80 and str(big) == repr(big)
    assert lines[0].split()[0] == "message:" and "status: 3 (MAXITER)" in str(big)
    assert "solutions: <list of 9>" in str(big) and "xu:" not in str(big)


def test_a_result_is_an_ordinary_optimize_result(result):
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert_same(twin, result)
        assert isinstance(twin, OptimizeResult) and twin.x is twin.xu and repr(twin) == repr(result)


def test_the_plot_shows_the_value_against_both_counts(pyplot, result):
    figure = plot_history(result, solve(maxfev_l=1), labels=["long", "none"])
    figure.canvas.draw()
    assert len(figure.axes) == 2
    for panel, count in zip(figure.axes, ("nfev", "nfev_l")):
        assert panel.lines[0].get_xydata().tolist() == [[row[count], row.fun] for row in [*result.history, result]]
        assert count in panel.get_xlabel() and len(panel.lines[1].get_xdata()) == 1
    assert [text.get_text() for text in figure.axes[1].get_legend().get_texts()] == ["long", "none"]
    assert len(plot_history(robust()).axes) == 1


@pytest.mark.parametrize(("last", "scale"), [(1e-9, "log"), (0.5, "linear"), (-1, "linear"), (np.nan, "linear")])
def test_the_value_axis(pyplot, last, scale):
    result = OptimizeResult(fun=last, nfev=9, history=[OptimizeResult(fun=1.0, nfev=3)])
    assert [panel.get_yscale() for panel in plot_history(result).axes] == [scale]


def test_bad_input_to_the_plot(result):
    with pytest.raises(TypeError, match="at least one"):
        plot_history()
    with pytest.raises(TypeError, match="results .* list"):
        plot_history([result])
    with pytest.raises(ValueError, match="labels"):
        plot_history(result, labels=["a", "b"])
