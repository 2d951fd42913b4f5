"""The particle filter for counts under any model of the ARMA family.

A particle is one account of the times inside the bins, with their labels and marks. The events of
a bin are placed one by one, and the particles are resampled after each.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._data.counts import Counts
from pplx._data.record import Record
from pplx._numerics.sizes import Needs, SizeLimitError, Sizes, merge
from pplx.models._cluster.first_offspring import first_offspring_compensator, propose_parents
from pplx.models._cluster.known import Past
from pplx.models._counts.bins import (
    Bins,
    CountFilter,
    Predicted,
    log_poisson,
    replicated,
    resampled,
    to_bins,
)
from pplx.models._counts.recall import Recall, ring_sizes, uses_ring
from pplx.models._filter import Rows

# The most pairs of a particle's event and a remembered parent, in one run.
_MOST_PAIRS = 2e9
# Particles of each run whose past is traced back, for a simulation to continue from.
_LINES = 64


class _Particle(NamedTuple):
    now: Array
    memories: dict[str, Any]
    last_immigrant: Array
    rate: Array  # the intensity when it was last evaluated


class _Birth(NamedTuple):
    """What an event adds to the parents."""

    ma_time: Array
    ma_weight: Array
    ar_time: Array
    ar_weight: Array


class BinnedParticles(CountFilter):
    """Its estimate of the likelihood has a Monte Carlo error, and is not smooth."""

    name: ClassVar[str] = "particle filter over the times inside the bins"
    exact: ClassVar[bool] = False

    def every_bin(self, observed: Counts) -> Bins:
        return to_bins(observed, by_event=True)

    def sizes(self, model: Any, record: Bins) -> Sizes:
        return ring_sizes(model.ar, record, self.traced_sizes(model, record).but(band=16, terms=80))

    def traced_sizes(self, model: Any, record: Bins) -> Sizes:
        costly = any(uses_ring(kernel) for kernel in model._parts(("ma", "ar")).values())
        particles = 8192 if len(record.times) <= 32 else 128 if costly else 512
        return Sizes(band=256, terms=160, particles=particles)

    def predict(self, model: Any, record: Bins, sizes: Sizes, key: PRNGKeyArray) -> Predicted:
        return replicated(_Run(model, record, sizes), record, key)

    def draw_past(self, model: Any, record: Bins, state: Any, key: PRNGKeyArray) -> Past:
        chosen = random.randint(key, (), 0, len(state[1]))
        line, last_immigrant = jax.tree.map(lambda x: x[chosen], state)
        ma_times, ar_times = line.ma_time - record.span, line.ar_time - record.span
        last_immigrant -= record.span
        return Past(ma_times, line.ma_weight, line.ar_weight, last_immigrant, ar_times=ar_times)


def shortest_median(model: Any, span: Array) -> Array:
    """The median lag of the fastest kernel, and at most `span`."""
    kernels = model._parts(("ma", "ar")).values()
    medians = jnp.array([span, *(k.inverse(k._cumulative(span) / 2) for k in kernels)])
    return jnp.min(jnp.where(medians > 0, medians, span))


def _propose_wait(
    room: Array, left: Any, rates: Array, shares: np.ndarray, key: PRNGKeyArray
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

    def __init__(self, model: Any, bins: Bins, sizes: Sizes) -> None:
        self.model, self.bins, self.count = model, bins, sizes.particles
        kernels = model._parts(("ma", "ar"))
        self.recalls = {name: Recall(kernel, bins, sizes) for name, kernel in kernels.items()}
        ringed = any(recall.mixture is None for recall in self.recalls.values())
        if ringed and len(bins.times) * sizes.band * sizes.particles > _MOST_PAIRS:
            raise SizeLimitError(
                "The particle filter would have to remember too many events. Use a shorter record, "
                "or a kernel with a shorter memory."
            )
        span = bins.longest_lag
        self.quickest = lax.stop_gradient(1 / shortest_median(model, span))
        seen = ("background",) if model._renews or model.hidden else ("immigration", "background")
        flows = [
            part._accumulator(bins.start, bins.onset, bins.span, sizes)
            for part in model._parts(seen).values()
        ]
        self.flows, self.needs = [f for f, _ in flows], merge(*(needs for _, needs in flows))
        self.first_offspring = jnp.zeros_like(bins.times)
        if model.hidden:
            self.first_offspring, needs = self._first_offspring_rates(sizes)
            self.needs = merge(self.needs, needs)

    def _first_offspring_rates(self, sizes: Sizes) -> tuple[Rows, Needs]:
        """The mean rate in each row's bin at which hidden immigrants have their first offspring."""
        bins = self.bins
        times = jnp.append(jnp.full(32, bins.onset), bins.times)
        never = jnp.zeros(len(times), bool)
        gaps = jnp.diff(times, prepend=bins.onset)
        self.ends = Record(times, gaps, never, never, bins.start, bins.horizon)
        expected, needs = first_offspring_compensator(self.model, self.ends, sizes)
        return expected[
            32 + np.arange(len(bins.times)) - bins.counts + bins.left
        ] / bins.widths, needs

    def spent(self, particle: _Particle, time: Array, first_offspring: Array) -> Array:
        """The integral of the intensity from the particle's last event, or its bin's start."""
        ends = jnp.stack([particle.now, time])
        total = first_offspring * (ends - time) + sum(flow(ends) for flow in self.flows)
        total += sum(r.integral(particle.memories[name], ends) for name, r in self.recalls.items())
        if self.model._renews:
            total += self.model.immigration._cumulative(ends - particle.last_immigrant)
        return total[1] - total[0]

    def occur(
        self, particle: _Particle, time: Array, key: PRNGKeyArray
    ) -> tuple[_Particle, _Birth]:
        """The particle after an event at `time`, whose label and marks are drawn."""
        model, clock, keys = self.model, self.bins.start + time, random.split(key, 3)
        born, burst = time, model._ma.known_weight(clock) * model._ma.draw_latent(keys[0], ())
        if model.hidden:
            lag, burst, new = (x[0] for x in propose_parents(model, self.ends, time, keys[0], 1))
            born = time - lag
        elif model._renews:
            wait = jnp.maximum(time - particle.last_immigrant, 1e-30 * self.bins.longest_lag)
            new = model.immigration._rate(wait)
        else:
            new = model.immigration._rate(clock)
        rate = new + sum(r.rate(particle.memories[name], time) for name, r in self.recalls.items())
        rate += 0.0 if model.background is None else model.background._rate(clock)
        immigrant = random.uniform(keys[1]) * rate < new
        litter = model._ar.known_weight(clock) * model._ar.draw_latent(keys[2], ())
        birth = _Birth(born, burst * immigrant, time, litter)
        added = {"ma": birth[:2], "ar": birth[2:]}
        memories = {
            name: recall.add(particle.memories[name], time, *(x[None] for x in added[name]))
            for name, recall in self.recalls.items()
        }
        last = jnp.where(immigrant, time, particle.last_immigrant)
        return _Particle(time, memories, last, rate), birth

    def place(
        self, particle: _Particle, row: dict[str, Array], key: PRNGKeyArray, exactly: bool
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

    def _forgot(self, needs: Needs, cloud: _Particle) -> Needs:
        return merge(needs, *(r.needs(cloud.memories[name]) for name, r in self.recalls.items()))

    def step(self, carry: Any, row: dict[str, Array]) -> tuple[Any, Any]:
        """One row, for the cloud that matches the counts and for the one that may exceed them."""
        keys, same = random.split(row["key"], 4), jnp.arange(self.count)
        nothing = _Birth(*(jnp.zeros(self.count) + x for x in (row["end"], 0, row["end"], 0)))

        def cut(log_weights: Array, key: PRNGKeyArray, *trees: Any) -> Any:
            ancestors, mean = resampled(log_weights, key)
            return *jax.tree.map(lambda x: x[ancestors], trees), ancestors, mean

        def placed(cloud: _Particle, exactly: bool, key: PRNGKeyArray, other: PRNGKeyArray) -> Any:
            each = jax.vmap(lambda particle, key: self.place(particle, row, key, exactly))
            cloud, births, log_weights = each(cloud, random.split(key, self.count))
            return cut(log_weights, other, cloud, births)

        def event(cloud: _Particle, freer: _Particle, totals: Any, needs: Needs) -> Any:
            cloud, births, ancestors, gain = placed(cloud, True, *keys[:2])
            freer, _, _, tail = placed(freer, False, *keys[2:])
            totals = (totals[0] + gain, totals[1] + tail)
            return (cloud, freer, totals, self._forgot(needs, cloud)), (totals, ancestors, births)

        def close(cloud: _Particle, _: _Particle, totals: Any, needs: Needs) -> Any:
            spent = jax.vmap(lambda particle: self.spent(particle, row["end"], row["first"]))(cloud)
            cloud, ancestors, gain = cut(
                row["pace"] * (row["end"] - cloud.now) - spent, keys[0], cloud
            )
            gain += totals[0] + log_poisson(row["count"], row["count"] * 1.0)
            cloud = cloud._replace(now=nothing.ar_time)
            return (cloud, cloud, fresh, needs), ((gain, totals[1]), ancestors, nothing)

        def skip(*carry: Any) -> Any:
            return carry, (fresh, same, nothing)

        fresh = (jnp.zeros(()), jnp.zeros(()))
        return lax.switch(row["kind"], [event, close, close, skip], *carry)

    def __call__(self, key: PRNGKeyArray) -> Predicted:
        bins, memories = self.bins, {name: recall.empty for name, recall in self.recalls.items()}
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
        carry = (cloud, cloud, (jnp.zeros(()), jnp.zeros(())), self._forgot(self.needs, cloud))
        (cloud, _, _, needs), (logs, ancestors, births) = lax.scan(self.step, carry, rows)

        def back(chosen: Array, row: Any) -> tuple[Array, _Birth]:
            return row[0][chosen], jax.tree.map(lambda x: x[chosen], row[1])

        chosen = jnp.arange(0, self.count, self.count // _LINES)
        lines = lax.scan(back, chosen, (ancestors, births), reverse=True)[1]
        state = (jax.tree.map(jnp.transpose, lines), cloud.last_immigrant[chosen])
        return Predicted(logs[0], logs[1], needs, state)
