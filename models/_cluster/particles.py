"""The particle filter, for whatever no exact filter can sum out.

A particle is one account of the recent past. At each event it has two children: the event is an
immigrant (or a hidden one's first offspring), or it is not. The children are then cut back.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data.record import Record
from pplx._numerics.lanes import map_lanes
from pplx._numerics.scans import scan_chunks
from pplx._numerics.sizes import Sizes, merge
from pplx.models._cluster.first_offspring import first_offspring_compensator, propose_parents
from pplx.models._cluster.known import ClusterFilter, Known, Past, positive_wait, split_by_cause
from pplx.models._cluster.memories import Each, empty_memory, particle_memory
from pplx.models._filter import Filtered

# Independent runs, whose spread gives the Monte Carlo error.
_RUNS = 4


class _Cloud(NamedTuple):
    weights: Each
    memories: dict[str, Any]
    last_immigrant: Each


class _Ancestry(NamedTuple):
    """What each particle took from each row, so that its past can be traced back."""

    ancestors: Int[Array, "*rows particles"]
    ma_lags: Float[Array, "*rows particles"]
    ma_weights: Float[Array, "*rows particles"]
    ar_marks: Float[Array, "*rows particles"]


def _is_discrete(model: Any) -> bool:
    return not (model.hidden or model._ma.latent or model._ar.latent)


def _remembered(model: Any) -> dict[str, Any]:
    """The kernels whose parents' weights differ between particles."""
    return model._parts(("ma", "ar") if model._ar.latent else ("ma",))


