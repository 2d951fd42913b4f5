"""Point processes in JAX. Importing pplx switches JAX to float64, which event times need."""

import importlib as _importlib
import typing as _typing

import jax as _jax

_jax.config.update("jax_enable_x64", True)

# The public names, listed in `_api`, take seconds to import, which `pplx --help` should not wait
# for. So they load on first use.
_SUBPACKAGES = ("datasets", "immigration", "inference", "kernels", "marks", "models", "plot")

if _typing.TYPE_CHECKING:
    from pplx import datasets, immigration, inference, kernels, marks, models, plot
    from pplx._api import *
    from pplx.inference import *
    from pplx.models import *
else:

    def __getattr__(name):
        if name in _SUBPACKAGES:
            return _importlib.import_module(f"pplx.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("pplx._api")
            globals().update({n: getattr(api, n) for n in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'pplx' has no attribute {name!r}")
        return globals()[name]

    def __dir__():
        return sorted({*__getattr__("__all__"), *_SUBPACKAGES})
