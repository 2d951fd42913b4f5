"""The choice of the columns that hold a table's times."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from pplx._errors import PplxError
from pplx._io import names, time_parts
from pplx._io.files.lines import ZONE
from pplx._io.options import listed
from pplx._io.table import Table
from pplx._io.time_parts import packed_clock
from pplx._io.values import epochs
from pplx._io.values.kinds import Kind


def find_time(table: Table, wanted: object, besides: Collection[int] = ()) -> list[int]:
    """The time column, or those that together spell a time; none if there is no candidate."""
    if isinstance(wanted, list | tuple):
        if not 1 <= len(wanted) <= 8:
            raise PplxError("time= takes a column, a date and a time of day, or year to second.")
        return [table.find("time", part) for part in listed(wanted)]
    free = set(table.columns) - set(besides)
    found = [time_parts.with_suffixes(table, c, free) for c in _candidates(table, free)]
    if wanted is not None:
        # A time of day goes with its date, whichever of the two was asked for.
        index = table.find("time", wanted)
        found = [c for c in found if c[1:] and index in c]
        days = time_parts.whole_days(table, index)
        if not days and table.kind(index) not in ("date", "clock"):  # a year or a number is alone
            found = [c for c in found if c[0] != index and packed_clock(table, index, surely=False)]
        if not found:
            own = time_parts.with_time_of_day(table, [index], free) if days else [index]
            found = [time_parts.with_suffixes(table, own, free)]
    if len(found) > 1:
        titles = " or ".join(" with ".join(map(table.title, columns)) for columns in found)
        choices = _choices(table, found)
        raise PplxError(f"The times could be in column {titles}. {table.listing()} Pass {choices}.")
    if found:
        _check_parts_left_out(table, found[0], free)
    return found[0] if found else []


def _choices(table: Table, found: list[list[int]]) -> str:
    first, *rest = found[0]
    if not rest and table.kind(first) == "number" and first in table.named("time", "times"):
        days = [c for c in found[1:] if c[2:] or time_parts.whole_days(table, c[0])]
        if days:
            both = table.option("time", *days[0], first)
            return f"{both} if it is the time of day, or else {table.option('time', first)}"
    return " or ".join(table.option("time", *columns) for columns in found[:6])


def _check_parts_left_out(table: Table, chosen: list[int], free: set[int]) -> None:
    if table.kind(chosen[0]) == "clock" and not chosen[1:]:
        _refuse_numbered_days(table, chosen[0], free)
    exact = f"time={list(map(table.name, chosen))!r}"
    if table.kind(chosen[0]) == "clock" and set(day := time_parts.likely_parts(table)[:3]) & free:
        raise PplxError(
            f"In {table.source}, {table.titles(day)} may hold the dates of the times of day. Pass "
            f"{table.option('time', *day, *chosen)} to join them, or {exact} if not."
        )
    if left := time_parts.left_out(table, chosen, free):
        parts = time_parts.parts_of(table, chosen + left)
        joinable = left if len(set(parts)) == len(parts) and "zone" not in parts else left[:1]
        table.warnings.append(
            f"In {table.source}, {table.titles(left)} may hold a part of the time, but the times "
            f"are from {table.titles(chosen)} alone. Pass "
            f"{table.option('time', *chosen, *joinable)} to join them, or {exact} if that is right."
        )
    for index in sorted(free - set(chosen)):
        cells = set(table.cells(index)) if table.kind(chosen[-1]) in ("date", "clock") else set()
        named = re.search(r"timezone$|^tz$", names.key(table.names[index]))
        zones = index == max(chosen) + 1 and all(re.fullmatch(ZONE, cell) for cell in cells)
        if len(cells) > 1 and (zones or (named and not table.cells(chosen[-1])[0].endswith("Z"))):
            problem = f"column {table.title(index)} names several time zones, which are not applied"
            remedy = "Write each time's offset after it, as in 09:30+01:00."
            table.warnings.append(f"In {table.source}, {problem}. {remedy}")


def _refuse_numbered_days(table: Table, clock: int, free: set[int]) -> None:
    """Times of day beside the number of the day may be one record, or one for each day."""
    days = [i for i in free - {clock} if names.part_in(table.names[i]) == "day"]
    if days and len(set(table.column(days[0]).values)) > 1:
        joined = table.kind(days[0]) == "number"
        raise PplxError(
            f"In {table.source}, the times of day in column {table.title(clock)} restart with "
            f"each {table.title(days[0])}. Pass {table.option('by', days[0])} for a record of each"
            + (f", or {table.option('time', days[0], clock)} for one." if joined else ".")
        )


def _candidates(table: Table, free: set[int]) -> list[list[int]]:
    """The best-ranked ways to get a time, each a list of columns."""
    free = {index for index in free if not names.names_a_gap(table.names[index])}

    def having(*kinds: Kind) -> list[int]:
        return [index for index in sorted(free) if table.kind(index) in kinds]

    def called(*keys: str) -> list[int]:
        return [index for index in table.named(*keys) if index in free]

    exact, dated, clocks = called(*names.TIMES), having("date"), having("clock")
    clocks += [i for i in having("duration") if i in exact and _within_a_day(table, i)]
    single = [i for i in having("date", "number") if time_parts.whole_days(table, i)]
    calendars = time_parts.calendar_columns(table, free)
    if len(single) == len(calendars) == 1 and _repeats_calendar(table, single[0], calendars[0]):
        free, single = free - set(single), []
        exact, dated = called(*names.TIMES), having("date")
    days = [[index] for index in single] or calendars
    if clocks and days and not set(exact) - {*single, *clocks}:
        return _with_clocks(table, days, [i for i in clocks if i in exact] or clocks)
    timed = [time_parts.with_time_of_day(table, day, free) for day in calendars + days]
    timed = [c for c, day in zip(timed, calendars + days, strict=True) if c != day]
    timed = [c for c in timed if c[-1] == timed[0][-1]][:1] if len(days) == 1 else timed
    timed = [list(c) for c in dict.fromkeys(map(tuple, timed))]
    if timed and set(dated) <= set(single) and set(exact) <= {*single, *timed[0]}:
        day, last = timed[0][0], timed[0][-1]
        if last not in exact or not _runs_across_days(table, last, [day]):
            return timed

    best = [[i] for i in called("time") or [i for i in exact if i not in called("t")] or exact]
    if len(best) == 1 and (first := best[0][0]) in having("number") and not _is_epoch(table, first):
        # "T" is often a temperature, and beside a date "time" may restart each day.
        if best == [called("t")]:
            best += [[index] for index in dated]
        elif not _runs_across_days(table, first, [day[-1] for day in days if day != [first]]):
            best += [day for day in days if day != [first]]
    named = [i for i in sorted(free) if names.names_a_time(table.names[i])]
    # Beside dates, "newCasesBySpecimenDate" holds no time.
    named = [i for i in named if not (dated and names.names_what_is_counted(table.names[i]))]
    unnamed = [i for i in having("number") if not table.names[i]]
    ranks: tuple[Sequence[int | list[int]], ...] = (
        [i for i in having("number", "clock", "duration") if i in named] + dated,
        calendars,
        having("clock", "duration"),
        [i for i in unnamed if _is_epoch(table, i) or all(map(epochs.is_packed, table.cells(i)))],
        [i for i in single if names.part_in(table.names[i]) == "day"],
        _time_of_day_in_parts(table, free),
        called("seconds", "minutes", "hours", "days", "years"),
        named,
    )
    found = next((rank for rank in (best, *ranks) if rank), ())
    return [each if isinstance(each, list) else [each] for each in found]


def _within_a_day(table: Table, index: int) -> bool:
    values = table.sample(index)
    if values.dtype.kind == "m":
        return not (values >= np.timedelta64(1, "D")).any()
    return all(cell.startswith("0 days") for cell in table.cells(index))


def _repeats_calendar(table: Table, date: int, calendar: list[int]) -> bool:
    """Whether ambiguous dates like 03/09/2020 are also given by year, month and day."""
    rows = zip(*(map(str, table.sample(index)) for index in (date, *calendar)), strict=False)
    return all(
        re.match(r"\s*\d\d?\D", cell)
        and sorted(re.findall(r"[1-9]\d*", cell)) == sorted(p.strip().lstrip("0") for p in parts)
        for cell, *parts in rows
    )


def _with_clocks(table: Table, days: list[list[int]], clocks: list[int]) -> list[list[int]]:
    """Each day with its own time of day, as far as their names or their order tell."""
    if days[1:] and (clocks[1:] or names.stem(table.names[clocks[0]])):
        stems = {names.stem(table.names[clock]): clock for clock in clocks}
        own = [stems.get(names.stem(table.names[day[0]])) for day in days]
        paired = own if len(stems) == len(clocks) and set(own) - {None} else clocks
        if len(paired) == len(days):
            return [day if c is None else [*day, c] for day, c in zip(days, paired, strict=True)]
    return [[*day, clock] for day in days for clock in clocks]


def _time_of_day_in_parts(table: Table, free: set[int]) -> list[list[int]]:
    """Columns of minutes and hours or seconds, with any number of the day, but no date."""
    parts = {names.part_in(table.names[index]): index for index in free}
    clocked = "minute" in parts and {"hour", "second"} & set(parts)
    if not clocked or {"year", "month"} & set(parts):
        return []
    return [[parts[part] for part in time_parts.CALENDAR[2:] if part in parts]]


def _is_epoch(table: Table, index: int) -> bool:
    return epochs.epoch_unit(table.sampled_numbers(index)) is not None


def _runs_across_days(table: Table, index: int, days: list[int]) -> bool:
    long = len(table.sampled_numbers(index)) > 10 and table.is_ordered(index)
    return all(long and len(set(table.sample(day))) > 1 for day in days)


def lone_numbers(table: Table, besides: list[int]) -> list[int]:
    """The column of times in a table whose names do not tell."""
    numbers = table.having("number", besides=besides)
    found = list(table.columns) if len(table.names) == 1 else numbers
    # Text with so many digits is a time in an unknown spelling more often than the number is one.
    texts = [table.cells(index)[0] for index in table.having("text", besides=besides)]
    unread = any(len(re.findall(r"\d", t)) > 7 and re.search(r"\d[ :/]\d", t) for t in texts)
    if len(found) != 1 or (len(table.names) > 1 and (any(table.names) or unread)):
        varied = [i for i in numbers if table.distinct(i) > len(table.cells(i)) / 2]
        ordered = [[i] for i in varied if table.is_ordered(i)]
        ordered = ordered or [[i] for i in numbers if names.part_in(table.names[i]) == "day"]
        likely = [parts] if (parts := time_parts.likely_parts(table)) else ordered[:4]
        choices = " or ".join(table.option("time", *each) for each in likely) or "time="
        raise PplxError(f"No column plainly holds the times. {table.listing()} Pass {choices}.")
    if names.names_a_gap(table.names[found[0]]):
        column, time = f"column {table.title(found[0])}", table.option("time", found[0])
        problem = f"By its name, {column} of {table.source} does not hold times of events."
        raise PplxError(f"{problem} Add up gaps to get their times; or if it does, pass {time}.")
    return found
