"""Plots. Each takes `ax=` and returns the matplotlib `Axes`; `overview` returns a `Figure`.

A `Fit` or a `Posterior` brings its own record. A bare model needs one as the second argument.
"""

from pplx.plot._curves import immigration, kernels
from pplx.plot._estimates import matrix, trace
from pplx.plot._forecast import forecast
from pplx.plot._overview import overview
from pplx.plot._palm import palm
from pplx.plot._record import decluster, intensity
from pplx.plot._residuals import cumulative, qq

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
