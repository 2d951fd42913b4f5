"""Events counted in bins, by their times as they were recorded."""

import numpy as np

from pplx._data import checks, ties
from pplx._data.counts import Counts, nearest_edge
from pplx._data.edges import tolerance
from pplx._data.event_columns import EventColumns
from pplx._errors import PplxError
from pplx._units import NANOSECONDS


def _day(events: EventColumns) -> float:
    """The length of a day if the record is a list of dates without times of day, or else zero."""
    times = events.all_recorded_times
    if events.origin is None or events.unit is None or not times.size:
        return 0.0
    day, local = NANOSECONDS["d"] / NANOSECONDS[events.unit], events.clock.zone is not None
    date = events.to_dates(times[-1])
    since_midnight = 0.0 if local else (date - date.astype("M8[D]")) / np.timedelta64(1, "D")
    days = (times - times[-1]) / day + since_midnight
    # A zone's midnights move by an hour with daylight saving.
    offsets = np.abs(days - np.rint(days))
    whole = (offsets < 1e-9) | (local & (np.abs(offsets - 1 / 24) < 1e-9))
    return day if whole.all() and (len(times) > 2 or not local) else 0.0


def _daylight_saving(events: EventColumns) -> float:
    """The hour by which the midnights in a list of local dates may be off those of 24-hour days."""
    return 0.0 if events.clock.zone is None else _day(events) / 24


def covered_end(events: EventColumns) -> float:
    """The end of the window; past it, if that is where the last events' day or step begins."""
    times = events.all_recorded_times
    if not times.size or times.max() < events.end:
        return events.end
    tied = ties.heavy(len(times) - len(np.unique(times)), len(times))
    step = ties.resolution(np.sort(times), events.unit, events.end - events.start) if tied else 0.0
    return events.end + (_day(events) + _daylight_saving(events) or step)


def _tallied(
    events: EventColumns, order: np.ndarray | slice, before: np.ndarray, edges: np.ndarray
) -> Counts:
    """The counts, given how many of the events in this order come before each edge."""
    counts = np.diff(before)
    if "types" not in events.all_columns:
        return Counts(counts, edges)
    labels, codes = events.distinct_types
    if not 0 < len(labels) * len(counts) <= checks.MAX_BINS:
        totals = Counts(counts, edges)
        totals.labels = None if labels else ()
        if labels:
            totals.notes += ("There are too many bins to keep the types apart. Use wider bins.",)
        return totals
    cells = np.repeat(np.arange(len(counts)), counts) * len(labels)
    cells += codes[order][before[0] : before[-1]]
    table = np.bincount(cells, minlength=len(counts) * len(labels))
    return Counts.of_types(table.reshape(len(counts), -1), labels, edges)


def binned(events: EventColumns, edges: np.ndarray) -> Counts:
    """The counts between increasing edges."""
    has_history = events.onset < events.start and edges[0] < events.start < edges[-1]
    first = nearest_edge(edges, events.start) if has_history else 0
    if first is None:
        flaw = f"A bin straddles start={events.start:.15g}, so it would mix history with the window"
        raise PplxError(f"{flaw}. Put an edge at the start.")
    times = events.all_recorded_times
    order = np.argsort(times, kind="stable") if "recorded" in events.all_columns else slice(None)
    times = times[order]
    if (hour := _daylight_saving(events)) and np.diff(edges).min() > 22 * hour:
        nearest = edges[np.searchsorted(edges, times - 1.01 * hour).clip(max=len(edges) - 1)]
        times = np.where(np.abs(nearest - times) < 1.01 * hour, nearest, times)
    slack = tolerance(float(np.abs(edges).max()), float(np.diff(edges).min()))
    before = np.searchsorted(times, edges - slack)
    on_edge = np.searchsorted(times, edges[-2:] + slack, side="right") - before[-2:]
    # No later bin can hold the events at the record's very end.
    at_end = int(on_edge[1]) * (edges[-1] + slack >= events.end)
    dates = bool(at_end and _day(events))
    before[-1] += 0 if dates else at_end
    counts = _tallied(events, order, before, edges).window(start=edges[first])
    counts.clock = events.clock
    if dates or (at_end and on_edge[0] and on_edge.sum() > 2):
        fate = "in no bin" if dates else "added to those on the edge before"
        counts._warn(
            f"{at_end} events lie on the last edge, {edges[-1]:.10g}, and are {fate}. For them to "
            "have a bin of their own, add one more edge."
        )
    margin = 1e-6 * counts.widths.min() + slack
    late = counts.end - events.end > margin and counts.end - covered_end(events) > margin
    # Where all dates lie on edges, each names a bin, such as a month, and the last is whole.
    if late and edges[-2] - slack <= events.end and _day(events):
        late = not np.array_equal(np.searchsorted(times, edges[:-1] + slack, "right"), before[1:])
    if late or events.onset - counts.start > margin:
        counts._warn(
            f"The bins cover [{counts.start:.10g}, {counts.end:.10g}], but the record only "
            f"[{events.onset:.10g}, {events.end:.10g}]. The rest is counted as time without "
            "events. Keep the edges inside the record, or give it a wider window."
        )
    return counts
