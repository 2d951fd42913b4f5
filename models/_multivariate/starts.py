"""Starting values for the multivariate Hawkes process.

Only the kernels' shapes matter much: given those, a fit solves for the rates and masses.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from pplx._compiled import compiled
from pplx._parameters import Parameter, as_array, map_parameters, parameters, replace
from pplx.immigration import Constant
from pplx.kernels import Exponential
from pplx.models._base import Solve
from pplx.models._multivariate import pairs
from pplx.models._pace import pace_of
from pplx.models._typed import type_counts

# Up to so many types, a fit with a shape for each pair also tries slower cross-excitation.
_FEW_TYPES = 4


@compiled
def _shared_kernel(kernel: Any, types: int, median: Any) -> Any:
    """One shape for all pairs, with this median lag and half an offspring for each event."""
    first = pairs.map_terms(lambda term: pairs.of_pair(term, 0, 0), kernel)
    return pairs.spread(first._matched(jnp.asarray(0.5), median), types)


@compiled
def _matched_immigration(part: Any, numbers: Any) -> Any:
    return part._matched(*numbers)


def _at_lag(model: Any, data: Sequence[Any], lag: float) -> Any:
    pace = pace_of(data)
    rates = np.maximum(type_counts(model, data), 0.5) / sum(r.end - r.start for r in data) / 2
    immigration: Any = Constant(rate=rates)
    if isinstance(model.immigration, tuple):
        immigration = tuple(
            _matched_immigration(part, np.array([rate, pace.start, pace.span]))
            for part, rate in zip(model.immigration, rates, strict=True)
        )
    kernel = _shared_kernel(model.ar, model.types, np.float64(lag))
    return replace(model, immigration=immigration, ar=kernel)


def _widened(shared: Any, model: Any, slower: float = 1.0) -> Any:
    """A fit with shared shapes in the layout of `model`, with cross-excitation so much slower."""
    layout = parameters(model.ar)

    def widen(path: str, parameter: Parameter) -> Any:
        value = np.broadcast_to(parameter.value, layout[path].value.shape)
        if value.shape == (model.types,) * 2:
            value = value * np.where(np.eye(model.types), 1.0, slower**parameter.time)
        return as_array(value)

    return replace(shared, ar=map_parameters(widen, shared.ar))


def starts(model: Any, data: Sequence[Any], solve: Solve) -> list[Any]:
    """Starts at several time scales; for shapes that vary, at the fits with shared ones."""
    lags, varieties = pace_of(data).lags, [pairs.variety(term) for term in model.ar._terms()]
    if set(varieties) == {(1, 1)}:
        return [_widened(_at_lag(model, data, lag), model) for lag in (lags[1], lags[3], lags[0])]
    shared = solve(_at_lag(model, data, lags[2]))[:2]
    found = [_widened(fitted, model) for fitted in shared]
    if (model.types,) * 2 in varieties and model.types <= _FEW_TYPES:
        found += [_widened(shared[0], model, slower) for slower in (0.1, 10.0, 100.0)]
    return found


def candidates(model: Any, data: Sequence[Any], solve: Solve) -> list[Any]:
    """The model with each part whose size is left to the data filled in, from coarse to fine."""
    varied = isinstance(model.immigration, tuple)
    options = (
        [p._candidates(data) if p._is_open else [p] for p in model.immigration] if varied else []
    )
    kernels = [model.ar]

    def at(level: int, kernel: Any) -> Any:
        parts = tuple(each[min(level, len(each) - 1)] for each in options)
        kernel = pairs.spread(kernel, model.types)
        return replace(model, immigration=parts or model.immigration, ar=kernel)

    if model.ar._is_open:
        scale = float(solve(at(0, Exponential()))[0].ar.scale)
        kernels = model.ar._candidates(
            scale, pace_of(data).span, sum(map(len, data)) // model.types**2
        )
    levels = max(map(len, [kernels, *options]))
    return [at(level, kernels[min(level, len(kernels) - 1)]) for level in range(levels)]
