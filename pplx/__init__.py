"""Point processes in JAX. Importing pplx switches JAX to float64, which event times need."""

import jax

jax.config.update("jax_enable_x64", True)

from pplx import datasets, immigration, kernels, marks
from pplx._data import *
from pplx._data.batch import Paths
from pplx._data.tree import Tree
from pplx._errors import PplxError, PplxWarning
from pplx._files import *
from pplx._parameters import param
from pplx.immigration import Immigration, RenewalImmigration
from pplx.inference import *
from pplx.kernels import Kernel
from pplx.models import *

__all__ = [
    "Counts",
    "Events",
    "Immigration",
    "Kernel",
    "Paths",
    "PplxError",
    "PplxWarning",
    "RenewalImmigration",
    "Tree",
    "datasets",
    "immigration",
    "kernels",
    "marks",
    "param",
    "read_counts",
    "read_events",
]
