"""The parsing of weeks, months, quarters and seasons."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from pplx._io.values.column import Column
from pplx._io.values.dates import MONTH_NAME, MONTH_NUMBERS, expand_years, full_years

_MARKS = {
    "week": r"(?:iso|mmwr|epi)?[ _]?(?:w|wk|week)|[kce]w|se?|sem|woche|semana|semaine",
    "month": "m|month",
    "quarter": "q|qtr|quarter",
}
_MARK = "(?:" + "|".join(f"(?P<{kind}>{marks})" for kind, marks in _MARKS.items()) + r")[-_. ]*"
# German, French, Spanish and Italian, where they differ from English.
_IN_ENGLISH = {
    spelling: month
    for month, spellings in {
        "jan": "januar jänner janvier janv enero ene gennaio gen",
        "feb": "februar février févr febrero febbraio",
        "mar": "märz mär mrz mars marzo",
        "apr": "avril avr abril abr aprile",
        "may": "mai mayo maggio",
        "jun": "juni juin junio giugno giu",
        "jul": "juli juillet juil julio luglio lug",
        "aug": "août agosto ago",
        "sep": "septembre septiembre settembre",
        "oct": "oktober okt octobre octubre ottobre ott",
        "nov": "novembre noviembre",
        "dec": "dezember dez décembre déc diciembre dicembre dic",
    }.items()
    for spelling in spellings.split()
}
_YEAR, _NUMBER = r"(?P<year>(?:1[6-9]|2[01])\d\d)", r"(?P<number>\d\d?)"
_SPELLINGS = (
    rf"{_YEAR}(?:[-/_,. ]*{_MARK}|[-/_ ]+|\.(?=\d\d)|(?=\d\d)){_NUMBER}",
    rf"(?:{_MARK})?{_NUMBER}(?:[-/_, ]+| of |\.(?=\d{{4}})){_YEAR}",
    rf"(?:{_MARK})?(?P<number>\d{{1,9}})",
    rf"(?:{_YEAR}[-/_, ]*)?{MONTH_NAME}",
    rf"{MONTH_NAME}[-/_, ]*{_YEAR}",
    rf"{MONTH_NAME}(?:-| ?')(?P<short>\d\d)",
    rf"(?P<short>\d\d)-{MONTH_NAME}",
    rf"(?P<short>\d\d)-?{_MARK}{_NUMBER}",
)


class Period(NamedTuple):
    number: int
    year: int | None = None
    kind: str | None = None  # "week", "month" or "quarter", if the spelling shows it
    short: bool = False  # whether the year had two digits, and so could be a day


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().casefold().rstrip("*†‡ ").removesuffix(".0")
    if re.fullmatch(r"\d\.?\d*e\+?0?\d", text) and float(text).is_integer():
        return f"{float(text):.0f}"
    if re.fullmatch(r"([12]|1[89]\d|2[01]\d)[,. ']\d{3}", text):  # a spreadsheet's thousands mark
        return re.sub(r"\D", "", text)
    return re.sub(r"[^\W\d_]{3,}", lambda word: _IN_ENGLISH.get(word[0], word[0]), text)


def parse_period(cell: str) -> Period | None:
    """The period that is spelled like 2020-W48, 202048, 48/2020, "Week 48", Jul-20 or 2020Q3."""
    text = _plain(cell)
    if not (match := next(filter(None, (re.fullmatch(s, text) for s in _SPELLINGS)), None)):
        return None
    found = {name: text for name, text in match.groupdict().items() if text}
    year = int(found["year"]) if "year" in found else None
    if "short" in found:
        year = int(full_years(int(found["short"])))
    if "name" in found:
        return Period(MONTH_NUMBERS[found["name"]], year, "month", "short" in found)
    return Period(int(found["number"]), year, next((k for k in _MARKS if k in found), None))


def is_month(cell: str) -> bool:
    return (period := parse_period(cell)) is not None and period.kind == "month"


def is_total(cell: str) -> bool:
    """Whether a cell such as "2020 Total" stands for several periods."""
    return bool(re.search(r"\b(totals?|sum|summe|gesamt)\b", cell, re.I))


def parse_season(cell: str) -> int | None:
    """The first year of a season that is spelled like 2020/21 or 2020-2021."""
    year = r"(\d\d|\d{4})"
    match = re.fullmatch(rf"\D{{0,8}}{year} ?[-/_\u2013] ?{year}\D{{0,8}}", _plain(cell))
    if not (match and str(int(match[1]) + 101)[-2:] == match[2][-2:]):
        return None
    return int(match[1]) if len(match[1]) == 4 else int(full_years(int(match[1])))


def are_years(numbers: np.ndarray) -> bool:
    return bool(numbers.size and numbers.min() >= 1600 and numbers.max() < 2200)


def turn_like_years(packed: np.ndarray) -> bool:
    """Whether numbers such as 202012 and 202101 pass from one hundred to the next as periods do."""
    packed = np.unique(packed)
    numbers, turns = packed % 100, np.diff(packed // 100) > 0
    if not turns.any() or numbers.min() < 1 or numbers.max() > 53:
        return False
    exact = set(numbers[:-1][turns]) <= {12, 52, 53} and set(numbers[1:][turns]) == {1}
    return exact or bool(np.mean(np.diff(packed) == 1) > 0.7)


class Numbered(NamedTuple):
    """A column of periods."""

    column: Column
    numbers: np.ndarray
    years: np.ndarray | None
    spelled: str | None  # the kind that its values show

    @classmethod
    def of(cls, column: Column, seasons: bool = False) -> "Numbered":
        import pandas as pd

        codes, distinct = pd.factorize(column.as_text().values)
        read = [Period(parse_season(c) or 0) if seasons else parse_period(c) for c in distinct]
        wrong = [not p or (seasons and not p.number) for p in read]
        column.refuse(np.array(wrong)[codes], "is not a period such as 2024-W05 or 2024-01")
        periods = [period for period in read if period]
        numbers = np.array([period.number for period in periods])
        years = np.array([period.year or 0 for period in periods])
        column.refuse((years == 0)[codes] & years.any(), "has no year, though others do")
        if len(periods) > 1 and any(period.short for period in periods):
            if np.mean(np.diff(numbers) == 0) > 0.5:
                raise column.fault(0, "could be a month or a day. Write the year in full.")
            expand_years(column, years % 100)
        if not years.any() and numbers.min() > 100 and turn_like_years(numbers):  # as in 2053, 2101
            years, numbers = expand_years(column, numbers // 100), numbers % 100
        spelled = next((period.kind for period in periods if period.kind), None)
        return cls(column, numbers[codes], years[codes] if years.any() else None, spelled)
