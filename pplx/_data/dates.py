"""Dates and times of day written as text.

The spellings are listed here, and nothing else is accepted: a general parser would settle an
ambiguous date row by row, without a word.
"""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pplx._data.clock import fine
from pplx._data.column import Column, billionths, integers
from pplx._errors import PplxError

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
} | {"sept": 9}
_MONTH = rf"(?P<name>{'|'.join(_MONTH_NUMBERS)})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?)(?:[.,](?P<fraction>0+))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_PACKED_CLOCK = r"t?(?P<hour>00)(?:(?P<minute>00)(?:(?P<second>00)(?:[.,](?P<fraction>0+))?)?)?"
_ZONE = r" ?(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<east>00?)(?::?(?P<east_minute>00))?)?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<left>00?)(?P<mark>[-/.])(?P<right>00?)(?P=mark)(?P<year>0000|00)",
    rf"{_DAY}[- /]?{_MONTH}[- /,]*(?P<year>0000|00)",
    rf"{_MONTH}[- ]{_DAY}[-, ]+(?P<year>0000)",
    rf"(?P<year>0000)[- /]{_MONTH}[- /](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
)
_SPELLINGS = (
    *(rf"{_WEEKDAY}{date}(?:(?:t|_|,? +){_CLOCK}{_ZONE})?" for date in _DATES),
    rf"{_DATES[-1]} ?{_PACKED_CLOCK}{_ZONE}",
    rf"{_DATES[0]}t(?P<hour>00){_ZONE}",
    rf"{_WEEKDAY}{_MONTH} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)",
    r"(?P<year>0000)-(?P<month>00)",
    r"(?P<year>0000)-?w(?P<week>00)",
    rf"{_MONTH}[- ](?P<year>0000)",
)
_FIELDS = ("year", "month", "week", "day", "left", "right", "hour", "minute", "second")
_ZEROS = str.maketrans("123456789", "0" * 9)


@lru_cache(maxsize=4096)
def _match(shape: str, spellings: tuple[str, ...] = _SPELLINGS) -> re.Match[str] | None:
    matches = (re.fullmatch(rf"\s*{spelling}\s*", shape, re.I) for spelling in spellings)
    return next(filter(None, matches), None) if len(shape) < 100 else None


def is_date(cell: str) -> bool:
    """Whether text is spelled as a date, and not as a mere run of digits."""
    shape = " ".join(cell.translate(_ZEROS).split())
    return bool(shape.strip("0.,+- ") or shape.count(".") > 1 or "0-0" in shape) and bool(
        _match(shape)
    )


def is_time_of_day(cell: str) -> bool:
    """Whether text is spelled like 9:30 or 09:30:01.5."""
    return bool(_match(" ".join(cell.translate(_ZEROS).split()), (_CLOCK + _ZONE,)))


def _fields(column: Column, spellings: tuple[str, ...], expected: str) -> dict[str, np.ndarray]:
    size = len(column.values)
    fields = {name: np.zeros(size, np.int32) for name in (*_FIELDS, "fraction", "east")}
    fields |= {name: np.zeros(size, bool) for name in ("zoned", "unordered", "short")}
    for shape, at, digits in column.layouts():
        match = _match(shape, spellings)
        if match is None:
            raise column.fault(at[0], f"is not {expected}. Mend or remove it.")
        found = {name: text.lower() for name, text in match.groupdict().items() if text}
        read = {name: integers(digits, match.span(name)) for name in found if found[name][0] == "0"}
        for name in _FIELDS:
            fields[name][at] = read.get(name, name == "day")
        if "week" in found:
            fields["month"][at] = read["week"] > 0
        if "name" in found:
            fields["month"][at] = _MONTH_NUMBERS[found["name"]]
        if "fraction" in found:
            fields["fraction"][at] = billionths(digits, match.span("fraction"))
        if "half" in found:
            hour = read["hour"]
            fields["hour"][at] = np.where(hour > 12, 99, hour % 12 + 12 * (found["half"] == "p"))
        if "sign" in found:
            minutes = read["east"] * 60 + read.get("east_minute", 0)
            fields["east"][at] = minutes if found["sign"] == "+" else -minutes
        fields["zoned"][at], fields["unordered"][at] = "zone" in found, "left" in found
        fields["short"][at] = found.get("year") == "00"
    return fields


def _seconds_of_day(column: Column, fields: dict[str, np.ndarray], hours: int) -> np.ndarray:
    hour, minute, second = (fields[name].astype(np.int64) for name in _FIELDS[-3:])
    seconds = hour * 3600 + minute * 60 + second
    # Catalogues write second 60 for leap seconds and for 59.996 rounded.
    wrong = (minute > 59) | (second > 60) | (seconds > hours * 3600) | (abs(fields["east"]) > 1080)
    column.refuse(wrong, "has an impossible time of day")
    return seconds


def read_times_of_day(column: Column) -> np.ndarray:
    """Text such as 09:30:01.5, as the time since midnight."""
    fields = _fields(column, (_CLOCK,), "a time of day such as 09:30:01.5")
    ticks = _seconds_of_day(column, fields, 100) * 10**9 + fields["fraction"]
    return ticks.astype("timedelta64[ns]")


