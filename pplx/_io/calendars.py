"""Columns that number weeks, months or other periods: how they are found and read."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pplx._io import names
from pplx._io.options import Options
from pplx._io.table import Table
from pplx._io.time_parts import has_years
from pplx._io.time_values import Times
from pplx._io.values import dates
from pplx._io.values.column import Column
from pplx._io.values.periods import (
    Numbered,
    are_years,
    is_total,
    parse_period,
    parse_season,
    turn_like_years,
)
from pplx._units import unit_named

_COARSE_TO_FINE = (
    *("season", "year", "quarter", "month", "week", "period", "ordinal", "day", "hour"),
    *("bin", "index"),
)
# The first number in a cycle, and how many every cycle has at least.
_CYCLES = {"quarter": (1, 4), "month": (1, 12), "week": (1, 52), "day": (1, 28), "hour": (0, 24)}
_CYCLES["ordinal"] = (1, 365)
_WEEKS = {"iso": "ISO weeks, from Monday", "mmwr": "MMWR weeks, from Sunday"}


def _period_kind(table: Table, index: int) -> str | None:
    """The kind of period in a column, by the spelling of its values or else by its name."""
    cells = [cell for cell in table.cells(index)[:25] if not is_total(cell)]
    named = names.period_in(table.names[index])
    if cells and all(map(parse_season, cells)) and named in ("season", "year"):
        return "season"
    # Numbers this large are a spreadsheet's days, dates without separators, or epochs.
    if table.sampled_numbers(index).max(initial=0) >= 20_000 and not has_years(table, index):
        return None
    # Under a period's name, a few malformed cells should raise an error, not hide the column.
    periods = [period for period in map(parse_period, cells) if period]
    if not cells or len(periods) < len(cells) * (0.7 if named else 1):
        return None
    spelled = next((period.kind for period in periods if period.kind), None)
    return spelled or ("year" if named == "season" else named)


def period_columns(table: Table, besides: Collection[int]) -> list[int]:
    """The columns that number the rows' periods, from the coarsest."""
    kinds = {index: _period_kind(table, index) for index in table.columns if index not in besides}
    # Text such as Q1 or S2 may be any label, unless its name or a year says otherwise.
    found = {}
    for index, kind in reversed(kinds.items()):
        named = names.period_in(table.names[index])
        if kind and (named or kind == "month" or has_years(table, index)):
            found[kind] = index
    ranked = [found[kind] for kind in _COARSE_TO_FINE if kind in found]
    if dated := [index for index in ranked if kinds[index] != "season" and has_years(table, index)]:
        return ranked[ranked.index(dated[-1]) :]
    # Weeks of the year need no month, which would split those that straddle two.
    of_year = "week" in found and table.sampled_numbers(found["week"]).max(initial=0) > 6
    if of_year and found.keys() & {"year", "season"}:
        ranked = [index for index in ranked if kinds[index] not in ("month", "quarter")]
    if "week" in found and "day" in found and table.distinct(found["day"]) == 1:
        ranked.remove(found["day"])  # the same day of every week
    if "month" in found:
        ranked = [index for index in ranked if kinds[index] != "quarter"]
    if found.keys() >= {"year", "season"}:
        ranked.remove(found["season"])
    return ranked or _unnamed_periods(table, [index for index in kinds if not table.names[index]])


def _unnamed_periods(table: Table, indices: list[int]) -> list[int]:
    """A column such as 202012, or years that repeat with the numbers of their periods."""
    for index in indices:
        if are_periods(table, [index], None):
            return [index]
        repeating = table.distinct(index) < len(table.cells(index))
        if index + 1 in indices and repeating and are_years(table.sampled_numbers(index)):
            numbers = table.sampled_numbers(index + 1)
            steps = np.abs(np.diff(numbers))
            if steps.size and numbers.max() < 54 and np.mean(steps == 1) > 0.6:
                return [index, index + 1]
    return []


def are_periods(table: Table, indices: list[int], calendar: str | None) -> bool:
    """Whether the columns that hold the times number periods, and spell no day."""
    kinds = [_period_kind(table, index) for index in indices]
    if len(indices) > 1:
        numbers = all(table.kind(index) == "number" for index in indices)
        with_years = numbers and are_years(table.sampled_numbers(indices[0]))
        spell_a_day = len(indices) > 2 and not {"week", "period", "quarter"} & set(kinds)
        return not spell_a_day and (all(kinds) or with_years)
    if not has_years(table, indices[0]):
        return kinds[0] is not None
    if table.kind(indices[0]) != "number" or kinds[0] or calendar:
        return True
    # Numbers such as 202012 are periods if the year turns as a calendar's does.
    return turn_like_years(table.sampled_numbers(indices[0]))


