"""Problem B, whose answer is x = y = 0.5, and a recorder of calls."""

import numpy as np
import pytest

from bilevel_dfo import minimize_bilevel

both_methods = pytest.mark.parametrize("method", [None, "conn-vicente"])


def fu(x, y):
    return (x[0] - 1) ** 2 + y[0] ** 2


def fl(x, y):
    return (y[0] - x[0]) ** 2


def solve_b(upper=fu, lower=fl, x0=0, y0=0, **keywords):
    return minimize_bilevel(upper, lower, x0, y0, **keywords)


def assert_solved(result, x, y, atol=1e-3):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, x, atol=atol)
    np.testing.assert_allclose(result.xl, y, atol=atol)


def printed(function, digits=6):
    return lambda *point: float(f"{function(*point):.{digits}g}")


class Recorder:
    """Calls `function` and keeps the points, each as one vector."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, *pieces):
        assert all(piece.dtype == np.float64 and np.isfinite(piece).all() for piece in pieces)
        self.points.append(np.concatenate(pieces))
        return self.function(*pieces)

    def has_no_repeats(self):
        return len({point.tobytes() for point in self.points}) == len(self.points)
