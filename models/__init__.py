"""What a process is: its parts, its simulator and its filter."""

from pplx.models._cluster.named import (
    ARMA,
    ETAS,
    DynamicContagion,
    Hawkes,
    NeymanScott,
    Poisson,
    Renewal,
)
from pplx.models._likelihood import compensator, intensity, log_likelihood
from pplx.models._simulate import simulate

__all__ = [
    "ARMA",
    "ETAS",
    "DynamicContagion",
    "Hawkes",
    "NeymanScott",
    "Poisson",
    "Renewal",
    "compensator",
    "intensity",
    "log_likelihood",
    "simulate",
]
