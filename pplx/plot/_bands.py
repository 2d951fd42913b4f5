"""Pointwise 95% bands around a curve that follows from a model's parameters."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._parameters import parameters, with_values
from pplx.inference._bayes.result import Posterior, spaced_models
from pplx.inference._coordinates import Coordinates, entries
from pplx.inference._result import Fit, fixed_entries
from pplx.models._base.model import as_model, tied

# Gives a model's curves by name.
Curves = Callable[[Any], dict[str, Any]]


@compiled
def _values(curves: Curves, model: Any, at: np.ndarray) -> Array:
    return jax.numpy.stack([curve.intensity_at(at) for curve in curves(tied(model)).values()])


@compiled
def _slopes(curves: Curves, model: Any, at: np.ndarray) -> Array:
    """The derivatives of `_values` by every entry of the parameters."""
    values = {path: p.value for path, p in parameters(model).items()}
    slopes = jax.jacfwd(lambda values: _values(curves, with_values(model, values), at))(values)
    return jax.numpy.concatenate([slopes[p].reshape(*slopes[p].shape[:2], -1) for p in values], 2)


def _delta_method(curves: Curves, fit: Fit, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """On the log scale. There is no band where a curve hangs on a parameter with no error."""
    slopes = np.asarray(_slopes(curves, fit.model, at))
    coordinates = Coordinates(fit.model, fixed_entries(fit))
    fitted = np.isin(entries(fit.model), np.array(coordinates.names())[coordinates.free])
    unknown = fitted & np.isnan(np.diag(fit.covariance))
    variance = np.sum(slopes @ np.nan_to_num(fit.covariance) * slopes, axis=2)
    known = (variance > 0) & (values > 0) & ~(slopes[..., unknown] != 0).any(axis=2)
    with np.errstate(all="ignore"):
        factor = np.where(known, np.exp(np.minimum(1.96 * np.sqrt(variance) / values, 50)), np.nan)
    return np.stack([values / factor, values * factor])


def with_bands(curves: Curves, source: Any, at: np.ndarray) -> np.ndarray:
    """The curves, their lower and their upper bounds, as `[curves, 3, points]`; NaN for no band."""
    if isinstance(source, Posterior):
        drawn = [_values(curves, model, at) for model in spaced_models(source, 400)]
        return np.quantile(drawn, [0.5, 0.025, 0.975], axis=0).swapaxes(0, 1)
    values = np.asarray(_values(curves, as_model(source), at))
    bounds = np.full((2, *values.shape), np.nan)
    if isinstance(source, Fit) and source.covariance.size:
        bounds = _delta_method(curves, source, at, values)
    return np.stack([values, *bounds], axis=1)
