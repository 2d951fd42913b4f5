"""Adaptive quadrature of an intensity over many gaps.

Panels wait on a stack. Each is integrated by two nested Clenshaw-Curtis rules, and halved if they
differ, so a jump or a burst costs only its own gap. The rules include the panel's ends, where
an intensity that decays quickly after an event would otherwise go unseen.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pplx._numerics.pullback import with_pullback
from pplx._types import Rows

T = TypeVar("T")
X = TypeVar("X")  # the inputs, in which an integral is differentiable
C = TypeVar("C")  # the constants
# The integrand as a function of the row and the time.
_Integrand = Callable[[Array, Array], Array]

_TOLERANCE = 1e-9
_DEPTH = 256
_PANELS_A_GAP, _SPARE_PANELS = 512, 2**18
_EPSILON = np.finfo(float).eps


def _rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1] that integrate the Chebyshev polynomials exactly."""
    angles, degrees = np.linspace(np.pi, 0, points), np.arange(points)
    integrals = np.zeros(points)
    integrals[::2] = 1 / (1 - degrees[::2] ** 2)
    return (1 + np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), integrals)


_NODES, _WEIGHTS = _rule(17)
_COARSE_WEIGHTS = _rule(9)[1]


class _Panels(NamedTuple):
    rows: Int[Array, " panels"]
    low: Float[Array, " panels"]
    high: Float[Array, " panels"]

    @property
    def resolution(self) -> Array:
        return _EPSILON * jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))

    def values(self, integrand: _Integrand) -> Float[Array, "panels nodes"]:
        times = self.low[:, None] + (self.high - self.low)[:, None] * _NODES
        # Just inside the panel, as the intensity may be infinite at an event.
        times = jnp.maximum(times, (self.low + self.resolution)[:, None])
        return jax.vmap(jax.vmap(integrand, (None, 0)))(self.rows, times)


def _fold(
    visit: Callable[[T, _Panels, Array, Array], T], result: T, f: _Integrand, low: Rows, high: Rows
) -> tuple[T, Array]:
    """Pass `result` through batches of panels, with their integrals and which of them are final.

    Also returns whether all panels were dealt with.
    """
    gaps, batch = len(low), min(len(low), 32)
    size, offsets = gaps + (_DEPTH + 2) * batch, jnp.arange(batch)
    (rows,) = jnp.nonzero(high > low, size=size)
    stack = _Panels(rows, low[rows], high[rows])

    def step(carry: tuple[T, _Panels, Array, int]) -> tuple[T, _Panels, Array, int]:
        result, stack, count, work = carry
        base = jnp.maximum(count - batch, 0)
        live = base + offsets < count
        panels = _Panels(*(column[jnp.where(live, base + offsets, base)] for column in stack))
        values, width = panels.values(f), panels.high - panels.low
        areas = jnp.where(jnp.min(values, axis=1) >= 0, width * (values @ _WEIGHTS), jnp.nan)
        error = jnp.abs(areas - width * (values[:, ::2] @ _COARSE_WEIGHTS))
        # No rule can do better than the rounding of the times allows.
        noise = 4 * panels.resolution * jnp.ptp(values, axis=1)
        split = live & (error > _TOLERANCE * (1 + areas) + noise)
        slots = jnp.where(split, base + 2 * (jnp.cumsum(split) - 1), size)
        middle = panels.low + width / 2
        halves = (panels._replace(low=middle), panels._replace(high=middle))
        slots = jnp.concatenate([slots, slots + 1])
        new = jax.tree.map(lambda *x: jnp.concatenate(x), *halves)
        stack = jax.tree.map(lambda column, x: column.at[slots].set(x, mode="drop"), stack, new)
        result = visit(result, panels, areas, live & ~split)
        return result, stack, base + 2 * jnp.sum(split), work + batch

    def unfinished(carry: tuple[T, _Panels, Array, int]) -> Array:
        _, _, count, work = carry
        return (count > 0) & (count <= size) & (work < _PANELS_A_GAP * gaps + _SPARE_PANELS)

    result, _, count, _ = lax.while_loop(unfinished, step, (result, stack, jnp.sum(high > low), 0))
    return result, count == 0


class _Given(NamedTuple):
    """All that an integral takes but the arrays in which it is differentiable."""

    integrand: Callable[..., Array]
    rest: object  # of the inputs
    fixed: object
    low: Rows
    high: Rows

    def at(self, arrays: object) -> _Integrand:
        return partial(self.integrand, eqx.combine(arrays, self.rest), self.fixed)


def _areas(arrays: object, given: _Given) -> list[Array]:
    def visit(sums: Array, panels: _Panels, areas: Array, final: Array) -> Array:
        return sums.at[panels.rows].add(jnp.where(final, areas, 0.0))

    zeros = jnp.zeros_like(given.high)
    sums, complete = _fold(visit, zeros, given.at(arrays), given.low, given.high)
    return [jnp.where(complete, sums, jnp.nan), complete * 1.0]


def _pullback(arrays: X, given: _Given, cotangents: list[Array]) -> X:
    def visit(totals: X, panels: _Panels, areas: Array, final: Array) -> X:
        weights = jnp.where(final, cotangents[0][panels.rows] * (panels.high - panels.low), 0.0)
        gradient = jax.grad(lambda x: weights @ panels.values(given.at(x)) @ _WEIGHTS)(arrays)
        return jax.tree.map(jnp.add, totals, gradient)

    zeros = jax.tree.map(jnp.zeros_like, arrays)
    return _fold(visit, zeros, given.at(arrays), given.low, given.high)[0]


def integrals(
    integrand: Callable[[X, C, Array, Array], Array], inputs: X, fixed: C, low: Rows, high: Rows
) -> tuple[Rows, Array]:
    """Each row's integral of `integrand(inputs, fixed, row, time)`, and whether they converged.

    The integrand must close over no array, and gives NaN if negative. Differentiable in `inputs`.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_inexact_array)
    given = _Given(integrand, rest, fixed, low, high)
    sums, complete = with_pullback(_areas, _pullback, arrays, given)
    return sums, complete > 0
