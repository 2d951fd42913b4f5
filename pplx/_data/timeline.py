"""Conversion of numbers, dates and durations to times on a record's clock."""

import datetime
from typing import Any, TypeVar

import numpy as np

from pplx._data import checks
from pplx._data.clock import Clock
from pplx._data.edges import tolerance
from pplx._errors import PplxError, finite_number
from pplx._io.values.column import Column
from pplx._io.values.dates import is_date, read_dates
from pplx._units import NANOSECONDS, fine, unit_named

T = TypeVar("T")


def is_moment(value: object) -> bool:
    """Whether a single value is a date."""
    if isinstance(value, str):
        return is_date(value)
    return isinstance(value, datetime.date | np.datetime64)


def _is_utc(dates: object) -> bool:
    """Whether these are NumPy's dates as `to_dates` and pandas give those of a zone: in UTC."""
    first = dates[0] if isinstance(dates, list | tuple) and dates else dates
    is_numpy = isinstance(first, np.ndarray | np.datetime64)
    return is_numpy and np.asarray(first).dtype in (np.dtype("M8[ns]"), np.dtype("M8[us]"))


def moment(name: str, value: object, zone: object = None) -> np.datetime64:
    """One date, in UTC if it has a zone; `zone` is that of a date which names none."""
    if not is_moment(value):
        raise PplxError(f"{name} must be a date such as '2024-01-31 09:30'; got {value!r}.")
    try:
        column = Column.of(name, np.array([value]))
        return fine(read_dates(column, tz=None if _is_utc(value) else zone).values)[0]
    except PplxError as error:
        cause = str(error).partition(": ")[2].partition(". ")[0] or str(error)
        raise PplxError(f"{name}={cause}. Write it like '2024-01-31 09:30+01:00'.") from None


def bound(name: str, value: object, clock: Clock) -> float:
    """A time on a record's clock, given as a number or a date."""
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        if clock.unit is None:
            raise PplxError(f"{name}={value!r} is a duration, but no unit is known. Give a number.")
        exact = value.to_timedelta64() if hasattr(value, "to_timedelta64") else value
        return float(clock.to_times(fine(np.array([np.timedelta64(exact)])))[0])
    if not is_moment(value):
        return finite_number(name, value)
    if clock.origin is None:
        cause = f"{name}={value!r} is a date, but this record's times are plain numbers"
        raise PplxError(f"{cause}. Give a number.")
    return float(clock.to_times(np.array([moment(name, value, clock.zone)]))[0])


def dated(name: str, values: Any) -> Column | None:
    """The values as dates or durations, unless they are plain numbers."""
    if isinstance(values, Column):
        return values
    dtype = getattr(values, "dtype", None)
    kind = getattr(dtype, "kind", "O")
    if kind not in "mMOUST" or np.isscalar(values) or getattr(values, "ndim", 1) != 1:
        return None
    if kind in "mM" or hasattr(dtype, "freq"):
        column = Column.of(name, values)
    elif not hasattr(values, "__len__"):
        return None
    elif is_moment(first := next(iter(values), None)):
        column = Column.of(name, np.array(list(values), dtype=object))
    elif isinstance(first, datetime.timedelta | np.timedelta64):
        import pandas as pd

        try:
            column = Column.of(name, pd.to_timedelta(list(values)))
        except (TypeError, ValueError) as error:
            raise PplxError(f"{name} mixes durations with other values ({error}).") from None
    else:
        return None
    if column.values.dtype.kind == "m":
        column.refuse(np.isnat(column.values), "is not a duration")
        return column
    return read_dates(column)


def on_clock(
    name: str, values: object, start: object = None, unit: str | None = None, origin: object = None
) -> tuple[np.ndarray, Clock, list[str]]:
    """Times as fresh floats, the clock that they are on, and notes of what was guessed."""
    unit = unit_named(unit)
    column = dated(name, values)
    if column is None or column.values.dtype.kind not in "mM":
        if origin is not None and unit is None:
            raise PplxError("origin= needs unit= as well, to turn times into dates.")
        clock = Clock(unit, None if origin is None else moment("origin", origin))
        return checks.numbers(name, values if column is None else column.values), clock, []
    ticks, notes = fine(column.values), list(column.notes)
    are_dates = ticks.dtype.kind == "M"
    if origin is not None:
        zero = moment("origin", origin, column.zone)
    elif not are_dates:
        zero = None
    elif is_moment(start):
        zero = moment("start", start, column.zone)
    elif ticks.size:
        zero = ticks.min()
    else:
        raise PplxError(f"{name} holds no dates. Pass start= and end= as dates.")
    clock = Clock(unit or ("d" if are_dates else "s"), zero, column.zone)
    if unit is None or (are_dates and origin is None and not is_moment(start)):
        notes.append(f"Times are in{clock}." + (" Pass unit= for another unit." * (unit is None)))
    return clock.to_times(ticks), clock, notes


def times_on(name: str, values: T, clock: Clock) -> T | np.ndarray:
    """Numbers as they are, and dates as times on an existing clock."""
    if (column := dated(name, values)) is None:
        return values
    if clock.unit is None or (clock.origin is None and column.values.dtype.kind == "M"):
        raise PplxError(f"{name} holds dates, but this record's times are plain numbers.")
    if column.zone is None and column.values.dtype.kind == "M" and not _is_utc(values):
        column = read_dates(column, tz=clock.zone)
    return clock.to_times(fine(column.values))


def points_on(name: str, values: Any, clock: Clock, known: np.ndarray | None = None) -> np.ndarray:
    """One number, date or duration, or an array of them of any shape, as times on a clock.

    The date of one of the sorted times that are `known` gives that very time, though it is rounded.
    """
    if is_moment(values) or isinstance(values, np.timedelta64 | datetime.timedelta):
        return points_on(name, [values], clock, known).reshape(())
    flat = values if np.ndim(values) == 1 else np.ravel(values)
    times = checks.numbers(name, given := times_on(name, flat, clock))
    if given is not flat and clock.unit and known is not None and known.size:
        slack = tolerance(times, 0.0) + 0.6 / NANOSECONDS[clock.unit]
        nearest = known[np.searchsorted(known, times - slack).clip(max=len(known) - 1)]
        times = np.where(np.abs(nearest - times) <= slack, nearest, times)
    return times.reshape(np.shape(values))


def lags_on(name: str, values: T, clock: Clock) -> T | np.ndarray:
    """Numbers as they are, and durations in a clock's unit."""
    first = np.asarray(values).ravel()[:1]
    if first.size and is_moment(first[0]):
        raise PplxError(f"{name} is a length of time, and not a date. Give a number or a duration.")
    timed = first.size and isinstance(first[0], np.timedelta64 | datetime.timedelta)
    return points_on(name, values, clock) if timed else values


def lag(name: str, value: object, clock: Clock) -> float:
    """One length of time in a clock's unit, given as a number or a duration."""
    return bound(name, lags_on(name, value, clock), clock)
