"""Weeks, months, quarters and seasons written as text."""

import re
import unicodedata
from typing import NamedTuple

from pplx._io.values.dates import MONTH_NAME, MONTH_NUMBERS

_MARKS = {
    "week": r"(?:iso|mmwr|epi)?[ _]?(?:w|wk|week)|[kce]w|se?|sem|woche|semana|semaine",
    "month": "m|month",
    "quarter": "q|qtr|quarter",
}
_MARK = "(?:" + "|".join(f"(?P<{kind}>{marks})" for kind, marks in _MARKS.items()) + r")[-_. ]*"
_YEAR, _NUMBER = r"(?P<year>(?:1[6-9]|2[01])\d\d)", r"(?P<number>\d\d?)"
_SPELLINGS = tuple(
    map(
        re.compile,
        (
            rf"{_YEAR}(?:[-/_,. ]*{_MARK}|[-/_ ]+|\.(?=\d\d)|(?=\d\d)){_NUMBER}",
            rf"(?:{_MARK})?{_NUMBER}(?:[-/_, ]+| of |\.(?=\d{{4}})){_YEAR}",
            rf"(?:{_MARK})?(?P<number>\d{{1,9}})",
            rf"(?:{_YEAR}[-/_, ]*)?{MONTH_NAME}",
            rf"{MONTH_NAME}[-/_, ]*{_YEAR}",
            rf"{MONTH_NAME}(?:-| ?')(?P<short>\d\d)",
            rf"(?P<short>\d\d)-{MONTH_NAME}",
        ),
    )
)


class Period(NamedTuple):
    number: int
    year: int | None = None
    kind: str | None = None  # "week", "month" or "quarter", if the spelling shows it
    short: bool = False  # whether the year had two digits, and so could be a day


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().casefold().removesuffix(".0")


def period_in(cell: str) -> Period | None:
    """The period that is spelled like 2020-W48, 202048, 48/2020, "Week 48", Jul-20 or 2020Q3."""
    text = _plain(cell)
    if not (match := next(filter(None, (s.fullmatch(text) for s in _SPELLINGS)), None)):
        return None
    found = {name: text for name, text in match.groupdict().items() if text}
    year = int(found["year"]) if "year" in found else None
    if "short" in found:
        year = int(found["short"]) + (2000 if found["short"] < "69" else 1900)
    if "name" in found:
        return Period(MONTH_NUMBERS[found["name"]], year, "month", "short" in found)
    return Period(int(found["number"]), year, next((k for k in _MARKS if k in found), None))


def season_in(cell: str) -> int | None:
    """The first year of a season that is spelled like 2020/21 or 2020-2021."""
    match = re.fullmatch(r"\D{0,8}(\d{4}) ?[-/_\N{EN DASH}] ?(\d\d|\d{4})\D{0,8}", _plain(cell))
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None
