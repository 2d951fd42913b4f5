"""This module builds `Counts` from a table with one row for each bin."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pplx._data import checks, timeline
from pplx._data.clock import spell
from pplx._data.counts import Counts, count_fault
from pplx._errors import PplxError, warn
from pplx._io import bins, calendars, names, restarts, running_totals
from pplx._io.count_columns import CountColumns, count_columns, warn_of_unused_times
from pplx._io.files.transposed import dates_along_header
from pplx._io.joined_times import read_times
from pplx._io.options import CountOptions
from pplx._io.selection import Selection, sorting_note
from pplx._io.series import codes_of, series_columns, several_series
from pplx._io.table import Table
from pplx._io.time_values import Times
from pplx._io.values import dates, numerals
from pplx._io.values.column import Column
from pplx._io.values.periods import is_total


def counts_from(table: Table, options: CountOptions) -> Counts | list[Counts]:
    """The record in a table, or with `by` its records."""
    if options.count is None or not table.named(names.key(options.count)):
        table = dates_along_header(table)
    selection = Selection(table, options)
    if selection.at_restarts:
        raise PplxError(f"For counts, by= names the column of the series. {table.listing()}")
    chosen = count_columns(table, options, selection.columns)
    if chosen.periods and chosen.times[1:]:
        table.fill_down(chosen.times[0])
    _, *timed = selection.load([chosen.count, *chosen.times, *chosen.ends])
    for column, index in zip(timed, chosen.times, strict=False):
        if any(map(is_total, table.cells(index))):
            totals = [is_total(c) for c in selection.take(column).as_text().values]
            selection.keep(~np.array(totals), "hold totals")
    every = np.flatnonzero(selection.kept)
    checks.within_limit("bins", len(selection.kept), checks.MAX_BINS, "Use wider bins.")
    selection.apply_only()
    selection.check_not_empty()
    records = []
    with selection.requiring("time", timed):
        groups, shared = selection.groups(), len(table.notes)
        span = _span(table, chosen, every, options) if selection.columns else None
        for name, rows in groups:
            _refuse_several_series(table, selection, chosen, rows)
            earlier = len(table.warnings)
            record = _record(table, chosen, rows, span, options)
            record.notes = tuple(dict.fromkeys(filter(None, [name, *table.notes, *record.notes])))
            table.warnings[earlier:] = [f"{w} {name}".strip() for w in table.warnings[earlier:]]
            record.warnings += tuple(dict.fromkeys(table.warnings))
            records.append(record)
            del table.notes[shared:], table.warnings[earlier:]
    doubted = list(dict.fromkeys(doubt for record in records for doubt in record.warnings))
    for warning in doubted[:4]:
        warn(warning)
    if doubted[4:]:
        warn(f"The records have {len(doubted) - 4:,} more warnings, which a fit of them repeats.")
    return records if selection.by else records[0]


def _refuse_several_series(
    table: Table, selection: Selection, chosen: CountColumns, rows: np.ndarray
) -> None:
    used = [chosen.count, *chosen.times, *chosen.ends]
    found = [i for i in selection.columns if codes_of(table.column(i).values[rows]).any()]
    if chosen.times:
        times = codes_of(*(column.values[rows] for column in table.peek(chosen.times)))
        found = series_columns(table, times, rows, used)[0]
    if found:
        only = {i: wanted for i, wanted in selection.only.items() if i not in found}
        raise several_series(table, found, rows, only, selection.by)


def _read(table: Table, chosen: CountColumns, rows: np.ndarray, options: CountOptions) -> Times:
    reader = calendars.read_periods if chosen.periods else read_times
    return reader(table, chosen.times, [c.take(rows) for c in table.peek(chosen.times)], options)


@dataclass(frozen=True)
class _Span:
    """The times of all series in a long table."""

    rows: np.ndarray
    read: Times
    distinct: np.ndarray  # for each time, the position of one of its rows

    def around(self, rows: np.ndarray) -> tuple[np.ndarray, Times]:
        """A series' rows, then one of another series for each time that it lacks; and the times."""
        own, times = np.searchsorted(self.rows, rows), self.read.column.values
        at = np.append(own, self.distinct[~np.isin(times[self.distinct], times[own])])
        years = None if self.read.years is None else self.read.years[at]
        return self.rows[at], replace(self.read, column=self.read.column.take(at), years=years)


def _span(
    table: Table, chosen: CountColumns, rows: np.ndarray, options: CountOptions
) -> _Span | None:
    """The table's times, if a series had no events at those for which it has no row."""
    if options.missing != "zero" or not chosen.times:
        return None
    rows = rows[~np.any([numerals.missing(c.take(rows)) for c in table.peek(chosen.times)], 0)]
    read = _read(table, chosen, rows, options)
    # Periods that restart without a year are in order within one series only.
    if read.years is None and read.period is not None and not chosen.times[1:]:
        return None
    return _Span(rows, read, np.unique(read.column.values, return_index=True)[1])


