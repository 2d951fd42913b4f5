"""The widths of bins, and event times that are placed inside the bins of a record of counts."""

from collections.abc import Sequence

import numpy as np
from jax import random

from pplx._data import checks
from pplx._data.counts import Counts
from pplx._data.events import Events
from pplx._errors import PplxError
from pplx._keys import generator
from pplx._types import Key


def common_width(*records: Counts) -> float | None:
    """The width that all bins have, those of the history too, or `None` if they differ."""
    widths = np.concatenate([np.diff(record.all_edges) for record in records])
    return float(widths.mean()) if np.ptp(widths) <= 1e-6 * widths.mean() else None


def equal_width(who: str, remedy: str, *records: Counts) -> float:
    """The common width, for something that cannot do without one."""
    if (width := common_width(*records)) is None:
        widths = np.concatenate([np.diff(record.all_edges) for record in records])
        found = f"from {widths.min():g} to {widths.max():g} wide"
        raise PplxError(f"{who} needs equal bins, but these are {found}. {remedy}")
    return width


def typical_width(data: Sequence[Counts]) -> float:
    """The mean width of an event's bin."""
    return sum(np.sum(r.widths @ r.counts) for r in data) / sum(r.total for r in data)


def signed_wholes(data: Sequence[Counts]) -> list[tuple[Counts, float]]:
    """Records without history whose log-likelihoods, with these signs, add up to the data's."""
    found = []
    for record in data:
        if not (first := len(record.history)):
            found.append((record, 1.0))
            continue
        found.append((Counts(record.all_counts, record.all_edges), 1.0))
        found.append((Counts(record.history, record.all_edges[: first + 1]), -1.0))
    return found


def bounds_of(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """The edges of each event's bin, history included."""
    edges, repeats = counts.all_edges, counts.all_counts
    checks.within_limit("events", int(repeats.sum()), checks.MAX_EVENTS, "Use method='auto'.")
    return np.repeat(edges[:-1], repeats), np.repeat(edges[1:], repeats)


def as_events(counts: Counts, times: np.ndarray) -> Events:
    """Sorted times as a record that has exactly these counts, whatever rounding did to them."""
    low, high = bounds_of(counts)
    times = np.clip(times, low, np.nextafter(high, low))
    events = Events(times, start=counts.start, end=counts.end, ties="keep")
    events.onset, events.clock = float(counts.all_edges[0]), counts.clock
    return events


def uniform_times(counts: Counts, key: Key) -> np.ndarray:
    """Sorted times, each uniform in its bin."""
    low, high = bounds_of(counts)
    return np.sort(low + (high - low) * generator(key).random(len(low)))


def uniform_events(data: Sequence[Counts], key: Key) -> list[Events]:
    """Each record with its events placed uniformly."""
    return [as_events(r, uniform_times(r, random.fold_in(key, i))) for i, r in enumerate(data)]
