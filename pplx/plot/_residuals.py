"""Residuals against what they would be if the model were right."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from pplx._errors import PplxError
from pplx.inference import Residuals, residuals
from pplx.plot import _axes
from pplx.plot._axes import BAND, INK, MODEL, MOST_POINTS


def _gaps(model: Any, data: Any, key: Any) -> np.ndarray:
    if not isinstance(model, Residuals):
        model = residuals(model, _axes.records_of(model, data), key=key)
    if not len(model.gaps):
        raise PplxError("There are no events in the window, so there are no residuals to plot.")
    return model.gaps


def qq(model: Any, data: Any = None, *, key: Any = 0, ax: Axes | None = None) -> Axes:
    """The sorted residuals against unit exponential quantiles, with a pointwise 95% band.

    It also takes `Residuals`, such as those of one type.
    """
    gaps, ax = np.sort(_gaps(model, data, key)), _axes.axes(ax)
    count = len(gaps)
    # Counted from the largest, which all show. Each one's chance of being exceeded is beta.
    ranks = np.unique(np.geomspace(1, count, MOST_POINTS).round().astype(int))
    ranks = np.union1d(ranks, 1 + _axes.evenly(count))
    low, middle, high = (
        -np.log(stats.beta.isf(q, ranks, count + 1 - ranks)) for q in (0.025, 0.5, 0.975)
    )
    ax.fill_between(middle, low, high, fc=BAND, lw=0, label="95% band")
    ax.plot(middle[[0, -1]], middle[[0, -1]], c=INK, lw=0.8)
    ax.plot(middle, gaps[count - ranks], ".", ms=3, c=MODEL, label="residuals")
    ax.set(xlabel="unit exponential quantile", ylabel="residual")
    _axes.legend(ax, "upper left")
    return ax


def cumulative(model: Any, data: Any = None, *, key: Any = 0, ax: Axes | None = None) -> Axes:
    """How far the count runs ahead of an even pace on the compensator's clock.

    Under the model, the whole curve stays within the band with probability 95%, by the
    Kolmogorov-Smirnov test. It also takes `Residuals`.
    """
    clock, ax = np.append(0.0, np.cumsum(_gaps(model, data, key))), _axes.axes(ax)
    count = len(clock) - 1
    ahead = np.arange(count + 1) - count * clock / clock[-1]
    width = stats.kstwobign.isf(0.05) * np.sqrt(count)
    ax.axhspan(-width, width, fc=BAND, lw=0, label="95% band")
    ax.axhline(0, c=INK, lw=0.8)
    kept = _axes.extremes(ahead)
    ax.plot(clock[kept], ahead[kept], c=MODEL, lw=1, label="residuals")
    ax.set(xlabel="sum of the residuals", ylabel="count less an even pace", xlim=(0, clock[-1]))
    ax.margins(y=0.25)
    _axes.legend(ax)
    return ax
