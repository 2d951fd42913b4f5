"""The parts of a model with places: where offspring fall, and where immigrants do."""

from pplx.spatial._background import Background, Uniform
from pplx.spatial._kernels import Gaussian, PowerLaw, SpatialKernel
from pplx.spatial._smoothed import Smoothed

__all__ = ["Background", "Gaussian", "PowerLaw", "Smoothed", "SpatialKernel", "Uniform"]
