"""The columns that together make one time, and the part that each holds."""

import re
from itertools import takewhile

import numpy as np

from pplx._io import names
from pplx._io.table import Table
from pplx._io.values import dates, epochs
from pplx._io.values.periods import is_month, parse_period
from pplx._units import UNIT_SPELLINGS

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
FRACTIONS = {"cs": 10**2, "ms": 10**3, "us": 10**6, "ns": 10**9}  # in one second
_RANGES = ((0, 2200), (1, 12), (1, 31), (0, 24), (0, 60), (0, 61))


def whole_days(table: Table, index: int) -> bool:
    """Whether a column holds dates without times of day, written or as numbers."""
    if table.kind(index) == "number":
        cells = table.cells(index)
        packed = all(epochs.is_packed(cell) and float(cell) < 1e8 for cell in cells)
        return bool(cells) and (packed or names.key(table.names[index]) in names.DATES)
    if table.kind(index) != "date":
        return False
    if table.sample(index).dtype.kind == "M":
        return dates.are_whole_days(table.column(index))
    timed = r"\d: ?\d|\d[Th]\d|\d{8}[-_ ]\d|\d \d{6}|\d \d\d?\.\d\d\.\d\d$"
    midnight = r"[ T](00?:00(:00(\.0+)?)?|12:00(:00)? AM)Z?$"
    return not any(re.search(timed, re.sub(midnight, "", cell)) for cell in table.cells(index))


def has_years(table: Table, index: int) -> bool:
    """Whether a column holds periods with their years, such as 2020-07 or 202048."""
    periods = list(map(parse_period, table.cells(index)[:25]))
    return bool(periods) and all(period and period.year for period in periods)


def _within(table: Table, index: int, low: float, high: float, whole: bool = True) -> bool:
    numbers = table.sampled_numbers(index) if table.kind(index) == "number" else np.empty(0)
    inside = (numbers >= low) & (numbers <= high) & ((numbers % 1 == 0) | (not whole))
    return bool(numbers.size and inside.all())


def _holds(table: Table, index: int, part: str) -> bool:
    if part == "month" and table.kind(index) == "text":
        return all(map(is_month, table.cells(index)))
    return _within(table, index, *_RANGES[CALENDAR.index(part)], whole=part != "second")


def _run_from(table: Table, first: int, parts: tuple[str, ...], free: set[int]) -> list[int]:
    """Neighbouring columns whose initials and values are those of these parts, as in H, M, S."""

    def fits(index: int, part: str) -> bool:
        name = table.names[index]
        spelled = f"i?({part[0]}*|{part[:2]}|{part[:3]}.*|{'|'.join(names.PARTS[part])})"
        initial = any(re.fullmatch(spelled, w) for w in (names.key(name), *names.words(name)[-1:]))
        return bool(initial or names.part_in(name) == part) and _holds(table, index, part)

    pairs = zip(range(first, len(table.names)), parts, strict=False)
    return [index for index, _ in takewhile(lambda p: p[0] in free and fits(*p), pairs)]


def _named_parts(table: Table, stems: set[str], free: set[int]) -> dict[str | None, int]:
    """The first column that is named for each part."""
    found = [i for i in sorted(free, reverse=True) if names.stem(table.names[i]) in stems]
    return {names.part_in(table.names[index]): index for index in found}


def calendar_columns(table: Table, free: set[int]) -> list[list[int]]:
    """Each set of columns that spells a day, from its year down."""
    found = []
    for year in sorted(free):
        name = table.names[year]
        run = _run_from(table, year, CALENDAR, free)
        clocked = len(run) == 3 and run[2] + 1 in free and table.kind(run[2] + 1) == "clock"
        if names.part_in(name) == "year" and len(run) < 3:
            parts = _named_parts(table, {names.stem(name)}, free)
            day = [parts[part] for part in ("month", "day") if part in parts]
            if len(day) == 2 or "ordinal" in parts:
                found.append([year, *(day if len(day) == 2 else [parts["ordinal"]])])
                continue
        # Without names, only a long run of such values is unlikely to be chance.
        unnamed_year = not name and _within(table, year, 1000, 2200)
        if (name and len(run) >= 3) or (unnamed_year and (clocked or len(run) >= 5)):
            found.append(run[:3])
        elif unnamed_year:  # as in 6 Jul 2019 or Jul 6 2019
            for month, number in ((year - 1, year - 2), (year - 2, year - 1)):
                spelled = {month, number} <= free and table.kind(month) == "text"
                if spelled and _holds(table, month, "month") and _holds(table, number, "day"):
                    found.append([year, month, number])
    return found


