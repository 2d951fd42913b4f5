"""A table with a row for each event."""

import re
from typing import Any

import numpy as np

from pplx._data import checks, numerals, timeline
from pplx._data.column import Column
from pplx._data.count_table import holds_counts
from pplx._data.edges import at_least, near
from pplx._data.events import Events
from pplx._data.table import Table
from pplx._data.time_columns import find_time, names_a_gap
from pplx._data.time_values import Spelling, read_times
from pplx._errors import PplxError, finite_number, warn


def events_from(
    table: Table,
    *,
    time: Any = None,
    mark: Any = None,
    type: Any = None,
    unit: str | None = None,
    start: Any = None,
    end: Any = None,
    ties: str = "jitter",
    floor: float | None = None,
    only: Any = None,
    epoch: str | bool | None = None,
    dayfirst: bool | None = None,
    tz: Any = None,
    decimal: str | None = None,
) -> Events:
    """The record in a table; `read_events` explains the options."""
    spelling = Spelling(epoch, dayfirst, tz, decimal)
    if floor is not None and mark is None:
        raise PplxError(f"floor= needs mark=, the column that it applies to. {table.listing()}")
    if only is not None and type is None:
        raise PplxError(f"only= needs type=, the column that it applies to. {table.listing()}")
    extras = {k: table.find(k, v) for k, v in (("type", type), ("mark", mark)) if v is not None}
    indices = find_time(table, time) or _only_numbers(table, tuple(extras.values()))
    loaded = table.load([*indices, *extras.values()])
    rows = len(loaded[0].values)
    checks.within_limit("events", rows, checks.MAX_EVENTS, "Split the record.")
    if not rows:
        raise PplxError(f"There are no rows of data in {table.source}. Check how it was made.")
    columns = dict(zip(extras, loaded[len(indices) :], strict=True))

    # All rows' times are read, so that a filter changes neither the window nor a guess.
    read = read_times(table, indices, loaded[: len(indices)], unit, spelling)
    start, end = read.as_bound(start), read.as_bound(end)
    times, clock, notes = timeline.on_clock("times", read.column, start, read.unit)
    notes = [*table.notes, *notes]
    first = _guess_start(times) if start is None else timeline.bound("start", start, clock)
    last = float(times.max()) if end is None else timeline.bound("end", end, clock)
    if end is None and last <= first:
        raise PplxError(f"No event in {table.source} lies after {first:.15g}{clock}. Pass end=.")

    kept = np.ones(rows, bool)

    def keep(wanted: np.ndarray, others: str) -> None:
        if left_out := int((kept & ~wanted).sum()):
            notes.append(f"{left_out:,} of {rows:,} rows {others}, and were left out.")
        kept[~wanted] = False

    keep(times <= near(times, last).max(initial=last), "lie after the end")
    types = marks = None
    if "type" in columns:
        types = _types(table, columns["type"])
        if only is not None:
            keep(_among(types, only), "are of other types")
    if "mark" in columns:
        marks = np.zeros(rows)
        if kept.any():
            marks[kept] = table.numbers(columns["mark"].take(kept), decimal)
        if floor is not None:
            keep(at_least(marks, finite_number("floor", floor)), f"have a mark below {floor}")
    if not kept.any() and end is None:
        raise PplxError(f"No row of {table.source} passes the filters. Check floor= and only=.")
    if guessed := _window_note(times, first, last, start, end):
        notes.append(guessed)
    order = np.flatnonzero(kept)
    if (times[1:] < times[:-1]).any():
        newest_first = bool((times[1:] <= times[:-1]).all())
        notes.append(
            f"The rows were {'newest first' if newest_first else 'out of order'}, and are sorted."
        )
        if newest_first:  # so of rows with one time, the lowest came first
            order = order[::-1]
    events = Events(
        times[order],
        start=first,
        end=last,
        marks=None if marks is None else marks[order],
        types=None if types is None else types[order],
        ties=ties,
        unit=clock.unit,
    )
    if time is None and not extras and holds_counts(table):
        warn(
            f"By the columns' names, {table.source} holds counts in bins, but each row was read as "
            "one event. Use read_counts; or if that was meant, name the column with time=."
        )
    events._clock = clock
    events._notes = tuple(dict.fromkeys([*notes, *table.notes, *events._notes]))
    return events


def _only_numbers(table: Table, besides: tuple[int, ...]) -> list[int]:
    """The column of times in a table whose names do not tell."""
    others = [index for index in range(len(table.names)) if index not in besides]
    found = [index for index in others if table.kind(index) == "number"]
    found = others if len(table.names) == 1 else [i for i in found if not table.names[i]]
    if len(found) != 1 or (len(table.names) > 1 and any(table.names)):
        raise PplxError(f"No column plainly holds the times. {table.listing()} Pass time=.")
    if names_a_gap(table.names[found[0]]):
        raise PplxError(
            f"By its name, column {table.title(found[0])} of {table.source} does not hold times "
            "of events. Add up gaps to get their times, or pass time= to use it as it is."
        )
    table.notes.append(f"The times are from column {table.title(found[0])}.")
    return found


def _guess_start(times: np.ndarray) -> float:
    """0, unless the times plainly do not count from the start of the observation."""
    low, span = float(times.min()), float(times.max()) - float(times.min())
    far = span > 0 and low > max(span / 2, 50 * span / len(times))
    return low if low < 0 or far else 0.0


def _window_note(times: np.ndarray, first: float, last: float, start: Any, end: Any) -> str:
    guesses = {}
    if start is None:
        guesses["start="] = f"start at {first:.10g}" + " (the first event)" * bool(
            first == times.min()
        )
    if end is None:
        guesses["end="] = f"end at {last:.10g} (the last event)"
    taken, options = " and ".join(guesses.values()), " and ".join(guesses)
    return f"The window is taken to {taken}. Pass {options} to set it." if guesses else ""


def _types(table: Table, column: Column) -> np.ndarray:
    types = numerals.labels(column)
    if table.guessed_encoding and types.dtype.kind == "U":
        # Western words have few accents in a row; other scripts, misread, have nothing else.
        garbled = [name for name in set(types.tolist()) if re.search(r"[^\0-\x7f]{3}|\ufffd", name)]
        column.refuse(
            np.isin(types, garbled),
            "is neither UTF-8 nor Western European text",
            "Pass encoding=, such as 'cp1251' or 'gbk', or save the file as UTF-8.",
        )
    return types


def _among(types: np.ndarray, only: Any) -> np.ndarray:
    present = {str(name): name for name in np.unique(types).tolist()}
    wanted = [numerals.label(name) for name in ([only] if np.isscalar(only) else only)]
    if absent := [name for name in wanted if name not in present]:
        raise PplxError(
            f"No event has the type {absent[0]!r}. Choose only= from {list(present)[:30]}."
        )
    return np.isin(types, [present[name] for name in wanted])
