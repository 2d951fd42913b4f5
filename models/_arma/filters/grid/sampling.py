"""Draws of who is an immigrant, given the whole record: backward filtering, forward sampling."""

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float

from pplx._types import Key
from pplx.models._arma.filters.grid.backward import Terms, values_after
from pplx.models._arma.filters.grid.nodes import Grid, Values


def draw_immigrants(
    grid: Grid, terms: Terms, draws: int, key: Key
) -> tuple[Bool[Array, "draws rows"], Float[Array, "draws rows"]]:
    """Which rows begin a burst, and the MA intensity just before each row.

    Each draw follows its own state exactly. The grid gives only the likelihood of the rest.
    """

    def step(states: Array, row: tuple[Terms, Values, Key]) -> tuple[Array, tuple[Array, Array]]:
        terms, rest, key = row
        assert terms.immigrant is not None
        states *= jnp.exp(-terms.exponent)
        following = states[:, None] + jnp.append(0.0, terms.immigrant.amounts())
        own = jnp.log(terms.steady + terms.birth * states)[:, None]
        logs = jnp.hstack([own, jnp.tile(terms.immigrant.log_weights, (draws, 1))])
        logs += grid.stencil(following.ravel()).interpolate(rest).reshape(logs.shape)
        chosen = jnp.where(terms.occurred, random.categorical(key, logs), 0)
        return following[jnp.arange(draws), chosen], (chosen > 0, terms.birth * states)

    rows = (terms, values_after(grid, terms), random.split(key, len(terms.occurred)))
    return jax.tree.map(jnp.transpose, lax.scan(step, jnp.zeros(draws), rows)[1])
