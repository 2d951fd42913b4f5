"""The parsing of dates and times of day.

The spellings are listed here, and nothing else is accepted: a general parser would silently resolve
ambiguous dates row by row.
"""

import re
from dataclasses import replace

import numpy as np

from pplx._errors import PplxError
from pplx._io.values.column import Column, billionths, integers, match_shape, shape_of
from pplx._units import fine

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {text: n for n, name in enumerate(_MONTHS.split(), 1) for text in (name, name[:3])}
MONTH_NUMBERS["sept"] = 9
MONTH_NAME = rf"(?P<name>{'|'.join(MONTH_NUMBERS)})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th|\.)?"
_AM_PM = r"(?: ?(?P<am_pm>[ap])\.?m\.?)?"
# Programs that write fixed widths pad with a space as often as with a zero.
_CLOCK = (
    r"(?P<hour>00?): ?(?P<minute>00?)"
    rf"(?:: ?(?P<second>00?)(?:(?:[.,]|:(?=000))(?P<fraction>0+))?)?{_AM_PM}"
)
_DOTTED_CLOCK = r"(?P<hour>00?)[.h](?P<minute>00)(?:\.(?P<second>00)(?:[.,](?P<fraction>0+))?)?"
_PACKED_CLOCK = (
    r"(?P<hour>00)(?:(?P<minute>00)(?:(?P<second>00)(?:(?:[.,]|(?=000))(?P<fraction>0+))?)?)?"
)
_ZONE = r" ?(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<offset>00?)(?::?(?P<offset_minute>00))?)?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_WEEK = r"(?:week (?:end(?:ing|ed)|of|commencing|beginning|starting)|w/?[ce])"
_DATES = (
    r"(?P<year>0000)[-/.] ?(?P<month>00?)[-/.] ?(?P<day>00?)",
    r"(?P<left>00?)(?P<mark>[-/.]) ?(?P<right>00?)(?P=mark) ?(?P<year>0000|00)",
    rf"{_DAY}[- /]?{MONTH_NAME}[- /,]*(?P<year>0000|00)",
    rf"{MONTH_NAME}[- ]{_DAY}[-, ]+(?P<year>0000)",
    rf"(?P<year>0000)[- /]{MONTH_NAME}[- /](?P<day>00?)",
    r"(?P<year>0000)-(?P<ordinal>000)",
    r"(?P<year>0000)-w(?P<week>00)-(?P<weekday>0)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
)
_SPELLINGS = (
    *(rf"{_WEEKDAY}{date}(?:(?:[t_d:]|,? +(?:at |- )?){_CLOCK}{_ZONE})?" for date in _DATES),
    rf"{_DATES[-1]}(?: ?t?|[-_]){_PACKED_CLOCK}{_ZONE}",
    rf"{_DATES[-1]}-{_CLOCK}{_ZONE}",
    rf"{_DATES[-1]} (?P<hour>00)(?P<minute>00)(?P<second>00) (?P<fraction>0000000)",
    rf"{_DATES[0]}(?:t|[ _](?=000000)){_PACKED_CLOCK}{_ZONE}",
    *(rf"{date}[t ](?=00?h|00?\.00\.00){_DOTTED_CLOCK}{_ZONE}" for date in _DATES[:2]),
    rf"{_WEEKDAY}{MONTH_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)",
    # A week may be written by its first day, its last, or both.
    *(rf"{_WEEK}:? {date}" for date in _DATES),
    rf"{_DATES[0]}/0000-00-00",
    *(rf"{date} (?:to|-|\?) 0[0/.-]{{5,9}}" for date in _DATES[:2]),
    r"(?P<year>0000)-(?P<month>00)",
    r"(?P<year>0000)-?w(?P<week>00)",
    rf"{MONTH_NAME}[- ](?P<year>0000)",
)
# Programs that have no type for a time of day write it on a date such as 1899-12-30.
_TIMES_OF_DAY = (
    rf"(?:0[0/.-]{{7,9}}[ t])?{_CLOCK}{_ZONE}",
    rf"(?=00?h00\s*$|00?\.00\.00){_DOTTED_CLOCK}",
)
_PARTS = ("year", "month", "week", "weekday", "ordinal", "day", "left", "right")
_PARTS_OF_DAY = ("hour", "minute", "second")
# Without separators, only the digits tell a date and its time from two numbers.
_PACKED = re.compile(r"\s*(19|20)\d\d[01]\d[0-3]\d +\d{6}")