def likely_parts(table: Table) -> list[int]:
    """Columns that could be year to second by their values alone, wherever they stand."""

    def run(first: int, parts: tuple[str, ...], way: int = 1) -> list[int]:
        pairs = zip(table.columns[first::way], parts, strict=False)
        return [index for index, _ in takewhile(lambda pair: _holds(table, *pair), pairs)]

    for year in table.columns:
        full = _within(table, year, 1000, 2200, whole=False)
        after = [year, *run(year + 1, CALENDAR[1:])]
        if len(after) >= (5 if full else 6) and (full or _within(table, year, 0, 99)):
            return after
        day = after[:3] if after[2:] else [year, *run(year - 1, CALENDAR[1:3], -1)] * bool(year)
        if full and len(day) == 3:
            clocks = [run(first, CALENDAR[3:]) for first in table.columns[max(day) + 1 :]]
            # Of several runs, one that ends in a fraction or the row is the likeliest clock.
            return day + next((c for c in clocks[::-1] if len(c) == 3), [])
    return []


def _lacks_seconds(table: Table, index: int) -> bool:
    """Whether a clock stops at the minute."""
    if table.kind(index) == "number":
        return packed_clock(table, index, surely=False) == "hhmm"
    return table.kind(index) == "clock" and all(cell.count(":") == 1 for cell in table.cells(index))


def _is_second(table: Table, index: int) -> bool:
    return names.part_in(table.names[index]) == "second" and _holds(table, index, "second")


def _is_am_pm(table: Table, index: int) -> bool:
    cells = table.cells(index)
    return bool(cells) and all(re.fullmatch(r"[ap]\.?m\.?", cell, re.I) for cell in cells)


def _is_zone(table: Table, index: int) -> bool:
    cells, name = table.cells(index), names.key(table.names[index])
    named = re.fullmatch(r"(time)?zone|tz|(utc|tz)?offset|", name)
    return bool(cells and named) and all(map(dates.is_zone, cells))


def _is_fraction(table: Table, index: int) -> bool:
    part = names.part_in(table.names[index])
    # A column Ms may hold magnitudes.
    small = len(table.names[index].strip()) == 2 and _within(table, index, 0, 9)
    return part in FRACTIONS and _within(table, index, 0, FRACTIONS[part] - 1) and not small


def with_time_of_day(table: Table, day: list[int], free: set[int]) -> list[int]:
    """The columns of a day, and those of its hour, minute and second or of its packed clock."""
    free, stem = free - set(day), names.stem(table.names[day[0]])
    parts = _named_parts(table, {"", stem}, free)
    for index in sorted(free):
        name = table.names[index]
        timed = names.names_a_time(name) or names.part_in(name) == "hour"
        beside = not name and index == day[-1] + 1
        if (timed and names.stem(name) in ("", stem)) or names.names_a_packed_clock(name) or beside:
            # Among columns without names, a count or a size is the likelier.
            fixed = len(set(map(len, table.cells(index)))) == 1 and len(table.names) > 2
            form = packed_clock(table, index, surely=beside and not fixed)
            if form and (form != "hhmm" or not beside or packed_clock(table, index)):
                return [*day, index]
    if "hour" in parts and _within(table, parts["hour"], 0, 24, whole=False):
        named = list(takewhile(parts.__contains__, CALENDAR[3:]))
        run = _run_from(table, parts["hour"], CALENDAR[3:], free)
        return day + max([parts[part] for part in named], run, key=len)
    run = _run_from(table, day[-1] + 1, CALENDAR[3:], free)
    unnamed = not table.names[day[0]] and len(day) == 1
    return day + run * (len(run) >= 2 + unnamed)


