"""The particle filter for counts under any model of the ARMA family.

A particle is one account of the times inside the bins, with their labels and marks. The events of
a bin are placed one by one, and the particles are resampled after each.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._data.counts import Counts
from pplx._data.padded import PaddedEvents
from pplx._numerics.special import log_poisson
from pplx._numerics.truncation import Required, Truncation, TruncationExceeded, merge
from pplx._types import Key, Rows
from pplx.kernels._base import Kernel
from pplx.kernels._running_sum import KernelState, events_in_memory, kernel_sum, needs_buffer
from pplx.models._arma.filters.first_offspring import first_offspring_compensator, propose_parents
from pplx.models._arma.filters.observed import HiddenState
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter.counts import (
    CountFilter,
    PaddedCounts,
    Predicted,
    padded_counts,
    replicated,
    resampled,
)

# The most pairs of a particle's event and a remembered parent, in one run.
_MOST_PAIRS = 2e9
# Particles of each run whose past is traced back, for a simulation to continue from.
_LINES = 64


class _Particle(NamedTuple):
    now: Array
    memories: dict[str, KernelState]  # at `now`
    last_immigrant: Array
    rate: Array  # the intensity when it was last evaluated


class _Birth(NamedTuple):
    """What an event adds to the parents."""

    ma_time: Array
    ma_weight: Array
    ar_time: Array
    ar_weight: Array


class BinnedParticleFilter(CountFilter):
    """Its estimate of the likelihood has a Monte Carlo error, and is not smooth."""

    name: ClassVar[str] = "particle filter over the times inside the bins"
    exact: ClassVar[bool] = False

    def every_bin(self, observed: Counts) -> PaddedCounts:
        return padded_counts(observed, by_event=True)

    def sizes(self, model: ARMAParts, padded: PaddedCounts) -> Truncation:
        return with_buffer_for(
            model.ar, padded, self.traced_sizes(model, padded).but(band=16, terms=80)
        )

    def traced_sizes(self, model: ARMAParts, padded: PaddedCounts) -> Truncation:
        costly = any(needs_buffer(kernel) for kernel in model.present_kernels().values())
        particles = 8192 if len(padded.times) <= 32 else 128 if costly else 512
        return Truncation(band=256, terms=160, particles=particles)

    def run(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation, key: Key) -> Predicted:
        return replicated(_Run(model, padded, sizes), padded, key)

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedCounts, state: Any, key: Key
    ) -> HiddenState:
        chosen = random.randint(key, (), 0, len(state[1]))
        line, last_immigrant = jax.tree.map(lambda x: x[chosen], state)
        ma_times, ar_times = line.ma_time - padded.span, line.ar_time - padded.span
        last_immigrant -= padded.span
        return HiddenState(
            ma_times, line.ma_weight, line.ar_weight, last_immigrant, ar_times=ar_times
        )


def with_buffer_for(kernel: Kernel | None, bins: PaddedCounts, sizes: Truncation) -> Truncation:
    """Sizes at which a `KernelState` holds all the events within the kernel's memory."""
    if kernel is None or not needs_buffer(kernel):
        return sizes
    counts = np.where(np.asarray(bins.left) == 0, bins.counts, 0)
    return sizes.grown({"band": events_in_memory(kernel, bins.times, counts, bins.longest_lag)})


def shortest_median(model: ARMAParts, span: Array) -> Array:
    """The median lag of the fastest kernel, and at most `span`."""
    kernels = model.present_kernels().values()
    medians = jnp.array([span, *(k.inverse(k.integral_to(span) / 2) for k in kernels)])
    return jnp.min(jnp.where(medians > 0, medians, span))


def _propose_wait(
    room: Array, left: Any, rates: Array, shares: np.ndarray, key: Key
) -> tuple[Array, Array]:
    """The first of `left` uniform times, or an exponential wait within `room`; and its density."""
    pick, u = random.uniform(key, (2,))
    reach = -jnp.expm1(-rates * room)
    waits = jnp.append(-room * jnp.expm1(jnp.log1p(-u) / left), -jnp.log1p(-reach * u) / rates)
    wait = jnp.clip(waits[jnp.sum(pick > np.cumsum(shares)[:-1])], 1e-15 * room, (1 - 1e-12) * room)
    first = left / room * jnp.exp((left - 1) * jnp.log1p(-wait / room))
    return wait, jnp.sum(shares * jnp.append(first, rates * jnp.exp(-rates * wait) / reach))


