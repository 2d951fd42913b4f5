"""The columns that together spell one time: which they are, and the part that each holds."""

import re
from itertools import takewhile

import numpy as np

from pplx._io import names
from pplx._io.table import Table
from pplx._io.values import dates, epochs
from pplx._io.values.periods import period_in

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
FRACTIONS = {"ms": 10**3, "us": 10**6, "ns": 10**9}  # in one second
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
        values = dates.local(table.peek([index])[0])
        return bool((np.isnat(values) | (values == values.astype("datetime64[D]"))).all())
    timed = r"\d: ?\d|\d[Th]\d|\d{8}[-_ ]\d|\d \d{6}|\d \d\d?\.\d\d\.\d\d$"
    midnight = r"[ T](00?:00(:00(\.0+)?)?|12:00(:00)? AM)Z?$"
    return not any(re.search(timed, re.sub(midnight, "", cell)) for cell in table.cells(index))


def has_years(table: Table, index: int) -> bool:
    """Whether a column holds periods with their years, such as 2020-07 or 202048."""
    periods = list(map(period_in, table.cells(index)[:25]))
    return bool(periods) and all(period and period.year for period in periods)


def _within(table: Table, index: int, low: float, high: float, whole: bool = True) -> bool:
    numbers = table.sampled_numbers(index) if table.kind(index) == "number" else np.empty(0)
    inside = (numbers >= low) & (numbers <= high) & ((numbers % 1 == 0) | (not whole))
    return bool(numbers.size and inside.all())


def _holds(table: Table, index: int, part: str) -> bool:
    if part == "month" and table.kind(index) == "text":
        return all((p := period_in(cell)) and p.kind == "month" for cell in table.cells(index))
    return _within(table, index, *_RANGES[CALENDAR.index(part)], whole=part != "second")


def _run_from(table: Table, first: int, parts: tuple[str, ...], free: set[int]) -> list[int]:
    """Neighbouring columns whose initials and values are those of these parts, as in H, M, S."""

    def fits(index: int, part: str) -> bool:
        name = table.names[index]
        initial = re.fullmatch(f"{part[0]}*|{part[:2]}|{part[:3]}.*", names.key(name))
        return bool(initial or names.part_in(name) == part) and _holds(table, index, part)

    pairs = zip(range(first, len(table.names)), parts, strict=False)
    return [index for index, _ in takewhile(lambda p: p[0] in free and fits(*p), pairs)]


def _named_parts(table: Table, stems: set[str], free: set[int]) -> dict[str | None, int]:
    """The first column that is named for each part."""
    found = [
        index for index in sorted(free, reverse=True) if names.stem(table.names[index]) in stems
    ]
    return {names.part_in(table.names[index]): index for index in found}


def calendar_columns(table: Table, free: set[int]) -> list[list[int]]:
    """Each set of columns that spells a day, from its year down."""
    found = []
    for year in sorted(free):
        name = table.names[year]
        run = _run_from(table, year, CALENDAR, free)
        if names.part_in(name) == "year" and len(run) < 3:
            parts = _named_parts(table, {names.stem(name)}, free)
            day = [parts[part] for part in ("month", "day") if part in parts]
            if len(day) == 2 or "ordinal" in parts:
                found.append([year, *(day if len(day) == 2 else [parts["ordinal"]])])
                continue
        # Without names, only a long run of such values is beyond chance.
        if len(run) >= 3 if name else (len(run) >= 5 and _within(table, year, 1000, 2200)):
            found.append(run[:3])
    return found


