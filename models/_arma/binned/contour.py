"""Where to invert a bin's Laplace transform, so that even an outlying count keeps its digits.

With the bin's width as the unit of time, the probability of its count is the integral of
`exp(s) * F(s) / (2 pi i)` around the poles of `F`, which lie at zero and to its left. The path is
the hyperbola `s = size * (1 - sin(angle - i u))`. Along the real axis `s + log F(s)` is convex,
and a path that crosses near its minimum, the saddle point, meets hardly any cancellation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pplx._types import Rows

_PROBES = np.polynomial.chebyshev.chebpts1(8)
_TO_POWERS = np.linalg.inv(np.vander(_PROBES)).T
_LOWEST = 0.5
# Of the angle between the asymptotes and the vertical. Past 45 degrees a large count blows up.
_SINE, _COSINE = 0.7, np.sqrt(0.51)


def _log_range(counts: Array) -> Rows:
    """The saddle lies below `count + 1`, and the apex a few standard deviations above it."""
    return jnp.log((counts + 9.0 + 4 * jnp.sqrt(counts + 1.0)) / _LOWEST)


def probe_points(counts: Array) -> Float[Array, "rows probes"]:
    """The real points at which `log F` is wanted, to place the path."""
    return _LOWEST * jnp.exp(_log_range(counts)[:, None] * (_PROBES + 1) / 2)


class Hyperbola(NamedTuple):
    """For each row, a path with nodes at `u = (j + 1/2) * step`."""

    apex: Rows
    step: Rows

    def nodes(self, count: int) -> tuple[Array, Array, Array]:
        """The real and imaginary parts of the nodes on the upper half of the path, and `ds/du`."""
        growth = jnp.exp(self.step[..., None] * (np.arange(count) + 0.5))
        size = self.apex[..., None] / (1 - _SINE)
        cosh, sinh = size * (growth + 1 / growth) / 2, size * (growth - 1 / growth) / 2
        return size - _SINE * cosh, _COSINE * sinh, 1j * _COSINE * cosh - _SINE * sinh

    def weights(self, count: int) -> Array:
        """Weights `w` such that the integral is `exp(apex) * sum(w * F(nodes)).real`."""
        x, y, tangent = self.nodes(count)
        growth = jnp.exp(x - self.apex[..., None] + 1j * y)
        return self.step[..., None] * tangent * growth / np.pi / 1j

    def log_missed_share(self, pole: Array) -> Array:
        """The share of the residue at a positive simple pole that the sum over nodes misses."""
        angle = jnp.arcsin(jnp.maximum(1 - pole * (1 - _SINE) / self.apex, -1))
        return -jnp.logaddexp(0, 2 * np.pi * (angle - jnp.arcsin(_SINE)) / self.step)


def _bisect(rising: Callable[[Array], Array], low: Array) -> Array:
    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = rising(middle) > 0
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    return lax.fori_loop(0, 12, halve, (low, jnp.ones_like(low)))[1]


def place(counts: Array, log_transform: Float[Array, "rows probes"], nodes: int) -> Hyperbola:
    """The path for so many nodes, from `log F` at the `probe_points`."""
    half = _log_range(counts) / 2
    powers = (jnp.nan_to_num(log_transform, neginf=0.0) @ _TO_POWERS).T

    def exponent(x: Array, order: int = 0) -> Array:
        """`s + log F(s)`, or a derivative of it by `log s`."""
        value = jnp.zeros_like(x)
        for degree, coefficient in zip(range(7, order - 1, -1), powers, strict=False):
            value = value * x + coefficient * np.prod(np.arange(degree, degree - order, -1))
        return _LOWEST * jnp.exp(half * (x + 1)) + value / half**order

    saddle = _bisect(lambda x: exponent(x, 1), -jnp.ones_like(half))
    # Crossing somewhat above the saddle keeps the path clear of the poles.
    rise, lowest = min(nodes / 4, 4.0), exponent(saddle)
    crossing = _bisect(lambda x: exponent(x) - lowest - rise, saddle)
    apex = _LOWEST * jnp.exp(half * (crossing + 1))
    # The integrand falls off about as exp(-decay * (cosh(u) - 1)), and must by `depth` nats.
    first, second = exponent(crossing, 1), exponent(crossing, 2) - exponent(crossing, 1)
    decay = first * _SINE / (1 - _SINE) + jnp.maximum(second, 0) * (_COSINE / (1 - _SINE)) ** 2
    depth = min(3.5 * nodes, 100.0)
    return Hyperbola(apex, jnp.arccosh(1 + depth / jnp.maximum(decay, rise)) / nodes)
