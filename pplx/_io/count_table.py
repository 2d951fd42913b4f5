"""A table with a row for each bin."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pplx._data import checks, timeline
from pplx._data.clock import spell
from pplx._data.counts import Counts, count_fault
from pplx._errors import PplxError, warn
from pplx._io import bins, calendars, names, restarts, running_totals
from pplx._io.files.transposed import dates_along_header
from pplx._io.options import CountOptions
from pplx._io.period_columns import are_periods, period_columns
from pplx._io.row_kind import could_be_counts
from pplx._io.selection import Selection
from pplx._io.series import codes_of, series_columns, several_series
from pplx._io.table import Table
from pplx._io.time_columns import find_time, is_ordered
from pplx._io.time_values import Times, read_times
from pplx._io.values import numerals
from pplx._io.values.column import Column


@dataclass(frozen=True)
class _Columns:
    count: int
    times: list[int]  # none if the bins follow the rows
    ends: list[int]  # where the bins have both edges
    periods: bool  # whether the times are weeks, months or the like


def counts_from(table: Table, options: CountOptions) -> Counts | list[Counts]:
    """The record in a table, or with `by` its records."""
    if options.count is None or not table.named(names.key(options.count)):
        table = dates_along_header(table)
    selection = Selection(table, options)
    if selection.at_restarts:
        raise PplxError(f"For counts, by= names the column of the series. {table.listing()}")
    chosen = _choose(table, options, selection.columns)
    _, *timed = selection.load([chosen.count, *chosen.times, *chosen.ends])
    checks.within_limit("bins", len(selection.kept), checks.MAX_BINS, "Use wider bins.")
    selection.apply_only()
    if not selection.kept.any():
        raise PplxError(f"No row of {table.source} passes the filters. Loosen them.")
    records = []
    with selection.needing("time", timed):
        groups, shared = selection.groups(), len(table.notes)
        for name, rows in groups:
            _refuse_several_series(table, selection, chosen, rows)
            doubts = len(table.doubts)
            record = _record(table, chosen, rows, options)
            record._notes = tuple(dict.fromkeys(filter(None, [name, *table.notes, *record.notes])))
            table.doubts[doubts:] = [f"{doubt} {name}".strip() for doubt in table.doubts[doubts:]]
            record._doubts += tuple(dict.fromkeys(table.doubts))
            records.append(record)
            del table.notes[shared:], table.doubts[doubts:]
    for doubt in list(dict.fromkeys(d for record in records for d in record._doubts))[:5]:
        warn(doubt)
    return records if selection.by else records[0]


def _choose(table: Table, options: CountOptions, besides: list[int]) -> _Columns:
    """The columns of the counts and of their bins' times."""
    free = [index for index in table.columns if index not in besides]
    if options.count is not None:
        found = [table.find("count", options.count)]
    elif len(free) == 1 and not _names_bins(table.names[free[0]]):
        found = free
    else:
        found = [i for i in free if names.key(table.names[i]) in ("count", "counts")]
        found = found or [i for i in free if names.names_a_count(table.names[i])]
        whole = [i for i in found if table.kind(i) == "number"]
        found = [i for i in whole if not (table.sampled_numbers(i) % 1).any()] or found
    times, ends = _time_columns(table, options, [*besides, *found[: len(found) == 1]])
    rest = [index for index in free if index not in times + ends and table.kind(index) == "number"]
    rest = [index for index in rest if not names.period_in(table.names[index])]
    if not found:
        found = rest if len(rest) == 1 else could_be_counts(table, set(table.columns) - set(rest))
    if len(found) != 1:
        choices = " or ".join(table.option("count", index) for index in found[:20]) or "count="
        raise PplxError(f"No column plainly holds the counts. {table.listing()} Pass {choices}.")
    table.notes.append(f"The counts are from column {table.title(found[0])}.")
    if times:
        table.notes.append(f"The times are from {table.titles(times + ends)}.")
    periods = bool(times) and not ends and are_periods(table, times, options.calendar)
    return _Columns(found[0], times, ends, periods)


def _names_bins(name: str) -> bool:
    return names.names_a_time(name) or bool(names.period_in(name))


def _time_columns(
    table: Table, options: CountOptions, besides: list[int]
) -> tuple[list[int], list[int]]:
    if options.time is not None:
        return find_time(table, options.time, besides), []
    free = [index for index in table.columns if index not in besides]
    valued = [index for index in free if table.kind(index) != "text"]
    starts, ends = (
        [index for index in valued if names.edge_in(table.names[index]) == edge]
        for edge in ("start", "end")
    )
    if len(starts) == len(ends) == 1:
        return starts, ends
    # The date of the download is the same in every row, unlike the bins' own.
    dated = [index for index in free if table.kind(index) == "date"]
    fixed = [index for index in dated if _is_constant(table, index)]
    periods = period_columns(table, besides)
    clocked = any(table.kind(i) == "clock" or names.part_in(table.names[i]) == "hour" for i in free)
    if not clocked and (periods or len(fixed) < len(dated)):
        besides = [*besides, *fixed]
    # A week or a month beside the dates of the bins adds nothing to them.
    if set(dated) - {*periods, *besides}:
        besides = [*besides, *(index for index in periods if index in dated)]
    elif set(periods) & set(dated):
        return periods, []
    numbers = [i for i in valued if names.period_in(table.names[i]) and table.kind(i) == "number"]
    return find_time(table, None, besides) or starts[:1] or ends[:1] or periods or numbers[:1], []