def packed_clock(table: Table, index: int, surely: bool = True) -> str | None:
    """The form in which numbers are times of day without colons, if they are.

    Seconds after midnight would soon show a minute or a second above 59. With `surely`, there must
    be too many values for chance, or another sign.
    """
    numbers, name = table.sampled_numbers(index), names.key(table.names[index])
    if table.kind(index) != "number" or not numbers.size or numbers.min() < 0:
        return None
    lengths = {len(cell.partition(".")[0]) for cell in table.cells(index)}
    padded = len(lengths) == 1 and any(re.match(r"0\d", cell) for cell in table.cells(index))
    digits = next((d for d in (4, 6, 9) if max(lengths) <= d), 0)
    digits = 6 if digits == 4 and ("hhmmss" in name or (numbers % 1).any()) else digits
    if not digits or (digits == 9 and (numbers % 1).any()):
        return None
    clock = np.floor(numbers * 10.0 ** (6 - digits))
    if (clock > 240000).any() or (clock // 100 % 100 > 59).any() or (clock % 100 > 59).any():
        return None
    if "hhmm" not in name:
        if clock.max() < 10000 or (names.unit_in(table.names[index]) and "hour" not in name):
            return None
        many = len(set(numbers)) >= 20 and len(set(clock // 100 % 100)) >= 4
        many = many and (digits == 4 or (clock % 10000).max() > 0)
        beyond = digits == 4 or numbers.max() > 86400 * 10 ** (digits - 6)
        if not (many or (padded and clock.max() >= 50000) or (not surely and (beyond or padded))):
            return None
    return {4: "hhmm", 6: "hhmmss", 9: "hhmmssfff"}[digits]


def _is_half(table: Table, index: int) -> bool:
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
        timed = names.names_a_time(name) or names.part_in(name) == "hour" or "hhmm" in name.lower()
        beside = not name and index == day[-1] + 1
        if (timed and names.stem(name) in ("", stem)) or "hhmm" in name.lower() or beside:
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
    columns = list(columns)
    for holds, applies in (
        (_is_fraction, whole),
        (_is_half, written or len(columns) > 1),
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
        elif _is_half(table, index) or (at and kind == "text" and _is_zone(table, index)):
            part = "half" if _is_half(table, index) else "zone"
        elif parts[-1:] in (["clock"], ["half"]) and part not in FRACTIONS:
            part = "zone"
        elif not at and part is None:
            part = "year" if rest > 1 else "day"
        elif part is None:
            before = {"date": "day", "ordinal": "day"}.get(parts[-1], parts[-1])
            part = (*CALENDAR, "ms")[CALENDAR.index(before) + 1] if before in CALENDAR else "clock"
        # One number for the whole time of day is an hour only if it can be.
        alone = part in ("hour", "second") and not {"hour", "minute", "clock"} & set(parts)
        if at and alone and not rest and not (part == "hour" and _is_hour(table, index)):
            part = "clock"
        parts.append("clock" if kind == "text" and part in CALENDAR[3:] else part)
    return parts


def _is_hour(table: Table, index: int) -> bool:
    named = names.part_in(table.names[index]) == "hour"
    return _within(table, index, 0, 24, whole=not named) and not packed_clock(table, index)


def left_out(table: Table, chosen: list[int], free: set[int]) -> list[int]:
    """The columns that look like a part of the time, which the chosen ones lack."""
    parts = parts_of(table, chosen) if chosen[1:] else []
    days = parts[-1] in ("day", "ordinal") if parts else whole_days(table, chosen[0])
    others = sorted(free - set(chosen))
    stems = {names.stem(table.names[i]) for i in others if table.kind(i) == "date"} - {""}
    found = []
    for index in others:
        name, cells = table.names[index], table.cells(index)
        part, number = names.part_in(name), table.kind(index) == "number"
        if len(set(cells)) < 2 or names.names_a_gap(name) or names.stem(name) in stems:
            continue
        clock = table.kind(index) != "date" and any(re.match(r"\d\d?: ?\d", c) for c in cells)
        timed = number and (names.key(name) in names.TIMES[:2] or "hhmm" in name.lower())
        if days:
            hourly = number and (
                part == "hour" or names.key(name) in ("minute", "second", "seconds", "sec")
            )
            finer = clock or timed or hourly
        else:
            finer = number and part in CALENDAR[4:] and part not in parts and "hour" in parts
        if finer or (not days and _is_half(table, index)):
            found.append(index)
    return found
