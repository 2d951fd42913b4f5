"""Immigration: how events arrive from outside."""

from pplx.immigration._base import Immigration
from pplx.immigration._constant import Constant
from pplx.immigration._covariates import RecordCovariates
from pplx.immigration._log_linear import Periodic, Spline
from pplx.immigration._renewal import (
    GammaRenewal,
    LogNormalRenewal,
    RenewalImmigration,
    WeibullRenewal,
)
from pplx.immigration._smoothed import KernelSmoothed
from pplx.immigration._steps import Covariates, PiecewiseConstant

__all__ = [
    "Constant",
    "Covariates",
    "GammaRenewal",
    "Immigration",
    "KernelSmoothed",
    "LogNormalRenewal",
    "Periodic",
    "PiecewiseConstant",
    "RecordCovariates",
    "RenewalImmigration",
    "Spline",
    "WeibullRenewal",
]
