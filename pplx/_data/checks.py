"""What a record may hold."""

from typing import Any

import numpy as np

from pplx._errors import PplxError

MAX_EVENTS = 100_000_000
MAX_BINS = 100_000_000
MAX_TYPES = 10_000


def within_limit(what: str, number: int, limit: int, remedy: str) -> None:
    """Refuse more of something than pplx holds."""
    if number > limit:
        raise PplxError(f"There are {number:,} {what}, and the limit is {limit:,}. {remedy}")


def numbers(name: str, values: Any) -> np.ndarray:
    """A fresh one-dimensional array of finite floats, or an error that names the argument."""
    several = "For several records, pass a list of Events or of Counts."
    if np.ma.is_masked(values):
        raise PplxError(f"{name} has masked values. Remove or mend them.")
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("dates, durations and complex values are not plain numbers")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise PplxError(f"{name} must be a flat sequence of numbers ({error}). {several}") from None
    if array.ndim != 1:
        raise PplxError(f"{name} must be one-dimensional; got shape {array.shape}. {several}")
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array))
        raise PplxError(
            f"{name}[{bad[0]}] is {array[bad[0]]}, and {bad.size} of {len(array)} values are not "
            "finite. Remove or mend them."
        )
    return array