Fields = dict[str, np.ndarray]


def is_date(cell: str) -> bool:
    """Whether text is spelled as a date, and not as a mere run of digits."""
    shape = " ".join(shape_of(cell).split())
    marked = shape.strip("0.,+- ") or shape.count(".") > 1 or "0-" in shape or _PACKED.match(cell)
    return bool(marked and match_shape(shape, _SPELLINGS))


def is_time_of_day(cell: str) -> bool:
    """Whether text is spelled like 9:30 or 09:30:01.5."""
    return bool(match_shape(" ".join(shape_of(cell).split()), _TIMES_OF_DAY))


def is_zone(cell: str) -> bool:
    """Whether text is spelled like UTC or +01:00."""
    return bool(re.fullmatch(r"\s*(UTC|GMT|Z|(UTC|GMT)?[+-][01]\d:?[034][05])\s*", cell))


def _fields(column: Column, spellings: tuple[str, ...], expected: str) -> Fields:
    """The parts of each cell. `offset` is in minutes east of UTC."""
    size, numbered = len(column.values), (*_PARTS, *_PARTS_OF_DAY)
    fields = {name: np.zeros(size, np.int32) for name in (*numbered, "fraction", "offset")}
    fields |= {name: np.zeros(size, bool) for name in ("zoned", "unordered", "short")}
    for shape, at, characters in column.by_shape():
        if not (match := match_shape(shape, spellings)):
            raise column.fault(at[0], f"is not {expected}. Mend or remove it.")
        found = {name: text.lower() for name, text in match.groupdict().items() if text}
        read: dict[str, np.ndarray | int] = {"day": 1}
        read |= {k: integers(characters, match.span(k)) for k in numbered if k in found}
        if "week" in found or "ordinal" in found:
            read["month"] = np.sign(read.get("week", 1) * read.get("ordinal", 1))
        if "name" in found:
            read["month"] = MONTH_NUMBERS[found["name"]]
        if "fraction" in found:
            read["fraction"] = billionths(characters, match.span("fraction"))
        if "am_pm" in found:
            read["hour"] = to_24_hour(np.asarray(read["hour"]), np.asarray(found["am_pm"] == "p"))
        if "sign" in found:
            minutes = 60 * integers(characters, match.span("offset"))
            minutes += integers(characters, match.span("offset_minute"))
            read["offset"] = minutes if found["sign"] == "+" else -minutes
        read |= {"zoned": "zone" in found, "unordered": "left" in found}
        for name, values in (read | {"short": found.get("year") == "00"}).items():
            if np.any(values):
                fields[name][at] = values
    return fields


def to_24_hour(hour: np.ndarray, afternoon: np.ndarray) -> np.ndarray:
    """Hours from 1 to 12 as hours of the day. Larger ones stay impossible."""
    return np.where(hour > 12, 99, hour % 12 + 12 * afternoon)


def clock_fields(column: Column) -> Fields:
    """The parts of text such as 09:30:01.5+01:00."""
    return _fields(column, _TIMES_OF_DAY, "a time of day such as 09:30:01.5")


def seconds_of_day(column: Column, fields: Fields, hours: int = 24) -> np.ndarray:
    hour, minute, second = (fields[name].astype(np.int64) for name in _PARTS_OF_DAY)
    seconds = hour * 3600 + minute * 60 + second
    # Catalogues write second 60 for leap seconds and for 59.996 rounded.
    wrong = (minute > 59) | (second > 60) | (seconds > hours * 3600)
    column.refuse(wrong | (abs(fields["offset"]) > 1080), "has an impossible time of day")
    return seconds