def with_suffixes(table: Table, columns: list[int], free: set[int]) -> list[int]:
    """The columns of a time, and those right after it that hold its fraction, AM or PM, or zone."""
    last = columns[-1]
    if len(columns) == 1 and whole_days(table, last) and table.kind(last) == "date":
        return columns
    written = table.kind(last) in ("date", "clock") and table.sample(last).dtype.kind == "O"
    zoned = any(re.search(r"(Z|UTC|GMT|:\d\d ?[+-]\d[\d:]+)$", c) for c in table.cells(last))
    whole = not any(re.search(r"\d[.,]\d*[1-9]\d*\D*$", cell) for cell in table.cells(last))
    # Tick data may give the nanoseconds after a clock in microseconds.
    whole = whole or all(re.search(r":\d\d\.\d{6}$", cell) for cell in table.cells(last))
    columns = list(columns)
    for holds, applies in (
        (_is_second, _lacks_seconds(table, last)),
        (_is_fraction, whole),
        (_is_am_pm, written or len(columns) > 1),
        (_is_zone, written and not zoned),
    ):
        if (after := max(columns) + 1) in free and applies and holds(table, after):
            columns.append(after)
    return columns


def parts_of(table: Table, indices: list[int]) -> list[str]:
    """What each of several columns holds: by its values, by its name, or else by its place."""
    parts: list[str] = []
    named = [names.part_in(table.names[index]) for index in indices]
    for at, (index, part) in enumerate(zip(indices, named, strict=True)):
        kind, rest = table.kind(index), len(indices) - at - 1
        if not at and named[1] == "day" and has_years(table, index):
            part = "month"
        elif kind == "date" or (not at and whole_days(table, index)):
            part = "date"
        elif kind in ("clock", "duration"):
            part = "clock"
        elif _is_am_pm(table, index):
            part = "am_pm"
        elif at and _is_zone(table, index):
            part = "zone"
        elif parts[-1:] in (["clock"], ["am_pm"]) and part not in FRACTIONS:
            finer = "second" if _lacks_seconds(table, indices[at - 1]) else "ms"
            part = finer if kind == "number" else "zone"
        elif not at and part is None:
            part = "year" if rest > 1 else "second" if named[1] in FRACTIONS else "day"
        elif part is None:
            before = {"date": "day", "ordinal": "day"}.get(parts[-1], parts[-1])
            part = (*CALENDAR, "ms")[CALENDAR.index(before) + 1] if before in CALENDAR else "clock"
        # A number right after the day holds the whole time of day, unless it can be an hour.
        dated = parts == ["date"] and whole_days(table, indices[0])
        if kind == "number" and (dated or parts[-1:] in (["day"], ["ordinal"])):
            whole = not rest and part in ("second", *FRACTIONS) and "hour" not in named
            if whole or (part == "hour" and not _is_hour(table, index, rest)):
                part = "clock"
        parts.append("clock" if kind == "text" and part in CALENDAR[3:] else str(part))
    return parts


def _is_hour(table: Table, index: int, followed: int) -> bool:
    named = names.part_in(table.names[index]) == "hour"
    if packed_clock(table, index) or unit_of_day(table.names[index]) not in (None, "h"):
        return False
    malformed = followed > 1  # which is then refused as an hour
    return malformed or _within(table, index, 0, 24, whole=not named)


