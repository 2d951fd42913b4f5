"""The numbers in a column of counts: unknown ones, thousands, and running totals."""

import re

import numpy as np

from pplx._data.count_checks import count_fault
from pplx._io import names
from pplx._io.table import Table
from pplx._io.values import numerals
from pplx._io.values.column import Column

_RISES = 5  # so many in a row come by chance to one series in 720
_Years = np.ndarray | None  # of each row, if the times tell them


def counts_in_column(table: Table, column: Column, decimal: str | None) -> np.ndarray:
    """Whole numbers, and NaN for a cell that holds none."""
    unknown, counts = numerals.missing(column), np.full(len(column.values), np.nan)
    if column.is_text:
        cells = [cell.strip() for cell in column.as_text().values]
        remedy = "Some agencies mean no cases by it, and others no report. Write 0 or NA."
        column.refuse(np.array([x in ("-", "--") for x in cells]), "is not a number", remedy)
        remedy = "Put a number from its range in its place. NA would bias a fit upwards."
        column.refuse(
            np.array([x[:1] == "<" and x != "<NA>" for x in cells]), "is not a number", remedy
        )
    if not unknown.all():
        counts[~unknown] = _counts(table, column.take(~unknown), decimal)
    return counts


def numbers_in_column(table: Table, column: Column, decimal: str | None) -> np.ndarray:
    """Any numbers, and NaN for a cell that holds none."""
    known, numbers = ~numerals.missing(column), np.full(len(column.values), np.nan)
    numbers[known] = table.numbers(column.take(known), decimal)
    return numbers


def new_counts(
    table: Table, name: str, column: Column, counts: np.ndarray, years: _Years, running: bool | None
) -> tuple[np.ndarray, bool]:
    """The counts of rows in order of time, and whether the first is that of its own bin alone."""
    known, new, whole = ~np.isnan(counts), counts.copy(), True
    if known.any():
        years = None if years is None else years[known]
        new[known], whole = _differences(
            table, name, column.take(known), counts[known], years, running
        )
        new[known.argmax()] = new[known.argmax()] if whole or known[0] else np.nan
    return new, whole or not known[0]


def _counts(table: Table, column: Column, decimal: str | None) -> np.ndarray:
    likely, column = table.likely_decimal, column.as_text() if column.is_text else column
    if decimal is None and column.is_text:
        marked = [cell.strip() for cell in column.values if not cell.strip().isdigit()]
        grouped = all(re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", cell) for cell in marked)
        # Among bare whole numbers 1,078 is a count, but 1.000 may be one or a thousand.
        if grouped and 0 < len(marked) < len(column.values):
            meant, likely = ("." if "," in marked[0] else ","), None
            fitting = table.likely_decimal == meant or (table.likely_decimal, meant) == (None, ",")
            if fitting and not all(cell.endswith("000") for cell in marked):
                decimal = meant
                table.notes.append(f"Counts such as {marked[0]} are read as thousands.")
    counts = numerals.floats(numerals.with_decimal_points(column, decimal, likely))
    if fault := count_fault(counts):
        raise column.fault(*fault)
    return counts


def _differences(
    table: Table, name: str, column: Column, counts: np.ndarray, years: _Years, running: bool | None
) -> tuple[np.ndarray, bool]:
    steps = np.diff(counts)
    if not running:
        if running is None and _look_cumulative(name, counts):
            how = "seldom" if (steps < 0).any() else "never"
            table.warnings.append(
                f"The counts in column {column.name} {how} fall, as if they were cumulative. Pass "
                "cumulative=True to take their differences, or cumulative=False if they are new."
            )
        return counts, True
    turns = np.zeros(len(steps), bool) if years is None else np.diff(years) > 0
    yearly = re.search(r"ytd|yeartodate", names.key(name))
    if turns.any() and (yearly or _resets(counts)[turns].any()):
        steps = np.where(turns, counts[1:], steps)
        table.notes.append("The totals begin anew each year.")
    remedy = "If it corrects earlier totals, lower those; if they restart, subtract them yourself."
    column.refuse(np.append(False, steps < 0), "is less than the total before it", remedy)
    table.notes.append("The counts are the differences of running totals.")
    # The first total is that of all time before, which is one bin only if the series begins there.
    whole = not steps.size or counts[0] <= 10 + 3 * steps[:7].max()
    meaning = "the count of its bin" if whole else "of many earlier bins, and is left out"
    table.notes.append(f"The first total, {counts[0]:,.0f}, is {meaning}.")
    return np.append(counts[0], steps), bool(whole)


def _resets(counts: np.ndarray) -> np.ndarray:
    return counts[1:] < counts[:-1] / 3


def _look_cumulative(name: str, counts: np.ndarray) -> bool:
    steps = np.diff(counts)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if names.names_a_running_total(name) or ("total" in names.words(name) and rises > 1 > falls):
        return bool(rises > falls)
    # Agencies correct their totals now and then, and may reset them each year.
    lowered = -steps[(steps < 0) & ~_resets(counts)].sum()
    corrections = rises >= 10 * falls and 20 * lowered <= steps[steps > 0].sum()
    return bool(rises >= _RISES and corrections)