def full_years(years: np.ndarray | int) -> np.ndarray:
    """Years from their last two digits."""
    return years + np.where(years < 69, 2000, 1900)


def expand_years(column: Column, years: np.ndarray) -> np.ndarray:
    """Years from their last two digits, with a note in the column."""
    column.notes.append("Two-digit years are taken to lie between 1969 and 2068.")
    return full_years(years)


def days_of(column: Column, year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates from their parts, which must be in the calendar."""
    months = (year.astype(np.int64) - 1970) * 12 + month - 1
    # NumPy converts between months and days slowly, so each month is converted once.
    low = months.min()
    firsts = np.arange(low, months.max() + 2).astype("datetime64[M]").astype("datetime64[D]")
    days = firsts[months - low] + (day - 1)
    wrong = (month < 1) | (month > 12) | (day < 1) | (days >= firsts[months - low + 1])
    column.refuse(wrong, "is not in the calendar")
    return days


def days_of_year(column: Column, year: np.ndarray, ordinal: np.ndarray) -> np.ndarray:
    """Dates from their years and their numbers within those."""
    years = (year.astype(np.int64) - 1970).astype("datetime64[Y]")
    days = years.astype("datetime64[D]") + (ordinal - 1)
    column.refuse(days.astype(years.dtype) != years, "is not in the calendar")
    return days


def week_starts(year: np.ndarray, week: np.ndarray, calendar: str) -> np.ndarray:
    """The first days of weeks, or NaT where the year has no such week.

    ISO weeks begin on Monday and MMWR weeks on Sunday. Each belongs to the year of its fourth day.
    """
    years = (year.astype(np.int64) - 1970).astype("datetime64[Y]")
    fourth = "Thu" if calendar == "iso" else "Wed"
    days = np.busday_offset(years.astype("M8[D]"), week - 1, roll="forward", weekmask=fourth)
    return np.where(days.astype(years.dtype) == years, days - 3, np.datetime64("NaT"))


def _resolve_day_month_order(column: Column, fields: Fields, dayfirst: bool | None) -> None:
    unordered, left, right = fields["unordered"], fields["left"], fields["right"]
    if dayfirst is None:
        if (left > 12).any() and (right > 12).any():
            other = column.where(int((left > 12).argmax()))
            problem = f"has the month first, but {other} has the day. Use one order."
            raise column.fault((right > 12).argmax(), problem)
        dayfirst = bool((left > 12).any())
        if not dayfirst and right.max() <= 12:
            remedy = "Pass dayfirst=True or dayfirst=False."
            column.refuse(left != right, "could have the day or the month first", remedy)
        column.notes.append(f"The dates have the {'day' if dayfirst else 'month'} first.")
    day, month = (left, right) if dayfirst else (right, left)
    fields["day"][unordered], fields["month"][unordered] = day[unordered], month[unordered]


def read_dates(column: Column, dayfirst: bool | None = None, tz: object = None) -> Column:
    """A column of `datetime64`, in UTC if its own offsets or `tz` give it a zone."""
    if not column.is_text:
        column.refuse(np.isnat(column.values), "is not a date")
        if tz is None or column.zone is not None:
            return column
        return replace(column, values=_from_zone(column, fine(column.values), tz), zone=tz)
    fields = _fields(column, _SPELLINGS, "a date such as 2024-01-31 09:30:00")
    year, short = fields["year"], fields["short"]
    if short.any():
        if dayfirst is None and fields["unordered"][short].any():
            column.refuse(
                short & (year <= 31) & (fields["right"].max() <= 12),
                "could have the day, the month or the year first",
                "Pass dayfirst=True or dayfirst=False if the year is last; else write it in full.",
            )
        year[short] = expand_years(column, year[short])
    if fields["unordered"].any():
        _resolve_day_month_order(column, fields, dayfirst)
    days = days_of(column, year, fields["month"], fields["day"])
    if (at := fields["ordinal"] > 0).any():
        days[at] = days_of_year(column.take(at), year[at], fields["ordinal"][at])
    if (at := fields["week"] > 0).any():
        days[at] = week_starts(year[at], fields["week"][at], "iso")
        days[at] += np.maximum(fields["weekday"][at] - 1, 0)
        column.refuse(np.isnat(days) | (fields["weekday"] > 7), "is not in the calendar")
    return at_times_of_day(column, days, fields, tz)


def at_times_of_day(column: Column, days: np.ndarray, fields: Fields, tz: object) -> Column:
    """Timestamps from days and the fields of their times of day."""
    seconds = days.astype(np.int64) * 86400 + seconds_of_day(column, fields)
    moments = since_1970(seconds - fields["offset"] * 60, fields["fraction"])
    zoned = fields["zoned"]
    if tz is not None and not zoned.all():
        moments[~zoned] = _from_zone(column.take(~zoned), moments[~zoned], tz)
    elif zoned.any():
        column.refuse(~zoned, "has no time zone, though others do", "Pass tz='UTC', or their zone.")
    return replace(column, values=moments, zone=tz or ("UTC" if zoned.any() else None))


def local(column: Column) -> np.ndarray:
    """Dates as the clocks of their zone showed them."""
    if column.zone is None or str(column.zone) == "UTC":
        return fine(column.values)
    import pandas as pd

    index = pd.DatetimeIndex(fine(column.values), tz="UTC")
    return np.asarray(index.tz_convert(column.zone).tz_localize(None))


def are_whole_days(column: Column) -> bool:
    """Whether a column holds dates, of which none has a local time of day."""
    if column.values.dtype.kind != "M":
        return False
    values = local(column)
    return bool((np.isnat(values) | (values == values.astype("datetime64[D]"))).all())


def since_1970(seconds: np.ndarray, nanoseconds: np.ndarray) -> np.ndarray:
    """Dates in ns where that is needed and in range (1678 to 2261), and otherwise in us."""
    if (nanoseconds % 1000).any() and np.abs(seconds).max() < 9.2e9:
        return (seconds * 10**9 + nanoseconds).astype("datetime64[ns]")
    return (seconds * 10**6 + nanoseconds // 1000).astype("datetime64[us]")


def check_zone(tz: object) -> None:
    import pandas as pd

    try:
        pd.Timestamp(0, tz=tz)
    except (LookupError, TypeError, ValueError, OSError):
        raise PplxError(f"tz must name a time zone, such as 'Europe/Rome'; got {tz!r}.") from None


def _from_zone(column: Column, wall: np.ndarray, tz: object) -> np.ndarray:
    """Wall-clock times in UTC. The order of the rows tells the two passes of a repeated hour."""
    import pandas as pd

    if str(tz) == "UTC":
        return wall
    beyond = (wall < np.datetime64("1678")) | (wall > np.datetime64("2262"))
    column.refuse(beyond, "lies outside the years that time zones cover", "Leave out tz=.")
    index = pd.DatetimeIndex(wall)
    placed = index.tz_localize(tz, ambiguous="NaT", nonexistent="NaT")
    unsure = np.asarray(placed.isna())
    if unsure.any():
        way = 1 if wall[0] <= wall[-1] else -1
        try:
            inferred = index[::way].tz_localize(tz, ambiguous="infer", nonexistent="NaT")
        except Exception:  # its class depends on the version of pandas
            inferred = None
        if inferred is not None and inferred.is_monotonic_increasing:
            placed, unsure = inferred[::way], np.zeros_like(unsure)
            column.notes.append("The order of the rows settled the hour that the clocks repeat.")
    problem = f"is skipped or repeated when the clocks change in {tz}"
    column.refuse(unsure, problem, "Write its offset after it, as in 02:30+01:00.")
    return placed.tz_convert(None).to_numpy().astype(wall.dtype)
