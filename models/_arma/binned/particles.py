"""The particle filter for counts under any model of the ARMA family.

A particle is one draw of the times inside the bins, with their labels and marks. The events of
a bin are placed one by one, and the particles are resampled after each.
"""

from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._data import Counts, PaddedEvents
from pplx._numerics import Required, Truncation, TruncationExceeded, merge
from pplx._numerics.special import log_poisson
from pplx._types import Key
from pplx.immigration import Immigration
from pplx.kernels import Kernel
from pplx.kernels._running_sum import KernelState, events_in_memory, kernel_sum, needs_buffer
from pplx.models._arma.filters.first_offspring import first_offspring_compensator, propose_parents
from pplx.models._arma.filters.observed import HiddenState
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter import CountFilter, PaddedCounts, Predicted, padded_counts
from pplx.models._filter.counts import replicated, resampled

# The most pairs of a particle's event and a remembered parent, in one run.
_MOST_PAIRS = 2e9
# Particles of each run whose past is traced back, for a simulation to continue from.
_LINES = 64

T = TypeVar("T")


class _Particle(NamedTuple):
    now: Array
    parents: dict[str, KernelState]  # at `now`
    last_immigrant: Array
    rate: Array  # the intensity when it was last evaluated


class _Birth(NamedTuple):
    """What an event adds to the parents."""

    ma_time: Array
    ma_weight: Array
    ar_time: Array
    ar_weight: Array


class _Carry(NamedTuple):
    cloud: _Particle  # whose bin is to hold exactly its count
    tail_cloud: _Particle  # whose bin may hold more
    logs: tuple[Array, Array]  # of the two probabilities, so far in this bin
    required: Required


# The carry after a row, and the row's two logs, its ancestors and its births.
_Step: TypeAlias = tuple[_Carry, tuple[tuple[Array, Array], Array, _Birth]]


class BinnedParticleFilter(CountFilter[ARMAParts]):
    """Its estimate of the likelihood has a Monte Carlo error, and is not smooth."""

    has_moments: bool = eqx.field(static=True, default=True)  # for a far quicker fit

    name: ClassVar[str] = "particle filter over the times inside the bins"
    exact: ClassVar[bool] = False

    def default_method(self) -> str:
        return "moments" if self.has_moments else "mcem"

    def every_bin(self, observed: Counts) -> PaddedCounts:
        return padded_counts(observed, by_event=True)

    def sizes(self, model: ARMAParts, padded: PaddedCounts) -> Truncation:
        least = self.traced_sizes(model, padded).but(band=16, terms=80)
        return with_buffer_for(model.ar, padded, least)

    def traced_sizes(self, model: ARMAParts, padded: PaddedCounts) -> Truncation:
        costly = any(needs_buffer(kernel) for kernel in model.present_kernels().values())
        particles = 8192 if len(padded.times) <= 32 else 128 if costly else 512
        return Truncation(band=256, terms=160, particles=particles)

    def run(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation, key: Key) -> Predicted:
        return replicated(_Run(model, padded, sizes), padded, key)

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedCounts, state: tuple[_Birth, Array], key: Key
    ) -> HiddenState:
        line, last = _take(state, random.randint(key, (), 0, len(state[1])))
        ma_times, ar_times = line.ma_time - padded.span, line.ar_time - padded.span
        return HiddenState(ma_times, line.ma_weight, ar_times, line.ar_weight, last - padded.span)


def with_buffer_for(kernel: Kernel | None, bins: PaddedCounts, sizes: Truncation) -> Truncation:
    """Sizes at which a `KernelState` holds all the events within the kernel's memory."""
    if kernel is None or not needs_buffer(kernel):
        return sizes
    counts = jnp.asarray(np.where(np.asarray(bins.left) == 0, bins.counts, 0))
    return sizes.grown({"band": events_in_memory(kernel, bins.times, counts, bins.longest_lag)})


def shortest_median(model: ARMAParts, span: Array) -> Array:
    """The median lag of the fastest kernel, and at most `span`."""
    kernels = model.present_kernels().values()
    medians = jnp.array([span, *(k.inverse(k.integral_to(span) / 2) for k in kernels)])
    return jnp.min(jnp.where(medians > 0, medians, span))