def read_periods(table: Table, chosen: list[int], columns: list[Column], options: Options) -> Times:
    """Dates where the year and the calendar are known, and otherwise a number for each period."""
    kinds = [_period_kind(table, index) for index in chosen]
    order = sorted(range(len(kinds)), key=lambda at: _COARSE_TO_FINE.index(kinds[at] or "year"))
    order = order if all(kinds) else list(range(len(kinds)))
    *outer, last = (Numbered.of(columns[at], kinds[at] == "season") for at in order)
    indices, kinds = [chosen[at] for at in order], [kinds[at] for at in order]
    numbers, years, unit = last.numbers, last.years, unit_named(options.unit)
    if years is None and len(outer) == 1 and outer[0].years is None and are_years(outer[0].numbers):
        years = outer[0].numbers
    asked = {None: None, "month": "month"}.get(options.calendar, "week")
    kind = asked or kinds[-1]
    if last.years is not None and kind not in ("week", "month", "quarter"):
        weekly = any("weekly" in names.words(name) for name in table.names)
        kind = "week" if numbers.max() > 12 or weekly else "month"
        if kind == "month":
            note = "The periods are read as months. If they are weeks, pass calendar='iso'."
            table.notes.append(note)
    if kind is None and years is not None and numbers.max() in (52, 53):
        kind = "week"
    seasons = bool(outer) and "season" in (kinds[0], names.period_in(table.names[indices[0]]))
    if years is not None and last.years is None and kind in _CYCLES:
        years = _calendar_years(table, years, numbers, _CYCLES[kind][1], seasons)
    title = " ".join(table.names[index] for index in indices)
    if years is not None and (dated := _dates(table, title, last, years, kind, options)):
        return dated
    keys = [years] if years is not None else [each.numbers for each in outer]
    if last.years is None and outer and outer[0].years is not None:
        keys.insert(0, outer[0].years)
    positions = _positions(keys, numbers, kind) if keys else _unwrapped(last.column, numbers, kind)
    read = Times(replace(last.column, values=positions.astype(float)), unit, years=years)
    if keys or last.spelled or not np.array_equal(positions, numbers):
        table.notes.append(f"Each {kind or 'period'} has length 1, and no date.")
        return replace(read, period=1.0)
    return read


def _dates(
    table: Table, title: str, last: Numbered, years: np.ndarray, kind: str | None, options: Options
) -> Times | None:
    """The first days of the periods, if the calendar gives them."""
    column, numbers, unit = last.column, last.numbers, unit_named(options.unit)

    def starting(days: np.ndarray, unit: str | None, period: np.timedelta64) -> Times:
        moments = dates.read_dates(replace(column, values=days), tz=options.tz)
        return Times(moments, unit, years=years, period=period)

    if kind == "week":
        if (days := _weeks(table, column, years, numbers, title, options)) is not None:
            # Like other pairs of numbers, a year and a week give bins of width 1.
            unit = unit or ("d" if last.years is not None else "w")
            return starting(days, unit, np.timedelta64(7, "D"))
    elif kind in ("month", "quarter"):
        if last.years is not None or last.spelled or options.calendar or unit:
            size = 3 if kind == "quarter" else 1
            remedy = "If these are weeks, pass calendar='iso'."
            column.refuse((numbers < 1) | (numbers * size > 12), f"is not a {kind}", remedy)
            table.notes.append(f"The periods are calendar {kind}s.")
            days = dates.days_of(column, years, (numbers - 1) * size + 1, np.ones_like(years))
            return starting(days, unit, np.timedelta64(size, "M"))
        table.notes.append(f"Pass unit='d' for the dates and true lengths of the {kind}s.")
    elif kind == "ordinal":
        return starting(dates.days_of_year(column, years, numbers), unit, np.timedelta64(1, "D"))
    return None


def _in_cycles(numbers: np.ndarray, length: int) -> np.ndarray | None:
    """How often the numbers have restarted by each row, if in their order they are cyclic."""
    for way in (1, -1):
        steps = np.diff(numbers[::way])
        falls = steps < 0
        forward = np.where(falls, steps + np.maximum(length, numbers[::way][:-1]), steps)
        if falls.any() and (forward <= max(length / 2, 1)).all():
            return np.append(0, np.cumsum(falls))[::way]
    return None