def _is_constant(table: Table, index: int) -> bool:
    return len(set(table.cells(index))) == 1 and not codes_of(table.peek([index])[0].values).any()


def _refuse_several_series(
    table: Table, selection: Selection, chosen: _Columns, rows: np.ndarray
) -> None:
    used = [chosen.count, *chosen.times, *chosen.ends]
    found = [i for i in selection.columns if codes_of(table.peek([i])[0].values[rows]).any()]
    if chosen.times:
        times = codes_of(*(column.values[rows] for column in table.peek(chosen.times)))
        found = series_columns(table, times, rows, used)[0]
    if found:
        only = {i: wanted for i, wanted in selection.only.items() if i not in found}
        raise several_series(table, found, rows, only, selection.by)


def _record(table: Table, chosen: _Columns, rows: np.ndarray, options: CountOptions) -> Counts:
    indices = [chosen.count, *chosen.times, *chosen.ends]
    column, *timed = (
        c if len(rows) == len(c.values) else c.take(rows) for c in table.peek(indices)
    )
    counts, start, end = _counts(table, column, options.decimal), options.start, options.end
    if not timed:
        table.notes.append("The bins have width 1, in the order of the rows.")
        _doubt_unused_times(table, chosen.count)
        counts, whole = running_totals.new_counts(table, chosen.count, column, counts, options)
        record = Counts(counts[not whole :], unit=options.unit)
        if table.blank_lines:
            table.doubts.append(
                f"{table.blank_lines:,} empty lines among the counts were skipped. If they stand "
                "for bins, all later bins are misplaced: fill them in."
            )
    else:
        reader = calendars.read_periods if chosen.periods else read_times
        read = reader(table, chosen.times, timed[: len(chosen.times)], options)
        order = _order(timed[-1] if chosen.periods else timed[0], read, options)
        column, counts = column.take(order), counts[order]
        counts, whole = running_totals.new_counts(table, chosen.count, column, counts, options)
        counts, edges = _bins(table, chosen, timed, read, order, counts, options)
        start, end = read.as_bound(start), read.as_bound(end)
        moments = replace(read.column, values=edges[not whole :])
        times, clock, notes = timeline.on_clock("edges", moments, start, read.unit)
        record = Counts(counts[not whole :], times)
        record._clock, record._notes = clock, tuple(notes)
    record = record.window(start, end)
    record._notes += (_window_note(record),)
    return record


def _doubt_unused_times(table: Table, count: int) -> None:
    """Warn of a column that may put the rows in another order than theirs, or show gaps."""
    for index in sorted(set(table.columns) - {count}):
        name, steps = table.names[index], np.diff(table.sampled_numbers(index))
        unchecked = f"The bins follow the rows of {table.source}, but column {table.title(index)}"
        if names.period_in(name) and re.search(r"\d", "".join(table.cells(index))):
            table.doubts.append(f"{unchecked} cannot be read as periods. Write them like 2024-W05.")
        elif len(steps) > 2 and table.kind(index) == "number" and steps.all():
            usual = np.isclose(steps, np.median(steps))
            if (
                is_ordered(table, index)
                and usual.mean() > 0.6
                and (steps[0] < 0 or not usual.all())
            ):
                table.doubts.append(
                    f"{unchecked} runs backwards or has gaps. If it holds their times, pass "
                    f"{table.option('time', index)}."
                )


def _bins(
    table: Table,
    chosen: _Columns,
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
        doubts=table.doubts,
    )


def _order(shown: Column, read: Times, options: CountOptions) -> np.ndarray:
    """The rows in order of time, which must not repeat."""
    times = read.column.values
    order = np.argsort(times, kind="stable")
    shown.take(order).refuse(
        np.append(False, times[order][1:] == times[order][:-1]),
        "repeats the time of another row",
        "Give each bin one row, by adding up such rows.",
    )
    if read.of_day and options.by is not False:
        restarts.refuse_past_midnight(read, np.arange(len(times)))
    if (np.diff(order) < 0).any():
        newest_first = (np.diff(order) < 0).all()
        shown.notes.append(
            f"The rows were {'newest first' if newest_first else 'out of order'}, and are sorted."
        )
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
