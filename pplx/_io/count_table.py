"""`Counts` from a table with one row for each bin."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pplx._data import checks, timeline
from pplx._data.clock import spell
from pplx._data.count_checks import count_fault
from pplx._data.counts import Counts
from pplx._errors import PplxError, warn
from pplx._io import bins, calendars, names, restarts
from pplx._io.count_columns import CountColumns, count_columns, warn_of_unused_times
from pplx._io.files.transposed import dates_along_header
from pplx._io.options import CountOptions
from pplx._io.selection import Selection, codes_of, series_columns, sorting_note
from pplx._io.table import Table
from pplx._io.time_values import Times, read_times
from pplx._io.values import dates, numerals
from pplx._io.values.column import Column
from pplx._io.values.periods import is_total
from pplx._types import TimeLike

_RISES = 5  # so many in a row come by chance to one series in 720
_Years = np.ndarray | None  # of each row, if the times tell them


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
    _, *timed = selection.load([chosen.counts, *chosen.times, *chosen.ends])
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
            _refuse_several_series(selection, chosen, rows)
            earlier = len(table.warnings)
            record = _record(table, chosen, rows, span, options)
            record.notes = tuple(dict.fromkeys(filter(None, [name, *table.notes, *record.notes])))
            table.warnings[earlier:] = [f"{w} {name}".strip() for w in table.warnings[earlier:]]
            record.warnings += tuple(dict.fromkeys(table.warnings))
            records.append(record)
            del table.notes[shared:], table.warnings[earlier:]
    warnings = list(dict.fromkeys(each for record in records for each in record.warnings))
    for warning in warnings[:4]:
        warn(warning)
    if warnings[4:]:
        warn(f"The records have {len(warnings) - 4:,} more warnings, which a fit of them repeats.")
    return records if selection.by else records[0]


def _refuse_several_series(selection: Selection, chosen: CountColumns, rows: np.ndarray) -> None:
    """Refuse rows that hold several series, and name those to choose from."""
    table, used = selection.table, [chosen.counts, *chosen.times, *chosen.ends]
    found = [i for i in selection.columns if codes_of(table.column(i).values[rows]).any()]
    if chosen.times:
        times = codes_of(*(column.values[rows] for column in table.peek(chosen.times)))
        found = series_columns(table, times, rows, used)[0]
    if not found:
        return
    only = {table.name(i): wanted[0] for i, wanted in selection.only.items() if i not in found}
    held = []
    for index in found:
        cells = table.column(index).take(rows).as_text().values
        labels = list(dict.fromkeys(map(numerals.label, cells)))
        shown = ", ".join([*map(repr, labels[:20]), *["..."] * (len(labels) > 20)])
        held.append(f"column {table.title(index)} has {shown}")
        only[table.name(index)] = labels[0]
    typed = f"{table.option('type', *found)} and only={labels[0]!r}"
    one = f"only={only!r}" if len(only) > 1 else typed
    raise PplxError(
        f"{table.source} holds several series: {'; '.join(held)}. Pass {one} for one of them, or "
        f"{table.option('by', *selection.by, *found)} for a list of all."
    )


def _read(table: Table, chosen: CountColumns, rows: np.ndarray, options: CountOptions) -> Times:
    reader = calendars.read_periods if chosen.periods else read_times
    return reader(table, chosen.times, [c.take(rows) for c in table.peek(chosen.times)], options)


class _Span(NamedTuple):
    """The times of all series in a long table."""

    rows: np.ndarray
    read: Times
    distinct: np.ndarray  # for each time, the position of one of its rows

    def around(self, rows: np.ndarray) -> tuple[np.ndarray, Times]:
        """A series' rows, then one of another series for each time that it lacks; and the times."""
        own, times = np.searchsorted(self.rows, rows), self.read.column.values
        at = np.append(own, self.distinct[~np.isin(times[self.distinct], times[own])])
        return self.rows[at], self.read.take(at)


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
    name, column = table.names[chosen.counts], table.column(chosen.counts).take(rows)
    counts = _counts(table, column, options.decimal)
    if not chosen.times:
        table.notes.append("The bins have width 1, in the order of the rows.")
        warn_of_unused_times(table, chosen.counts)
        counts, whole = _new_counts(table, name, column, counts, None, options.cumulative)
        return _windowed(Counts(counts[not whole :], unit=options.unit), options.start, options.end)
    rows, read = span.around(rows) if span else (rows, _read(table, chosen, rows, options))
    timed = [each.take(rows) for each in table.peek(chosen.times + chosen.ends)]
    shown = timed[-1 if chosen.periods else 0]
    order = _order(shown, read, len(counts), options)
    shown, read, own = shown.take(order), read.take(order), order < len(counts)
    years = read.years
    if years is None and read.column.values.dtype.kind == "M":
        years = dates.local(read.column).astype("datetime64[Y]").astype(int)
    column, counts = column.take(order[own]), counts[order[own]]
    years = None if years is None else years[own]
    new, whole = _new_counts(table, name, column, counts, years, options.cumulative)
    counts = np.zeros(len(order))
    counts[own] = new
    if not own.all():
        table.notes.append(f"{(~own).sum():,} times of other series were given a count of 0.")
    if chosen.ends:
        ends = read_times(table, chosen.ends, timed[-1:], replace(options, unit=read.unit))
        edges, slots = bins.between(shown, read.column, ends.column.take(order), options.missing)
        counts = np.bincount(slots, counts, len(edges) - 1)
    else:
        options = replace(options, label=options.label or _labelled_edge(table, chosen.times[0]))
        counts, edges = bins.edges_of(shown, read, counts, options, table.warnings)
    start, end = map(read.as_bound, (options.start, options.end))
    first = int(own[0] and not whole)
    counts, moments = counts[first:], replace(read.column, values=edges[first:])
    times, clock, notes = timeline.on_clock("edges", moments, start, read.unit)
    if options.missing == "zero":
        bounds = [timeline.bound("start or end", b, clock) for b in (start, end) if b is not None]
        counts, times = bins.padded(counts, times, bounds, notes)
    record = Counts(counts, times)
    record.clock, record.notes = clock, tuple(notes)
    return _windowed(record, start, end)