def _calendar_years(
    table: Table, years: np.ndarray, numbers: np.ndarray, length: int, seasons: bool
) -> np.ndarray:
    """The year of each period, where a season's periods run on into the next year."""
    later, crossing = np.zeros(len(years), bool), False
    for year in np.unique(years):
        cycles = _in_cycles(numbers[years == year], length)
        if cycles is not None and cycles.max() == 1:
            later[years == year], crossing = cycles == 1, True
    if not (crossing or seasons):
        return years
    table.notes.append("The seasons cross the new year, and each is named for its first year.")
    if crossing and not seasons and np.ptp(years):
        table.warnings.append(
            f"In {table.source} the periods begin anew within a year, which is taken for the first "
            "year of a season. Check the dates, or give each period its own year."
        )
    if crossing:
        # Of a season that the rows show only in part, the first has its end and the last its start.
        whole = np.isin(years, years[later])
        between = (numbers <= numbers[later].max()) & (years < years[later].max())
        return years + np.where(whole, later, (years < years[later].min()) | between)
    distinct = np.unique(numbers)
    gaps = np.diff(distinct)
    if gaps.size and gaps.max() > length / 6:  # the months out of season
        return years + (numbers <= distinct[gaps.argmax()])
    if distinct[0] <= length // 2 < distinct[-1]:
        table.warnings.append(
            f"The rows of {table.source} do not show where a season begins, so it is taken to be "
            f"at number {length // 2 + 1}. Put them in order of time, or add a column of years."
        )
    return years + (numbers <= length // 2)


def _weeks(
    table: Table, column: Column, years: np.ndarray, weeks: np.ndarray, title: str, options: Options
) -> np.ndarray | None:
    """The first day of each week; or none if they are of neither calendar, but follow in order."""
    named = options.calendar or names.week_calendar_in(title)
    ranked = [options.calendar] if options.calendar else sorted(_WEEKS, key=lambda c: c != named)
    starts = {calendar: dates.week_starts(years, weeks, calendar) for calendar in ranked}
    valid = [calendar for calendar in ranked if not np.isnat(starts[calendar]).any()]
    if not valid:
        steps = np.diff(years * 100 + weeks)
        if options.calendar or weeks.max() > 54 or ((steps < 0).any() and (steps > 0).any()):
            column.refuse(np.isnat(starts[ranked[0]]), "is not a week in the calendar")
        table.warnings.append(
            f"The weeks in {table.source} are neither ISO nor MMWR weeks, so they are given no "
            "dates and equal lengths. The first and last of a year may be shorter."
        )
        return None

    def absent_53rds(calendar: str) -> np.ndarray:
        turned = np.intersect1d(years[weeks == 52], years[weeks == 1] - 1)
        turned = np.setdiff1d(turned, years[weeks == 53])
        return turned[~np.isnat(dates.week_starts(turned, np.full_like(turned, 53), calendar))]

    # Which years have a week 53 tells the calendars apart, more surely than a word like "epi".
    sure = named and named in title.lower() and named in valid
    calendar = str(named) if sure else min(valid, key=lambda each: len(absent_53rds(each)))
    lenient = getattr(options, "missing", "") == "error" and not options.calendar
    if lenient and len(absent := absent_53rds(calendar)):
        table.warnings.append(
            f"{table.source} has no week 53 of {absent[0]}, so its weeks are taken to follow each "
            "other, and are given no dates. If that week had no events, pass missing='zero'."
        )
        return None
    other = next(each for each in _WEEKS if each != calendar)
    otherwise = "" if options.calendar or other not in valid else f" Else pass calendar={other!r}."
    table.notes.append(f"The weeks are {_WEEKS[calendar]}.{otherwise}")
    return starts[calendar]


def _unwrapped(column: Column, numbers: np.ndarray, kind: str | None) -> np.ndarray:
    """Periods without a year, counted on across their restarts."""
    low, length = _CYCLES.get(kind or "", (0, 0))
    cycles = _in_cycles(numbers, length) if numbers.max() <= low + length * 1.1 else None
    if cycles is None:
        return numbers
    column.notes.append(f"The {kind}s begin anew, and are taken in the order of the rows.")
    positions = _positions([cycles], numbers, kind)
    return positions + numbers[positions.argmin()]


def _positions(outer: list[np.ndarray], numbers: np.ndarray, kind: str | None) -> np.ndarray:
    """Periods within larger ones, counted from 0. None is counted that may not exist."""
    rows, codes = np.unique(np.column_stack([*outer, numbers]), axis=0, return_inverse=True)
    low, length = _CYCLES.get(kind or "", (numbers.min(), np.ptp(numbers) + 1))
    low = max(low, min(numbers.min(), 1))
    changes, inner = np.diff(rows, axis=0), rows[:, -1]
    within = ~changes[:, :-1].any(axis=1)
    stride = max(np.gcd.reduce(changes[within, -1]), 1)
    steps = np.ones(len(changes), np.int64) * stride
    cyclic = len(outer) == 1 and (kind in _CYCLES or within.any())
    if cyclic and (numbers.max() > 6 or kind != "week"):
        rest = np.maximum(low + length - inner[:-1], 1) + np.maximum(inner[1:] - low, 0)
        # A larger period is known to be absent only where those are years.
        steps = rest + length * (changes[:, 0] - 1) * (rows[0, 0] >= 1600)
    steps = np.where(within, changes[:, -1], steps)
    return np.append(0, np.cumsum(np.maximum(steps // stride, 1)))[codes.ravel()]
