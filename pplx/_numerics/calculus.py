"""Quadrature, derivatives and inverses of functions of one number."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from pplx._errors import PplxError
from pplx._numerics.xla import searchsorted

Function = Callable[[Array], Array]


@contextlib.contextmanager
def written_in_jax() -> Iterator[None]:
    """Explain the failure of a user's formula that JAX cannot trace."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise PplxError(
            "An intensity or integral of your own must be written in JAX. Use jax.numpy in place "
            "of numpy, scipy or math, and jnp.where in place of if. The traceback shows the line."
        ) from error


def pointwise(function: Function, points: ArrayLike) -> Array:
    """Apply a function that was written for one number to an array of any shape."""
    points = jnp.asarray(points, dtype=float)
    with written_in_jax():
        return jax.vmap(function)(points.ravel()).reshape(points.shape).astype(float)


def derivative(function: Function, points: ArrayLike) -> Array:
    """The derivative at each point."""
    return pointwise(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], points)


def gauss_nodes(low: Array, high: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights for each interval, along a new last axis."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = jnp.expand_dims(high - low, -1) / 2
    return jnp.expand_dims(low, -1) + half * (nodes + 1), half * weights


def integrate(function: Function, low: Array, high: Array, order: int = 8) -> Array:
    """The integral over each interval of a function that takes arrays."""
    nodes, weights = gauss_nodes(low, high, order)
    return jnp.sum(function(nodes) * weights, axis=-1)


def antiderivative(function: Function, edges: Array) -> tuple[Function, Array]:
    """The integral from `edges[0]` on, by panels, and its distance from a coarser rule."""
    panels = integrate(function, edges[:-1], edges[1:])
    table = jnp.concatenate([jnp.zeros(1), jnp.cumsum(panels)])
    error = jnp.sum(jnp.abs(panels - integrate(function, edges[:-1], edges[1:], order=5)))

    def integral(points: Array) -> Array:
        panel = jnp.clip(searchsorted(edges, points) - 1, 0, len(panels) - 1)
        return table[panel] + integrate(function, edges[panel], points)

    return integral, error / jnp.maximum(table[-1], 1e-300)


def invert(function: Function, targets: Array, grid: Array, tolerance: float = 1e-13) -> Array:
    """Where an increasing function reaches each target; infinite if it does not on the grid.

    The grid brackets each root, and Newton steps that stay in the bracket finish the work.
    """
    table = lax.cummax(jnp.nan_to_num(function(grid), nan=-jnp.inf, posinf=jnp.inf))
    cell = jnp.clip(searchsorted(table, targets), 1, len(grid) - 1)
    reached = targets <= table[-1]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, low, high, done, count = state
        value, gradient = jax.jvp(function, (point,), (jnp.ones_like(point),))
        below = value < targets
        low, high = jnp.where(below, point, low), jnp.where(below, high, point)
        newton = point - (value - targets) / gradient
        trusted = (newton >= low) & (newton <= high) & (count < 20)
        moved = jnp.where(trusted, newton, (low + high) / 2)
        close = jnp.abs(value - targets) <= 4e-16 * jnp.abs(targets)
        still = jnp.abs(moved - point) <= tolerance * jnp.abs(point)
        return jnp.where(done | close, point, moved), low, high, done | close | still, count + 1

    low, high = grid[cell - 1], grid[cell]
    state: tuple[Array, ...] = ((low + high) / 2, low, high, ~reached, jnp.asarray(0))
    root = lax.while_loop(lambda s: ~jnp.all(s[3]) & (s[4] < 100), step, state)[0]
    return jnp.where(reached, root, jnp.inf)
