"""This module finds and reads the times in a table with one row for each event."""

import re

import numpy as np

from pplx._data import checks
from pplx._data.events import Events
from pplx._errors import PplxError
from pplx._io import calendars, names, row_kind, time_parts
from pplx._io.event_records import records_of
from pplx._io.joined_times import read_times
from pplx._io.options import EventOptions
from pplx._io.period_columns import are_dated_periods, period_columns
from pplx._io.row_kind import RowsAreBins
from pplx._io.selection import Selection
from pplx._io.table import Table
from pplx._io.time_columns import find_time, is_ordered
from pplx._io.time_values import Times
from pplx._io.values.column import Column


def events_from(
    table: Table, options: EventOptions, *, refuse_bins: bool = False
) -> Events | list[Events]:
    """The record in a table, or with `by` its records.

    Rows that look like bins are refused. Where only names suggest it, or the user has named
    columns, they give a warning instead, unless `refuse_bins`.
    """
    if options.floor is not None and options.mark is None:
        raise PplxError(f"floor= needs mark=, the column that it applies to. {table.listing()}")
    selection = Selection(table, options)
    mark = [] if options.mark is None else [table.find("mark", options.mark)]
    used = [*mark, *selection.columns]
    check = options.rows is None
    reason = row_kind.by_names(table) if check and not mark else None
    if reason and refuse_bins:
        raise RowsAreBins(table.source, reason)
    try:
        indices = _time_columns(table, options, selection, used)
        columns = selection.load([*indices, *mark])[: len(indices)]
        checks.within_limit("events", len(selection.kept), checks.MAX_EVENTS, "Split the record.")
        groups = selection.groups()  # first, so that a trial whose one row has no time is kept
        # All rows' times are read, so that a filter changes neither the window nor a guess.
        with selection.requiring("time", columns):
            read = _read(table, indices, list(map(selection.take, columns)), options)
    except PplxError:
        if check and (reason := reason or _periods_with_counts(table, options, used)):
            raise RowsAreBins(table.source, reason) from None
        raise
    timed = np.flatnonzero(selection.kept)
    if check and (spaced := row_kind.by_spacing(table, read.column, timed, indices, used)):
        if refuse_bins or not options.columns():
            raise RowsAreBins(table.source, spaced)
        table.warnings.append(str(RowsAreBins(table.source, spaced)))
    elif reason and not options.columns():
        table.warnings.append(str(RowsAreBins(table.source, reason)))
    elif check:
        row_kind.note_unread_counts(table, read.column, indices + used)
    records = records_of(table, selection, read, groups, indices, mark, options)
    return records if selection.by or selection.at_restarts else records[0]


def _time_columns(
    table: Table, options: EventOptions, selection: Selection, used: list[int]
) -> list[int]:
    # A number that is the mark or the type is no part of the time, unless it is all there is.
    numbers = [
        index for index in used if table.kind(index) == "number" and index not in selection.by
    ]
    indices = find_time(table, options.time, selection.by + numbers)
    indices = indices or find_time(table, options.time, selection.by) or _only_numbers(table, used)
    table.notes.append(f"The times are from {table.titles(indices)}.")
    return indices


def _only_numbers(table: Table, besides: list[int]) -> list[int]:
    """The column of times in a table whose names do not tell."""
    numbers = [i for i in table.columns if i not in besides and table.kind(i) == "number"]
    found = list(table.columns) if len(table.names) == 1 else numbers
    # Text with so many digits is a time in an unknown spelling more often than the number is one.
    texts = [
        table.cells(i)[0] for i in table.columns if table.kind(i) == "text" and i not in besides
    ]
    unread = any(
        len(re.findall(r"\d", text)) > 7 and re.search(r"\d[ :/]\d", text) for text in texts
    )
    if len(found) != 1 or (len(table.names) > 1 and (any(table.names) or unread)):
        varied = [i for i in numbers if table.distinct(i) > len(table.cells(i)) / 2]
        ordered = [[i] for i in varied if is_ordered(table, i)]
        ordered = ordered or [[i] for i in numbers if names.part_in(table.names[i]) == "day"]
        likely = [parts] if (parts := time_parts.likely_parts(table)) else ordered[:4]
        choices = " or ".join(table.option("time", *each) for each in likely) or "time="
        raise PplxError(f"No column plainly holds the times. {table.listing()} Pass {choices}.")
    if names.names_a_gap(table.names[found[0]]):
        raise PplxError(
            f"By its name, column {table.title(found[0])} of {table.source} does not hold times "
            f"of events. Add up gaps to get their times; or if it does, pass "
            f"{table.option('time', found[0])}."
        )
    return found


def _read(table: Table, indices: list[int], columns: list[Column], options: EventOptions) -> Times:
    if are_dated_periods(table, indices, options.calendar):
        read = calendars.read_periods(table, indices, columns, options)
        if read.column.values.dtype.kind == "M":
            return read
    return read_times(table, indices, columns, options)


def _periods_with_counts(table: Table, options: EventOptions, used: list[int]) -> str | None:
    """A reason to take rows for bins, where they have no times that events could have."""
    counts, periods = row_kind.could_be_counts(table, used), period_columns(table, used)
    # Beside the weeks, a column such as "Current week" holds their counts.
    counts += [
        index
        for index in table.columns
        if periods[1:] and index > periods[-1] and names.period_in(table.names[index]) == "week"
    ]
    named = any(names.names_what_is_counted(table.names[index]) for index in counts)
    timed = [i for i in table.columns if names.names_a_time(table.names[i]) and i not in counts]
    edges = {names.edge_in(table.names[index]) for index in timed} >= {"start", "end"}
    if options.time is not None or not counts or (timed and not (named and edges)):
        return None
    # Days or years that lie far apart are those of events.
    steps = np.abs(np.diff(table.sampled_numbers(periods[-1]))) if periods else np.empty(0)
    dense = named or not steps.size or np.mean(steps <= 1) > 0.6
    if periods and dense and not time_parts.likely_parts(table)[3:]:
        return f"the periods in {table.titles(periods)} have whole numbers beside them"
    if (
        len(counts) == len(table.names)
        and not time_parts.likely_parts(table)
        and not any(is_ordered(table, i) for i in counts)
    ):
        return "every column holds whole numbers, and none is in order"
    return None
