"""Adaptive quadrature of an intensity over many gaps.

Panels wait on a stack. Each is integrated by two nested Clenshaw-Curtis rules, and halved if they
differ, so a jump or a burst costs only its own gap. The rules include the panel's ends, where
an intensity that decays quickly after an event would otherwise go unseen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pplx._numerics.pullback import with_pullback

# `integrand(inputs, fixed, row, time)`. It must close over no array.
Integrand = Callable[[Any, Any, Array, Array], Array]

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

    def values(self, integrand: Integrand, inputs: Any, fixed: Any) -> Float[Array, "panels nodes"]:
        times = self.low[:, None] + (self.high - self.low)[:, None] * _NODES
        # Just inside the panel, as the intensity may be infinite at an event.
        times = jnp.maximum(times, (self.low + self.resolution)[:, None])
        each = jax.vmap(lambda row, time: integrand(inputs, fixed, row, time), (None, 0))
        return jax.vmap(each)(self.rows, times)


def _fold(
    visit: Callable[[Any, _Panels, Array, Array], Any],
    result: Any,
    inputs: Any,
    integrand: Integrand,
    fixed: Any,
    low: Array,
    high: Array,
) -> tuple[Any, Array]:
    """Pass `result` through batches of panels, with their integrals and which of them are final.

    Also returns whether all panels were dealt with.
    """
    gaps, batch = len(low), min(len(low), 32)
    size, lanes = gaps + (_DEPTH + 2) * batch, jnp.arange(batch)
    (rows,) = jnp.nonzero(high > low, size=size)
    stack = _Panels(rows, low[rows], high[rows])

    def step(carry: Any) -> Any:
        result, stack, count, work = carry
        base = jnp.maximum(count - batch, 0)
        live = base + lanes < count
        panels = _Panels(*(column[jnp.where(live, base + lanes, base)] for column in stack))
        values, width = panels.values(integrand, inputs, fixed), panels.high - panels.low
        areas = jnp.where(jnp.min(values, axis=1) >= 0, width * (values @ _WEIGHTS), jnp.nan)
        error = jnp.abs(areas - width * (values[:, ::2] @ _COARSE_WEIGHTS))
        # No rule can do better than the rounding of the times allows.
        noise = 4 * panels.resolution * jnp.ptp(values, axis=1)
        split = live & (error > _TOLERANCE * (1 + areas) + noise)
        slots = jnp.where(split, base + 2 * (jnp.cumsum(split) - 1), size)
        middle = panels.low + width / 2
        halves = (panels._replace(low=middle), panels._replace(high=middle))
        slots = jnp.concatenate([slots, slots + 1])
        stack = jax.tree.map(
            lambda column, *new: column.at[slots].set(jnp.concatenate(new), mode="drop"),
            stack,
            *halves,
        )
        result = visit(result, panels, areas, live & ~split)
        return result, stack, base + 2 * jnp.sum(split), work + batch

    def unfinished(carry: Any) -> Array:
        _, _, count, work = carry
        return (count > 0) & (count <= size) & (work < _PANELS_A_GAP * gaps + _SPARE_PANELS)

    result, _, count, _ = lax.while_loop(unfinished, step, (result, stack, jnp.sum(high > low), 0))
    return result, count == 0


def _areas(inputs: Any, given: Any) -> list[Array]:
    def visit(sums: Array, panels: _Panels, areas: Array, final: Array) -> Array:
        return sums.at[panels.rows].add(jnp.where(final, areas, 0.0))

    sums, complete = _fold(visit, jnp.zeros_like(given[-1]), inputs, *given)
    return [jnp.where(complete, sums, jnp.nan), complete * 1.0]


def _pullback(inputs: Any, given: Any, cotangents: list[Array]) -> Any:
    integrand, fixed, low, high = given
    zeros = jax.tree.map(jnp.zeros_like, inputs)

    def visit(totals: Any, panels: _Panels, areas: Array, final: Array) -> Any:
        weights = jnp.where(final, cotangents[0][panels.rows] * (panels.high - panels.low), 0.0)
        slopes = jax.grad(lambda x: weights @ panels.values(integrand, x, fixed) @ _WEIGHTS)(inputs)
        return jax.tree.map(jnp.add, totals, slopes)

    return _fold(visit, zeros, inputs, integrand, fixed, low, high)[0]


def _recombined(arrays: Any, fixed: Any, row: Array, time: Array) -> Array:
    integrand, rest, constants = fixed
    return integrand(eqx.combine(arrays, rest), constants, row, time)


def integrals(
    integrand: Integrand, inputs: Any, fixed: Any, low: Array, high: Array
) -> tuple[Float[Array, " rows"], Array]:
    """Each row's integral from `low` to `high`, and whether the quadrature converged.

    A negative integrand gives NaN. Differentiable in `inputs`.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_inexact_array)
    given = (_recombined, (integrand, rest, fixed), low, high)
    sums, complete = with_pullback(_areas, _pullback, arrays, given)
    return sums, complete > 0
