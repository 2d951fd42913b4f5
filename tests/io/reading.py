"""Small files for the readers' tests."""

import io

import numpy as np
import pandas as pd

from pplx import read_counts, read_events

V = [3, 5, 2, 8, 13, 9, 4, 6, 1, 0, 2, 7]


def _stream(text):
    return io.BytesIO(text if isinstance(text, bytes) else text.encode())


def events(text, **options):
    return read_events(_stream(text), **options)


def counts(text, **options):
    return read_counts(_stream(text), **options)


def table(header, *columns, sep=","):
    rows = [sep.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


def days(first="2020-03-01", step=1, n=12, form="%Y-%m-%d"):
    return list(pd.date_range(first, periods=n, freq=f"{step}D").strftime(form))


def dates(record, times=None):
    """The record's edges or times as dates, to the millisecond."""
    times = getattr(record, "edges", None) if times is None else times
    moments = record.to_dates(record.recorded_times if times is None else times)
    return [
        str(date).removesuffix(" 00:00:00")
        for date in pd.DatetimeIndex(np.array(moments)).round("ms")
    ]
