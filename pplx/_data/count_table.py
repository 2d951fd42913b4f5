"""A table with a row for each bin."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pplx._data import checks, dates, numerals, timeline
from pplx._data.clock import fine
from pplx._data.column import Column
from pplx._data.counts import Counts, count_fault
from pplx._data.table import Table, key, words
from pplx._data.time_columns import find_time, names_a_time
from pplx._data.time_values import Spelling, read_times
from pplx._errors import PplxError

_COUNT_WORDS = {"count", "counts", "cases", "events", "frequency", "anzahl"}
_PERIODS = ("year", "quarter", "month", "week", "period", "day", "hour", "bin", "index")
_STARTS, _ENDS = ("start", "left", "from", "binstart"), ("end", "right", "to", "stop", "binend")


def names_a_count(name: str) -> bool:
    """Whether a column's name suggests numbers of events."""
    return name.strip() in ("n", "N") or bool(_COUNT_WORDS & set(words(name)))


def holds_counts(table: Table) -> bool:
    """Whether a table has a column named for counts, and else only times and periods."""
    others = [n for n in table.names if not (names_a_time(n) and not names_a_count(n))]
    others = [name for name in others if key(name) not in (*_PERIODS, *_STARTS, *_ENDS, "")]
    return len(others) == 1 and names_a_count(others[0]) and key(others[0]) != "frequency"


def counts_from(
    table: Table,
    *,
    time: Any = None,
    count: Any = None,
    unit: str | None = None,
    start: Any = None,
    end: Any = None,
    missing: str = "error",
    epoch: str | bool | None = None,
    dayfirst: bool | None = None,
    tz: Any = None,
    decimal: str | None = None,
) -> Counts:
    """The record in a table; `read_counts` explains the options."""
    spelling = Spelling(epoch, dayfirst, tz, decimal)
    if missing not in ("error", "zero", "widen"):
        raise PplxError(f"missing must be 'error', 'zero' or 'widen'; got {missing!r}.")
    counted, indices, ends = _choose(table, time, count)
    periods = [] if indices else [i for name in _PERIODS for i in table.named(name) if i != counted]
    periods = [index for index in periods if table.kind(index) == "number"]
    if len(periods) == 1:
        indices, periods = periods, []
        table.notes.append(f"The times are from column {table.title(indices[0])}.")
    column, *loaded = table.load([counted, *indices, *ends, *periods])
    checks.within_limit("bins", len(column.values), checks.MAX_BINS, "Use wider bins.")
    if not len(column.values):
        raise PplxError(f"There are no rows of data in {table.source}. Check how it was made.")
    counts, doubts = _counts(table, column, decimal), []
    if not indices:
        if periods:
            counts = counts[_period_order(loaded, [table.numbers(c, decimal) for c in loaded])]
        basis = " and ".join(map(table.title, periods)) or "the rows"
        table.notes.append(f"The bins have width 1, in the order of {basis}.")
        record = Counts(counts, unit=unit)
        if table.blank_lines:
            doubts.append(
                f"{table.blank_lines:,} empty lines among the counts were skipped. If they stand "
                "for bins, all later bins are misplaced: fill them in."
            )
    else:
        read = read_times(table, indices, loaded[: len(indices)], unit, spelling)
        order = _order(loaded[0], [read.column.values])
        shown, begins, counts = loaded[0].take(order), read.column.take(order), counts[order]
        if ends:
            stops = read_times(table, ends, loaded[-1:], read.unit, spelling).column.values[order]
            if stops.dtype.kind != begins.values.dtype.kind:
                raise loaded[-1].fault(0, "is not written as the starts are. Mend it.")
            shown.refuse(
                np.append(False, begins.values[1:] != stops[:-1]),
                "is not where the bin before it ends",
                "Bins must adjoin; to ignore their ends, pass time=.",
            )
            edges = np.append(begins.values, stops[-1])
        else:
            counts, edges = _bins(shown, begins, counts, missing, doubts)
        start, end = read.as_bound(start), read.as_bound(end)
        times, clock, notes = timeline.on_clock(
            "edges", replace(begins, values=edges), start, read.unit
        )
        record = Counts(counts, times)
        record._clock, record._notes = clock, tuple(notes)
    record._notes = tuple(dict.fromkeys([*table.notes, *record._notes]))
    for doubt in doubts:
        record._doubt(doubt)
    return record.window(start, end)


