"""Point processes in JAX. Importing pplx switches JAX to float64, which event times need."""

import jax

jax.config.update("jax_enable_x64", True)

from pplx._data import *
from pplx._errors import PplxError, PplxWarning
from pplx._files import *
from pplx._parameters import param

__all__ = ["Events", "PplxError", "PplxWarning", "param"]