def left_out(table: Table, chosen: list[int], free: set[int]) -> list[int]:
    """The columns that look like a part of the time, which the chosen ones lack."""
    parts = parts_of(table, chosen) if chosen[1:] else []
    days = parts[-1] in ("day", "ordinal") if parts else whole_days(table, chosen[0])
    others = sorted(free - set(chosen))
    stems = {names.stem(table.names[i]) for i in others if table.kind(i) == "date"} - {""}
    found: list[int] = []
    for index in others:
        name, cells, kind = table.names[index], table.cells(index), table.kind(index)
        part, beside = names.part_in(name), index - 1 in (*chosen, *found)
        if len(set(cells)) < 2 or names.names_a_length(name) or names.stem(name) in stems:
            continue
        if kind != "number":
            clock = kind != "date" and any(re.match(r"\d\d?: ?\d", cell) for cell in cells)
            finer = (clock or kind == "clock") if days else _is_am_pm(table, index)
        elif days:
            packed = not name and beside and len(cells) > 2 and min(map(len, cells)) > 4
            packed = packed and bool(_digits_as_clock(table, index))
            finer = names.hints_at_time_of_day(name) or packed
            finer = finer or (beside and bool(found) and part in (*CALENDAR[4:], *FRACTIONS))
        else:
            finer = part in CALENDAR[4:] and part not in parts and "hour" in parts
            finer = finer or (beside and bool(re.match("frac|subsec", names.key(name))))
            # Without a name, seconds are told from magnitudes by their spread.
            seconds = not name and _holds(table, index, "second")
            spread = seconds and np.ptp(table.sampled_numbers(index)) > 15
            finer = finer or (spread and beside and _lacks_seconds(table, chosen[-1]))
        found += [index] * bool(finer)
    return found


def packed_clock(table: Table, index: int, surely: bool = True) -> str | None:
    """The form in which numbers are times of day without colons, if they are.

    Seconds after midnight would soon show a minute or a second above 59. With `surely`, there must
    be too many values for chance, or another sign.
    """
    numbers, name = table.sampled_numbers(index), names.key(table.names[index])
    lengths = {len(cell.partition(".")[0]) for cell in table.cells(index)}
    padded = len(lengths) == 1 and any(re.match(r"0\d", cell) for cell in table.cells(index))
    sizes = _digits_as_clock(table, index)
    if len(sizes := sizes[:1] if padded else sizes) != 1:
        return None
    digits, clock = sizes[0], np.floor(numbers * 10.0 ** (6 - sizes[0]))
    if not names.names_a_packed_clock(name):
        if clock.max() < 10000 or (unit_of_day(table.names[index]) and "hour" not in name):
            return None
        many = len(set(numbers)) >= 20 and len(set(clock // 100 % 100)) >= 4
        many = many and (digits == 4 or (clock % 10000).max() > 0)
        beyond = digits == 4 or numbers.max() > 86400 * 10 ** (digits - 6) or digits == 8
        if not (many or (padded and clock.max() >= 50000) or (not surely and (beyond or padded))):
            return None
    return "hhmmssfff"[:digits]


def _digits_as_clock(table: Table, index: int) -> list[int]:
    """With how many digits, from 4 for 09:30 to 9 for 09:30:00.250, numbers are times of day."""
    numbers = table.sampled_numbers(index)
    if table.kind(index) != "number" or not numbers.size or numbers.min() < 0:
        return []
    longest = max(len(cell.partition(".")[0]) for cell in table.cells(index))
    sizes = [digits for digits in (4, 6, 8, 9) if digits >= longest]
    if (numbers % 1).any() or ("hhmmss" in names.key(table.names[index]) and longest <= 6):
        sizes = [6] * (longest <= 6)
    clocks = {digits: numbers * 10.0 ** (6 - digits) for digits in sizes[: 1 + (longest > 6)]}
    valid = {d: (c <= 240000) & (c // 100 % 100 < 60) & (c % 100 < 60) for d, c in clocks.items()}
    return [digits for digits, rows in valid.items() if rows.all()]


def unit_of_day(name: str) -> str | None:
    """The unit in a name such as "ms_of_day" or "seconds since midnight"."""
    units = (UNIT_SPELLINGS.get(word) for word in names.words(name) if len(word) > 1 or word == "s")
    return next((unit for unit in units if unit not in (None, "d", "w", "y")), None)
