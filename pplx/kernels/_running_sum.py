"""A kernel's sum over earlier events, `sum(weight[j] * kernel(age[j] + wait))`, kept as a state.

Simulators, particle filters and the methods that impute times all carry this sum from event to
event. A mixture of exponentials needs one number for each term. Any other kernel keeps the events
within its memory, in a buffer whose size is a truncation.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pplx._compiled import Module, compiled
from pplx._numerics import Function, Required, Truncation, merge
from pplx._numerics.bounds import SINGULAR_WAIT, UpperBounds, lag_bounds
from pplx._numerics.xla import searchsorted
from pplx._types import Rows, Scalar
from pplx.kernels._base import Kernel, Mixture

# The share of a kernel's mass that a particle may forget; far below its Monte Carlo error.
_PARTICLE_TAIL = 1e-9


class KernelState(NamedTuple):
    """The earlier events. Particles add a first axis to the weights, and to ages that differ."""

    weights: Float[Array, "*particles slots"]  # of each exponential, or of each event
    ages: Float[Array, "*particles slots"] | None = None  # infinite in an empty slot
    overflowed: Bool[Array, ""] | None = None  # an event was dropped while its kernel still acted

    def for_particles(self, count: int, own_ages: bool) -> "KernelState":
        """A copy for each of so many particles."""
        ages = self.ages if self.ages is None or not own_ages else jnp.tile(self.ages, (count, 1))
        return self._replace(weights=jnp.tile(self.weights, (count, 1)), ages=ages)

    def resampled(self, ancestors: Int[Array, " particles"]) -> "KernelState":
        """The states of these particles."""
        ages = self.ages if self.ages is None or self.ages.ndim == 1 else self.ages[ancestors]
        return self._replace(weights=self.weights[ancestors], ages=ages)


def _dot(weights: Array, values: Array) -> Array:
    return jnp.einsum("...s,...s->...", weights, values)


class KernelSum(Module):
    """The operations on a `KernelState`. Waits count from the state's own time."""

    @abc.abstractmethod
    def init(self, ages: Float[Array, " events"], weights: Float[Array, " events"]) -> KernelState:
        """The state after these events. Those of weight zero do not count."""

    @abc.abstractmethod
    def intensity(self, state: KernelState, wait: ArrayLike) -> Array:
        """The sum after a wait."""

    @abc.abstractmethod
    def compensator(self, state: KernelState, low: ArrayLike, high: ArrayLike) -> Array:
        """Its integral between two waits."""

    @abc.abstractmethod
    def bound(self, state: KernelState, low: Scalar) -> Array:
        """An upper bound on the sum at all waits from `low` on."""

    @abc.abstractmethod
    def advance(self, state: KernelState, wait: Scalar) -> KernelState:
        """The state after a wait."""

    @abc.abstractmethod
    def update(self, state: KernelState, weight: Array, age: ArrayLike = 0.0) -> KernelState:
        """The state with one more event."""

    @abc.abstractmethod
    def required(self, state: KernelState, growth: int = 2) -> Required:
        """The sizes that a state, or a batch of them, has needed."""

    def singular_wait(self) -> Array | None:
        """A wait too short to tell from zero, if the kernel may be unbounded within it."""
        return None

    def empty(self) -> KernelState:
        """The state before any event."""
        return self.init(jnp.zeros(1), jnp.zeros(1))


class _ExponentialSum(KernelSum):
    mixture: Mixture

    def _decay(self, wait: ArrayLike) -> Array:
        return jnp.exp(-self.mixture.rates * jnp.expand_dims(wait, -1))

    def init(self, ages: Array, weights: Array) -> KernelState:
        return KernelState(weights @ self._decay(ages))

    def intensity(self, state: KernelState, wait: ArrayLike) -> Array:
        return _dot(state.weights, self.mixture.amplitudes * self._decay(wait))

    def compensator(self, state: KernelState, low: ArrayLike, high: ArrayLike) -> Array:
        amplitudes, rates, _ = self.mixture
        shares = -jnp.expm1(-rates * jnp.subtract(high, low)[..., None])
        return _dot(state.weights, amplitudes / rates * self._decay(low) * shares)

    def bound(self, state: KernelState, low: Scalar) -> Array:
        return self.intensity(state, low)

    def advance(self, state: KernelState, wait: Scalar) -> KernelState:
        return KernelState(state.weights * self._decay(wait))

    def update(self, state: KernelState, weight: Array, age: ArrayLike = 0.0) -> KernelState:
        return KernelState(state.weights + weight[..., None] * self._decay(age))

    def required(self, state: KernelState, growth: int = 2) -> Required:
        return merge(self.mixture.required)


