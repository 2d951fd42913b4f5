"""Special functions whose derivatives stay finite: powers, and the gamma and Poisson laws."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

from pplx._numerics.xla import log
from pplx._types import Key

Binary = Callable[[Array, Array], Array]

# Stands in for an intensity of zero, so that a chain can leave an impossible state.
TINY = 1e-200
# Beyond this mean, JAX's Poisson sampler, which works in float32, loses its shape.
_LARGEST_EXACT_MEAN = 2.0**13
# Beyond this the log density cancels to under nine digits, and the survival is NaN.
LARGEST_SHAPE = 1e6
_FRACTION_TERMS = 16
_TERMS_AT_ONCE = 8
# An incomplete gamma integral has a series up to here, and Gauss-Laguerre nodes beyond.
_SERIES_END, _SERIES_TERMS, _LAGUERRE_NODES = 4.0, 32, 16


def _ratio(function: Callable[[Array], Array], x: Array, linear: float, quadratic: float) -> Array:
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 0.5, x)
    return jnp.where(small, 1 + x * (linear + quadratic * x), function(safe) / safe)


def exprel(x: Array) -> Array:
    """`expm1(x) / x`, smooth through zero."""
    return _ratio(jnp.expm1, x, 1 / 2, 1 / 6)


def logrel(x: Array) -> Array:
    """`log1p(x) / x`, smooth through zero."""
    return _ratio(jnp.log1p, x, -1 / 2, 1 / 3)


@jax.jit
def truncated_gamma(power: Array, low: Array, width: Array) -> Array:
    """The integral of `exp(low - x) * (x / low)**-power / low` from `low` to `low + width`.

    This is a difference of incomplete gamma functions, whose shape `1 - power` may be negative.
    """
    head = jnp.maximum(_SERIES_END - low, 0.0)
    near, start = jnp.where(width < head, width, head), jnp.minimum(low, _SERIES_END)
    span, shape, orders = jnp.log1p(near / low), 1 - power, np.arange(_SERIES_TERMS)
    signs = (-1.0) ** orders / np.cumprod(np.maximum(orders, 1.0))
    # Each order has `start**n * expm1((shape + n) * span) / (shape + n)`, and one may be 0 / 0.
    singular = orders == jnp.maximum(jnp.round(-shape), 0)
    divided = jnp.where(singular, 0.0, signs / jnp.where(singular, 1.0, shape + orders))

    def add(
        sums: tuple[Array, Array], order: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        total, term = sums
        return (total + order[0] * term, (start + near) * term + order[1] * near), None

    powers = start**orders
    series = lax.scan(add, (0 * span, jnp.expm1(shape * span)), (divided, powers))[0][0]
    series += jnp.sum(singular * signs * powers) * span * exprel((shape + singular @ orders) * span)
    nodes, weights = np.polynomial.laguerre.laggauss(_LAGUERRE_NODES)

    def beyond(gap: Array) -> Array:
        x = low + gap
        rate, scaled = 1 + power / x, np.reshape(nodes, (-1,) + (1,) * x.ndim)
        bends = jnp.exp(scaled * (1 - 1 / rate) - power * log(1 + scaled / (x + power)))
        return (
            jnp.exp(-gap - power * log(x / low)) / (low * rate) * jnp.tensordot(weights, bends, 1)
        )

    tail = beyond(head) - beyond(jnp.where(width < head, head, width))
    return jnp.exp(start) * series + jnp.where(width < head, 0.0, tail)


def log_power(x: ArrayLike, exponent: Array) -> Array:
    """`log(x**exponent)`; at `x = 0` its limit, with a zero gradient."""
    positive = jnp.asarray(x) > 0
    limit = jnp.where(exponent > 0, -jnp.inf, jnp.where(exponent < 0, jnp.inf, 0.0))
    return jnp.where(positive, exponent * log(jnp.where(positive, x, 1.0)), limit)


def split_power(x: Array, exponent: ArrayLike) -> tuple[Array, Array]:
    """`x**exponent`, for a whole exponent, as `exp(log) * factor`.

    A logarithm has no derivatives at zero, so near there the factor holds the first two powers.
    """
    low = jnp.where(x < 1e-6, jnp.minimum(exponent, 2), 0)
    factor = jnp.where(low > 0, x, 1.0) * jnp.where(low > 1, x, 1.0)
    return (exponent - low) * jnp.log(jnp.maximum(x, 1e-100)), factor


def split_series_term(count: ArrayLike, mean: Array) -> tuple[Array, Array]:
    """`mean**count / count!` as `exp(log) * factor`."""
    logs, factor = split_power(mean, count)
    return logs - gammaln(count + 1.0), factor


def split_poisson(count: ArrayLike, mean: Array) -> tuple[Array, Array]:
    """A Poisson probability as `exp(log) * factor`."""
    logs, factor = split_series_term(count, mean)
    return logs - mean, factor


def gamma_log_density(shape: Array, x: Array) -> Array:
    """The log density of a gamma variable of unit scale."""
    return log_power(x, shape - 1) - x - gammaln(shape)


def _log_survival(shape: Array, x: Array) -> Array:
    """A power series up to three deviations past the mean, and Legendre's fraction after."""
    switch = shape + 3 * jnp.sqrt(shape) + 4
    low = x < switch
    near, far = jnp.where(low, x, shape), jnp.where(low, switch, x)

    def add_terms(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        term, total = state
        for k in range(1, _TERMS_AT_ONCE + 1):
            term = term * near * (1 / (shape + (block * _TERMS_AT_ONCE + k)))
            total = total + term
        return term, total

    def deepen(block: Array, fraction: Array) -> Array:
        for step in range(_TERMS_AT_ONCE):
            k = _FRACTION_TERMS - block * _TERMS_AT_ONCE - step
            fraction = far + (2 * k - 1 - shape) + k * (shape - k) / fraction
        return fraction

    usable = shape <= LARGEST_SHAPE
    terms = jnp.max(jnp.where(usable, 28 + 11 * jnp.sqrt(shape), 0))
    ones = jnp.ones_like(near)
    blocks = jnp.ceil(terms / _TERMS_AT_ONCE).astype(int)
    series = lax.fori_loop(0, blocks, add_terms, (ones, ones))[1]
    deepest = far + 2 * _FRACTION_TERMS + 1 - shape
    fraction = lax.fori_loop(0, _FRACTION_TERMS // _TERMS_AT_ONCE, deepen, deepest)
    factor = log_power(x, shape) - x - gammaln(shape)
    below = jnp.exp(factor) * series / shape
    logs = jnp.where(low, jnp.log1p(-jnp.where(low, below, 0.0)), factor - jnp.log(fraction))
    return jnp.where(usable, logs, jnp.nan)


def _by_forward_mode(function: Binary, in_x: Binary | None = None) -> Binary:
    """An elementwise function whose derivatives are carried forward, so no loop is reversed."""
    wrapped = jax.custom_jvp(function)

    def by_shape(a: Array, x: Array) -> Array:
        return jax.jvp(lambda a: function(a, x), (a,), (jnp.ones_like(a),))[1]

    def by_x(a: Array, x: Array) -> Array:
        return jax.jvp(lambda x: function(a, x), (x,), (jnp.ones_like(x),))[1]

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        value = wrapped(*primals)
        partials = _by_forward_mode(by_shape), in_x or _by_forward_mode(by_x)
        tangent = jnp.zeros_like(value)
        for derivative, change in zip(partials, tangents, strict=True):
            if not isinstance(change, SymbolicZero):
                tangent += derivative(*primals) * change
        return value, tangent

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def gamma_hazard(shape: Array, x: Array) -> Array:
    """The density over the survival of a gamma variable of unit scale."""
    return jnp.exp(gamma_log_density(shape, x) - gamma_log_survival(shape, x))


_differentiable = _by_forward_mode(_log_survival, lambda a, x: -gamma_hazard(a, x))


def gamma_log_survival(shape: Array, x: ArrayLike) -> Array:
    """`log(1 - gammainc(shape, x))`, accurate in both tails, and zero where `x <= 0`."""
    x = jnp.asarray(x, dtype=float)
    safe = jnp.where(x <= 0, 1.0, jnp.minimum(x, 1e300))
    return jnp.where(x <= 0, 0.0, _differentiable(jnp.asarray(shape, dtype=float), safe))


def draw_poisson(key: Key, mean: Array) -> Array:
    """Poisson numbers; for a large mean, by a normal deviate corrected for skewness."""
    large, z = mean > _LARGEST_EXACT_MEAN, random.normal(random.fold_in(key, 1), mean.shape)
    exact = random.poisson(random.fold_in(key, 0), jnp.where(large, 0.0, mean))
    return jnp.where(large, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6), exact)


def log_series_term(count: Array | float, mean: Array) -> Array:
    """`log(mean**count / count!)`, with a finite gradient at a mean of zero."""
    logs = count * jnp.log(jnp.where(mean > 0, mean, 1.0)) - gammaln(count + 1.0)
    return jnp.where((mean == 0) & (count > 0), -jnp.inf, logs)


def log_poisson(count: Array | float, mean: Array) -> Array:
    """The log of a Poisson probability."""
    return log_series_term(count, mean) - mean
