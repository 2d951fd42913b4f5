"""Marks: multipliers that make some events more fertile than others."""

from pplx.marks._completeness import Completeness, estimate_floor
from pplx.marks._gutenberg_richter import GutenbergRichter
from pplx.marks._observed import Observed
from pplx.marks._unobserved import Exponential, Gamma, LogNormal

__all__ = [
    "Completeness",
    "Exponential",
    "Gamma",
    "GutenbergRichter",
    "LogNormal",
    "Observed",
    "estimate_floor",
]
