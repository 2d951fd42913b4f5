"""This module detects cumulative counts and converts them to counts for each bin."""

import re

import numpy as np

from pplx._io import names
from pplx._io.options import CountOptions
from pplx._io.table import Table
from pplx._io.values.column import Column

_RISES = 5  # so many in a row come by chance to one series in 720


def new_counts(
    table: Table,
    index: int,
    column: Column,
    counts: np.ndarray,
    years: np.ndarray | None,
    options: CountOptions,
) -> tuple[np.ndarray, bool]:
    """The counts of rows in order of time, and whether the first is that of its own bin alone."""
    steps = np.diff(counts)
    if not options.cumulative:
        if options.cumulative is None and _look_cumulative(table.names[index], counts):
            how = "seldom" if (steps < 0).any() else "never"
            table.warnings.append(
                f"The counts in column {column.name} {how} fall, as if they were cumulative. Pass "
                "cumulative=True to take their differences, or cumulative=False if they are new."
            )
        return counts, True
    turns = np.zeros(len(steps), bool) if years is None else np.diff(years) > 0
    yearly = re.search(r"ytd|yeartodate", names.key(table.names[index]))
    if turns.any() and (yearly or _resets(counts)[turns].any()):
        steps = np.where(turns, counts[1:], steps)
        table.notes.append("The totals begin anew each year.")
    column.refuse(
        np.append(False, steps < 0),
        "is less than the total before it",
        "If it corrects earlier totals, lower those; if they begin anew, subtract them yourself.",
    )
    table.notes.append("The counts are the differences of running totals.")
    # The first total is that of all time before, which is one bin only if the series begins there.
    whole = not steps.size or counts[0] <= 10 + 3 * steps[:7].max()
    table.notes.append(
        f"The first total, {counts[0]:,.0f}, is "
        + ("the count of its bin." if whole else "of many earlier bins, and is left out.")
    )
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
