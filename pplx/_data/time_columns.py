"""Which columns of a table hold its times."""

import re
from itertools import takewhile
from typing import Any

import numpy as np

from pplx._data import epochs, numerals
from pplx._data.clock import UNIT_SPELLINGS
from pplx._data.table import Table, key, words
from pplx._errors import PplxError

_EXACT = ("time", "times", "t", "timestamp", "timestamps", "datetime", "origintime", "eventtime")
_DATE = ("date", "dates", "datum", "fecha")
_WORDS = {*_EXACT, *_DATE, "ts", "epoch", "unix", "unixtime", "utc", "zeit", "uhrzeit"} - {"t"}
# Columns with these words hold some other time than the event's.
_OTHER_TIMES = {"updated", "update", "modified", "zone", "error", "err", "uncertainty", "duration"}
_OTHER_TIMES |= {
    "delta",
    "diff",
    "gap",
    "waiting",
    "wait",
    "inter",
    "interarrival",
    "between",
    "isi",
}
_OTHER_TIMES |= {"durations", "gaps", "interval", "intervals"}
_CALENDAR = (
    ("year", "yr", "yyyy"),
    ("month", "mo", "mon"),
    ("day", "dy", "dd"),
    ("hour", "hr", "hh", "ho"),
    ("minute", "min", "mn", "mi"),
    ("second", "sec", "seconds", "ss", "se", "sc"),
)


def names_a_time(name: str) -> bool:
    """Whether a column's name suggests the time of an event."""
    found = set(words(name))
    return key(name) in _EXACT or (bool(found & _WORDS) and not names_a_gap(name))


def names_a_gap(name: str) -> bool:
    """Whether a column's name suggests the time between events, or some other time."""
    return bool(set(words(name)) & _OTHER_TIMES)


def unit_in(name: str) -> str | None:
    """The unit that a name such as `time_ms` or `t (days)` ends in."""
    found = words(name)
    if not found or (len(found) == 1 and len(found[0]) < 4):
        return None
    return UNIT_SPELLINGS.get(found[-1])


def find_time(table: Table, wanted: Any, *, besides: tuple[int, ...] = ()) -> list[int]:
    """The time column, or those that together spell a date; none if there is no candidate."""
    if isinstance(wanted, list | tuple):
        if not 1 <= len(wanted) <= 6:
            raise PplxError("time= takes a column, a date and a time of day, or year to second.")
        return [table.find("time", part) for part in wanted]
    kinds = {i: table.kind(i) for i in range(len(table.names)) if i not in besides}
    candidates = _candidates(table, kinds)
    if wanted is not None:
        # A time of day goes with its date, whichever of the two was asked for.
        index = table.find("time", wanted)
        candidates = [c for c in candidates if index in c and kinds[c[-1]] == "clock" and c[1:]]
        if not candidates:
            return [index]
    if len(candidates) > 1:
        titles = " or ".join(" with ".join(map(table.title, columns)) for columns in candidates)
        raise PplxError(f"The times could be in column {titles}. {table.listing()} Pass time=.")
    for columns in candidates:
        titles = " and ".join(map(table.title, columns))
        table.notes.append(f"The times are from column{'s' * (len(columns) > 1)} {titles}.")
    return candidates[0] if candidates else []


def _candidates(table: Table, kinds: dict[int, str]) -> list[list[int]]:
    """The best-ranked ways to get a time, each a list of columns."""
    kinds = {i: kind for i, kind in kinds.items() if not names_a_gap(table.names[i])}

    def having(*wanted: str) -> list[int]:
        return [index for index, kind in kinds.items() if kind in wanted]

    def called(*names: str) -> list[int]:
        return [index for index in table.named(*names) if index in kinds]

    exact, dated, clocks = called(*_EXACT), having("date"), having("clock")
    days = [i for i in dated if _whole_days(table.sample(i))]
    day_numbers = [i for i in called(*_DATE) if kinds[i] == "number"]
    if clocks and days + day_numbers and not set(exact) - {*days, *clocks}:
        clocks = [i for i in clocks if i in exact] or clocks
        return [[day, clock] for day in days + day_numbers for clock in clocks]
    calendar = [found[0] for found in takewhile(bool, (called(*names) for names in _CALENDAR))]
    if len(calendar) == 3 and len(clocks) == 1:
        return [calendar + clocks]
    if len(calendar) > 3 and not exact and dated == days:
        return [calendar]

    best = called("time") or [i for i in exact if i not in called("t")] or exact
    if len(best) == 1 and kinds[best[0]] == "number" and not _is_epoch(table, best[0]):
        # "T" is often a temperature, and beside a date "time" may restart each day.
        beside = days + day_numbers + calendar[2:3]
        if best == called("t"):
            best += dated
        elif not _runs_across_days(table, best[0], beside):
            best += beside
    named = [i for i in kinds if names_a_time(table.names[i])]
    ranks = (
        best,
        [i for i in having("number", "clock", "duration") if i in named] + dated,
        calendar[:1] if len(calendar) == 3 else [],
        having("clock", "duration"),
        [i for i in having("number") if not table.names[i] and _is_epoch(table, i)],
        called("seconds", "minutes", "hours", "days", "years"),
        named,
    )
    found = next(filter(None, ranks), [])
    return [calendar] if len(calendar) == 3 and found == calendar[:1] else [[i] for i in found]


def _whole_days(values: np.ndarray) -> bool:
    if values.dtype.kind == "M":
        return bool((values == values.astype("datetime64[D]")).all())
    return not any(re.search(r"\d:\d|\dT\d", re.sub(r"[ T]00:00:00$", "", v)) for v in values)


def _sampled_numbers(table: Table, index: int) -> np.ndarray:
    cells = [numerals.roughly(str(value)) for value in table.sample(index)]
    numbers = np.array([numerals.float_or_nan(cell) for cell in cells])
    return numbers[np.abs(numbers) < 1e100]


def _is_epoch(table: Table, index: int) -> bool:
    return epochs.epoch_unit(_sampled_numbers(table, index)) is not None


def _runs_across_days(table: Table, index: int, days: list[int]) -> bool:
    steps = np.diff(_sampled_numbers(table, index))
    ordered = bool((steps >= 0).all() or (steps <= 0).all())
    return all(ordered and len(steps) >= 10 and len(set(table.sample(day))) > 1 for day in days)
