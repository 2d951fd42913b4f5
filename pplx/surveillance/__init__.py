"""Parts of the models of counts in equal bins: log-linear rates, and spread between series."""

from pplx.surveillance._log_linear import LogLinear
from pplx.surveillance._serial_interval import serial_interval
from pplx.surveillance._spread import Matrix, Neighbours, PowerLaw, Spread, Weights

__all__ = ["LogLinear", "Matrix", "Neighbours", "PowerLaw", "Spread", "Weights", "serial_interval"]