def _settle_order(column: Column, fields: dict[str, np.ndarray], dayfirst: bool | None) -> None:
    unordered, left, right = fields["unordered"], fields["left"], fields["right"]
    if dayfirst is None:
        if (left > 12).any() and (right > 12).any():
            other = column.where(int((left > 12).argmax()))
            raise column.fault(
                (right > 12).argmax(),
                f"has the month first, but {other} has the day. Use one order.",
            )
        dayfirst = bool((left > 12).any())
        if not dayfirst and right.max() <= 12:
            column.refuse(
                left != right,
                "could have the day or the month first",
                "Pass dayfirst=True or dayfirst=False.",
            )
        column.notes.append(f"The dates have the {'day' if dayfirst else 'month'} first.")
    day, month = (left, right) if dayfirst else (right, left)
    fields["day"][unordered], fields["month"][unordered] = day[unordered], month[unordered]


def read_dates(column: Column, dayfirst: bool | None = None, tz: Any = None) -> Column:
    """A column of `datetime64`, in UTC if its own offsets or `tz` give it a zone."""
    if not column.is_text:
        column.refuse(np.isnat(column.values), "is not a date")
        if tz is None or column.zone is not None:
            return column
        return replace(column, values=_from_zone(column, fine(column.values), tz), zone=tz)
    fields = _fields(column, _SPELLINGS, "a date such as 2024-01-31 09:30:00")
    if fields["short"].any():
        if dayfirst is None and fields["unordered"][fields["short"]].any():
            column.refuse(
                fields["short"] & (fields["year"] <= 31) & (fields["right"].max() <= 12),
                "could have the day, the month or the year first",
                "Pass dayfirst=True or dayfirst=False if the year is last; else write it in full.",
            )
        fields["year"] += fields["short"] * np.where(fields["year"] < 69, 2000, 1900)
        column.notes.append("Two-digit years are taken to lie between 1969 and 2068.")
    if fields["unordered"].any():
        _settle_order(column, fields, dayfirst)
    months = ((fields["year"] - 1970) * 12 + fields["month"] - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (fields["day"] - 1)
    wrong = (fields["month"] < 1) | (fields["month"] > 12) | (days.astype(months.dtype) != months)
    if (weekly := fields["week"] > 0).any():
        # An ISO week begins on a Monday, and belongs to the year of its Thursday.
        thursdays = np.busday_offset(days, fields["week"] - 1, roll="forward", weekmask="Thu")
        wrong |= weekly & (thursdays.astype("datetime64[Y]") != months)
        days = np.where(weekly, thursdays - np.timedelta64(3, "D"), days)
    column.refuse(wrong, "is not in the calendar")
    seconds = days.astype(np.int64) * 86400 + _seconds_of_day(column, fields, 24)
    moments = since_1970(seconds - fields["east"] * 60, fields["fraction"])
    zoned = fields["zoned"]
    if tz is not None and not zoned.all():
        moments[~zoned] = _from_zone(column.take(~zoned), moments[~zoned], tz)
    elif zoned.any():
        column.refuse(~zoned, "has no time zone, though others do", "Pass tz=, such as tz='UTC'.")
    return replace(column, values=moments, zone=tz or ("UTC" if zoned.any() else None))


def since_1970(seconds: np.ndarray, nanoseconds: np.ndarray) -> np.ndarray:
    """Dates in ns where that is needed and in range (1678 to 2261), and otherwise in us."""
    if (nanoseconds % 1000).any() and np.abs(seconds).max() < 9.2e9:
        return (seconds * 10**9 + nanoseconds).astype("datetime64[ns]")
    return (seconds * 10**6 + nanoseconds // 1000).astype("datetime64[us]")


def check_zone(tz: Any) -> None:
    """Refuse what is no time zone."""
    import pandas as pd

    try:
        pd.Timestamp(0, tz=tz)
    except (LookupError, TypeError, ValueError, OSError):
        raise PplxError(f"tz must name a time zone, such as 'Europe/Rome'; got {tz!r}.") from None


def _from_zone(column: Column, local: np.ndarray, tz: Any) -> np.ndarray:
    """Wall-clock times in UTC. The order of the rows tells the two passes of a repeated hour."""
    import pandas as pd

    if str(tz) == "UTC":
        return local
    beyond = (local < np.datetime64("1678")) | (local > np.datetime64("2262"))
    column.refuse(beyond, "lies outside the years that time zones cover", "Leave out tz=.")
    index = pd.DatetimeIndex(local)
    placed = index.tz_localize(tz, ambiguous="NaT", nonexistent="NaT")
    unsure = np.asarray(placed.isna())
    if unsure.any():
        way = 1 if local[0] <= local[-1] else -1
        try:
            inferred = index[::way].tz_localize(tz, ambiguous="infer", nonexistent="NaT")
        except Exception:  # its class depends on the version of pandas
            inferred = None
        if inferred is not None and inferred.is_monotonic_increasing:
            placed, unsure = inferred[::way], np.zeros_like(unsure)
            column.notes.append("The order of the rows settled the hour that the clocks repeat.")
    column.refuse(
        unsure,
        f"is skipped or repeated when the clocks change in {tz}",
        "Write its offset after it, as in 02:30+01:00.",
    )
    return placed.tz_convert(None).to_numpy().astype(local.dtype)
