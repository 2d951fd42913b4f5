"""Plots. Each takes `ax=` and returns the matplotlib `Axes`; `overview` returns a `Figure`.

A `Fit` or a `Posterior` brings its own record. A bare model needs one as the second argument.
"""

from pplx.plot._counts import fitted, pit, reproduction_number, rolling_forecast
from pplx.plot._curves import immigration, kernels, palm
from pplx.plot._diagnostics import cumulative, matrix, overview, qq, trace
from pplx.plot._magnitudes import magnitude_time, magnitudes
from pplx.plot._maps import background, forecast_map, residual_map
from pplx.plot._record import decluster, forecast, intensity

__all__ = [
    "background",
    "cumulative",
    "decluster",
    "fitted",
    "forecast",
    "forecast_map",
    "immigration",
    "intensity",
    "kernels",
    "magnitude_time",
    "magnitudes",
    "matrix",
    "overview",
    "palm",
    "pit",
    "qq",
    "reproduction_number",
    "residual_map",
    "rolling_forecast",
    "trace",
]
