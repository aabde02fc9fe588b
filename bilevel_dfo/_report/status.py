"""Why a run ended, and what to try next."""

from __future__ import annotations

from enum import IntEnum


class Status(IntEnum):
    """The value of ``result.status``. Only `SUCCESS` comes with ``success=True``."""

    SUCCESS = 0
    MAXFEV = 1
    MAXFEV_L = 2
    MAXITER = 3
    MAXTIME = 4
    INFEASIBLE = 5
    UNBOUNDED = 6
    UNBOUNDED_L = 7
    EVALUATION_FAILED = 8
    NOT_CONVERGED = 9
    INTERRUPTED = 10
    CALLBACK = 99


CAPS = (Status.MAXFEV, Status.MAXFEV_L, Status.MAXITER, Status.MAXTIME)


def message(status: Status, detail: str, has_levels: bool = True) -> str:
    upper = "upper level" if has_levels else "problem"
    text = {
        Status.SUCCESS: "Converged.",
        Status.MAXFEV: "Stopped at maxfev evaluations. Raise maxfev, or restart from this result.",
        Status.MAXFEV_L: "Stopped at maxfev_l lower evaluations. Raise maxfev_l, or restart from this result.",
        Status.MAXITER: "Stopped at maxiter iterations. Raise maxiter, or restart from this result.",
        Status.MAXTIME: "Stopped at maxtime. Raise maxtime, or restart from this result.",
        Status.INFEASIBLE: "The problem looks infeasible. Check the constraints, or try another start.",
        Status.UNBOUNDED: f"The {upper} looks unbounded. Check the sign of the objective, or bound its variables.",
        Status.UNBOUNDED_L: "The lower level looks unbounded. Check the sign of the objective, or bound its variables.",
        Status.EVALUATION_FAILED: "NaN or inf values barred the way. Try another start, or bounds that avoid them.",
        Status.NOT_CONVERGED: "The answer could not be confirmed. A restart from this result may help.",
        Status.INTERRUPTED: "An exception ended the run. Restart from this result.",
        Status.CALLBACK: "`callback` raised `StopIteration`.",
    }[status]
    return f"{text} {detail}".strip()


class Stop(Exception):
    """Ends a run from any depth. One place catches it and builds the result."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail
