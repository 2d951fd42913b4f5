"""The sample correction of RISC (Schneider and Weber, 2023).

Bin by bin, simulated events are removed (thinning) or added (thickening) until the bin has its
observed count. Both moves are guided by the integral of the intensity over the gaps between events.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, Int

from pplx._compiled import compiled
from pplx._numerics import Required, Truncation, fused, map_batch, merge
from pplx._numerics.calculus import integrate, invert
from pplx._types import Key, Scalar
from pplx.kernels._running_sum import KernelState, kernel_sum
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter import PaddedCounts

Slots: TypeAlias = Float[Array, " slots"]
_Carry: TypeAlias = tuple[Array, KernelState, Scalar]  # the path, its kernel's state, and its time


class Bin(NamedTuple):
    """One bin of a path that is being imputed, with what the earlier bins bring to it."""

    number: Array
    low: Array
    high: Array
    wanted: Array  # its count
    rate: Callable[[Array], Array]  # of immigrants and of the earlier bins' offspring
    integral: Callable[[Array], Array]


_Fill: TypeAlias = Callable[[Bin, Key], Slots]


def fill_bins(
    model: ARMAParts, bins: PaddedCounts, sizes: Truncation, fill: _Fill, key: Key
) -> tuple[Float[Array, " capacity"], Required]:
    """Build a path bin by bin. `fill` gives `sizes.chunk` sorted times; `wanted` are used."""
    immigration = model.poisson_immigration()
    kernel = kernel_sum(model.ar_term.kernel, bins.longest_lag, sizes)
    arrivals, required = immigration.integral_from(bins.start, bins.onset, bins.span, sizes)
    offsets = jnp.cumsum(bins.counts) - bins.counts
    occupied = jnp.flatnonzero(bins.counts, size=len(bins.counts))

    def step(position: Array, carry: _Carry) -> _Carry:
        (path, past, now), index = carry, occupied[position]
        high, count = bins.times[index], bins.counts[index]

        def rate(t: Array) -> Array:
            return immigration.intensity_at(bins.start + t) + kernel.intensity(past, t - now)

        def integral(t: Array) -> Array:
            return arrivals(t) + kernel.compensator(past, 0.0, t - now)

        here = Bin(index, high - bins.widths[index], high, count, rate, integral)
        used = jnp.arange(sizes.chunk) < count
        times = jnp.where(used, fill(here, random.fold_in(key, index)), high)
        weights, ages = model.ar_term.known_weight(bins.start + times), high - times
        state = kernel.advance(past, high - now)
        later = lax.fori_loop(0, count, lambda i, x: kernel.update(x, weights[i], ages[i]), state)
        return lax.dynamic_update_slice(path, times, (offsets[index],)), later, high

    start, steps = (jnp.zeros(sizes.capacity), kernel.empty(), bins.onset), jnp.sum(bins.counts > 0)
    path, past, _ = fused(lambda: lax.fori_loop(0, steps, step, start))
    return path, merge(required, kernel.required(past))


class _Draft(NamedTuple):
    """A bin's events so far, sorted. Unused slots lie at the bin's end and weigh nothing."""

    times: Slots
    weights: Slots
    compensator: Slots  # at each time, up to a constant


class _Corrector:
    """Thinning and thickening within one bin."""

    def __init__(self, model: ARMAParts, start: Array, here: Bin, slots: int) -> None:
        self.kernel, self.here, self.slots = model.ar_term.kernel, here, jnp.arange(slots)
        self.weight = lambda times: model.ar_term.known_weight(start + times)
        self.origin = here.integral(here.low)

    def draft(self, times: Slots, count: Array) -> _Draft:
        times = jnp.where(self.slots < count, times, self.here.high)
        weights = (self.slots < count) * self.weight(times)

        def add(index: Array, total: Slots) -> Slots:
            return total + weights[index] * self.kernel.integral_to(times - times[index])

        return _Draft(times, weights, lax.fori_loop(0, count, add, self.here.integral(times)))

    def compensator(self, draft: _Draft, times: Array) -> Array:
        own = draft.weights * self.kernel.integral_to(jnp.expand_dims(times, -1) - draft.times)
        return self.here.integral(times) + own.sum(axis=-1)

    def areas(self, draft: _Draft) -> Slots:
        """The integral of the intensity over the gap before each slot."""
        return jnp.diff(draft.compensator, prepend=self.origin)

    def thin(self, draft: _Draft, count: Array, at_once: bool) -> Slots:
        """Remove the events that were least likely to have arrived by their times."""

        def remove(done: Array, carry: tuple[_Draft, Slots]) -> tuple[_Draft, Slots]:
            draft, areas = carry
            areas = areas if at_once else self.areas(draft)
            slot = jnp.argmin(jnp.where(self.slots < count - done, areas, jnp.inf))
            lost = draft.weights[slot] * self.kernel.integral_to(draft.times - draft.times[slot])
            *columns, areas = (
                jnp.where(self.slots < slot, x, jnp.append(x[1:], x[-1]))
                for x in (draft.times, draft.weights, draft.compensator - lost, areas)
            )
            return _Draft(*columns), areas

        draft, _ = lax.fori_loop(0, count - self.here.wanted, remove, (draft, self.areas(draft)))
        return draft.times

    def gap(self, draft: _Draft, slot: Array) -> tuple[Array, Array, Array]:
        """The ends of the gap before a slot, and the compensator at the first of them."""
        low = jnp.where(slot > 0, draft.times[slot - 1], self.here.low)
        before = jnp.where(slot > 0, draft.compensator[slot - 1], self.origin)
        return low, draft.times[slot], before

    def time_at(self, draft: _Draft, slot: Array, area: Array) -> Array:
        """The time in the gap before a slot at which the compensator has grown by `area`."""
        low, high, before = self.gap(draft, slot)

        def growth(wait: Array) -> Array:
            return self.compensator(draft, low + wait) - before

        wait = invert(growth, area, jnp.stack([0.0, high - low]), tolerance=1e-7)
        return jnp.clip(low + wait, low, high)

    def insert(self, draft: _Draft, slot: Array, time: Array, weight: Array) -> _Draft:
        raised = draft.compensator + weight * self.kernel.integral_to(draft.times - time)
        new = (time, weight, self.compensator(draft, time))
        columns = (
            jnp.where(self.slots < slot, x, jnp.where(self.slots == slot, y, jnp.roll(x, 1)))
            for x, y in zip((draft.times, draft.weights, raised), new, strict=True)
        )
        return _Draft(*columns)

    def order_statistics(self, draft: _Draft, count: Array) -> Slots:
        """All at once, at even steps of the integrated intensity, which they leave as it is."""
        missing = self.here.wanted - count
        stride = (draft.compensator[-1] - self.origin) / (missing + 1)

        def add(done: Array, draft: _Draft) -> _Draft:
            level = self.origin + (done + 1) * stride
            slot = jnp.minimum(jnp.sum(draft.compensator < level), count + done)
            time = self.time_at(draft, slot, level - self.gap(draft, slot)[2])
            return self.insert(draft, slot, time, jnp.zeros(()))

        return lax.fori_loop(0, missing, add, draft).times

    def expectation(self, draft: _Draft, slot: Array, area: Array, u: Array) -> Array:
        """The mean time of an arrival, given that there is one in the gap."""
        low, high, before = self.gap(draft, slot)

        def survival(times: Array) -> Array:
            return 1 - jnp.expm1(before - self.compensator(draft, times)) / jnp.expm1(-area)

        edges = low + (high - low) * np.array([0, 1 / 32, 1 / 6, 1])
        return low + integrate(survival, edges[:-1], edges[1:], order=5).sum()

    def exact(self, draft: _Draft, slot: Array, area: Array, u: Array) -> Array:
        """A draw of that time."""
        return self.time_at(draft, slot, -jnp.log1p(u * jnp.expm1(-area)))

    def offspring(self, draft: _Draft, slot: Array, area: Array, u: Array) -> Array:
        """A draw of the first child of a parent at the gap's start."""
        low, high, _ = self.gap(draft, slot)
        mass = self.kernel.integral_to(high - low)
        lag = self.kernel.inverse(-jnp.log1p(u * jnp.expm1(-mass)))
        return low + jnp.where(mass > 0, lag, jnp.nan)

    def thicken(self, draft: _Draft, count: Array, method: str, key: Key) -> Slots:
        """One at a time, each into the gap where an arrival is likeliest."""
        if method == "I":
            return self.order_statistics(draft, count)
        locate = {"II": self.expectation, "III": self.exact, "IV": self.offspring}[method]
        uniforms = random.uniform(key, self.slots.shape)

        def add(have: Array, draft: _Draft) -> _Draft:
            areas, u = self.areas(draft), uniforms[have]
            slot = jnp.argmax(jnp.where(self.slots <= have, areas, -jnp.inf))
            low, high, _ = self.gap(draft, slot)
            time = locate(draft, slot, areas[slot], u)
            # The first event of an empty bin is uniform, or all would crowd the bins' starts.
            usable = (have > 0) & (time > low) & (time < high)
            time = jnp.where(usable, time, low + u * (high - low))
            return self.insert(draft, slot, time, self.weight(time))

        return lax.fori_loop(count, self.here.wanted, add, draft).times


@compiled
def correct(
    model: ARMAParts,
    bins: PaddedCounts,
    simulated: Float[np.ndarray, "paths capacity"],
    firsts: Int[np.ndarray, "paths edges"],
    sizes: Truncation,
    thickening: str,
    at_once: bool,
    key: Key,
) -> tuple[Float[Array, "paths capacity"], Required]:
    """Correct simulated paths. `firsts` holds the position of each bin's first simulated event."""

    def one_path(member: tuple[np.ndarray, np.ndarray, Key]) -> tuple[Array, Required]:
        times, firsts, key = member

        def fill(here: Bin, key: Key) -> Slots:
            corrector = _Corrector(model, bins.start, here, sizes.chunk)
            first, count = firsts[here.number], firsts[here.number + 1] - firsts[here.number]
            draft = corrector.draft(lax.dynamic_slice(times, (first,), (sizes.chunk,)), count)
            thin = partial(corrector.thin, draft, count, at_once)
            thicken = partial(corrector.thicken, draft, count, thickening, key)
            return lax.cond(count >= here.wanted, thin, thicken)

        return fill_bins(model, bins, sizes, fill, key)

    paths, required = map_batch(one_path, (simulated, firsts, random.split(key, len(firsts))))
    return paths, merge(required)
