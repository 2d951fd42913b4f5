"""The kind of a cell: a number, a date, a time, text or a missing value."""

from functools import lru_cache
from typing import Literal

from pplx._io.values import dates, durations, numerals

Kind = Literal["number", "date", "clock", "duration", "text", "nothing"]
VALUES: tuple[Kind, ...] = ("number", "date", "clock", "duration")


@lru_cache(maxsize=2**14)
def kind_of(cell: str) -> Kind:
    """A number, a date, a clock (time of day), a duration, text or nothing."""
    if numerals.is_missing(cell):
        return "nothing"
    if len(cell) > 200:
        return "text"
    if numerals.decimal_marks(cell):
        return "number"
    if dates.is_date(cell):
        return "date"
    if dates.is_time_of_day(cell):
        return "clock"
    return "duration" if durations.is_duration(cell) else "text"
