"""What release 0.1.0 offered is still there. Entries may be added to these tables, but never changed or removed."""

import inspect

import numpy as np
import pytest
from common import fl, fu, solve_b

import bilevel_dfo
from bilevel_dfo import ReducedObjective, Status, minimize_robust, trust_region_dfo

REST = "args=(), method=None, *, bounds=None, constraints=(), tol=None, callback=None, options=None"
SIGNATURES = {
    "minimize_bilevel": f"fu, fl, x0u, x0l, {REST}",
    "minimize_robust": f"f, x0, p0, {REST}",
    "trust_region_dfo": "fun, x0, args=(), *, bounds=None, constraints=(), tol=None, callback=None, **options",
    "bilevel_method": "fl, x0l, bounds=None, constraints=(), options=None",
    "ReducedObjective": "fu, fl, x0l, args=(), *, bounds=None, constraints=(), options=None",
    "plot_history": "*results, labels=None",
}
STATUSES = {
    "SUCCESS": 0, "MAXFEV": 1, "MAXFEV_L": 2, "MAXITER": 3, "MAXTIME": 4, "INFEASIBLE": 5, "UNBOUNDED": 6,
    "UNBOUNDED_L": 7, "EVALUATION_FAILED": 8, "NOT_CONVERGED": 9, "INTERRUPTED": 10, "CALLBACK": 99,
}  # fmt: skip
LOWER_OPTIONS = {
    "initial_tr_radius_l": 1, "final_tr_radius_l": 1e-8, "challenge": True, "search": "local", "reuse": True, "rng": 1,
}  # fmt: skip
OPTIONS = LOWER_OPTIONS | {
    "maxfev": 10_000, "maxfev_l": 10_000, "maxiter": 100, "maxtime": 1e6, "initial_tr_radius": 1,
    "final_tr_radius": 1e-5, "inexact": True, "workers": 1, "checkpoint": None, "disp": False, "progress": False,
}  # fmt: skip
POINT = {"x", "xu", "xl", "fun", "fun_l", "maxcv"}
COUNTS = {"nfev", "nfev_l", "nit"}
VERDICT = {"success", "status", "message"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_names_and_arguments(name):
    assert name in bilevel_dfo.__all__
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    present = inspect.signature(getattr(bilevel_dfo, name)).parameters
    for place, old in enumerate(released.values()):
        new = present[old.name]
        assert new.kind == old.kind and (old.default is old.empty or new.default == old.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(present)[place] == old.name
    assert all(new.default is not new.empty for new in present.values() if new.name not in released)


def test_statuses():
    assert "Status" in bilevel_dfo.__all__ and {name: Status[name] for name in STATUSES} == STATUSES


@pytest.mark.parametrize("method", [None, "conn-vicente"])
def test_options_and_result_fields(method):
    seen = []
    result = solve_b(
        method=method, options=OPTIONS, callback=lambda intermediate_result: seen.append(intermediate_result)
    )
    assert result.success and result.keys() >= POINT | COUNTS | VERDICT | {"history"}  # an unknown option would warn
    assert result.history[0].keys() >= POINT | COUNTS | {"radius"} and seen[0].keys() >= POINT | COUNTS


def test_the_fields_of_other_runs():
    box = {"upper": [(-1, 1)], "lower": [(-1, 1)]}
    assert solve_b(bounds=box, options={"search": "global"}).solutions[0].keys() >= POINT
    assert minimize_robust(fl, 1, 0, bounds=box).keys() >= POINT | COUNTS | VERDICT | {"history", "worst_cases"}
    assert trust_region_dfo(np.linalg.norm, [1]).keys() >= VERDICT | {"x", "fun", "maxcv", "nfev", "nit", "history"}
    reduced = ReducedObjective(fu, fl, 0, options=LOWER_OPTIONS)
    assert reduced.solve([0]).keys() >= POINT | VERDICT and reduced.nfev > 0 and reduced.nfev_l > 0