class Particles(ClusterFilter):
    """Its estimate of the likelihood is unbiased, but not smooth in the parameters."""

    name: ClassVar[str] = "particle filter"
    exact: ClassVar[bool] = False

    def sizes(self, model: Any, record: Record) -> Sizes:
        sizes = self.traced_sizes(model, record).but(band=32, states=16, terms=80, panels=256)
        return sizes.grown({"band": _crowd(model, record)})

    def traced_sizes(self, model: Any, record: Record) -> Sizes:
        # So many hold every labelling of a dozen events.
        particles = 4096 if len(record.times) <= 32 else 512 if _is_discrete(model) else 1024
        return Sizes.generous(32).but(particles=particles)

    def complete(
        self, model: Any, record: Record, known: Known, sizes: Sizes, key: PRNGKeyArray
    ) -> Filtered:
        def run(key: PRNGKeyArray) -> Any:
            return _run(model, record, known, sizes, key)

        rows, needs = map_lanes(lambda key: run(key)[:2], random.split(key, _RUNS))
        compensator, total, needs = known.compensator, known.total, merge(known.needs, needs)
        if model.hidden:
            first, needed = first_offspring_compensator(model, record, sizes)
            compensator = compensator - model.immigration._flow(record, sizes).compensator + first
            total, needs = jnp.sum(jnp.where(record.inside, compensator, 0.0)), merge(needs, needed)
        logs = jnp.log(jnp.where(record.scored, rows["own"], 1.0))
        terms = logs - jnp.where(record.inside, rows["waited"], 0.0)
        # The mean of the runs' likelihoods stays unbiased; `total` makes the rows add up to it.
        estimate = jax.nn.logsumexp(terms.sum(axis=1)) - np.log(_RUNS)
        mean = {name: column.mean(axis=0) for name, column in rows.items()}
        causes = {name: mean[name] for name in ("immigration", *_remembered(model))}
        if model.hidden:
            causes["ma"] = causes["ma"] + causes["immigration"]
        parts = split_by_cause(model, known, **causes)
        # Stretches of a long record err almost independently, which steadies the variance.
        stretches = terms.reshape(_RUNS, min(max(len(record.times) // 256, 1), 4), -1).sum(axis=2)
        return Filtered(
            intensity=sum(parts.values(), jnp.zeros(())),
            compensator=compensator + mean["waited"],
            needs=needs,
            own=mean["own"],
            total=total + jnp.sum(jnp.log(jnp.where(record.scored, mean["own"], 1.0))) - estimate,
            parts=parts,
            state=run(key)[2],
            variance=jnp.sum(jnp.var(stretches, axis=0, ddof=1)) / _RUNS,
        )

    def draw_past(self, model: Any, record: Record, state: Any, key: PRNGKeyArray) -> Past:
        weights, last_immigrant, ancestry = state

        def back(particle: Array, row: Array) -> tuple[Array, _Ancestry]:
            own = jax.tree.map(lambda table: table[row, particle], ancestry)
            return own.ancestors, own

        chosen = random.choice(key, len(weights), p=weights).astype(jnp.int32)
        line = lax.scan(back, chosen, jnp.arange(len(record.times)), reverse=True)[1]
        return Past(
            record.times - record.span - line.ma_lags,
            line.ma_weights.astype(float),
            model._ar.weights(record) * line.ar_marks,
            last_immigrant[chosen] - record.span,
        )


@compiled
def _crowd(model: Any, record: Record) -> Array:
    """The most events that lie within a remembered kernel's memory."""
    through, most = jnp.cumsum(record.occurred), jnp.ones((), int)
    for name, kernel in _remembered(model).items():
        if kernel._mixture(record.longest_lag, Sizes()) is None and not (
            model.hidden and name == "ma"
        ):
            since = record.times - particle_memory(kernel, record.longest_lag)
            most = jnp.maximum(
                most, jnp.max(through - through[jnp.searchsorted(record.times, since)])
            )
    return most + 2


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


def _resample(children: Array, discrete: bool, key: PRNGKeyArray) -> tuple[Array, Each]:
    """Choose half as many, systematically. Copies only help where marks or lags tell them apart."""
    kept, fixed = len(children) // 2, lax.stop_gradient(children)
    if discrete:
        copies = jnp.where(
            fixed > 0, jnp.minimum(fixed / _optimal_threshold(fixed, kept), 1.0), 0.0
        )
    else:
        copies = fixed * kept
    ends = jnp.cumsum(copies)
    passed = jnp.clip(jnp.ceil(ends - random.uniform(key)), 0, kept).astype(jnp.int32)
    chosen = jnp.cumsum(jnp.zeros(kept + 1, jnp.int32).at[passed].add(1)[:kept])
    valid, chosen = chosen < len(children), jnp.minimum(chosen, len(children) - 1)
    valid &= copies[chosen] > 0
    return chosen, jnp.where(valid, children[chosen] / jnp.where(valid, copies[chosen], 1.0), 0.0)


def _run(model: Any, record: Record, known: Known, sizes: Sizes, key: PRNGKeyArray) -> Any:
    """One run: its sums at each row, its needs, and its final state."""
    count, discrete = sizes.particles, _is_discrete(model)
    zero = jnp.zeros(count)
    empty = {
        name: empty_memory(kernel, record, sizes, model.hidden and name == "ma")
        for name, kernel in _remembered(model).items()
    }
    untouched = _Ancestry(
        jnp.arange(count, dtype=jnp.int32), *(jnp.full(count, x, jnp.float32) for x in (0, 0, 1))
    )

    def visit(cloud: _Cloud, row: dict[str, Array]) -> tuple[_Cloud, Any]:
        time, keys = row["time"], random.split(row["key"], 4)
        memories, rates, spent = {}, {}, zero
        for name, memory in cloud.memories.items():
            memories[name], rates[name], more = memory.advance(time, row["gap"])
            spent += more
        immigration, lag, burst = zero + row["immigration"], None, zero
        if model._renews:
            wait, hazard = time - cloud.last_immigrant, model.immigration
            spent += jnp.diff(
                hazard._cumulative(jnp.stack([row["before"] - cloud.last_immigrant, wait])), axis=0
            )[0]
            immigration = hazard._rate(positive_wait(wait, record))
        elif model.hidden:
            lag, burst, immigration = propose_parents(model, record, time, keys[0], count)
        least = lax.stop_gradient(jnp.min(jnp.where(cloud.weights > 0, spent, jnp.inf)))
        weights = cloud.weights * jnp.exp(jnp.minimum(least - spent, 300.0))
        survival = jnp.sum(weights)
        weights /= survival
        others = row["steady"] + sum(rates.values(), zero)
        children = jnp.concatenate(
            [row["may_immigrate"] * weights * immigration, row["may_descend"] * weights * others]
        )
        sums = {
            name: weights @ rate for name, rate in (rates | {"immigration": immigration}).items()
        }
        sums |= {"own": jnp.sum(children), "waited": least - jnp.log(survival)}

        def branch() -> tuple[_Cloud, _Ancestry, Array]:
            chosen, weights = _resample(children / sums["own"], discrete, keys[1])
            ancestors, new = chosen % count, chosen < count
            lags = None if lag is None else lag[ancestors]
            ma = (
                burst[ancestors]
                if model.hidden
                else row["ma"] * model._ma.draw_latent(keys[2], (count,))
            )
            ma, ar = new * ma, model._ar.draw_latent(keys[3], (count,))
            added = {"ma": (ma, lags), "ar": (row["ar"] * ar, None)}
            renewed = {k: m.renew(ancestors, time, *added[k]) for k, m in memories.items()}
            last = jnp.where(new, time, cloud.last_immigrant[ancestors])
            taken = (x.astype(jnp.float32) for x in (zero if lags is None else lags, ma, ar))
            total = jnp.sum(weights)
            return _Cloud(weights / total, renewed, last), _Ancestry(ancestors, *taken), total

        def stay() -> tuple[_Cloud, _Ancestry, Array]:
            return _Cloud(weights, memories, cloud.last_immigrant), untouched, jnp.ones(())

        cloud, ancestry, total = lax.cond(row["occurred"], branch, stay)
        return cloud, (sums | {"own": sums["own"] * total}, ancestry)

    def step(cloud: _Cloud, row: dict[str, Array]) -> tuple[_Cloud, Any]:
        # The padding repeats the row at the window's end, and is skipped.
        names = (*cloud.memories, "immigration", "own", "waited")
        idle = (cloud, (dict.fromkeys(names, jnp.zeros(())), untouched))
        return lax.cond(row["padding"], lambda: idle, lambda: visit(cloud, row))

    before = jnp.append(record.times[0], record.times[:-1])
    rows = {
        "time": record.times,
        "before": before,
        "gap": record.gaps,
        "occurred": record.occurred,
        "padding": (before == record.span) & ~record.occurred,
        "key": random.split(key, len(before)),
        "immigration": known.immigration,
        "steady": known.background + known.ar,
        "may_immigrate": known.may_immigrate,
        "may_descend": known.may_descend,
        "ma": model._ma.weights(record),
        "ar": model._ar.weights(record),
    }
    weights = (jnp.arange(count) == 0) * 1.0 if discrete else zero + 1 / count
    cloud = _Cloud(weights, {k: v[0] for k, v in empty.items()}, zero + record.times[0])
    cloud, (sums, ancestry) = scan_chunks(lambda c, r: lax.scan(step, c, r), cloud, rows, 32)
    needs = merge(
        *(v[1] for v in empty.values()), *(m.needs(sizes) for m in cloud.memories.values())
    )
    return sums, needs, (cloud.weights, cloud.last_immigrant, ancestry)
