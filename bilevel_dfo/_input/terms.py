"""An objective's value, stated as the smooth pieces that it is added up from."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._linalg import Array
from .functions import read_number, read_values

PARTS = ("squares", "absolute", "positive", "maximum")
MAX_ENTRIES = 2000  # each has its own gradient and Hessian


class Terms:
    """``smooth + sum(squares**2) + sum(abs(absolute)) + sum(max(positive, 0)) + max(maximum)``.

    An objective may return it in place of a number. The solver then models each entry from the same calls and adds
    them up itself, so it knows where the kinks are. ``float(terms)`` is the value.

    Parameters
    ----------
    smooth : float, optional
        The part that has no kinks.
    squares, absolute, positive, maximum : array_like, optional
        Entries that are each smooth, at most 2,000 in all. Each part must keep its length from call to call. An empty
        `maximum` adds nothing. NaN or inf in any entry marks a failed point.

    Examples
    --------
    >>> from bilevel_dfo import Terms, trust_region_dfo
    >>> float(Terms(1, squares=[2], absolute=[-3], positive=[-1, 1], maximum=[5, 7]))
    16.0
    >>> trust_region_dfo(lambda w: Terms(squares=w - [2, 0.3], absolute=w), [1, 1]).x.round(6) + 0
    array([1.5, 0. ])
    """

    def __init__(
        self,
        smooth: float = 0.0,
        *,
        squares: ArrayLike = (),
        absolute: ArrayLike = (),
        positive: ArrayLike = (),
        maximum: ArrayLike = (),
    ) -> None:
        self.smooth = read_number(smooth, "Terms: smooth")
        self.squares, self.absolute, self.positive, self.maximum = (
            read_values(part, f"Terms: {name}").ravel()
            for name, part in zip(PARTS, (squares, absolute, positive, maximum))
        )
        if (count := sum(len(getattr(self, name)) for name in PARTS)) > MAX_ENTRIES:
            raise ValueError(
                f"Terms has {count} entries; the limit is {MAX_ENTRIES}. Squares can be folded into smooth, "
                "as Terms(smooth=r @ r)."
            )

    def __float__(self) -> float:
        if not np.isfinite(self._record()).all():
            return np.nan
        with np.errstate(over="ignore"):
            kinked = np.abs(self.absolute).sum() + np.maximum(self.positive, 0).sum()
            top = self.maximum.max() if len(self.maximum) else 0.0
            return float(self.smooth + self.squares @ self.squares + kinked + top)

    def __repr__(self) -> str:
        parts = [f"{name}={getattr(self, name)!r}" for name in PARTS if len(getattr(self, name))]
        return f"Terms({', '.join([repr(self.smooth), *parts])})"

    def _record(self) -> Array:
        """As a checkpoint stores it: the four lengths, `smooth`, and the entries."""
        parts: list[Any] = [getattr(self, name) for name in PARTS]
        return np.concatenate([[len(part) for part in parts], [self.smooth], *parts])
