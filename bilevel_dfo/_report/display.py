"""What a run shows while it goes: the table of `disp` and the bar of `progress`."""

from __future__ import annotations

import math
import os
import sys
import time
from contextlib import suppress
from typing import Any

from scipy.optimize import OptimizeResult

from .._extras import optional
from .._input.settings import Settings
from .monitor import Monitor

COLUMNS = (  # field, width, format
    ("nit", 5, "d"),
    ("nfev", 7, "d"),
    ("nfev_l", 8, "d"),
    ("fun", 16, ".8e"),
    ("fun_l", 12, ".4e"),
    ("maxcv", 8, ".1e"),
    ("radius", 8, ".1e"),
)
REDRAW = 0.1  # seconds between drawings of the bar, which cost more than a cheap call


class _Outlet:
    """A stream whose end, such as a closed pipe or a lost terminal, does not end the run."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        with suppress(AttributeError, OSError, ValueError):  # there is no stream; it is broken; it is closed
            try:
                self._stream.write(text)
                self._stream.flush()
            except BrokenPipeError:  # what is left in its buffer would fail every later flush, the one at exit too
                with open(os.devnull, "wb") as nowhere:
                    os.dup2(nowhere.fileno(), self._stream.fileno())

    def flush(self) -> None:
        """Each write has done it."""


class Display:
    def __init__(self, settings: Settings, monitor: Monitor) -> None:
        self._settings, self._monitor = settings, monitor
        self._tqdm = optional("tqdm.auto", "progress", "options['progress']").tqdm if settings.progress else None
        self._columns = [column for column in COLUMNS if not (monitor.problem.is_minimax and column[0].endswith("_l"))]
        self._bar: Any = None
        self._started = self._drawn = time.monotonic()

    def open(self) -> None:
        if self._settings.disp:
            self._monitor.on_iteration = self._print_row
            self._print(" ".join(f"{name:>{width}}" for name, width, _ in self._columns))
        if self._tqdm is not None:
            # No time to go is shown: most runs converge long before any cap.
            layout = "{percentage:3.0f}% of {desc} |{bar}| {elapsed}{postfix}"
            cap, outlet = self._nearest_cap()[1], _Outlet(sys.stderr)
            self._bar = self._tqdm(total=1.0, desc=cap, file=outlet, bar_format=layout, dynamic_ncols=True)

    def close(self, has_converged: bool = False) -> None:
        """A notebook paints a bar red unless it is full."""
        if self._bar is not None:
            self._draw()
            if has_converged:
                self._bar.n, self._bar.desc = 1.0, "the run"
                self._bar.refresh()
            self._bar.close()
            self._bar = None

    def conclude(self, result: OptimizeResult) -> None:
        self.close(result.success)
        if self._settings.disp:
            self._print_row({**result, "nit": "end"})
            self._print(result.message)

    def _print_row(self, row: dict[str, Any]) -> None:
        cells = ((row.get(name, ""), width, form) for name, width, form in self._columns)
        line = " ".join(f"{value:>{width}{'' if isinstance(value, str) else form}}" for value, width, form in cells)
        self._print(line.rstrip())

    def _print(self, line: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        _Outlet(sys.stdout).write(f"{line}\n")
        if self._bar is not None:
            self._bar.refresh()

    def tick(self) -> None:
        """After each evaluation."""
        if self._bar is not None and time.monotonic() - self._drawn >= REDRAW:
            self._draw()

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        facts = [f"nit={len(self._monitor.history)}", f"nfev={self._monitor.problem.counts[0]}"]
        if not self._monitor.problem.is_minimax:
            facts.append(f"nfev_l={self._monitor.problem.counts[1]}")
        if self._monitor.best is not None:
            facts.append(f"fun={self._monitor.best.fun:.6g}")
        self._bar.n, self._bar.desc = self._nearest_cap()
        self._bar.set_postfix_str(", ".join(facts))

    def _nearest_cap(self) -> tuple[float, str]:
        """The largest share that is used of any cap, and that cap's name."""
        used = {
            "maxfev": self._monitor.problem.counts[0],
            "maxfev_l": self._monitor.problem.counts[1],
            "maxiter": len(self._monitor.history),
            "maxtime": time.monotonic() - self._started,
        }
        caps = {name: cap for name in used if 0 < (cap := getattr(self._settings, name)) < math.inf}
        shares = [(min(used[name] / cap, 1.0), name) for name, cap in caps.items()]
        return max(shares, key=lambda share: share[0], default=(0.0, "no cap"))
