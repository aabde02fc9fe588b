"""Which problems make up each suite."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path

from .applied import chain, pricing, ridge, tolls, valley
from .forall import blend, depot, fits, watson
from .minmax import bowl, corners, mwp, polynomials
from .paper import quadratic, quartic
from .problem import Problem
from .smd import FORMS, smd

SEED = 7
REFERENCES = Path(__file__).with_name("references.json")  # written by `python -m benchmarks.references`


def _applied() -> list[Problem]:
    return [
        *(quartic(n, SEED) for n in (2, 5, 10)),
        quadratic(5, SEED),
        *(ridge(nu, nl, SEED) for nu, nl in ((1, 5), (3, 6), (5, 20))),
        *(chain(nu, nl, SEED) for nu, nl in ((2, 4), (5, 5), (10, 10), (20, 20))),
        *(tolls(nu, nl, SEED) for nu, nl in ((2, 4), (4, 8), (8, 12))),
        *(pricing(n, SEED) for n in (2, 5, 10)),
        *(valley(nu, nl, SEED) for nu, nl in ((2, 2), (5, 5), (10, 10))),
    ]


def _rounded() -> list[Problem]:
    return [replace(p, digits=6) for p in _applied() if p.size <= 12]


def _smd() -> list[Problem]:
    return [smd(number, nu, nl, SEED) for nu, nl in ((2, 3), (5, 5), (10, 10)) for number in FORMS]


def _minmax() -> list[Problem]:
    return [*polynomials(), bowl(2), bowl(5), corners(1), corners(3), *mwp()]


def _forall() -> list[Problem]:
    return [*fits(), *watson(), blend(3, 2, SEED), blend(6, 4, SEED), depot(2, 30, SEED), depot(5, 200, SEED)]


SUITES = {"applied": _applied, "rounded": _rounded, "smd": _smd, "minmax": _minmax, "forall": _forall}


def load(suite: str) -> dict[str, Problem]:
    """The problems by name. Those without a closed form get their computed reference value."""
    computed = json.loads(REFERENCES.read_text())
    return {p.name: replace(p, best=computed[p.name]) if p.best is None else p for p in SUITES[suite]()}
