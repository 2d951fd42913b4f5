"""This module combines columns that hold the parts of a time into one column of times."""

from dataclasses import replace

import numpy as np

from pplx._errors import PplxError
from pplx._io import time_parts
from pplx._io.names import part_in
from pplx._io.options import PACKED_CLOCKS, Options
from pplx._io.packed_clocks import packed_clock, unit_of_day
from pplx._io.table import Table
from pplx._io.time_values import Times, clock_from_numbers, durations_in, from_numbers, read_column
from pplx._io.values import dates
from pplx._io.values.column import Column
from pplx._io.values.kinds import kind_of
from pplx._io.values.periods import Numbered
from pplx._units import NANOSECONDS, fine, unit_named


def read_times(table: Table, indices: list[int], columns: list[Column], options: Options) -> Times:
    """The times in one column or several. Parts with a day give dates, and others durations."""
    if len(columns) == 1:
        return read_column(table, indices[0], columns[0], options)
    found = time_parts.parts_of(table, indices)
    if options.clock and "hour" in found and "minute" not in found:
        found[found.index("hour")] = "clock"
    parts, unit = dict(zip(found, columns, strict=True)), unit_named(options.unit)
    whole = replace(columns[0], name=" and ".join(map(table.title, indices)))
    if len(parts) < len(found):
        raise PplxError(
            f"In {table.source}, {table.titles(indices)} do not make one time. Name a date and a "
            "time of day, or year to second."
        )
    if fraction := next((at for at, p in enumerate(found) if p in time_parts.FRACTIONS), None):
        rest = [at for at in range(len(found)) if at != fraction]
        read = read_times(table, [indices[i] for i in rest], [columns[i] for i in rest], options)
        size = time_parts.FRACTIONS[found[fraction]]
        return _with_fraction(read, _part(table, columns[fraction], options, size) / size)
    written = "clock" if "clock" in parts else "date"
    for suffix in ("am_pm", "zone"):
        if suffix in parts and "hour" not in parts and written in parts:
            text = np.char.strip(parts[written].as_text().values.astype(str)).astype(object)
            cells = text + " " + parts.pop(suffix).as_text().values
            parts[written] = replace(parts[written], values=cells)
    if len(parts) == 1:
        return read_times(table, indices[:1], list(parts.values()), options)
    fields = _time_of_day(
        table, parts, indices[found.index(written)] if written in found else 0, options
    )
    if not {"date", "year", "month"} & set(parts):
        days = _part(table, parts["day"], options, 10**5) if "day" in parts else 0
        seconds = 86400 * days + dates.seconds_of_day(whole, fields, 10**6)
        ticks = (seconds * 10**9 + fields["fraction"]).astype("timedelta64[ns]")
        return Times(replace(whole, values=ticks), unit, of_day="day" not in parts)
    days, zone = _days(table, parts, whole, options)
    return Times(dates.at_times_of_day(whole, days, fields, zone or options.tz), unit)


def _part(table: Table, column: Column, options: Options, limit: int = 10**4) -> np.ndarray:
    numbers = table.numbers(column, options.decimal)
    column.refuse((numbers % 1 != 0) | (numbers < 0) | (numbers > limit), "is no part of a date")
    return numbers.astype(np.int64)


