"""This module reads one column of times as numbers, dates or durations."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pplx._io.names import period_in, unit_in, words
from pplx._io.options import PACKED_CLOCKS, Options
from pplx._io.packed_clocks import packed_clock
from pplx._io.table import SAMPLE_ROWS, Table
from pplx._io.values import dates, durations, epochs, numerals
from pplx._io.values.column import Column
from pplx._io.values.kinds import kind_of
from pplx._units import NANOSECONDS, unit_named

_PLAIN = "Pass epoch=False if they are plain numbers."


@dataclass(frozen=True)
class Times:
    """A column of floats, dates or durations, with the unit that the record will have."""

    column: Column
    unit: str | None
    epoch: str | None = None
    of_day: bool = False  # whether the durations are times of day, which restart at midnight
    years: np.ndarray | None = None  # of numbered periods
    period: float | np.timedelta64 | None = None  # the length of a week or month that each names

    def as_bound(self, value: object) -> object:
        """A bound of the window, which may be written as the column's own values are."""
        timed = self.column.values.dtype.kind == "m"
        if timed and isinstance(value, str) and kind_of(value) in ("clock", "duration"):
            return durations.read_durations(Column.of("start or end", [value]))[0]
        number = np.array([numerals.float_or_nan(str(value))])
        if self.epoch and epochs.epoch_unit(number) == self.epoch:
            moment = epochs.from_epochs(Column.of("bound", [str(value)]), number, self.epoch)[0]
            return f"{np.datetime_as_string(moment)}Z"
        return value


def read_column(table: Table, index: int, column: Column, options: Options) -> Times:
    """The times in one column."""
    unit, kind = unit_named(options.unit), table.kind(index)
    if kind == "date":
        return Times(dates.read_dates(column, options.dayfirst, options.tz), unit)
    if kind in ("clock", "duration"):
        named = re.search(r"(?<![:\w])m(m|in):s", table.names[index], re.I)
        column = durations_in(column, options.clock == "mmss" or bool(named))
        return Times(column, unit, of_day=kind == "clock")
    if kind == "text" and column.is_text:
        first = next((i for i, cell in enumerate(column.values) if kind_of(cell) == "text"), 0)
        raise column.fault(first, "is not a number, or a date such as 2024-01-31 09:30:00+01:00.")
    guessed = packed_clock(table, index) if options.epoch is None else None
    if form := options.clock or guessed:
        table.notes.append(f"The times are times of day, as {form}. {_PLAIN * (not options.clock)}")
        return Times(clock_from_numbers(table, column, form, options), unit, of_day=True)
    return from_numbers(table, table.names[index], column, unit, options)


def _have_two_fields(column: Column) -> list[bool]:
    return [cell.count(":") == 1 and "." not in cell for cell in column.as_text().values]


def durations_in(column: Column, minutes: bool = False) -> Column:
    """Durations. With `minutes`, 12:30 is minutes and seconds."""
    if not column.is_text:
        column.refuse(np.isnat(values := column.values), "is not a duration")
        if values.dtype.kind == "M":
            values = values - values.astype("M8[D]")
        return replace(column, values=values)
    values = durations.read_durations(column)
    if minutes:
        values = np.where(_have_two_fields(column), values // 60, values)
    elif all(_have_two_fields(column.head(SAMPLE_ROWS))):
        column.notes.append("The times are read as hours and minutes. Else pass clock='mmss'.")
    return replace(column, values=values)


def clock_from_numbers(table: Table, column: Column, form: str, options: Options) -> Column:
    """The time since midnight, from numbers like 93000 or in some unit."""
    numbers = table.numbers(column, options.decimal)
    wrong = (numbers < 0) | (numbers > 1e15)
    numbers = np.where(wrong, 0, numbers)
    if form in PACKED_CLOCKS:
        if (
            len(form) == 4
            and (numbers % 1).any()
            and numbers.max() < (25 if form == "hhmm" else 60)
        ):
            numbers = np.round(numbers * 100, 6)  # written like 9.30
        clock = numbers * 10.0 ** (6 - len(form) - 2 * (form == "mmss"))
        hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
        wrong |= (hour > 24) | (minute > 59) | (second >= 61)
        numbers, form = hour * 3600 + minute * 60 + second, "s"
    ticks = numbers * NANOSECONDS[form]
    column.refuse(wrong | (ticks > 2 * NANOSECONDS["d"]), "is no time of day", "Check clock=.")
    return replace(column, values=np.rint(ticks).astype("timedelta64[ns]"))


def from_numbers(
    table: Table, name: str, column: Column, unit: str | None, options: Options
) -> Times:
    column = numerals.with_decimal_points(column, options.decimal, table.likely_decimal)
    numbers, own_unit, epoch = numerals.floats(column), unit_in(name), options.epoch
    column.refuse(np.abs(numbers) > 1e100, "is too large for a time")
    if epoch is None:
        if epochs.are_packed(column, numbers):
            table.notes.append(f"The times are read as dates like 20240131. {_PLAIN}")
            text = column.as_text()
            if text.values[0].endswith(".0") and not (numbers % 1).any():
                text = replace(column, values=numbers.astype(np.int64)).as_text()
            return Times(dates.read_dates(text, tz=options.tz), unit)
        column.refuse(
            epochs.outliers(numbers), "is out of scale with the epochs", f"Mend it. {_PLAIN}"
        )
        epoch = epochs.epoch_unit(numbers, bool({"epoch", "unix", "unixtime"} & set(words(name))))
        if epoch and own_unit in (None, epoch):
            table.notes.append(f"The times are read as {epoch} since 1970 (UTC). {_PLAIN}")
        else:
            epoch = None
    if options.epoch is None and own_unit is None and epochs.are_day_numbers(numbers):
        # Seconds after midnight lie in the same range, but seldom on whole seconds of a day.
        timed = epochs.are_whole_seconds_of_days(numbers)
        named = {"date", "datetime", "timestamp" * timed} & set(words(name))
        if named or period_in(name) in ("week", "month", "quarter"):
            epoch = "excel"
            table.notes.append(f"The times are read as a spreadsheet's day numbers. {_PLAIN}")
        else:
            advice = "If the times are a spreadsheet's day numbers, pass epoch='excel'."
            table.notes.append(advice)
            table.warnings += [f"{advice} {_PLAIN}"] * timed
    if epoch == "excel":
        column.refuse(np.abs(numbers) > 3e6, "is too large for a day number", "Check epoch=.")
        days = replace(column, values=epochs.from_day_numbers(numbers))
        return Times(dates.read_dates(days, tz=options.tz), unit)
    if isinstance(epoch, str):
        moments = epochs.from_epochs(column, numbers, epoch)
        dated = replace(column, values=moments, zone=options.tz or "UTC")
        return Times(dated, unit or "s", epoch)
    if own_unit and own_unit != unit:
        change = f", and are converted to {unit}" if unit else ""
        table.notes.append(f"By the column's name, the times are in {own_unit}{change}.")
        if unit:
            numbers = numbers * NANOSECONDS[own_unit] / NANOSECONDS[unit]
    return Times(replace(column, values=numbers), unit or own_unit)