def _choose(table: Table, time: Any, count: Any) -> tuple[int, list[int], list[int]]:
    """The columns of the counts, of the bins' beginnings and of their ends."""
    everything = range(len(table.names))
    if count is not None:
        found = [table.find("count", count)]
    elif len(table.names) == 1 and not names_a_time(table.names[0]):
        found = [0]
    else:
        found = table.named("count", "counts")
        found = found or [i for i in everything if names_a_count(table.names[i])]
    begins, ends = table.named(*_STARTS), table.named(*_ENDS)
    if time is not None or len(begins) != 1 or len(ends) != 1:
        besides = tuple(found) if len(found) == 1 else ()
        begins, ends = find_time(table, time, besides=besides) or (begins[:1]), []
    found = found or [
        index
        for index in everything
        if index not in begins + ends
        and table.kind(index) == "number"
        and key(table.names[index]) not in _PERIODS
    ]
    if len(found) != 1:
        raise PplxError(f"No column plainly holds the counts. {table.listing()} Pass count=.")
    if count is None:
        table.notes.append(f"The counts are from column {table.title(found[0])}.")
    return found[0], begins, ends


def _counts(table: Table, column: Column, decimal: str | None) -> np.ndarray:
    likely = table.likely_decimal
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


def _period_order(columns: list[Column], keys: list[np.ndarray]) -> np.ndarray:
    """The rows in order of year and week, or the like, with none absent within a year."""
    order = _order(columns[-1], keys)
    steps = np.diff([key[order] for key in keys])
    within = (steps[:-1] == 0).all(axis=0)
    gaps = within & (steps[-1] > steps[-1][within].min(initial=np.inf))
    columns[-1].take(order).refuse(np.append(False, gaps), "follows a gap", "Add the absent rows.")
    return order


def _order(shown: Column, keys: list[np.ndarray]) -> np.ndarray:
    """The rows in order of time, which must not repeat."""
    order = np.lexsort(keys[::-1])
    same = np.all([key[order][1:] == key[order][:-1] for key in keys], axis=0)
    shown.take(order).refuse(
        np.append(False, same),
        "repeats the time of another row",
        "Give each bin one row: add up such rows, or keep those of one group.",
    )
    return order


def _bins(
    shown: Column, begins: Column, counts: np.ndarray, missing: str, doubts: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Counts and edges from the sorted beginnings of bins."""
    if len(counts) < 2:
        raise shown.fault(0, "is the only bin, so its width is unknown. Give at least two.")
    steps, to_edges = _calendar_steps(begins)
    gaps = np.diff(steps)
    width = np.sort(gaps)[(len(gaps) - 1) // 2]
    multiples = np.rint(gaps / width)
    # The slack is for the days on which clocks change.
    regular = (np.abs(gaps / width - multiples) < 0.05).all() and multiples.min() >= 1
    if regular and multiples.max() > 1 and missing != "widen":
        if missing == "error":
            shown.refuse(
                np.append(False, multiples > 1),
                "follows a gap in otherwise equal bins",
                "Pass missing='zero' if absent rows had no events, or missing='widen' if the row "
                "before a gap covers it.",
            )
        checks.within_limit("bins", int(multiples.sum()) + 1, checks.MAX_BINS, "Check the times.")
        slots = np.append(0, np.cumsum(multiples)).astype(np.int64)
        filled = np.zeros(slots[-1] + 1)
        filled[slots] = counts
        begins.notes.append(f"{len(filled) - len(counts):,} absent bins were given a count of 0.")
        counts, given, steps = filled, steps, steps[0] + width * np.arange(len(filled))
        steps[slots] = given
    elif not regular:
        if missing == "zero":
            raise PplxError("missing='zero' needs equal bins, and these differ. Add the rows.")
        width = gaps[-1]
        if missing == "error":
            doubts.append(
                "The times are unevenly spaced, so each bin is taken to last until the next. Pass "
                "missing='widen' to confirm it, or give columns named start and end."
            )
    last = "the others" if regular else "the one before it, since the bins are unequal"
    begins.notes.append(f"Each bin lasts until the next, and the last is as wide as {last}.")
    return counts, to_edges(np.append(steps, steps[-1] + width))


def _calendar_steps(begins: Column) -> tuple[np.ndarray, Any]:
    """Numbers on which months, or local days, are equal steps; and the way back to times."""
    if begins.values.dtype.kind == "f":
        return begins.values, np.asarray
    values = fine(begins.values)
    if values.dtype.kind == "M":
        local = values
        if begins.zone is not None:
            import pandas as pd

            local = pd.DatetimeIndex(values, tz="UTC").tz_convert(begins.zone).tz_localize(None)
        local, day = np.asarray(local), np.timedelta64(1, "D")
        # The last day of a month closes its bin, as pandas labels them.
        for step, shift in (("M", 0), ("M", 1), ("D", 0)):
            rounded = (local + shift * day).astype(f"datetime64[{step}]")
            if (rounded == local + shift * day).all():
                if shift:
                    begins.notes.append("The dates are ends of months, so each closes its bin.")

                def to_edges(steps: np.ndarray, dtype: Any = rounded.dtype) -> np.ndarray:
                    edges = Column("edges", fine(steps.astype(dtype)))
                    return dates.read_dates(edges, tz=begins.zone).values

                months = rounded.astype(np.int64)
                return months - shift * int(np.diff(months).min()), to_edges
    return values.astype(np.int64), lambda steps: steps.astype(values.dtype)
