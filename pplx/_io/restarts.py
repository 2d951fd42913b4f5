"""The detection of times that restart, as when a file holds several trials or patients."""

import numpy as np

from pplx._errors import PplxError
from pplx._io import names
from pplx._io.selection import RESTART, Selection, codes_of
from pplx._io.table import Table
from pplx._io.time_values import Times
from pplx._io.values.column import Column

_SHORTEST_RUN = 3  # shuffled rows rise for two in a row, on average
# Times in order of their groups; which steps stay within a group; and which of those fall back.
_Steps = tuple[np.ndarray, np.ndarray, np.ndarray]


def _forwards(steps: np.ndarray) -> np.ndarray:
    """Steps of time, negated if the rows are newest first."""
    return -steps if np.sign(steps).sum() < 0 else steps


def runs(times: np.ndarray) -> list[np.ndarray]:
    """The rows between the places at which the time falls back."""
    return np.split(np.arange(len(times)), np.flatnonzero(_forwards(np.diff(times)) < 0) + 1)


def check_for_restarts(selected: Selection, read: Times, times: np.ndarray, own: list[int]) -> None:
    """Warn if the rows that are kept, which have these `times`, seem to hold several records."""
    table, rows = selected.table, np.flatnonzero(selected.kept)
    # Rows of different types, or of records that are already apart, may well share their times.
    apart = [column.values[rows] for column in table.peek(selected.columns)]
    within = codes_of(*apart) if apart else np.zeros(len(rows), np.int64)
    order = np.argsort(within, kind="stable")
    same = np.diff(within[order]) == 0
    fallen = _forwards(np.diff(times[order]) * same) < 0
    others = [index for index in table.columns if index not in (*own, *selected.columns)]
    dated = read.column.values.dtype.kind == "M"
    index = _record_column(table, others, rows[order], (times[order], same, fallen), dated)
    pooled = "for a list of records, or by=False if they share one clock."
    if index is not None:
        by = table.option("by", *selected.by, index)
        warning = f"In {table.source}, the time restarts with each {table.title(index)}. Pass {by} "
        if read.of_day and fallen.any():
            raise PplxError(warning + pooled)
        table.warnings.append(f"{warning}{pooled} The rows were pooled.")
        return
    if read.of_day:
        refuse_past_midnight(table.column(own[0]).take(rows), read, order, same)
    # Empty lines or comments separate records, if the time falls only after those.
    lines = read.column.rows
    at_breaks = lines is not None and fallen.any() and (np.diff(lines)[fallen] > 1).all()
    if same.all() and (at_breaks or _runs_overlap(times, fallen)):
        warning = f"In {table.source}, the time restarts {fallen.sum():,} times."
        table.warnings.append(f"{warning} Pass by={RESTART!r} {pooled} The rows were pooled.")


def refuse_past_midnight(
    shown: Column, read: Times, order: np.ndarray, same: np.ndarray | bool = True
) -> None:
    """Refuse times of day that would be put in the wrong order."""
    hours = read.column.values[order] / np.timedelta64(1, "h")
    if hours.max() <= 24:
        back = np.append(False, _forwards(np.diff(hours) * same) < -6)
        problem = "is out of order by hours, as if the times ran past midnight"
        remedy = "Add the dates; or if all are of one day, pass by=False."
        shown.take(order).refuse(back, problem, remedy)


def _record_column(
    table: Table, others: list[int], rows: np.ndarray, steps: _Steps, dated: bool
) -> int | None:
    """The column at whose changes the times restart, if there is one."""
    times, same, fallen = steps
    named = [index for index in others if names.names_a_record(table.names[index])]
    # Where the rows are in order, or in none, only a name can tell.
    blocks = 0 < fallen.sum() < len(fallen) / 2
    repeating = [i for i in others if len(set(table.sample(i))) <= 0.7 * len(table.sample(i))]
    candidates = list(dict.fromkeys(named + repeating * bool(blocks)))
    found = {}
    for index, column in zip(candidates, table.peek(candidates), strict=True):
        codes = codes_of(column.values[rows])
        changes = (np.diff(codes) != 0) & same
        both = (fallen & changes).sum()
        restarts = both > 0 and both >= 0.9 * fallen.sum() and both >= 0.5 * changes.sum()
        # A column that changes with most rows would meet the falls of shuffled times by chance.
        groups = np.cumsum(np.append(0, ~same))
        blocked = changes.sum() + (~same).sum() == codes_of(codes, groups).max()
        in_blocks = blocked or changes.sum() < same.sum() / 4
        restarts = restarts and (in_blocks or index in named)
        if codes.max() + 1 > 0.7 * len(codes):
            continue
        # Dates that are in order share one calendar, whichever subject they belong to.
        suspect = restarts or (index in named and not dated)
        if (restarts and index in named) or (suspect and _overlap(times, codes)):
            found[index] = (index not in named, codes.max())
    return min(found, key=found.__getitem__, default=None)


def _overlap(times: np.ndarray, codes: np.ndarray) -> bool:
    """Whether most groups begin before an earlier one has ended."""
    import pandas as pd

    spans = pd.Series(times).groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy()
    overlaps = spans[1:, 0] < np.maximum.accumulate(spans[:-1, 1])
    return bool(overlaps.size and overlaps.mean() >= 0.5)


def _runs_overlap(times: np.ndarray, fallen: np.ndarray) -> bool:
    """Whether the times make long runs over much the same stretch."""
    breaks = np.flatnonzero(fallen) + 1
    firsts, lasts = np.append(0, breaks), np.append(breaks, len(times)) - 1
    if not breaks.size or np.median(lasts - firsts + 1) < _SHORTEST_RUN:
        return False
    low, high = np.sort([times[firsts], times[lasts]], axis=0)
    shared = np.minimum(high[1:], high[:-1]) - np.maximum(low[1:], low[:-1])
    longer = np.maximum((high - low)[1:], (high - low)[:-1])
    return bool(np.mean(shared > longer / 4) >= 0.5 and len(breaks) < len(times) / _SHORTEST_RUN)
