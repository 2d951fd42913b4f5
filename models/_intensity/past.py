"""What a user's intensity is told of the events so far."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pplx._compiled import Module


class Past(Module):
    """The events before some time, on the record's own clock.

    Attributes:
        count: Their number, history included.
        last: The time of the latest, or `start` if there is none.
        start: When the process began: the window's start, or the first event of its history.
        state: What `IntensityModel.next_state` has made of them.
    """

    count: Array
    last: Array
    start: Array
    state: Any
    _times: Float[Array, " slots"]  # the events', and then anything
    _filler: Array  # a time before the start, at which any function of the lag is finite

    def sum(self, function: Callable[[Array], Array]) -> Array:
        """The sum of `function(time)` over the events. It makes a likelihood's cost quadratic."""
        happened = jnp.arange(len(self._times)) < self.count
        values = jax.vmap(function)(jnp.where(happened, self._times, self._filler))
        return jnp.sum(jnp.where(happened, values.T, 0.0).T, axis=0)

    def recent(self, k: int) -> Array:
        """The time of the `k`-th latest event, so `last` for 1; `start` if there are fewer."""
        return jnp.where(self.count >= k, self._times[jnp.maximum(self.count - k, 0)], self.start)