def _record(
    table: Table, chosen: CountColumns, rows: np.ndarray, span: _Span | None, options: CountOptions
) -> Counts:
    """The counts in these rows, with a count of 0 at any other times of the `span`."""
    column = table.column(chosen.count).take(rows)
    counts, start, end = _counts(table, column, options.decimal), options.start, options.end
    if not chosen.times:
        table.notes.append("The bins have width 1, in the order of the rows.")
        warn_of_unused_times(table, chosen.count)
        counts, whole = running_totals.new_counts(
            table, chosen.count, column, counts, None, options
        )
        record = Counts(counts[not whole :], unit=options.unit)
    else:
        rows, read = span.around(rows) if span else (rows, _read(table, chosen, rows, options))
        timed = [each.take(rows) for each in table.peek(chosen.times + chosen.ends)]
        order = _order(timed[-1] if chosen.periods else timed[0], read, len(counts), options)
        own = order < len(counts)
        years = None if (years := _years(read)) is None else years[order[own]]
        new, whole = running_totals.new_counts(
            table, chosen.count, column.take(order[own]), counts[order[own]], years, options
        )
        counts = np.zeros(len(order))
        counts[own] = new
        if not own.all():
            table.notes.append(f"{(~own).sum():,} times of other series were given a count of 0.")
        counts, edges = _bins(table, chosen, timed, read, order, counts, options)
        start, end, first = read.as_bound(start), read.as_bound(end), int(own[0] and not whole)
        moments = replace(read.column, values=edges[first:])
        times, clock, notes = timeline.on_clock("edges", moments, start, read.unit)
        counts = counts[first:]
        if options.missing == "zero":
            bounds = [
                timeline.bound("start or end", b, clock) for b in (start, end) if b is not None
            ]
            counts, times = bins.padded(counts, times, bounds, notes)
        record = Counts(counts, times)
        record.clock, record.notes = clock, tuple(notes)
    record = record.window(start, end)
    record.notes += (_window_note(record),)
    return record


def _years(read: Times) -> np.ndarray | None:
    if read.years is None and read.column.values.dtype.kind == "M":
        return dates.local(read.column).astype("datetime64[Y]").astype(int)
    return read.years


def _bins(
    table: Table,
    chosen: CountColumns,
    timed: list[Column],
    read: Times,
    order: np.ndarray,
    counts: np.ndarray,
    options: CountOptions,
) -> tuple[np.ndarray, np.ndarray]:
    """The counts of all bins and their edges, from the counts of the rows in `order`."""
    shown, times = timed[-1 if chosen.periods else 0].take(order), read.column.take(order)
    if chosen.ends:
        ends = read_times(table, chosen.ends, timed[-1:], replace(options, unit=read.unit))
        edges, slots = bins.between(shown, times, ends.column.take(order), options.missing)
        return np.bincount(slots, counts, len(edges) - 1), edges
    ending = re.match(r"\s*(week end|w/?e\b)", "".join(table.cells(chosen.times[0])[:1]), re.I)
    label = options.label or ("end" if ending else names.edge_in(table.names[chosen.times[0]]))
    return bins.edges_of(
        shown,
        times,
        counts,
        period=read.period,
        label=None if read.period is not None else label,
        running=bool(options.cumulative),
        missing=options.missing,
        warnings=table.warnings,
    )


def _order(shown: Column, read: Times, own: int, options: CountOptions) -> np.ndarray:
    """The rows in order of time, which must not repeat. The first `own` are in the file's order."""
    times = read.column.values
    order = np.argsort(times, kind="stable")
    shown.take(order).refuse(
        np.append(False, times[order][1:] == times[order][:-1]),
        "repeats the time of another row",
        "Give each bin one row, by adding up such rows.",
    )
    if read.of_day and options.by is not False:
        restarts.refuse_past_midnight(shown, read, np.arange(own))
    if (backwards := np.diff(order[order < own]) < 0).any():
        shown.notes.append(sorting_note(newest_first=bool(backwards.all())))
    return order


def _window_note(record: Counts) -> str:
    low, high = record.widths.min(), record.widths.max()
    width = f"{low:.6g}" if high - low < 1e-9 * high else f"{low:.6g} to {high:.6g}"
    bounds = [f"{record.start:.10g}", f"{record.end:.10g}"]
    if record.origin is not None:
        bounds = [spell(date) for date in record.to_dates([record.start, record.end])]
    unit = f" {record.unit}" if record.unit else ", in no known unit"
    span = " until ".join(bounds)
    return f"The window is {len(record):,} bins of width {width}{unit}, from {span}."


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
