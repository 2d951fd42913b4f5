"""What the time columns of a table mean."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pplx._data import dates, epochs, numerals
from pplx._data.clock import NANOSECONDS, unit_named
from pplx._data.column import Column
from pplx._data.table import Table, kind_of, words
from pplx._data.time_columns import unit_in
from pplx._errors import PplxError


@dataclass(frozen=True)
class Spelling:
    """What a user may have to say about how values are written."""

    epoch: str | bool | None = None
    dayfirst: bool | None = None
    tz: Any = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.epoch not in (None, False, "excel", *epochs.UNITS):
            raise PplxError(
                f"epoch must be one of {epochs.UNITS}, 'excel' or False; got {self.epoch!r}."
            )
        if self.tz is not None:
            dates.check_zone(self.tz)
        if self.dayfirst not in (None, False, True):
            raise PplxError(f"dayfirst must be True or False; got {self.dayfirst!r}.")


@dataclass(frozen=True)
class Times:
    """A column of floats, dates or durations, with the unit that the record will have."""

    column: Column
    unit: str | None
    epoch: str | None = None

    def as_bound(self, value: Any) -> Any:
        """A bound of the window, which may be written as the column's own values are."""
        durations = self.column.values.dtype.kind == "m"
        if durations and isinstance(value, str) and dates.is_time_of_day(value):
            return dates.read_times_of_day(Column.of("start or end", [value]))[0]
        number = np.array([numerals.float_or_nan(str(value))])
        if self.epoch and epochs.epoch_unit(number) == self.epoch:
            moment = epochs.from_epochs(Column.of("bound", [str(value)]), number, self.epoch)[0]
            return f"{np.datetime_as_string(moment)}Z"
        return value


def read_times(
    table: Table, indices: list[int], columns: list[Column], unit: Any, spelling: Spelling
) -> Times:
    """The times in one column, or the dates that several spell together."""
    unit, column, kind = unit_named(unit), columns[0], table.kind(indices[0])
    if len(columns) > 1:
        column, kind = _joined(table, indices, columns, spelling), "date"
    if kind == "date":
        column = dates.read_dates(column, spelling.dayfirst, spelling.tz)
        if column.zone is None and (column.values != column.values.astype("M8[D]")).any():
            table.notes.append("The dates name no time zone. If their clocks change, pass tz=.")
        return Times(column, unit)
    if kind == "duration":
        column.refuse(np.isnat(column.values), "is not a duration")
        return Times(column, unit)
    if kind == "clock":
        return Times(_times_of_day(column), unit)
    if kind == "text" and column.is_text:
        first = next((i for i, cell in enumerate(column.values) if kind_of(cell) == "text"), 0)
        raise column.fault(first, "is not a number, or a date such as 2024-01-31 09:30:00+01:00.")
    return _from_numbers(table, table.names[indices[0]], column, unit, spelling)


def _times_of_day(column: Column) -> Column:
    values = dates.read_times_of_day(column)
    leaps = np.diff(values, prepend=values[0])
    if np.sign(leaps.astype(np.int64)).sum() < 0:  # newest first
        leaps = -leaps
    column.refuse(
        leaps < -np.timedelta64(6, "h"),
        "is out of order by hours, as if the times ran past midnight",
        "Add the dates, or sort the rows if all are of one day.",
    )
    if all(cell.count(":") == 1 for cell in column.values):
        column.notes.append("The times are read as hours and minutes.")
    return replace(column, values=values)


def _from_numbers(
    table: Table, name: str, column: Column, unit: str | None, spelling: Spelling
) -> Times:
    column = numerals.with_decimal_points(column, spelling.decimal, table.likely_decimal)
    numbers, own_unit, epoch = numerals.floats(column), unit_in(name), spelling.epoch
    column.refuse(np.abs(numbers) > 1e100, "is too large for a time")
    plain = "Pass epoch=False if they are plain numbers."
    if epoch is None:
        if epochs.are_packed(column, numbers):
            table.notes.append(f"The times are read as dates like 20240131. {plain}")
            text = replace(column, values=Column.of("", column.values.astype(str)).values)
            return Times(dates.read_dates(text, tz=spelling.tz), unit)
        column.refuse(
            epochs.strays(numbers), "is out of scale with the epochs", f"Mend it. {plain}"
        )
        epoch = epochs.epoch_unit(numbers, bool({"epoch", "unix", "unixtime"} & set(words(name))))
        if epoch and own_unit in (None, epoch):
            table.notes.append(f"The times are read as {epoch} since 1970 (UTC). {plain}")
        else:
            epoch = None
    if spelling.epoch is None and own_unit is None and epochs.are_day_numbers(numbers):
        if {"date", "datetime"} & set(words(name)):
            epoch = "excel"
            table.notes.append(f"The times are read as a spreadsheet's day numbers. {plain}")
        else:
            table.notes.append("If the times are a spreadsheet's day numbers, pass epoch='excel'.")
    if epoch == "excel":
        column.refuse(np.abs(numbers) > 3e6, "is too large for a day number", "Check epoch=.")
        days = replace(column, values=epochs.from_day_numbers(numbers))
        return Times(dates.read_dates(days, tz=spelling.tz), unit)
    if isinstance(epoch, str):
        moments = epochs.from_epochs(column, numbers, epoch)
        dated = replace(column, values=moments, zone=spelling.tz or "UTC")
        return Times(dated, unit or "s", epoch)
    if own_unit and own_unit != unit:
        change = f", and are converted to {unit}" if unit else ""
        table.notes.append(f"By the column's name, the times are in {own_unit}{change}.")
        if unit:
            numbers = numbers * NANOSECONDS[own_unit] / NANOSECONDS[unit]
    return Times(replace(column, values=numbers), unit or own_unit)


def _joined(table: Table, indices: list[int], columns: list[Column], spelling: Spelling) -> Column:
    """A date and a time of day, or year, month, day and so on, as one column of text."""
    clock = None
    if len(columns) == 2 or table.kind(indices[-1]) == "clock":
        *columns, clock = columns
        clock = replace(clock, values=Column.of("", clock.values.astype(str)).values)
        clock.refuse(np.array([not cell.strip() for cell in clock.values]), "is not a time of day")
    first = columns[0]
    if len(columns) == 1:
        if table.kind(indices[0]) == "number":
            first = _from_numbers(table, "date", first, None, replace(spelling, tz=None)).column
        if first.values.dtype.kind == "M":
            first = replace(first, values=first.values.astype("datetime64[D]"))
        cells = [str(day).strip().removesuffix("00:00:00").rstrip("T ") for day in first.values]
    else:
        parts = [table.numbers(column, spelling.decimal) for column in columns]
        for column, part in zip(columns[:5], parts, strict=False):
            column.refuse((part % 1 != 0) | (part < 0) | (part > 9999), "is no part of a date")
        parts += [np.full(len(first.values), float(i == 2)) for i in range(len(parts), 6)]
        layout = "{:.0f}-{:02.0f}-{:02.0f}" + (
            " {:02.0f}:{:02.0f}:{:012.9f}" if clock is None else ""
        )
        cells = [layout.format(*row) for row in zip(*(p.tolist() for p in parts), strict=True)]
    if clock is not None:
        cells = [f"{day} {time.strip()}" for day, time in zip(cells, clock.values, strict=True)]
    name = " and ".join(map(table.title, indices))
    return replace(first, name=name, values=np.array(cells, dtype=object), zone=None)