class _Run:
    """The steps of one run, traced once."""

    def __init__(self, model: ARMAParts, bins: PaddedCounts, sizes: Truncation) -> None:
        self.model, self.bins, self.count = model, bins, sizes.particles
        kernels = model.present_kernels()
        self.sums = {name: kernel_sum(k, bins.longest_lag, sizes) for name, k in kernels.items()}
        if (
            any(map(needs_buffer, kernels.values()))
            and len(bins.times) * sizes.band * sizes.particles > _MOST_PAIRS
        ):
            raise TruncationExceeded(
                "The particle filter would have to remember too many events. Use a shorter record, "
                "or a kernel with a shorter memory."
            )
        span = bins.longest_lag
        self.quickest = lax.stop_gradient(1 / shortest_median(model, span))
        seen = (
            ("background",) if model.is_renewal or model.hidden else ("immigration", "background")
        )
        flows = [
            part.integral_from(bins.start, bins.onset, bins.span, sizes)
            for part in model.present_parts(seen).values()
        ]
        self.flows, self.required = (
            [f for f, _ in flows],
            merge(*(required for _, required in flows)),
        )
        self.first_offspring = jnp.zeros_like(bins.times)
        if model.hidden:
            self.first_offspring, required = self._first_offspring_rates(sizes)
            self.required = merge(self.required, required)

    def _first_offspring_rates(self, sizes: Truncation) -> tuple[Rows, Required]:
        """The mean rate in each row's bin at which hidden immigrants have their first offspring."""
        bins = self.bins
        times = jnp.append(jnp.full(32, bins.onset), bins.times)
        never = jnp.zeros(len(times), bool)
        gaps = jnp.diff(times, prepend=bins.onset)
        self.ends = PaddedEvents(times, gaps, never, never, bins.start, bins.horizon)
        expected, required = first_offspring_compensator(self.model, self.ends, sizes)
        return expected[
            32 + np.arange(len(bins.times)) - bins.counts + bins.left
        ] / bins.widths, required

    def spent(self, particle: _Particle, time: Array, first_offspring: Array) -> Array:
        """The integral of the intensity from the particle's last event, or its bin's start."""
        ends = jnp.stack([particle.now, time])
        total = first_offspring * (ends - time) + sum(flow(ends) for flow in self.flows)
        if self.model.is_renewal:
            total += self.model.immigration.integral_to(ends - particle.last_immigrant)
        each, wait = particle.memories.items(), time - particle.now
        return (
            total[1] - total[0] + sum(self.sums[k].compensator(own, 0.0, wait) for k, own in each)
        )

    def advance(self, particle: _Particle, time: Array) -> _Particle:
        """The particle at a later time, with no event in between."""
        each, wait = particle.memories.items(), time - particle.now
        return particle._replace(
            now=time, memories={k: self.sums[k].advance(own, wait) for k, own in each}
        )

    def occur(self, particle: _Particle, time: Array, key: Key) -> tuple[_Particle, _Birth]:
        """The particle after an event at `time`, whose label and marks are drawn."""
        model, clock, keys = self.model, self.bins.start + time, random.split(key, 3)
        born, burst = (
            time,
            model.ma_term.known_weight(clock) * model.ma_term.draw_latent(keys[0], ()),
        )
        if model.hidden:
            lag, burst, new = (x[0] for x in propose_parents(model, self.ends, time, keys[0], 1))
            born = time - lag
        elif model.is_renewal:
            wait = jnp.maximum(time - particle.last_immigrant, 1e-30 * self.bins.longest_lag)
            new = model.immigration.intensity_at(wait)
        else:
            new = model.immigration.intensity_at(clock)
        memories = self.advance(particle, time).memories
        rate = new + sum(self.sums[name].intensity(own, 0.0) for name, own in memories.items())
        rate += 0.0 if model.background is None else model.background.intensity_at(clock)
        immigrant = random.uniform(keys[1]) * rate < new
        litter = model.ar_term.known_weight(clock) * model.ar_term.draw_latent(keys[2], ())
        birth = _Birth(born, burst * immigrant, time, litter)
        added = {"ma": (birth.ma_weight, time - born), "ar": (birth.ar_weight,)}
        memories = {k: self.sums[k].update(own, *added[k]) for k, own in memories.items()}
        last = jnp.where(immigrant, time, particle.last_immigrant)
        return _Particle(time, memories, last, rate), birth

    def place(
        self, particle: _Particle, row: dict[str, Array], key: Key, exactly: bool
    ) -> tuple[_Particle, _Birth, Array]:
        """The next event of a bin that is to hold `exactly` its count, or at least that."""
        left, room, keys = row["left"], row["end"] - particle.now, random.split(key)
        rates = jnp.stack([self.quickest, jnp.maximum(particle.rate, 1e-3 / row["width"])])
        shares = np.array([0.7, 0.15, 0.15] if exactly else [0.2, 0.3, 0.5])
        wait, density = _propose_wait(room, left if exactly else 1, rates, shares, keys[0])
        moved, birth = self.occur(particle, particle.now + wait, keys[1])
        weight = jnp.log(moved.rate / density) - self.spent(particle, moved.now, row["first"])
        if exactly:
            # Resampling looks ahead, as if the rest of the bin came at its mean rate.
            weight += log_poisson(left - 1, row["pace"] * (room - wait))
            weight -= log_poisson(left, row["pace"] * room)
        return moved, birth, jnp.where(room > 0, weight, -jnp.inf)

    def _forgot(self, required: Required, cloud: _Particle) -> Required:
        return merge(required, *(r.required(cloud.memories[name]) for name, r in self.sums.items()))

    def step(self, carry: Any, row: dict[str, Array]) -> tuple[Any, Any]:
        """One row, for the cloud that matches the counts and for the one that may exceed them."""
        keys, same = random.split(row["key"], 4), jnp.arange(self.count)
        nothing = _Birth(*(jnp.zeros(self.count) + x for x in (row["end"], 0, row["end"], 0)))

        def cut(log_weights: Array, key: Key, *trees: Any) -> Any:
            ancestors, mean = resampled(log_weights, key)
            return *jax.tree.map(lambda x: x[ancestors], trees), ancestors, mean

        def placed(cloud: _Particle, exactly: bool, key: Key, other: Key) -> Any:
            each = jax.vmap(lambda particle, key: self.place(particle, row, key, exactly))
            cloud, births, log_weights = each(cloud, random.split(key, self.count))
            return cut(log_weights, other, cloud, births)

        def event(cloud: _Particle, freer: _Particle, totals: Any, required: Required) -> Any:
            cloud, births, ancestors, gain = placed(cloud, True, *keys[:2])
            freer, _, _, tail = placed(freer, False, *keys[2:])
            totals = (totals[0] + gain, totals[1] + tail)
            return (cloud, freer, totals, self._forgot(required, cloud)), (
                totals,
                ancestors,
                births,
            )

        def close(cloud: _Particle, _: _Particle, totals: Any, required: Required) -> Any:
            spent = jax.vmap(lambda particle: self.spent(particle, row["end"], row["first"]))(cloud)
            cloud, ancestors, gain = cut(
                row["pace"] * (row["end"] - cloud.now) - spent, keys[0], cloud
            )
            gain += totals[0] + log_poisson(row["count"], row["count"] * 1.0)
            cloud = jax.vmap(self.advance)(cloud, nothing.ar_time)
            return (cloud, cloud, fresh, required), ((gain, totals[1]), ancestors, nothing)

        def skip(*carry: Any) -> Any:
            return carry, (fresh, same, nothing)

        fresh = (jnp.zeros(()), jnp.zeros(()))
        return lax.switch(row["kind"], [event, close, close, skip], *carry)

    def __call__(self, key: Key) -> Predicted:
        bins, memories = self.bins, {name: each.empty() for name, each in self.sums.items()}
        first = _Particle(bins.onset, memories, bins.onset, jnp.zeros(()))
        cloud = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.count, *jnp.shape(x))), first)
        rows = {
            "kind": bins.kinds,
            "end": bins.times,
            "width": bins.widths,
            "left": bins.left,
            "count": bins.counts,
            "pace": bins.counts / bins.widths,
            "first": self.first_offspring,
            "key": random.split(key, len(bins.times)),
        }
        carry = (cloud, cloud, (jnp.zeros(()), jnp.zeros(())), self._forgot(self.required, cloud))
        (cloud, _, _, required), (logs, ancestors, births) = lax.scan(self.step, carry, rows)

        def back(chosen: Array, row: Any) -> tuple[Array, _Birth]:
            return row[0][chosen], jax.tree.map(lambda x: x[chosen], row[1])

        chosen = jnp.arange(0, self.count, self.count // _LINES)
        lines = lax.scan(back, chosen, (ancestors, births), reverse=True)[1]
        state = (jax.tree.map(jnp.transpose, lines), cloud.last_immigrant[chosen])
        return Predicted(logs[0], logs[1], required, state)
