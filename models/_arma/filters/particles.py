"""The particle filter, for whatever no exact filter can sum out.

A particle is one draw of the hidden state. At each event it has two children: the event is an
immigrant (or a hidden one's first offspring), or it is not. The children are then resampled.
"""

from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Int

from pplx._data import PaddedEvents
from pplx._numerics import Required, Truncation, map_batch, merge, scan_chunks
from pplx._types import Key
from pplx.kernels._running_sum import KernelState, events_in_memory, kernel_sum, needs_buffer
from pplx.models._arma.filters.first_offspring import (
    Particles,
    first_offspring_compensator,
    propose_parents,
)
from pplx.models._arma.filters.observed import ClusterFilter, HiddenState, ObservedIntensity
from pplx.models._arma.parts import ARMAParts, has_latent_values
from pplx.models._filter import Filtered
from pplx.models._filter.base import RUNS
from pplx.models._filter.events import pooled_runs


class _Cloud(NamedTuple):
    weights: Particles
    parents: dict[str, KernelState]
    last_immigrant: Particles


class _Ancestry(NamedTuple):
    """What each particle took from each row, so that its past can be traced back."""

    ancestors: Int[Array, "*rows particles"]
    ma_lags: Float[Array, "*rows particles"]
    ma_weights: Float[Array, "*rows particles"]
    ar_marks: Float[Array, "*rows particles"]


# The final weights and last immigrants, and the ancestry.
_Final: TypeAlias = tuple[Particles, Particles, _Ancestry]
_Sums: TypeAlias = dict[str, Array]


class ParticleFilter(ClusterFilter):
    """Its estimate of the likelihood is unbiased, but not smooth in the parameters."""

    name: ClassVar[str] = "particle filter"
    exact: ClassVar[bool] = False

    def sizes(self, model: ARMAParts, padded: PaddedEvents) -> Truncation:
        sizes = self.traced_sizes(model, padded).but(band=32, states=16, terms=80, panels=256)
        for name, kernel in model.kernels_with_latent_weights().items():
            if needs_buffer(kernel) and not (model.hidden and name == "ma"):
                most = events_in_memory(kernel, padded.times, padded.occurred, padded.longest_lag)
                sizes = sizes.grown({"band": most + 2})
        return sizes

    def traced_sizes(self, model: ARMAParts, padded: PaddedEvents) -> Truncation:
        # So many hold every labelling of a dozen events.
        particles = 4096 if len(padded.times) <= 32 else 1024 if has_latent_values(model) else 512
        return Truncation.generous(32).but(particles=particles)

    def complete(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Filtered:
        model, padded = known.model, known.padded
        run = partial(_run, known, sizes)
        rows, needed = map_batch(lambda key: run(key)[:2], random.split(key, RUNS))
        compensator, total, required = known.compensator, known.total, merge(known.required, needed)
        if model.hidden:
            first, needed = first_offspring_compensator(model, padded, sizes)
            immigrants = model.poisson_immigration().along_rows(padded, sizes).compensator
            compensator, required = compensator - immigrants + first, merge(required, needed)
            total = jnp.sum(jnp.where(padded.inside, compensator, 0.0))
        added, variance = pooled_runs(padded, rows["own"], rows["waited"])
        mean = {name: column.mean(axis=0) for name, column in rows.items()}
        causes = {name: rate for name, rate in mean.items() if name not in ("own", "waited")}
        if model.hidden:
            causes["ma"] = causes["ma"] + causes["immigration"]
        parts = known.by_cause(**causes)
        return Filtered(
            intensity=sum(parts.values(), jnp.zeros(())),
            compensator=compensator + mean["waited"],
            required=required,
            own=mean["own"],
            total=total + added,
            parts=parts,
            state=run(key)[2],
            variance=variance,
        )

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedEvents, state: _Final, key: Key
    ) -> HiddenState:
        weights, last_immigrant, ancestry = state

        def back(particle: Array, row: Array) -> tuple[Array, _Ancestry]:
            own = jax.tree.map(lambda table: table[row, particle], ancestry)
            return own.ancestors, own

        chosen = random.choice(key, len(weights), p=weights).astype(jnp.int32)
        line = lax.scan(back, chosen, jnp.arange(len(padded.times)), reverse=True)[1]
        times, last = padded.times - padded.span, last_immigrant[chosen] - padded.span
        ma, ar = line.ma_weights.astype(float), model.ar_term.weights(padded) * line.ar_marks
        return HiddenState(times - line.ma_lags, ma, times, ar, last)


