"""How a particle remembers the parents whose kernels still act."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pplx._data.record import Record
from pplx._numerics.sizes import Needs, Sizes

Each = Float[Array, " particles"]

# The share of a kernel's mass that particles may forget; far below their Monte Carlo error.
_FORGOTTEN = 1e-9


def particle_memory(kernel: Any, longest_lag: Array) -> Array:
    """The lag after which a parent may be forgotten."""
    lag = kernel._lag_holding(1 - _FORGOTTEN, longest_lag)
    return jnp.fmin(lag, kernel._memory_within(longest_lag))


class Levels(NamedTuple):
    """For a mixture of exponentials: one level for each, and nothing is ever forgotten."""

    amplitudes: Float[Array, " terms"]
    rates: Float[Array, " terms"]
    levels: Float[Array, "particles terms"]

    def advance(self, time: Array, gap: Array) -> tuple["Levels", Each, Each]:
        """The memory after a gap, the intensity then, and its integral over the gap."""
        spent = self.levels @ (-self.amplitudes * jnp.expm1(-self.rates * gap) / self.rates)
        levels = self.levels * jnp.exp(-self.rates * gap)
        return self._replace(levels=levels), levels @ self.amplitudes, spent

    def renew(self, ancestors: Array, time: Array, weight: Each, lag: Each | None) -> "Levels":
        """The ancestors' memories, each with a parent added `lag` ago, or now."""
        decay = 1.0 if lag is None else jnp.exp(-self.rates * lag[:, None])
        return self._replace(levels=self.levels[ancestors] + weight[:, None] * decay)

    def needs(self, sizes: Sizes) -> Needs:
        """What the memory found that it needs."""
        return {}


class Ring(NamedTuple):
    """For any kernel: the latest parents. Particles share their times, unless they are hidden."""

    kernel: Any
    memory: Array
    times: Float[Array, "*particles slots"]
    spent: Float[Array, "*particles slots"]  # the kernel's integral up to the last row
    weights: Float[Array, "particles slots"]
    oldest: Int[Array, " *particles"]
    forgot: Bool[Array, ""]  # a parent was dropped while its kernel still acted

    def advance(self, time: Array, gap: Array) -> tuple["Ring", Each, Each]:
        """The memory after a gap, the intensity then, and its integral over the gap."""
        lag = time - self.times
        spent = self.kernel._cumulative(lag)
        # Only a tie that was kept has a parent at lag zero.
        rate = self.kernel._rate(jnp.maximum(lag, 1e-30 * self.memory))
        sums = (jnp.einsum("...s,...s->...", self.weights, x) for x in (rate, spent - self.spent))
        return self._replace(spent=spent), next(sums), next(sums)

    def renew(self, ancestors: Array, time: Array, weight: Each, lag: Each | None) -> "Ring":
        """The ancestors' memories, each with a parent added `lag` ago, or now."""
        times, spent, oldest = self.times, self.spent, self.oldest
        if lag is None:
            added, born, integral = jnp.ones((), bool), time, jnp.zeros(())
        else:
            times, spent, oldest = times[ancestors], spent[ancestors], oldest[ancestors]
            added, born, integral = weight > 0, time - lag, self.kernel._cumulative(lag)
        slots = times.shape[-1]
        here = (jnp.arange(slots) == (oldest % slots)[..., None]) & added[..., None]
        forgot = jnp.any(here & (oldest >= slots)[..., None] & (time - times < self.memory))
        return self._replace(
            times=jnp.where(here, born[..., None], times),
            spent=jnp.where(here, integral[..., None], spent),
            weights=jnp.where(here, weight[:, None], self.weights[ancestors]),
            oldest=oldest + added,
            forgot=self.forgot | forgot,
        )

    def needs(self, sizes: Sizes) -> Needs:
        """What the memory found that it needs."""
        return sizes.doubled_unless("band" if self.times.ndim == 1 else "states", ~self.forgot)


def empty_memory(kernel: Any, record: Record, sizes: Sizes, hidden: bool) -> tuple[Any, Needs]:
    """The cheaper memory that suits the kernel."""
    if (mixture := kernel._mixture(record.longest_lag, sizes)) is not None:
        levels = jnp.zeros((sizes.particles, len(mixture.rates)))
        return Levels(mixture.amplitudes, mixture.rates, levels), mixture.needs
    shape = (sizes.particles, sizes.states) if hidden else (min(sizes.band, len(record.times)),)
    memory = particle_memory(kernel, record.longest_lag)
    times, weights = jnp.full(shape, record.times[0]), jnp.zeros((sizes.particles, shape[-1]))
    oldest, forgot = jnp.zeros(shape[:-1], int), jnp.zeros((), bool)
    return Ring(kernel, memory, times, jnp.zeros(shape), weights, oldest, forgot), {}
