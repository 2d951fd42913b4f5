"""This module filters, windows and sorts the rows of a table to build `Events`."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from pplx._data import timeline
from pplx._data.clock import Clock
from pplx._data.edges import at_least, near
from pplx._data.events import Events
from pplx._errors import PplxError, finite_number, silenced, warn
from pplx._io import restarts
from pplx._io.options import EventOptions
from pplx._io.selection import Selection, sorting_note
from pplx._io.table import Table
from pplx._io.time_values import Times
from pplx._io.values import dates


def records_of(
    table: Table,
    selection: Selection,
    read: Times,
    groups: list[tuple[str, np.ndarray]],
    indices: list[int],
    mark: list[int],
    options: EventOptions,
) -> list[Events]:
    """The rows that pass the filters, as one record or as those of `by`.

    The times were `read` from the columns at `indices`, and `mark` lists the marks' column, if any.
    """
    timed = np.flatnonzero(selection.kept)
    options = replace(options, start=read.as_bound(options.start), end=read.as_bound(options.end))
    times, clock, _ = timeline.on_clock("times", read.column, options.start, read.unit)
    if selection.at_restarts:
        runs = enumerate(restarts.runs(times), 1)
        groups = [(f"This record is run {number} of the rows.", timed[run]) for number, run in runs]
    elif options.by is not False:
        restarts.check_for_restarts(table, selection, read, times, indices + mark)
    groups = [(name, rows[selection.kept[rows]]) for name, rows in groups]
    if options.end is not None and (len(groups) == 1 or clock.origin is None):
        inside = ~_after(times, timeline.bound("end", options.end, clock))
        selection.keep(inside[selection.kept[timed]], "lie after the end")
    columns = _marks_and_types(table, selection, mark, options)
    if options.end is None:
        selection.check_not_empty()
    dated = clock.origin is not None
    if dated and clock.zone is None and not dates.are_whole_days(read.column):
        table.notes.append("The dates name no time zone. If their clocks change, pass tz=.")
    # If the file's times count from 0, so do those of a record whose first event comes late.
    from_zero = not dated and _guess_start(times) == 0
    for warning in dict.fromkeys(table.warnings):
        warn(warning)
    records = []
    for name, rows in groups:
        spanned = (
            replace(read, column=read.column.take(np.searchsorted(timed, rows))) if name else read
        )
        given = {key: values[rows] for key, values in columns.items()}
        with silenced() if name else nullcontext():
            records.append(
                _record(table, name, spanned, selection.kept[rows], given, from_zero, options)
            )
    if (tied := [record for record in records if record.tie_resolution]) and groups[0][0]:
        warn(
            f"{len(tied):,} of {len(records):,} records have ties. "
            f"In the first, {tied[0].warnings[0]}"
        )
    return records


def _record(
    table: Table,
    name: str,
    read: Times,
    kept: np.ndarray,
    columns: dict[str, np.ndarray],
    from_zero: bool,
    options: EventOptions,
) -> Events:
    """The record of the rows that are `kept`, on the window that all the rows span."""
    if (
        not kept.size
        and read.column.values.dtype.kind == "M"
        and not timeline.is_moment(options.start)
    ):
        raise PplxError(f"No row has a date. {name} Pass start= and end= as dates.")
    times, clock, notes = timeline.on_clock("times", read.column, options.start, read.unit)
    first = 0.0 if from_zero or not times.size else _guess_start(times)
    last = float(times.max(initial=first))
    if options.start is not None:
        first = timeline.bound("start", options.start, clock)
    if options.end is not None:
        last = timeline.bound("end", options.end, clock)
        if (late := kept & _after(times, last)).any():
            notes.append(f"{late.sum():,} rows lie after the end, and were left out.")
            kept = kept & ~late
    elif last <= first:
        place = f"{table.source} lies after {first:.15g}{clock}."
        raise PplxError(" ".join(filter(None, ["No event in", place, name, "Pass end=."])))
    order = np.flatnonzero(kept)
    if (times[1:] < times[:-1]).any():
        newest_first = bool((times[1:] <= times[:-1]).all())
        notes.append(sorting_note(newest_first))
        if newest_first:  # so of rows with one time, the lowest came first
            order = order[::-1]
    marks, types = (columns[key][order] if key in columns else None for key in ("marks", "types"))
    events = Events(
        times[order],
        start=first,
        end=last,
        marks=marks,
        types=types,
        ties=options.ties,
        unit=clock.unit,
    )
    notes = [name, *table.notes, *notes, *_window_notes(times, first, last, clock, options)]
    events.clock = clock
    events.notes = tuple(dict.fromkeys(filter(None, [*notes, *events.notes])))
    events.warnings += tuple(dict.fromkeys(table.warnings))
    return events


def _marks_and_types(
    table: Table, selection: Selection, mark: list[int], options: EventOptions
) -> dict[str, np.ndarray]:
    """The marks and types of all rows that are kept, once `only` and `floor` are applied."""
    extras = {}

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(selection.kept), values.dtype)
        whole[selection.kept] = values
        return whole

    selection.apply_only()
    if selection.type is not None:
        table.notes.append(f"The types are from column {table.title(selection.type)}.")
        extras["types"] = spread(selection.labels(selection.type))
    for column in table.peek(mark):
        table.notes.append(f"The marks are from column {column.name}.")
        with selection.requiring("number", [column]):
            marks = table.numbers(selection.take(column), options.decimal)
        extras["marks"] = spread(marks)
        if (floor := options.floor) is not None:
            selection.keep(
                at_least(marks, finite_number("floor", floor)), f"have a mark below {floor}"
            )
    return extras


def _after(times: np.ndarray, end: float) -> np.ndarray:
    """Which times lie after the end by more than rounding."""
    return times > near(times, end).max(initial=end)


def _guess_start(times: np.ndarray) -> float:
    """0, unless the times plainly do not count from the start of the observation."""
    low, span = float(times.min()), float(times.max()) - float(times.min())
    far = span > 0 and low > max(span / 2, 50 * span / len(times))
    return low if low < 0 or far else 0.0


def _window_notes(
    times: np.ndarray, first: float, last: float, clock: Clock, options: EventOptions
) -> list[str]:
    """Notes on the unit and the window that were assumed."""
    notes = [] if clock.unit else ["The times are plain numbers, in no known unit."]
    guesses = {}
    if options.start is None:
        guesses["start="] = f"start at {first:.10g}" + " (the first event)" * bool(first in times)
    if options.end is None:
        guesses["end="] = f"end at {last:.10g} (the last event)"
    taken, given = " and ".join(guesses.values()), " and ".join(guesses)
    notes.append(
        f"The window is taken to {taken}. Pass {given} to set it."
        if guesses
        else f"The window is [{first:.10g}, {last:.10g}]{clock}."
    )
    return notes
