"""The parsing of durations, which may exceed 24 hours."""

import re

import numpy as np

from pplx._io.values import dates
from pplx._io.values.column import Column, billionths, integers, match_shape, shape_of

_SECOND = r"(?P<second>0{1,9})(?:[.,](?P<fraction>0+))?"
_CLOCK = r"(?P<hour>0{1,6}):(?P<minute>00)(?::(?P<second>00)(?:[.,](?P<fraction>0+))?)?"
_SPELLINGS = (
    # pandas and Python put the sign on the days alone.
    rf"(?P<back>-)?(?P<day>0{{1,5}}) ?d(?:ays?)?(?:,? ?\+?{_CLOCK})?",
    rf"(?P<sign>-)?(?:(?P<day>0{{1,5}})[-. ](?=00:00:00))?{_CLOCK}",
    r"(?P<minute>0{1,6}):(?P<second>00)\.(?P<fraction>0+)",
    r"(?P<sign>-)?p(?=.*0)(?:(?P<day>0{1,5})d)?"
    rf"(?:t(?:(?P<hour>0{{1,6}})h)?(?:(?P<minute>0{{1,7}})m)?(?:{_SECOND}s)?)?",
    r"(?=0)(?:(?P<day>0{1,5}) ?d ?)?(?:(?P<hour>0{1,6}) ?h ?)?"
    rf"(?:(?P<minute>0{{1,7}}) ?m(?:in)? ?)?(?:{_SECOND} ?s)?",
)
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


def is_duration(cell: str) -> bool:
    """Whether text is spelled like 126:00:00, "1 days 02:00:00", P1DT2H or "2h 30m"."""
    shape = shape_of(cell)
    # On its own, "5m" is as likely a depth or the name of an interval.
    alone = re.fullmatch(r"\s*[0.,]+ ?[dhms]\s*", shape, re.I)
    return bool(match_shape(shape, _SPELLINGS)) and not alone


def read_durations(column: Column) -> np.ndarray:
    """Durations, and times of day as the time since midnight."""
    seconds, fractions = np.zeros((2, len(column.values)), np.int64)
    of_day = np.zeros(len(column.values), bool)
    for shape, at, characters in column.by_shape():
        if not (match := match_shape(shape, _SPELLINGS)):
            if not dates.is_time_of_day(shape):
                raise column.fault(at[0], "is not a time such as 09:30:01.5. Mend or remove it.")
            of_day[at] = True
            continue
        found = {name: match.span(name) for name, text in match.groupdict().items() if text}
        parts = {name: integers(characters, found.get(name, (0, 0))) for name in _SECONDS}
        if ":" in shape:
            wrong = (parts["second"] > 60) | ((parts["minute"] > 59) & ("hour" in found))
            column.take(at).refuse(wrong, "has an impossible time of day")
        parts["day"] *= -1 if "back" in found else 1
        sign = -1 if "sign" in found else 1
        seconds[at] = sign * sum(size * parts[name] for name, size in _SECONDS.items())
        fractions[at] = sign * billionths(characters, found.get("fraction", (0, 0)))
    if of_day.any():
        clocks = column.take(of_day)
        fields = dates.clock_fields(clocks)
        moved = fields["offset"] != fields["offset"][0]
        clocks.refuse(moved, "is in another zone", "Add the dates.")
        seconds[of_day] = dates.seconds_of_day(clocks, fields, 100)
        fractions[of_day] = fields["fraction"]
    column.refuse(np.abs(seconds) > 9e9, "is too long a time")
    return (seconds * 10**9 + fractions).astype("timedelta64[ns]")