def _optimal_threshold(weights: Array, kept: int) -> Array:
    """Fearnhead and Clifford's: heavier children all survive, and in the mean `kept` do."""

    def lower(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        threshold, _, steps = state
        heavy = weights >= threshold
        light = jnp.sum(jnp.where(heavy, 0.0, weights))
        return light / jnp.maximum(kept - jnp.sum(heavy), 1), threshold, steps + 1

    # Stopping early leaves the threshold a little high, which keeps the estimate unbiased.
    start = (jnp.sum(weights) / kept, jnp.full((), jnp.inf), jnp.zeros((), int))
    threshold = lax.while_loop(lambda s: (s[0] < 0.99 * s[1]) & (s[2] < 50), lower, start)[0]
    return jnp.where(jnp.sum(weights > 0) <= kept, 0.0, threshold)


def _resample(children: Array, discrete: bool, key: Key) -> tuple[Array, Particles]:
    """Choose half as many, systematically. Copies only help where marks or lags tell them apart."""
    kept, fixed = len(children) // 2, lax.stop_gradient(children)
    if discrete:
        threshold = _optimal_threshold(fixed, kept)
        copies = jnp.where(fixed > 0, jnp.minimum(fixed / threshold, 1.0), 0.0)
    else:
        copies = fixed * kept
    ends = jnp.cumsum(copies)
    passed = jnp.clip(jnp.ceil(ends - random.uniform(key)), 0, kept).astype(jnp.int32)
    chosen = jnp.cumsum(jnp.zeros(kept + 1, jnp.int32).at[passed].add(1)[:kept])
    valid, chosen = chosen < len(children), jnp.minimum(chosen, len(children) - 1)
    valid &= copies[chosen] > 0
    return chosen, jnp.where(valid, children[chosen] / jnp.where(valid, copies[chosen], 1.0), 0.0)


def _run(known: ObservedIntensity, sizes: Truncation, key: Key) -> tuple[_Sums, Required, _Final]:
    """One run: its sums at each row, the sizes that it requires, and its final state."""
    model, padded, count = known.model, known.padded, sizes.particles
    zero, discrete = jnp.zeros(count), not has_latent_values(model)
    # Each particle has hidden parents of its own, whose number is the size `states`.
    size = {"ma": "states" if model.hidden else "band", "ar": "band"}
    sizes = sizes.but(band=min(sizes.band, len(padded.times)))
    kernels = {
        name: kernel_sum(kernel, padded.longest_lag, sizes, size[name])
        for name, kernel in model.kernels_with_latent_weights().items()
    }
    same = jnp.arange(count, dtype=jnp.int32)
    untouched = _Ancestry(same, *(jnp.full(count, x, jnp.float32) for x in (0, 0, 1)))

    def visit(cloud: _Cloud, row: dict[str, Array]) -> tuple[_Cloud, tuple[_Sums, _Ancestry]]:
        time, keys = row["time"], random.split(row["key"], 4)
        parents, rates, exposure = {}, {}, zero
        for name, own in cloud.parents.items():
            exposure += kernels[name].compensator(own, 0.0, row["gap"])
            parents[name] = kernels[name].advance(own, row["gap"])
            rates[name] = kernels[name].intensity(parents[name], 0.0)
        immigration, lag, burst = zero + row["immigration"], None, zero
        if model.is_renewal:
            wait = time - cloud.last_immigrant
            waits = jnp.stack([row["before"] - cloud.last_immigrant, wait])
            exposure += jnp.diff(model.renewal_hazard().integral_to(waits), axis=0)[0]
            immigration = model.renewal_hazard_at(wait, padded)
        elif model.hidden:
            lag, burst, immigration = propose_parents(model, padded, time, keys[0], count)
        least = lax.stop_gradient(jnp.min(jnp.where(cloud.weights > 0, exposure, jnp.inf)))
        weights = cloud.weights * jnp.exp(jnp.minimum(least - exposure, 300.0))
        survival = jnp.sum(weights)
        weights /= survival
        others = row["steady"] + sum(rates.values(), zero)
        immigrants = row["may_immigrate"] * weights * immigration
        children = jnp.concatenate([immigrants, row["may_descend"] * weights * others])
        sums = {name: weights @ x for name, x in (rates | {"immigration": immigration}).items()}
        sums |= {"own": jnp.sum(children), "waited": least - jnp.log(survival)}

        def branch() -> tuple[_Cloud, _Ancestry, Array]:
            chosen, weights = _resample(children / sums["own"], discrete, keys[1])
            ancestors, new = chosen % count, chosen < count
            lags = None if lag is None else lag[ancestors]
            if model.hidden:
                ma = burst[ancestors]
            else:
                ma = row["ma"] * model.ma_term.draw_latent(keys[2], (count,))
            ma, ar = new * ma, model.ar_term.draw_latent(keys[3], (count,))
            added = {"ma": (ma, 0.0 if lags is None else lags), "ar": (row["ar"] * ar, 0.0)}
            resampled = {name: own.resampled(ancestors) for name, own in parents.items()}
            renewed = {name: kernels[name].update(x, *added[name]) for name, x in resampled.items()}
            last = jnp.where(new, time, cloud.last_immigrant[ancestors])
            taken = (x.astype(jnp.float32) for x in (zero if lags is None else lags, ma, ar))
            total = jnp.sum(weights)
            return _Cloud(weights / total, renewed, last), _Ancestry(ancestors, *taken), total

        unchanged = _Cloud(weights, parents, cloud.last_immigrant), untouched, jnp.ones(())
        cloud, ancestry, total = lax.cond(row["occurred"], branch, lambda: unchanged)
        return cloud, (sums | {"own": sums["own"] * total}, ancestry)

    def step(cloud: _Cloud, row: dict[str, Array]) -> tuple[_Cloud, tuple[_Sums, _Ancestry]]:
        # The padding repeats the row at the window's end, and is skipped.
        names = (*cloud.parents, "immigration", "own", "waited")
        idle = (cloud, (dict.fromkeys(names, jnp.zeros(())), untouched))
        return lax.cond(row["padding"], lambda: idle, lambda: visit(cloud, row))

    before = jnp.append(padded.times[0], padded.times[:-1])
    rows = {
        "time": padded.times,
        "before": before,
        "gap": padded.gaps,
        "occurred": padded.occurred,
        "padding": (before == padded.span) & ~padded.occurred,
        "key": random.split(key, len(before)),
        "immigration": known.immigration,
        "steady": known.background + known.ar,
        "may_immigrate": known.may_immigrate,
        "may_descend": known.may_descend,
        "ma": model.ma_term.weights(padded),
        "ar": model.ar_term.weights(padded),
    }
    weights = (jnp.arange(count) == 0) * 1.0 if discrete else zero + 1 / count
    empty = {k: x.empty().for_particles(count, size[k] == "states") for k, x in kernels.items()}
    cloud = _Cloud(weights, empty, zero + padded.times[0])
    cloud, found = scan_chunks(lambda c, r: lax.scan(step, c, r), cloud, rows, 32)
    required = merge(*(kernels[name].required(own) for name, own in cloud.parents.items()))
    return found[0], required, (cloud.weights, cloud.last_immigrant, found[1])
