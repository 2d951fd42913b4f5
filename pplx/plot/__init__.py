"""Plots. Each takes `ax=` and returns the matplotlib `Axes`; `overview` returns a `Figure`.

A `Fit` or a `Posterior` brings its own record. A bare model needs one as the second argument.
"""

from pplx.plot._curves import immigration, kernels, palm
from pplx.plot._diagnostics import cumulative, matrix, overview, qq, trace
from pplx.plot._record import decluster, forecast, intensity

__all__ = [
    "cumulative",
    "decluster",
    "forecast",
    "immigration",
    "intensity",
    "kernels",
    "matrix",
    "overview",
    "palm",
    "qq",
    "trace",
]
