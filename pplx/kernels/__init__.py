"""Kernels: how an event's offspring spread over the time after it."""

from pplx.kernels._base import Kernel, Sum
from pplx.kernels._exponential import Exponential
from pplx.kernels._peaked import Gamma, LogNormal, Weibull
from pplx.kernels._power_law import Omori, OmoriUtsu, TaperedOmori
from pplx.kernels._signed import Signed
from pplx.kernels._tabulated import Histogram, Spline

__all__ = [
    "Exponential",
    "Gamma",
    "Histogram",
    "Kernel",
    "LogNormal",
    "Omori",
    "OmoriUtsu",
    "Signed",
    "Spline",
    "Sum",
    "TaperedOmori",
    "Weibull",
]
