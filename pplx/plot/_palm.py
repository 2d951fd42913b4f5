"""The palm intensity of a model against that of the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pplx._data.timeline import lags_on
from pplx._numerics.arguments import increasing
from pplx.inference import empirical_palm_intensity
from pplx.models import mean_rate, palm_intensity
from pplx.models._base.model import as_model
from pplx.plot import _axes
from pplx.plot._axes import INK, MODEL
from pplx.plot._curves import kernels_of, lag_range


def _edges(model: Any, records: list[Any]) -> np.ndarray:
    """From lags with some pairs in them to well past the kernels' reach."""
    span = max(record.end - record.start for record in records)
    gaps = np.concatenate([np.diff(getattr(record, "times", ())) for record in records])
    gaps = gaps[gaps > 0] if np.any(gaps > 0) else np.array([span / 100])
    shortest = np.quantile(gaps, np.clip(30 / len(gaps), 0.01, 0.5))
    reach = lag_range(model, span)[1] if kernels_of(model) else 0.0
    longest = min(max(5 * reach, 30 * np.mean(gaps)), span / 4)
    return np.geomspace(min(shortest, longest / 30), longest, 25)


def palm(model: Any, events: Any = None, *, edges: Any = None, ax: Axes | None = None) -> Axes:
    """The rate of later events at each lag from an event: in the data, and in a stationary model.

    `edges` are the bins of lags for the data. A trend in the data shows as an excess at long lags.
    """
    records, given = _axes.records_of(model, events), _axes.given_clock(model, events)
    model, factor = as_model(model), given.move_to(records[0].clock).factor
    if edges is not None:
        edges = factor * np.asarray(increasing("edges", lags_on("edges", edges, given)))
    edges = _edges(model, records) if edges is None else edges
    observed, edges = empirical_palm_intensity(records, edges), np.asarray(edges, dtype=float)
    middles = np.where(edges[:-1] > 0, np.sqrt(edges[:-1] * edges[1:]), edges[1:] / 2)
    lags = np.geomspace(edges[0] or middles[0] / 2, edges[-1], 100)
    expected, ax = palm_intensity(model, lags), _axes.axes(ax)
    ax.plot(middles, observed, "o", ms=3.5, c=INK, label="data")
    ax.plot(lags, expected, c=MODEL, label="model")
    ax.axhline(mean_rate(model), c=MODEL, lw=0.8, ls="--", label="its mean rate")
    ax.set(xscale="log", xlabel=_axes.in_unit("lag", records[0].unit), ylim=(0, None))
    ax.set_ylabel(_axes.per_unit("events", records[0].unit))
    _axes.legend(ax, "best")
    return ax
