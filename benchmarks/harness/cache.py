"""Keeps the peers' runs, which are slow and do not change with this package."""

from __future__ import annotations

import hashlib
import pickle
from importlib.metadata import version
from pathlib import Path

from ..problems.problem import Problem
from .meter import Run, run
from .peers import PEERS

FOLDER = Path(__file__).parents[1] / ".peer_cache"


def peer_runs(p: Problem, seconds: float | None = None) -> dict[str, Run]:
    """Where a user would suspect several lower minima, the multistart takes the place of the slowest peer."""
    left_out, default = ("COBYQA/COBYQA", 4.0) if p.minmax or p.family.startswith("SMD") else ("COBYQA/multistart", 8.0)
    names = [name for name in PEERS if name != left_out and (p.minmax or name != "exchange")]
    if p.robust or p.scenarios is not None:  # a nested loop cannot state these
        names, default = ["exchange"], 30.0
    return {name: _cached(name, p, seconds or default) for name in names}


def _cached(peer: str, p: Problem, seconds: float) -> Run:
    values = [float(f(p.x0u, p.x0l)) for f in (p.fu, p.fl)]  # these tell seeds and formulas apart
    key = repr((peer, p.name, p.digits, values, [version(package) for package in ("scipy", "cobyqa", "nlopt")]))
    file = FOLDER / hashlib.sha256(key.encode()).hexdigest()[:20]
    if file.exists():
        cap, record = pickle.loads(file.read_bytes())
        if record.cut != "time" or cap >= seconds:
            return record
    record = run(PEERS[peer], p, seconds)
    FOLDER.mkdir(exist_ok=True)
    file.write_bytes(pickle.dumps((seconds, record)))
    return record