def _take(tree: T, particles: Array) -> T:
    return jax.tree.map(lambda x: x[particles], tree)


def _propose_wait(
    room: Array, left: Array | int, rates: Array, shares: np.ndarray, key: Key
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
        pairs = len(bins.times) * sizes.band * sizes.particles
        if any(map(needs_buffer, kernels.values())) and pairs > _MOST_PAIRS:
            raise TruncationExceeded(
                "The particle filter would have to remember too many events. Use a shorter record, "
                "or a kernel with a shorter memory."
            )
        self.quickest = lax.stop_gradient(1 / shortest_median(model, bins.longest_lag))
        parts = (None if model.hidden else model.immigration, model.background)
        window = (bins.start, bins.onset, bins.span)
        found = [x.integral_from(*window, sizes) for x in parts if isinstance(x, Immigration)]
        self.baselines, self.required = [f for f, _ in found], merge(*(r for _, r in found))
        self.first_offspring = jnp.zeros_like(bins.times)
        if model.hidden:
            # The mean rate in each row's bin at which hidden immigrants have their first offspring.
            times = jnp.append(jnp.full(32, bins.onset), bins.times)
            never, gaps = jnp.zeros(len(times), bool), jnp.diff(times, prepend=bins.onset)
            self.ends = PaddedEvents(times, gaps, never, never, bins.start, bins.horizon)
            expected, required = first_offspring_compensator(model, self.ends, sizes)
            ends = 32 + np.arange(len(bins.times)) - bins.counts + bins.left
            self.first_offspring = expected[ends] / bins.widths
            self.required = merge(self.required, required)

    def compensator(self, particle: _Particle, time: Array, first_offspring: Array) -> Array:
        """The integral of the intensity from the particle's last event, or its bin's start."""
        ends = jnp.stack([particle.now, time])
        total = first_offspring * (ends - time) + sum(each(ends) for each in self.baselines)
        if self.model.is_renewal:
            total += self.model.renewal_hazard().integral_to(ends - particle.last_immigrant)
        each, wait = particle.parents.items(), time - particle.now
        excited = sum(self.sums[k].compensator(own, 0.0, wait) for k, own in each)
        return total[1] - total[0] + excited

    def advance(self, particle: _Particle, time: Array) -> _Particle:
        """The particle at a later time, with no event in between."""
        each, wait = particle.parents.items(), time - particle.now
        parents = {k: self.sums[k].advance(own, wait) for k, own in each}
        return particle._replace(now=time, parents=parents)

    def occur(self, particle: _Particle, time: Array, key: Key) -> tuple[_Particle, _Birth]:
        """The particle after an event at `time`, whose label and marks are drawn."""
        model, clock, keys = self.model, self.bins.start + time, random.split(key, 3)
        born, burst = time, model.ma_term.draw_weight(keys[0], clock)
        if model.hidden:
            lag, burst, new = (x[0] for x in propose_parents(model, self.ends, time, keys[0], 1))
            born = time - lag
        elif model.is_renewal:
            wait = jnp.maximum(time - particle.last_immigrant, 1e-30 * self.bins.longest_lag)
            new = model.immigration.intensity_at(wait)
        else:
            new = model.immigration.intensity_at(clock)
        parents = self.advance(particle, time).parents
        rate = new + sum(self.sums[name].intensity(own, 0.0) for name, own in parents.items())
        rate += 0.0 if model.background is None else model.background.intensity_at(clock)
        immigrant = random.uniform(keys[1]) * rate < new
        birth = _Birth(born, burst * immigrant, time, model.ar_term.draw_weight(keys[2], clock))
        added = {"ma": (birth.ma_weight, time - born), "ar": (birth.ar_weight,)}
        parents = {k: self.sums[k].update(own, *added[k]) for k, own in parents.items()}
        last = jnp.where(immigrant, time, particle.last_immigrant)
        return _Particle(time, parents, last, rate), birth

    def place(
        self, particle: _Particle, row: dict[str, Array], key: Key, exactly: bool
    ) -> tuple[_Particle, _Birth, Array]:
        """The next event of a bin that is to hold `exactly` its count, or at least that."""
        left, room, keys = row["left"], row["end"] - particle.now, random.split(key)
        rates = jnp.stack([self.quickest, jnp.maximum(particle.rate, 1e-3 / row["width"])])
        shares = np.array([0.7, 0.15, 0.15] if exactly else [0.2, 0.3, 0.5])
        wait, density = _propose_wait(room, left if exactly else 1, rates, shares, keys[0])
        moved, birth = self.occur(particle, particle.now + wait, keys[1])
        weight = jnp.log(moved.rate / density) - self.compensator(particle, moved.now, row["first"])
        if exactly:
            # Resampling looks ahead, as if the rest of the bin came at its mean rate.
            weight += log_poisson(left - 1, row["rate"] * (room - wait))
            weight -= log_poisson(left, row["rate"] * room)
        return moved, birth, jnp.where(room > 0, weight, -jnp.inf)

    def _required(self, earlier: Required, cloud: _Particle) -> Required:
        return merge(earlier, *(x.required(cloud.parents[name]) for name, x in self.sums.items()))

    def step(self, carry: _Carry, row: dict[str, Array]) -> _Step:
        """One row, for the cloud that matches the counts and for the one that may exceed them."""
        keys, zeros = random.split(row["key"], 4), (jnp.zeros(()), jnp.zeros(()))
        nothing = _Birth(*(jnp.zeros(self.count) + x for x in (row["end"], 0, row["end"], 0)))

        def placed(cloud: _Particle, exactly: bool) -> tuple[_Particle, _Birth, Array, Array]:
            place_key, resample_key = keys[:2] if exactly else keys[2:]
            each = jax.vmap(lambda particle, key: self.place(particle, row, key, exactly))
            cloud, births, log_weights = each(cloud, random.split(place_key, self.count))
            ancestors, mean = resampled(log_weights, resample_key)
            return *_take((cloud, births), ancestors), ancestors, mean

        def event(old: _Carry) -> _Step:
            cloud, births, ancestors, gain = placed(old.cloud, True)
            tail_cloud, _, _, tail = placed(old.tail_cloud, False)
            logs = (old.logs[0] + gain, old.logs[1] + tail)
            new = _Carry(cloud, tail_cloud, logs, self._required(old.required, cloud))
            return new, (logs, ancestors, births)

        def close(old: _Carry) -> _Step:
            rest = jax.vmap(lambda x: self.compensator(x, row["end"], row["first"]))(old.cloud)
            ancestors, gain = resampled(row["rate"] * (row["end"] - old.cloud.now) - rest, keys[0])
            gain += old.logs[0] + log_poisson(row["count"], row["count"] * 1.0)
            cloud = jax.vmap(self.advance)(_take(old.cloud, ancestors), nothing.ar_time)
            new = _Carry(cloud, cloud, zeros, old.required)
            return new, ((gain, old.logs[1]), ancestors, nothing)

        def skip(old: _Carry) -> _Step:
            return old, (zeros, jnp.arange(self.count), nothing)

        return lax.switch(row["kind"], [event, close, close, skip], carry)

    def __call__(self, key: Key) -> Predicted:
        bins, parents = self.bins, {name: each.empty() for name, each in self.sums.items()}
        first = _Particle(bins.onset, parents, bins.onset, jnp.zeros(()))
        cloud = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.count, *jnp.shape(x))), first)
        rows = {
            "kind": bins.kinds,
            "end": bins.times,
            "width": bins.widths,
            "left": bins.left,
            "count": bins.counts,
            "rate": bins.counts / bins.widths,
            "first": self.first_offspring,
            "key": random.split(key, len(bins.times)),
        }
        carry = _Carry(cloud, cloud, (jnp.zeros(()),) * 2, self._required(self.required, cloud))
        (cloud, _, _, required), (logs, ancestors, births) = lax.scan(self.step, carry, rows)
        chosen = jnp.arange(0, self.count, self.count // _LINES)
        _, lines = lax.scan(lambda i, row: _take(row, i), chosen, (ancestors, births), reverse=True)
        state = (jax.tree.map(jnp.transpose, lines), cloud.last_immigrant[chosen])
        return Predicted(logs[0], logs[1], required, state)
