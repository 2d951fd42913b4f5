"""The one rule for values on an edge: of a bin, a window, a kernel or a range of magnitudes.

A value that equals an edge but for rounding lies on it. An interval holds its lower edge.
"""

from typing import TypeVar

import jax
import numpy as np

Values = TypeVar("Values", np.ndarray, jax.Array, float)

# Catalogues often pass through float32. Times cannot, as it would not tell them apart.
_TIME_PRECISION, _MARK_PRECISION = (float(np.finfo(kind).eps) for kind in (np.float64, np.float32))


def tolerance(size: Values, width: Values | float, precision: float = _TIME_PRECISION) -> Values:
    """How far rounding may move a number of this size from the edge of an interval this wide."""
    return 2 * precision * abs(size) + 1e-9 * width


def near(times: np.ndarray, bound: float) -> np.ndarray:
    """The times that lie on a window's bound.

    One of the two must be a short decimal, as 0.3 is beside `3 * 0.1`. Otherwise the bound was put
    just beside the time on purpose.
    """
    slack = 2 * tolerance(bound, 0.0)
    found = times[(times >= bound - slack) & (times <= bound + slack)]
    return found if any(float(f"{x:.13g}") == x for x in (bound, *found[:1])) else found[:0]


def mark_tolerance(level: float | np.ndarray) -> np.ndarray:
    """How far rounding may move a magnitude from a level."""
    return tolerance(np.asarray(level), 1.0, _MARK_PRECISION)


def at_least(marks: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """Which marks reach a level."""
    return marks >= level - mark_tolerance(level)


def as_float64(values: object) -> np.ndarray:
    """A fresh array, in which a short decimal that was held as float32 is that decimal again."""
    given = np.asarray(values)
    wide = np.array(given, dtype=np.float64)
    if given.dtype not in (np.float16, np.float32) or not np.isfinite(wide).all():
        return wide
    coarsest = 4 * float(np.spacing(np.abs(given).max(initial=0)))
    for digits in range(8):
        if 10.0**-digits < coarsest:
            break
        if np.array_equal((rounded := np.round(wide, digits)).astype(given.dtype), given):
            return np.asarray(rounded)
    return wide
