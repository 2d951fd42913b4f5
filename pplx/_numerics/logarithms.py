"""Logarithms that vectorise. On a CPU, XLA takes those of float64 one at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_FRACTION = np.uint64(2**52 - 1)
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, 0.5**0.5, 2.0**52]).view(np.uint64)
BIAS = 1023


def _ordinary(x: Array) -> Array:
    return (x > 0) & (x < jnp.inf)


@jax.custom_jvp
def split_exponent(x: Array) -> tuple[Array, Array]:
    """`m` in [1, 2) and `e` with `x = m * 2**(e - BIAS)`. Zero, infinity and NaN stay in `m`."""
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    mantissa = lax.bitcast_convert_type(bits & _FRACTION | _ONE, float)
    return jnp.where(_ordinary(x), mantissa, x), bits >> 52


@split_exponent.defjvp
def _split_exponent_jvp(primals: Any, tangents: Any) -> Any:
    mantissa, exponent = split_exponent(*primals)
    power = lax.stop_gradient(mantissa / primals[0])
    return (mantissa, exponent), (tangents[0] * power, np.zeros(exponent.shape, jax.dtypes.float0))


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`, to two units in the last place, from the series of `2 atanh((m-1) / (m+1))`."""
    if jax.default_backend() != "cpu" or jnp.result_type(x) != np.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_ONE - _ROOT_HALF)
    exponent = lax.bitcast_convert_type(bits >> 52 | _TWO_TO_52, float) - (2.0**52 + BIAS)
    mantissa = lax.bitcast_convert_type((bits & _FRACTION) + _ROOT_HALF, float)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, jnp.full_like(x, 2 / 21)
    for order in range(19, 0, -2):
        series = series * square + 2 / order
    limit = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where(_ordinary(x), exponent * np.log(2) + ratio * series, limit)


@log.defjvp
def _log_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]