class _BufferedSum(KernelSum):
    kernel: Kernel
    support: Scalar  # the lag beyond which the kernel counts as zero
    memory: Scalar  # the lag from which an event may be dropped to make room
    bounds: UpperBounds | None
    size: str = eqx.field(static=True)  # the truncation's name for the number of slots
    slots: int = eqx.field(static=True)

    def _at_lags(self, function: Function, state: KernelState, waits: ArrayLike) -> Array:
        assert state.ages is not None
        acting, scale = state.ages < self.support, self.kernel.guess_time_scale()
        # Only a tie that was kept has an event at lag zero, where a kernel may be infinite.
        lags = jnp.maximum(state.ages + jnp.expand_dims(waits, -1), 1e-30 * scale)
        return jnp.where(acting, function(jnp.where(acting, lags, scale)), 0.0)

    def init(self, ages: Array, weights: Array) -> KernelState:
        acting = (weights > 0) & (ages < self.memory)
        (rows,) = jnp.nonzero(acting, size=self.slots)
        used, overflowed = jnp.arange(self.slots) < acting.sum(), acting.sum() > self.slots
        return KernelState(used * weights[rows], jnp.where(used, ages[rows], jnp.inf), overflowed)

    def intensity(self, state: KernelState, wait: ArrayLike) -> Array:
        return _dot(state.weights, self._at_lags(self.kernel.intensity_at, state, wait))

    def compensator(self, state: KernelState, low: ArrayLike, high: ArrayLike) -> Array:
        assert state.ages is not None
        waits = jnp.stack(jnp.broadcast_arrays(low, high))
        waits = waits.reshape(waits.shape + (1,) * (state.ages.ndim - 1))
        lags = jnp.where(state.ages < self.support, state.ages + waits[..., None], 0.0)
        before, after = self.kernel.integral_to(lags)
        return _dot(state.weights, after - before)

    def bound(self, state: KernelState, low: Scalar) -> Array:
        assert self.bounds is not None
        return _dot(state.weights, self._at_lags(self.bounds.at, state, low))

    def advance(self, state: KernelState, wait: Scalar) -> KernelState:
        assert state.ages is not None
        return state._replace(ages=state.ages + wait)

    def update(self, state: KernelState, weight: Array, age: ArrayLike = 0.0) -> KernelState:
        assert state.ages is not None and state.overflowed is not None
        # Where particles share their ages, the event takes a slot if it counts for any of them.
        counts = jnp.any(weight > 0) if state.ages.ndim == 1 else weight > 0
        oldest = jnp.arange(self.slots) == jnp.argmax(state.ages, axis=-1)[..., None]
        replaced = oldest & counts[..., None]
        return KernelState(
            jnp.where(replaced, weight[..., None], state.weights),
            jnp.where(replaced, jnp.expand_dims(age, -1), state.ages),
            state.overflowed | jnp.any(replaced & (state.ages < self.memory)),
        )

    def required(self, state: KernelState, growth: int = 2) -> Required:
        assert state.overflowed is not None
        growth = growth if self.slots <= 4096 else 2  # so that the limit itself is tried
        return {self.size: jnp.where(jnp.any(state.overflowed), growth, 1) * self.slots}

    def singular_wait(self) -> Array:
        return SINGULAR_WAIT * self.kernel.guess_time_scale()


def particle_memory(kernel: Kernel, longest_lag: Scalar) -> Scalar:
    """The lag after which a particle may forget an event."""
    lag = kernel.lag_holding(1 - _PARTICLE_TAIL, longest_lag)
    return jnp.fmin(lag, kernel.memory_within(longest_lag))


def needs_buffer(kernel: Kernel) -> bool:
    """Whether the kernel is no mixture of exponentials."""
    return eqx.filter_eval_shape(kernel.as_mixture, jnp.ones(()), Truncation()) is None


def kernel_sum(
    kernel: Kernel, max_lag: Scalar, sizes: Truncation, size: str = "band", simulation: bool = False
) -> KernelSum:
    """The cheapest sum that suits the kernel. A `simulation` forgets nothing, and gets bounds."""
    if (mixture := kernel.as_mixture(max_lag, sizes)) is not None:
        return _ExponentialSum(mixture)
    support = lax.stop_gradient(kernel.memory())
    memory = support if simulation else particle_memory(kernel, max_lag)
    bounds = lag_bounds(kernel).onwards() if simulation else None
    return _BufferedSum(kernel, support, memory, bounds, size, getattr(sizes, size))


@compiled
def events_in_memory(kernel: Kernel, times: Rows, counts: Rows, longest_lag: Scalar) -> Array:
    """The most events that lie within a particle's memory, with `counts` at the sorted times."""
    through = jnp.append(0, jnp.cumsum(counts))
    first = searchsorted(times, times - particle_memory(kernel, longest_lag))
    return jnp.max(through[1:] - through[first])
