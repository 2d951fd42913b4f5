"""Immigration: how events arrive from outside."""

from pplx.immigration._base import Immigration
from pplx.immigration._constant import Constant
from pplx.immigration._renewal import (
    GammaRenewal,
    LogNormalRenewal,
    RenewalImmigration,
    WeibullRenewal,
)

__all__ = [
    "Constant",
    "GammaRenewal",
    "Immigration",
    "LogNormalRenewal",
    "RenewalImmigration",
    "WeibullRenewal",
]