def _labelled_edge(table: Table, index: int) -> str | None:
    """The edge of its bin that each time is, if the column's cells or its name tell."""
    ending = re.match(r"\s*(week end|w/?e\b)", "".join(table.cells(index)[:1]), re.I)
    return "end" if ending else names.edge_in(table.names[index])


def _order(shown: Column, read: Times, own: int, options: CountOptions) -> np.ndarray:
    """The rows in order of time, which must not repeat. The first `own` are in the file's order."""
    times = read.column.values
    order = np.argsort(times, kind="stable")
    repeated = np.append(False, times[order][1:] == times[order][:-1])
    remedy = "Give each bin one row, by adding up such rows."
    shown.take(order).refuse(repeated, "repeats the time of another row", remedy)
    if read.of_day and options.by is not False:
        restarts.refuse_past_midnight(shown, read, np.arange(own))
    if (backwards := np.diff(order[order < own]) < 0).any():
        shown.notes.append(sorting_note(newest_first=bool(backwards.all())))
    return order


def _windowed(record: Counts, start: TimeLike | None, end: TimeLike | None) -> Counts:
    """The record on this window, with a note that describes it."""
    record = record.window(start, end)
    low, high = record.widths.min(), record.widths.max()
    width = f"{low:.6g}" if high - low < 1e-9 * high else f"{low:.6g} to {high:.6g}"
    bounds = [f"{record.start:.10g}", f"{record.end:.10g}"]
    if record.origin is not None:
        bounds = [spell(date) for date in record.to_dates([record.start, record.end])]
    unit = f" {record.unit}" if record.unit else ", in no known unit"
    span = " until ".join(bounds)
    record.notes += (f"The window is {len(record):,} bins of width {width}{unit}, from {span}.",)
    return record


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


def _new_counts(
    table: Table, name: str, column: Column, counts: np.ndarray, years: _Years, running: bool | None
) -> tuple[np.ndarray, bool]:
    """The counts of rows in order of time, and whether the first is that of its own bin alone."""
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
