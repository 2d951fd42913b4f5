"""This module finds the columns that number weeks, months or other periods."""

from collections.abc import Collection

import numpy as np

from pplx._io import names
from pplx._io.table import Table
from pplx._io.time_parts import has_years
from pplx._io.values.periods import are_years, is_total, parse_period, parse_season, turn_like_years

COARSE_TO_FINE = (
    *("season", "year", "quarter", "month", "week", "period", "ordinal", "day", "hour"),
    *("bin", "index"),
)


def period_kind(table: Table, index: int) -> str | None:
    """The kind of period in a column, by the spelling of its values or else by its name."""
    cells = [cell for cell in table.cells(index)[:25] if not is_total(cell)]
    named = names.period_in(table.names[index])
    if cells and all(map(parse_season, cells)) and named in ("season", "year"):
        return "season"
    # Numbers this large are a spreadsheet's days, dates without separators, or epochs.
    if table.sampled_numbers(index).max(initial=0) >= 20_000 and not has_years(table, index):
        return None
    # Under a period's name, a few malformed cells should raise an error, not hide the column.
    periods = [period for period in map(parse_period, cells) if period]
    if not cells or len(periods) < len(cells) * (0.7 if named else 1):
        return None
    spelled = next((period.kind for period in periods if period.kind), None)
    return spelled or ("year" if named == "season" else named)


def period_columns(table: Table, besides: Collection[int]) -> list[int]:
    """The columns that number the rows' periods, from the coarsest."""
    kinds = {index: period_kind(table, index) for index in table.columns if index not in besides}
    # Text such as Q1 or S2 may be any label, unless its name or a year says otherwise.
    found = {
        kind: index
        for index, kind in reversed(kinds.items())
        if kind
        and (names.period_in(table.names[index]) or kind == "month" or has_years(table, index))
    }
    ranked = [found[kind] for kind in COARSE_TO_FINE if kind in found]
    if dated := [index for index in ranked if kinds[index] != "season" and has_years(table, index)]:
        return ranked[ranked.index(dated[-1]) :]
    # Weeks of the year need no month, which would split those that straddle two.
    of_year = "week" in found and table.sampled_numbers(found["week"]).max(initial=0) > 6
    if of_year and found.keys() & {"year", "season"}:
        ranked = [index for index in ranked if kinds[index] not in ("month", "quarter")]
    if "week" in found and "day" in found and table.distinct(found["day"]) == 1:
        ranked.remove(found["day"])  # the same day of every week
    if "month" in found:
        ranked = [index for index in ranked if kinds[index] != "quarter"]
    if found.keys() >= {"year", "season"}:
        ranked.remove(found["season"])
    return ranked or _unnamed_periods(table, [index for index in kinds if not table.names[index]])


def _unnamed_periods(table: Table, indices: list[int]) -> list[int]:
    """A column such as 202012, or years that repeat with the numbers of their periods."""
    for index in indices:
        if are_periods(table, [index], None):
            return [index]
        repeating = table.distinct(index) < len(table.cells(index))
        if index + 1 in indices and repeating and are_years(table.sampled_numbers(index)):
            numbers = table.sampled_numbers(index + 1)
            if (
                numbers.size > 1
                and numbers.max() < 54
                and np.mean(np.abs(np.diff(numbers)) == 1) > 0.6
            ):
                return [index, index + 1]
    return []


def are_periods(table: Table, indices: list[int], calendar: str | None) -> bool:
    """Whether the columns that hold the times number periods, and spell no day."""
    kinds = [period_kind(table, index) for index in indices]
    if len(indices) > 1:
        numbers = all(table.kind(index) == "number" for index in indices)
        with_years = numbers and are_years(table.sampled_numbers(indices[0]))
        spell_a_day = len(indices) > 2 and not {"week", "period", "quarter"} & set(kinds)
        return not spell_a_day and (all(kinds) or with_years)
    if not has_years(table, indices[0]):
        return kinds[0] is not None
    if table.kind(indices[0]) != "number" or kinds[0] or calendar:
        return True
    # Numbers such as 202012 are periods if the year turns as a calendar's does.
    return turn_like_years(table.sampled_numbers(indices[0]))


def are_dated_periods(table: Table, indices: list[int], calendar: str | None) -> bool:
    """Whether they also name the years."""
    years = len(indices) > 1 or has_years(table, indices[0])
    return years and are_periods(table, indices, calendar)
