"""The time scales of a record, from which starting values and priors follow in any unit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_THIRDS = np.arange(4) / 3


class TimeScales(NamedTuple):
    """All are NumPy values, so compiled code takes them as arrays."""

    rate: Any
    start: Any
    span: Any
    lags: Any  # four, from the gaps within a cluster up to a good part of the window
    marks: Any  # 256 of their quantiles, or `None`


def time_scales(data: Sequence[Any]) -> TimeScales:
    """The pace of some records of events or of counts."""
    timed = hasattr(data[0], "times")
    events = sum(len(r) if timed else r.counts.sum() for r in data)
    spans = [record.end - record.start for record in data]
    rate, span = max(events, 1) / sum(spans), max(spans)
    gaps = np.concatenate([np.diff(r.times[:100_000]) if timed else r.widths for r in data])
    gaps = gaps[gaps > 0]
    rank = int(0.15 * len(gaps))
    short = np.partition(gaps, rank)[rank] if len(gaps) else 0.1 / rate
    long = max(min(100 / rate, span / 10), 3 * short)
    marks = None
    if timed and all(record.marks is not None for record in data):
        marks = np.concatenate([record.marks for record in data])
        marks = np.quantile(marks if marks.size else [0.0], (np.arange(256) + 0.5) / 256)
    start = data[spans.index(span)].start
    rate, start, span = np.array([rate, start, span])
    return TimeScales(rate, start, span, short * (long / short) ** _THIRDS, marks)
