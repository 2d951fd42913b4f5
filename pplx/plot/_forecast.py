"""The fan of a forecast."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pplx._data.edges import at_least
from pplx._errors import PplxError
from pplx.inference import Forecast
from pplx.plot import _axes
from pplx.plot._axes import INK, MODEL


def _past(ahead: Forecast, above: Any, type: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times over the last two horizons of the record, and the count since the first of them."""
    record = ahead.data
    first = max(record.start, ahead.start - 2 * (ahead.end - ahead.start))
    if ahead.edges is not None:
        kept = record.edges[1:] > first
        return record.edges[np.append(kept, True)], np.append(0, np.cumsum(record.counts[kept]))
    chosen = record.times > first
    if above is not None:
        chosen &= at_least(record.marks, above)
    if type is not None:
        chosen &= record.types == type
    times = np.concatenate([[first], record.times[chosen], [record.end]])
    return times, np.minimum(np.arange(len(times)), len(times) - 2)


def forecast(
    ahead: Forecast, *, above: Any = None, type: Any = None, ax: Axes | None = None
) -> Axes:
    """The count from the record's end: its recent past, and the future's median, 50% and 90%.

    `above` and `type` choose among the events, as in `Forecast.count`.
    """
    if not isinstance(ahead, Forecast):
        raise PplxError("This plot takes the result of pplx.forecast.")
    record = ahead.data
    at = np.linspace(ahead.start, ahead.end, 201) if ahead.edges is None else ahead.edges
    at = at[_axes.evenly(len(at))]
    counts = ahead.cumulative(at, above=above, type=type)
    fan = np.quantile(counts, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="inverted_cdf")
    (times, seen), ax = _past(ahead, above, type), _axes.axes(ax, wide=True)
    kept, x = _axes.evenly(len(times)), _axes.on_clock(record, at)
    past = (_axes.on_clock(record, times[kept]), seen[kept] - seen[-1])
    ax.plot(*past, drawstyle="steps-post" if ahead.edges is None else None, c=INK, label="observed")
    ax.plot(x, fan[2], c=MODEL, label="median")
    ax.fill_between(x, fan[1], fan[3], fc=MODEL, alpha=0.35, lw=0, label="50%")
    ax.fill_between(x, fan[0], fan[4], fc=MODEL, alpha=0.15, lw=0, label="90%")
    which = f" of type {_axes.text(type)}" * (type is not None)
    which += f" with mark \N{GREATER-THAN OR EQUAL TO} {above}" * (above is not None)
    ax.set_ylabel(f"events{which}\nsince the record's end")
    _axes.time_axis(ax, record, times[0], ahead.end)
    _axes.legend(ax, "upper left")
    return ax
