"""What one reconstructed path remembers of its parents, whose times are its own."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from pplx._compiled import compiled
from pplx._numerics.sizes import Needs, Sizes
from pplx.models._cluster.memories import particle_memory
from pplx.models._counts.bins import Bins

Parents = Float[Array, " parents"]


class _Levels(NamedTuple):
    levels: Float[Array, " terms"]
    time: Float[Array, ""]


class _Latest(NamedTuple):
    times: Float[Array, " slots"]
    weights: Float[Array, " slots"]
    added: Array
    forgot: Bool[Array, ""]  # a parent was dropped while its kernel still acted


class Recall:
    """A kernel's sum over parents: in levels if it is a mixture of exponentials, else in a ring.

    The methods take a state, and times that are no earlier than any of its parents.
    """

    def __init__(self, kernel: Any, bins: Bins, sizes: Sizes) -> None:
        self.kernel, self.sizes = kernel, sizes
        self.mixture = kernel._mixture(bins.longest_lag, sizes)
        self.empty: Any
        if self.mixture is None:
            self.memory = particle_memory(kernel, bins.longest_lag)
            blank = jnp.zeros(sizes.band)
            self.empty = _Latest(blank + bins.onset, blank, jnp.zeros((), int), jnp.zeros((), bool))
        else:
            self.empty = _Levels(jnp.zeros_like(self.mixture.rates), bins.onset)

    def rate(self, state: Any, time: Array) -> Array:
        """The intensity at one time."""
        if self.mixture is None:
            lag = jnp.maximum(time - state.times, 1e-30 * self.memory)
            return jnp.where(state.weights > 0, state.weights * self.kernel._rate(lag), 0.0).sum()
        amplitudes, rates, _ = self.mixture
        return jnp.sum(state.levels * amplitudes * jnp.exp(rates * (state.time - time)))

    def integral(self, state: Any, times: Array) -> Array:
        """An antiderivative of the intensity, which holds until the state changes."""
        times = jnp.expand_dims(times, -1)
        if self.mixture is None:
            return jnp.sum(state.weights * self.kernel._cumulative(times - state.times), axis=-1)
        amplitudes, rates, _ = self.mixture
        spent = -jnp.expm1(rates * (state.time - times))
        return jnp.sum(state.levels * amplitudes / rates * spent, axis=-1)

    def add(self, state: Any, now: Array, times: Parents, weights: Parents) -> Any:
        """The state with further parents, none later than `now`. Those of weight zero are not."""
        if self.mixture is not None:
            rates = self.mixture.rates
            new = jnp.sum(weights[:, None] * jnp.exp(rates * (times - now)[:, None]), axis=0)
            return _Levels(state.levels * jnp.exp(rates * (state.time - now)) + new, now)
        real, slots = weights > 0, self.sizes.band
        where = (state.added + jnp.cumsum(real) - 1) % slots
        acting = real & (state.weights[where] > 0) & (now - state.times[where] < self.memory)
        where = jnp.where(real, where, slots)
        return _Latest(
            state.times.at[where].set(times, mode="drop"),
            state.weights.at[where].set(weights, mode="drop"),
            state.added + real.sum(),
            state.forgot | acting.any() | (real.sum() > slots),
        )

    def needs(self, state: Any) -> Needs:
        """The sizes that a state, or a batch of them, turned out to need."""
        if self.mixture is None:
            return self.sizes.doubled_unless("band", ~jnp.any(state.forgot))
        return self.mixture.needs


def uses_ring(kernel: Any) -> bool:
    """Whether the kernel is no mixture of exponentials."""
    return eqx.filter_eval_shape(lambda k: k._mixture(jnp.ones(()), Sizes()), kernel) is None


def ring_sizes(kernel: Any, bins: Bins, sizes: Sizes) -> Sizes:
    """Sizes at which a ring holds all the events within the kernel's memory."""
    if kernel is None or not uses_ring(kernel):
        return sizes
    return sizes.grown({"band": _crowd(kernel, bins)})


@compiled
def _crowd(kernel: Any, bins: Bins) -> Array:
    through = jnp.append(0, jnp.cumsum(jnp.where(bins.left == 0, bins.counts, 0)))
    memory = particle_memory(lax.stop_gradient(kernel), bins.longest_lag)
    first = jnp.searchsorted(bins.times, bins.times - memory)
    return jnp.max(through[np.arange(1, len(through))] - through[first])
