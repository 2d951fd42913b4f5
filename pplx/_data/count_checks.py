"""Checks of what `Counts` is given: the counts, which were observed, their labels and columns."""

from collections.abc import Mapping

import numpy as np

from pplx._data import checks
from pplx._data.clock import Clock
from pplx._data.dated_rows import by_bin, dates_of
from pplx._errors import PplxError
from pplx._labelled import is_table
from pplx._types import Label


def count_fault(counts: np.ndarray) -> tuple[int, str] | None:
    """The position of the first number that is no count, and what to do about it."""
    for wrong, remedy in (
        (counts < 0, "is negative. If it corrects earlier counts, take it from those bins"),
        (counts % 1 != 0, "is not a whole number. Give numbers of events, not rates or averages"),
        (counts > 2**53, "is too large to be held exactly. Check that these are the counts"),
    ):
        if wrong.any():
            return int(wrong.argmax()), f"{remedy} ({wrong.sum()} such in all)."
    return None


def floats(name: str, values: object) -> np.ndarray:
    """A fresh array of one or two axes, with NaN where a value is missing."""
    try:
        if is_table(values):
            values = values.astype(object).where(values.notna(), np.nan).to_numpy()
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("dates, durations and complex values are not plain numbers")
        array = np.ma.filled(np.ma.array(values, np.float64, copy=True), np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        expected = "a sequence of numbers, or a table with a column for each series"
        several = "For several records, pass a list of Counts."
        raise PplxError(f"{name} must be {expected} ({error}). {several}") from None
    if array.ndim not in (1, 2):
        expected = "one-dimensional, or have a column for each series"
        raise PplxError(f"{name} must be {expected}; got shape {array.shape}.")
    return array


def _mask(observed: object, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.ones(shape) if observed is None else floats("observed", observed)
    if mask.shape not in (shape, shape[:1]) or not np.isin(mask, (0, 1)).all():
        expected = f"True or False for each of the counts, whose shape is {shape}"
        raise PplxError(f"observed must be {expected}; got {observed!r:.80}.")
    return np.broadcast_to(mask.T == 1, shape[::-1]).T.copy()


def counts_and_mask(counts: object, observed: object) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers, which are zero where they were not observed, and where that is."""
    values = floats("counts", counts)
    checks.within_limit("bins", values.size, checks.MAX_BINS, "Use wider bins.")
    if not values.size:
        raise PplxError("counts is empty. Give at least one bin.")
    mask = _mask(observed, values.shape)
    values[~mask] = 0.0
    flat, unknown = values.ravel(), ~np.isfinite(values.ravel())
    remedy = "is not finite. If that bin was not observed, pass observed=np.isfinite(counts)."
    if fault := (int(unknown.argmax()), remedy) if unknown.any() else count_fault(flat):
        place = ", ".join(map(str, np.unravel_index(fault[0], values.shape)))
        raise PplxError(f"counts[{place}] = {flat[fault[0]]:.15g} {fault[1]}")
    return values.astype(np.int64), mask


def series_labels(types: object, counts: object, shape: tuple[int, ...]) -> tuple[Label, ...]:
    """The label of each column: as given, or a DataFrame's own, or else 0, 1, ..."""
    if len(shape) == 1:
        raise PplxError("types names the columns of several series, and these counts are of one.")
    types = getattr(counts, "columns", range(shape[1])) if types is None else types
    labels = checks.labels(types)
    if labels.shape != shape[1:] or len(set(labels.tolist())) < shape[1]:
        expected = f"a label of its own for each of the {shape[1]} columns of counts"
        raise PplxError(f"types must give {expected}; got {types!r:.100}.")
    return tuple(labels.tolist())


def bin_columns(
    columns: object,
    shape: tuple[int, ...],
    labels: tuple[Label, ...],
    edges: np.ndarray,
    clock: Clock,
) -> dict[str, np.ndarray]:
    """What is known of each bin, by name. It may go on past the last count."""
    if not (isinstance(columns, Mapping) or is_table(columns)):
        example = "{'population': ...}"
        raise PplxError(f"columns is a dict by name, such as {example}; got {columns!r:.80}.")
    found = {}
    for name, given in columns.items():
        where = f"columns[{name!r}]"
        if is_table(given) and given.ndim == 2 and set(given.columns) == set(labels):
            given = given[list(labels)]
        values = by_bin(where, floats(where, given), dates_of(given), edges, clock)
        found[str(name)] = values
        if len(values) < shape[0] or values.shape[1:] not in ((), shape[1:]):
            raise PplxError(
                f"columns[{name!r}] has the shape {values.shape}, and the counts {shape}. Give a "
                "row for each bin, with one value or with one for each series."
            )
        values.flags.writeable = False
    return found
