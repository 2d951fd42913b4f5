"""The time scales of a record, from which starting values and priors follow in any unit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pplx._data import Record, counts_in, event_count, events_in, observed_time


class TimeScales(NamedTuple):
    """The mean `rate` of events, the `start` and `span` of the window, and two summaries.

    Attributes:
        lags: Four, from the gaps within a cluster up to a good part of the window.
        marks: 256 of their quantiles, if there are any.
    """

    rate: np.float64  # NumPy's, so that compiled code takes these as arrays
    start: np.float64
    span: np.float64
    lags: np.ndarray
    marks: np.ndarray | None


def time_scales(data: Sequence[Record]) -> TimeScales:
    """The time scales of some records of events or of counts."""
    timed, longest = events_in(data), max(data, key=lambda record: record.end - record.start)
    rate, span = max(event_count(data), 1) / observed_time(data), longest.end - longest.start
    each = [np.diff(r.times[:100_000]) for r in timed] or [r.widths for r in counts_in(data)]
    gaps = np.concatenate([x[x > 0] for x in each])
    rank = int(0.15 * len(gaps))
    short = np.partition(gaps, rank)[rank] if len(gaps) else 0.1 / rate
    long = max(min(100 / rate, span / 10), 3 * short)
    marks = None
    if len(marked := [r.marks for r in timed if r.marks is not None]) == len(data):
        marks = np.concatenate(marked)
        marks = np.quantile(marks if marks.size else [0.0], (np.arange(256) + 0.5) / 256)
    lags = short * (long / short) ** (np.arange(4) / 3)
    return TimeScales(np.float64(rate), np.float64(longest.start), np.float64(span), lags, marks)
