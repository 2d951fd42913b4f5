"""What earlier events add to the intensity through a kernel, carried along a simulation.

The kernels here are stacked: each of their arrays has two leading axes, the target type and the
source type. A model without types has one of each.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.models._sequential.ceilings import SLIVER, lag_ceilings

Targets = Float[Array, " targets"]


class Parents(NamedTuple):
    """Past events. Those of weight zero do not count."""

    ages: Array
    weights: Array
    sources: Array


def for_pairs(function: Callable[..., Any], *stacked: Any) -> Any:
    """Map over the target and the source."""
    return eqx.filter_vmap(eqx.filter_vmap(function))(*stacked)


def stack_of_one(kernel: Any) -> Any:
    """A plain kernel, stacked."""
    return jax.tree.map(lambda x: x[None, None] if eqx.is_array(x) else x, kernel)


class Echo(abc.ABC):
    """One kernel's share of the state. The methods are those of a `Process`."""

    sliver: Array | None = None

    @abc.abstractmethod
    def begin(self, past: Parents) -> Any: ...

    @abc.abstractmethod
    def rates(self, state: Any, wait: Array) -> Targets: ...

    @abc.abstractmethod
    def spent(self, state: Any, low: Array, high: Array) -> Targets: ...

    @abc.abstractmethod
    def ceiling(self, state: Any, low: Array) -> Array:
        """A bound on the sum over the targets, at all waits from `low` on."""

    @abc.abstractmethod
    def aged(self, state: Any, wait: Array) -> Any: ...

    @abc.abstractmethod
    def struck(self, state: Any, weight: Array, source: Array | int) -> Any: ...

    @abc.abstractmethod
    def needs(self, state: Any) -> Needs: ...


class _Decaying(Echo):
    """A sum of exponentials. The state is the intensity that each gives each target."""

    def __init__(self, mixture: Any, shape: tuple[int, int]) -> None:
        self.amplitudes, self.required = mixture.amplitudes, merge(mixture.needs)
        self.decays = mixture.rates[: shape[0], : shape[1]]
        self.pooled = shape[1] == 1

    def begin(self, past: Parents) -> Array:
        def of_source(source: Array, decays: Array) -> Array:
            weights = jnp.where(past.sources == source, past.weights, 0.0)
            return jnp.sum(weights * jnp.exp(-decays[..., None] * past.ages), axis=-1)

        sources = jnp.arange(self.amplitudes.shape[1])
        decays = self.decays[:, 0] if self.pooled else self.decays
        sums = jax.vmap(of_source, (0, None if self.pooled else 1), 1)(sources, decays)
        levels = self.amplitudes * sums
        return levels.sum(axis=1, keepdims=True) if self.pooled else levels

    def rates(self, state: Array, wait: Array) -> Targets:
        return self.aged(state, wait).sum(axis=(1, 2))

    def spent(self, state: Array, low: Array, high: Array) -> Targets:
        share = -jnp.expm1(-self.decays * (high - low)) / self.decays
        return jnp.sum(self.aged(state, low) * share, axis=(1, 2))

    def ceiling(self, state: Array, low: Array) -> Array:
        return jnp.sum(self.aged(state, low))

    def aged(self, state: Array, wait: Array) -> Array:
        return state * jnp.exp(-self.decays * wait)

    def struck(self, state: Array, weight: Array, source: Array | int) -> Array:
        if self.pooled:
            return state + weight * self.amplitudes[:, source][:, None]
        return state + weight * self.amplitudes * (jnp.arange(state.shape[1]) == source)[:, None]

    def needs(self, state: Array) -> Needs:
        return self.required


class _Remembered(Echo):
    """Any kernel. The state is the parents within its memory, and how many slots they need."""

    def __init__(self, kernel: Any, band: int) -> None:
        self.kernel, self.band = kernel, band
        self.memory = jnp.max(for_pairs(lambda kernel: kernel.memory(), kernel))
        self.sliver = SLIVER * jnp.max(for_pairs(lambda kernel: kernel._time_scale(), kernel))
        self.ceilings = for_pairs(lambda kernel: lag_ceilings(kernel).onwards(), kernel)

    def _summed(self, function: Callable[[Any], Array], stacked: Any, parents: Parents) -> Targets:
        values = for_pairs(function, stacked)
        own = (parents.sources == jnp.arange(values.shape[1])[:, None]) & self._alive(parents)
        return jnp.sum(jnp.where(own, values * parents.weights, 0.0), axis=(1, 2))

    def _alive(self, parents: Parents) -> Array:
        return (parents.weights > 0) & (parents.ages <= self.memory)

    def begin(self, past: Parents) -> tuple[Parents, Array]:
        count = jnp.sum(self._alive(past))
        (rows,) = jnp.nonzero(self._alive(past), size=self.band)
        weights = jnp.where(jnp.arange(self.band) < count, past.weights[rows], 0.0)
        return Parents(past.ages[rows], weights, past.sources[rows]), count

    def rates(self, state: Any, wait: Array) -> Targets:
        return self._summed(lambda k: k._rate(state[0].ages + wait), self.kernel, state[0])

    def spent(self, state: Any, low: Array, high: Array) -> Targets:
        lags = state[0].ages + jnp.stack([low, high])[:, None]
        return self._summed(
            lambda kernel: jnp.diff(kernel._cumulative(lags), axis=0)[0], self.kernel, state[0]
        )

    def ceiling(self, state: Any, low: Array) -> Array:
        lags = state[0].ages + low
        return jnp.sum(self._summed(lambda table: table.at(lags), self.ceilings, state[0]))

    def aged(self, state: Any, wait: Array) -> Any:
        return state[0]._replace(ages=state[0].ages + wait), state[1]

    def struck(self, state: Any, weight: Array, source: Array | int) -> Any:
        parents, needed = state
        alive = self._alive(parents)
        slot = (jnp.arange(self.band) == jnp.argmin(alive)) & (weight > 0)
        # Each size compiles anew, so a full band asks for more than its double.
        full = jnp.all(alive) & (weight > 0)
        newest = Parents(
            *(
                jnp.where(slot, x, old)
                for x, old in zip((0.0, weight, source), parents, strict=True)
            )
        )
        return newest, jnp.maximum(needed, full * self.band * (4 if self.band <= 4096 else 2))

    def needs(self, state: Any) -> Needs:
        return {"band": state[1]}


def echo_of(kernel: Any, shape: tuple[int, int], longest_lag: Array, sizes: Sizes) -> Echo:
    """The cheapest echo of a stacked kernel. `shape` is 1 on an axis where only the mass varies."""
    mixture = for_pairs(lambda kernel: kernel._mixture(longest_lag, sizes), kernel)
    return _Remembered(kernel, sizes.band) if mixture is None else _Decaying(mixture, shape)


def longest_sliver(slivers: list[Array | None]) -> Array | None:
    """The one that covers all."""
    given = [sliver for sliver in slivers if sliver is not None]
    return jnp.max(jnp.stack(given)) if given else None
