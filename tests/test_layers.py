"""No import runs back up the table in docs/code-map.md, and none is ambiguous."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import bilevel_dfo

ROOT = Path(bilevel_dfo.__file__).parent
LAYERS = """
    _extras _linalg _printed _engine _subproblem _audit _models _input _report _verdict _calls _problem
    _solvers.local _solvers.vector _solvers _solvers.paper _solvers.worst_case _solvers.response _solvers.adjoint
    _outer _methods _driver _api _scipy_methods _reduced_objective __init__
""".split()  # noqa: SIM905


def imports():
    found = {}
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        package = ".".join(["top", *parts[:-1]])
        names = (resolve_name("." * node.level + node.module, package) for node in nodes if node.level)
        found[".".join(parts)] = {name.removeprefix("top.") for name in names}
    return found


def layer(module):
    return LAYERS.index(max((name for name in LAYERS if f"{module}.".startswith(f"{name}.")), key=len))


def test_no_import_runs_back_up():
    assert [(user, used) for user, names in imports().items() for used in names if layer(used) > layer(user)] == []


def test_a_constant_that_modules_share_has_one_meaning():
    nodes = [node for path in ROOT.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    shared = {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    defined = Counter(node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    assert [name for name in shared if name.isupper() and defined[name] > 1] == []


def test_there_is_no_cycle_within_a_folder():
    assert set(TopologicalSorter(imports()).static_order()) == set(imports())
