"""Marks: multipliers that make some events more fertile than others."""

from pplx.marks._observed import GutenbergRichter, Observed
from pplx.marks._unobserved import Exponential, Gamma, LogNormal

__all__ = ["Exponential", "Gamma", "GutenbergRichter", "LogNormal", "Observed"]
