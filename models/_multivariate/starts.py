"""Starting values for the multivariate Hawkes process.

Only the kernels' shapes matter much: given those, a fit solves for the rates and masses.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from pplx._compiled import compiled
from pplx._data import Record, observed_time
from pplx._parameters import Parameter, as_array, map_parameters, parameters, replace
from pplx.immigration import Constant, Immigration
from pplx.kernels import Kernel
from pplx.models._base.time_scales import time_scales
from pplx.models._base.typed import type_counts
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import MultivariateParts

M = TypeVar("M", bound=MultivariateParts)

# Up to so many types, a fit with a shape for each pair also tries slower cross-excitation.
_FEW_TYPES = 4


@compiled
def _shared_kernel(kernel: Kernel, types: int, median: ArrayLike) -> Kernel:
    """One shape for all pairs, with this median lag and half an offspring for each event."""
    first = pairs.map_terms(lambda term: pairs.of_pair(term, 0, 0), kernel)
    return pairs.spread(first.matched_to(jnp.asarray(0.5), jnp.asarray(median)), types)


@compiled
def _matched_immigration(part: Immigration, numbers: np.ndarray) -> Immigration:
    return part.matched_to(*numbers)


def _at_lag(model: M, data: Sequence[Record], lag: float) -> M:
    scales = time_scales(data)
    rates = np.maximum(type_counts(model, data), 0.5) / observed_time(data) / 2
    immigration: Constant | tuple[Immigration, ...] = Constant(rate=rates)
    if isinstance(model.immigration, tuple):
        immigration = tuple(
            _matched_immigration(part, np.array([rate, scales.start, scales.span]))
            for part, rate in zip(model.immigration, rates, strict=True)
        )
    kernel = _shared_kernel(model.ar, model.count_types(), np.float64(lag))
    return replace(model, immigration=immigration, ar=kernel)


def _widened(shared: M, model: M, slower: float = 1.0) -> M:
    """A fit with shared shapes in the layout of `model`, with cross-excitation so much slower."""
    layout, types = parameters(model.ar), model.count_types()

    def widen(path: str, parameter: Parameter) -> Array:
        value = np.broadcast_to(parameter.value, layout[path].value.shape)
        if value.shape == (types, types):
            value = value * np.where(np.eye(types), 1.0, slower**parameter.time)
        return as_array(value)

    return replace(shared, ar=map_parameters(widen, shared.ar))


def nested_models(model: M, data: Sequence[Record]) -> list[M]:
    """If the kernel's shape varies between pairs, the model in which all share one."""
    if all(pairs.variety(term) == (1, 1) for term in model.ar.split_terms()):
        return []
    return [_at_lag(model, data, time_scales(data).lags[2])]


def initial_values(model: M, data: Sequence[Record], nested: Sequence[list[M]]) -> list[M]:
    """Starts at several time scales; for shapes that vary, at the fits with shared ones."""
    if not nested:
        return [_widened(_at_lag(model, data, x), model) for x in time_scales(data).lags[[1, 3, 0]]]
    found = [_widened(fitted, model) for fitted in nested[0][:2]]
    types = model.count_types()
    if types <= _FEW_TYPES and (types, types) in map(pairs.variety, model.ar.split_terms()):
        found += [_widened(nested[0][0], model, slower) for slower in (0.1, 10.0, 100.0)]
    return found
