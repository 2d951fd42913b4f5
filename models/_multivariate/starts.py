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
from pplx.immigration import Constant, Immigration, RecordCovariates
from pplx.kernels import Kernel
from pplx.models._base.time_scales import TimeScales, time_scales
from pplx.models._base.typed import MANY_TYPES, type_counts
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import ByType, MultivariateParts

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


def with_rates(parts: ByType, rates: np.ndarray, scales: TimeScales) -> ByType:
    """An immigration of this kind with about these mean rates."""
    if isinstance(parts, RecordCovariates):
        return replace(
            parts, rate=as_array(rates), coefficients=as_array(np.zeros(parts.coefficients.shape))
        )
    if not isinstance(parts, tuple):
        return Constant(rate=rates)
    each = zip(parts, rates, strict=True)
    return tuple(_matched_immigration(p, np.array([x, scales.start, scales.span])) for p, x in each)


def type_rates(model: MultivariateParts, data: Sequence[Record]) -> np.ndarray:
    """The mean rate of each type, and never zero."""
    return np.maximum(type_counts(model, data), 0.5) / observed_time(data)


def _at_lags(model: M, data: Sequence[Record], lags: Sequence[float] | np.ndarray) -> list[M]:
    rates = with_rates(model.immigration, type_rates(model, data) / 2, time_scales(data))
    kernels = (_shared_kernel(model.ar, model.count_types(), np.float64(lag)) for lag in lags)
    return [replace(model, immigration=rates, ar=kernel) for kernel in kernels]


def widened(shared: M, model: M, slower: float = 1.0) -> M:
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
    return _at_lags(model, data, time_scales(data).lags[2:3])


def initial_values(model: M, data: Sequence[Record], nested: Sequence[list[M]]) -> list[M]:
    """Starts at several time scales; for shapes that vary, at the fits with shared ones."""
    types = model.count_types()
    if not nested:
        scales = time_scales(data)
        lags = scales.lags[[1, 3, 0]]
        if types >= MANY_TYPES:
            # The gaps of a single type are far longer, and a start costs little.
            lags = np.geomspace(scales.lags[0], min(10 * types / scales.rate, scales.span / 2), 12)
        return [widened(start, model) for start in _at_lags(model, data, lags)]
    found = [widened(fitted, model) for fitted in nested[0][:2]]
    if types <= _FEW_TYPES and (types, types) in map(pairs.variety, model.ar.split_terms()):
        found += [widened(nested[0][0], model, slower) for slower in (0.1, 10.0, 100.0)]
    return found