def _with_fraction(read: Times, seconds: np.ndarray) -> Times:
    values = read.column.values
    if values.dtype.kind == "f":
        values = values + seconds * NANOSECONDS["s"] / NANOSECONDS[read.unit or "s"]
    else:
        ticks = np.rint(seconds * 1e9).astype(np.int64)
        exact = (ticks % 1000).any()
        values = fine(values) + (
            ticks.astype("m8[ns]") if exact else (ticks // 1000).astype("m8[us]")
        )
    return replace(read, column=replace(read.column, values=values))


def _days(
    table: Table, parts: dict[str, Column], whole: Column, options: Options
) -> tuple[np.ndarray, object]:
    """The days that the parts spell, and the zone that they name."""
    if "date" in parts:
        column, naive = parts["date"], replace(options, tz=None)
        if all(kind_of(cell) == "number" for cell in column.head(3).as_text().values):
            column = from_numbers(table, "date", column, None, naive).column
            if column.values.dtype.kind != "M":
                raise parts["date"].fault(
                    0, "is not a date. For a spreadsheet's day numbers, pass epoch='excel'."
                )
        column = dates.read_dates(column, options.dayfirst)
        days = (local := dates.local(column)).astype("datetime64[D]")
        parts["date"].refuse(local != days, "has a time of day already", "Use that column alone.")
        return days, column.zone
    year = None
    if "year" in parts:  # ZMAP writes it with the fraction that the other columns repeat
        whole_years = np.floor(table.numbers(parts["year"], options.decimal))
        year = _part(table, replace(parts["year"], values=whole_years), options)
    if year is not None and year.max() < 100:
        year = dates.expand_years(whole, year)
    if (
        "month" not in parts
        and year is not None
        and (ordinal := parts.get("ordinal") or parts.get("day"))
    ):
        return dates.days_of_year(ordinal, year, _part(table, ordinal, options)), None
    month = Numbered.of(parts["month"]) if "month" in parts else None
    if month is None or (year := month.years if year is None else year) is None:
        raise whole.fault(0, "is not a whole date. Give the year, the month and the day.")
    month.column.refuse((month.numbers < 1) | (month.numbers > 12), "is not a month")
    day = _part(table, parts["day"], options) if "day" in parts else np.ones_like(year)
    return dates.days_of(parts.get("day", month.column), year, month.numbers, day), None


def _time_of_day(
    table: Table, parts: dict[str, Column], index: int, options: Options
) -> dates.Fields:
    """The fields of a clock, from its column at `index` or from those of hour to second."""
    size = len(next(iter(parts.values())).values)
    fields = {name: np.zeros(size, np.int64) for name in ("hour", "minute", "second", "offset")}
    fields["zoned"], ticks = np.zeros(size, bool), np.zeros(size, np.int64)
    if clock := parts.get("clock"):
        if table.kind(index) == "number":
            clock = clock_from_numbers(table, clock, _form(table, index, options), options)
        elif table.kind(index) == "duration" or not clock.is_text:
            clock = durations_in(clock)
        if clock.is_text:
            fields = dates.clock_fields(clock)
            ticks += dates.seconds_of_day(clock, fields, 10**6) * 10**9 + fields["fraction"]
        else:
            ticks += clock.values.astype("timedelta64[ns]").astype(np.int64)
    given = [part for part in time_parts.CALENDAR[3:] if part in parts]
    for part, length in (("hour", 3600), ("minute", 60), ("second", 1)):
        if column := parts.get(part):
            # Only the last part may have decimals.
            last = part == given[-1]
            numbers = (
                table.numbers(column, options.decimal) if last else _part(table, column, options)
            )
            if part == "hour" and "am_pm" in parts:
                am_pm = np.char.lower(np.char.strip(parts["am_pm"].values.astype(str))).astype("U1")
                parts["am_pm"].refuse(~np.isin(am_pm, ["a", "p"]), "is neither AM nor PM")
                numbers = dates.to_24_hour(numbers, am_pm == "p")
            limit = 61 if part != "hour" else 24.5 if {"date", "year", "day"} & set(parts) else 1e6
            column.refuse((numbers < 0) | (numbers >= limit), f"is an impossible {part}")
            ticks += np.rint(numbers * length * 1e9).astype(np.int64)
    seconds, fields["fraction"] = np.divmod(ticks, 10**9)
    fields["hour"], rest = np.divmod(seconds, 3600)
    fields["minute"], fields["second"] = np.divmod(rest, 60)
    return fields


def _form(table: Table, index: int, options: Options) -> str:
    """How a number tells the time of day."""
    name, numbers = table.names[index], table.sampled_numbers(index)
    form = options.clock or packed_clock(table, index, surely=False)
    form = form or unit_of_day(name) or {"second": "s"}.get(part_in(name) or "")
    if not form and numbers.size and 2400 < numbers.max() <= 86400:
        packed = (numbers % 100 < 60).all() and (numbers // 100 % 100 < 60).all()
        form = None if packed else "s"
    if not form:
        raise PplxError(
            f"In {table.source}, column {table.title(index)} holds numbers, which could tell the "
            "time of day in several ways. Pass clock='s' for seconds after midnight (or 'ms', "
            "'min', 'h'), or clock='hhmmss' (or 'hhmm') if only the colons are left out."
        )
    how = f"as {form}" if form in PACKED_CLOCKS else f"in {form} after midnight"
    table.notes.append(f"Column {table.title(index)} holds the time of day {how}.")
    return form
