"""Checks on the numbers, labels and columns that a record is built from."""

import numpy as np

from pplx._data.edges import as_float64
from pplx._errors import PplxError, finite_number
from pplx._io.values import numerals
from pplx._io.values.column import Column

MAX_EVENTS = 100_000_000
MAX_BINS = 100_000_000
MAX_TYPES = 10_000


def within_limit(what: str, number: int, limit: int, remedy: str) -> None:
    """Refuse more of something than pplx holds."""
    if number > limit:
        raise PplxError(f"There are {number:,} {what}, and the limit is {limit:,}. {remedy}")


def labels(values: object) -> np.ndarray:
    """A fresh array of types: numbers, or text."""
    try:
        array = np.array(values)
    except ValueError:
        raise PplxError("types must be a flat sequence, with one label for each event.") from None
    if array.ndim != 1:
        return array
    if array.dtype.kind in "OS":
        array = numerals.labels(Column.of("types", array)) if array.size else array.astype(str)
    elif array.dtype.kind == "f":
        Column("types", array).refuse(~np.isfinite(array), "is not a type")
    if len(array) > MAX_TYPES and not (array.dtype.kind in "iu" and np.ptp(array) < MAX_TYPES):
        remedy = "Check that these are types, and not identifiers."
        within_limit("types", len(set(array.tolist())), MAX_TYPES, remedy)
    return array


def numbers(name: str, values: object) -> np.ndarray:
    """A fresh one-dimensional array of finite floats, or an error that names the argument."""
    several = "For several records, pass a list of Events or of Counts."
    several = "Give one number for each event." if name == "weights" else several
    if np.ma.is_masked(values):
        raise PplxError(f"{name} has masked values. Remove or mend them.")
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("dates, durations and complex values are not plain numbers")
        array = as_float64(values)
    except (TypeError, ValueError, OverflowError) as error:
        raise PplxError(f"{name} must be a flat sequence of numbers ({error}). {several}") from None
    if array.ndim != 1:
        raise PplxError(f"{name} must be one-dimensional; got shape {array.shape}. {several}")
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array))
        found = f"{name}[{bad[0]}] is {array[bad[0]]}, and {bad.size} of {len(array)} values"
        raise PplxError(f"{found} are not finite. Remove or mend them.")
    return array


def column(name: str, values: object) -> np.ndarray:
    """A fresh array of a user's own column: numbers, with NaN where one is missing, or text."""
    try:
        array = np.array(np.ma.filled(values * 1.0, np.nan) if np.ma.isMA(values) else values)
    except ValueError:
        raise PplxError(f"The rows of the column {name!r} differ in length. Pad them.") from None
    if array.dtype.kind in "mMc":
        raise PplxError(f"The column {name!r} holds {array.dtype}. Give plain numbers, or text.")
    if array.dtype.kind not in "OS":
        return array.astype(float) if array.dtype.kind == "f" else array
    import pandas as pd

    missing = pd.isna(array)
    if any(isinstance(cell, str | bytes) for cell in array.flat):
        return np.where(missing, "", array).astype(str)
    try:
        return np.where(missing, np.nan, array).astype(float)
    except (TypeError, ValueError):
        raise PplxError(f"The column {name!r} must hold numbers, or text.") from None


def covariates(given: object) -> dict[str, float]:
    """A record's covariates, as finite numbers by name."""
    if not hasattr(given, "items") or not all(isinstance(name, str) for name, _ in given.items()):
        raise PplxError(f"covariates is a dict by name, such as {{'age': 63}}; got {given!r:.80}.")
    try:
        return {name: finite_number(f"The covariate {name!r}", x) for name, x in given.items()}
    except PplxError as error:
        raise PplxError(
            f"{error} Give a category as one covariate of 0 or 1 for each level but one."
        ) from None
