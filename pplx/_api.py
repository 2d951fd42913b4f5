"""The public names, which `pplx` hands out on first use."""

from pplx import (
    datasets,
    extend,
    immigration,
    inference,
    kernels,
    marks,
    models,
    spatial,
    surveillance,
)
from pplx._data import Counts, Events, Region
from pplx._data.paths import Paths
from pplx._data.tree import Tree
from pplx._errors import PplxError, PplxWarning
from pplx._io.readers import read_counts, read_events
from pplx._parameters import param
from pplx.immigration import Immigration, RenewalImmigration
from pplx.inference import *
from pplx.kernels import Kernel
from pplx.models import *

__all__ = ["Counts", "Events", "Paths", "Region", "Tree", "read_counts", "read_events"]
__all__ += ["Immigration", "Kernel", "RenewalImmigration", "param"]
__all__ += ["PplxError", "PplxWarning"]
__all__ += ["datasets", "extend", "immigration", "kernels", "marks", "spatial", "surveillance"]
__all__ += models.__all__
__all__ += inference.__all__
