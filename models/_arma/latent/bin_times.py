"""Markov chains over the times of the events inside their bins, with their labels and marks.

To move the times, every event draws its parent. Given that forest, an event's time depends only on
its parent and its children, so all even generations can move at once, and then all odd ones.
"""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Int

from pplx._compiled import compiled
from pplx._data import Counts, PaddedEvents, bucket
from pplx._data.bins import bounds_of, uniform_times
from pplx._numerics import TINY, Required, Truncation, map_batch, refine, stack
from pplx._numerics.xla import searchsorted, sort_key
from pplx._parameters import replace
from pplx._types import Key, Rows
from pplx.kernels import Kernel
from pplx.models._arma.binned.particles import shortest_median
from pplx.models._arma.filters.observed import ObservedIntensity, observed_intensity
from pplx.models._arma.latent.chains import Chains
from pplx.models._arma.latent.state import LatentState, causes, complete_terms
from pplx.models._arma.parts import ARMAParts
from pplx.models._base.ensemble import CountChains

_ROUNDS, _STRIDE = 3, 8

_Bounds: TypeAlias = tuple[Rows | np.ndarray, Rows | np.ndarray]  # the edges of each row's bin
_Complete: TypeAlias = tuple[PaddedEvents, LatentState]


class _Forest(NamedTuple):
    """Each event's cause. Rows that are no events, and events without a parent, point to row 0."""

    immigrant: Bool[Array, " rows"]
    ma: Bool[Array, " rows"]
    ar: Bool[Array, " rows"]
    parent: Int[Array, " rows"]  # of a renewal immigrant, the one before
    hidden_parent: Rows  # its time


def _pick(
    kernel: Kernel, parents: Rows, weights: Rows, latest: Array, times: Rows, mass: Rows
) -> Array:
    """Go back from each row's `latest` parent until so much intensity has been passed."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        latest, mass, chosen = state
        index = latest[:, None] - np.arange(_STRIDE)
        lags = times[:, None] - parents[index]
        real = (index >= 0) & (lags > 0)
        rates = weights[index] * kernel.intensity_at(jnp.where(real, lags, 1.0))
        rates = jnp.where(real, rates, 0.0)
        for column in range(_STRIDE):
            chosen = jnp.where((mass > 0) & (rates[:, column] > 0), index[:, column], chosen)
            mass -= rates[:, column]
        return latest - _STRIDE, mass, chosen

    start = (latest, mass, jnp.zeros_like(latest))
    return lax.while_loop(lambda s: jnp.any((s[0] >= 0) & (s[1] > 0)), step, start)[2]


def _forest(known: ObservedIntensity, latent: LatentState, sizes: Truncation, key: Key) -> _Forest:
    model, padded, found = known.model, known.padded, causes(known, latent, sizes)
    rows, times = jnp.arange(len(padded.times)), padded.times
    immigrant = jnp.zeros_like(padded.occurred) if latent.labels is None else latent.labels
    level = random.uniform(key, rows.shape) * found.explaining(latent)
    child = padded.occurred & ~immigrant
    ar, parent, hidden = child & (level < found.ar), jnp.zeros_like(rows), times
    ma = child & ~ar & (level < found.ar + found.ma)
    if model.ar is not None:
        weights = latent.marked("ar", model.ar_term.weights(padded))
        parent = _pick(model.ar, times, weights, rows - 1, times, ar * level)
    level = ma * (level - found.ar)
    if latent.hidden is not None:
        sources = jnp.minimum(latent.hidden, padded.span)
        weights = latent.marked("ma", model.ma_term.known_weight(padded.start + sources))
        latest = searchsorted(sources, times).astype(int) - 1
        hidden = sources[_pick(model.ma_term.kernel, sources, weights, latest, times, level)]
    elif model.ma is not None:
        weights = latent.marked("ma", model.ma_term.weights(padded) * immigrant)
        parent += _pick(model.ma, times, weights, rows - 1, times, level)
    if model.is_renewal:
        parent += immigrant * jnp.roll(lax.cummax(immigrant * rows), 1).at[0].set(0)
    return _Forest(immigrant, ma, ar, parent, hidden)


def _odd(parent: Array) -> Bool[Array, " rows"]:
    """The parity of each row's distance from row 0, by pointer doubling."""

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] ^ state[0][state[1]], state[1][state[1]]

    start = (jnp.arange(len(parent)) > 0, parent)
    return lax.fori_loop(0, len(parent).bit_length(), double, start)[0]


def _log_density(
    model: ARMAParts, padded: PaddedEvents, latent: LatentState, forest: _Forest, times: Rows
) -> tuple[Rows, Rows]:
    """Each row's terms of the log-likelihood: of its cause, and of having no further children."""
    clock, rest, origin = padded.start + times, padded.span - times, times[forest.parent]
    zero = compensator = jnp.zeros_like(times)
    rate = zero if model.background is None else model.background.intensity_at(clock)
    if model.is_renewal:
        hazard, wait = model.renewal_hazard(), times - origin
        survival = jnp.exp(-hazard.integral_to(wait))
        density = hazard.intensity_at(jnp.where(wait > 0, wait, 1.0)) * survival
        rate = jnp.where(forest.immigrant, (wait > 0) * density, rate)
        last = jnp.cumsum(forest.immigrant) == forest.immigrant.sum()
        compensator += (last & forest.immigrant) * hazard.integral_to(rest)
    elif latent.labels is not None:
        rate = jnp.where(forest.immigrant, model.immigration.intensity_at(clock), rate)
    elif not model.hidden:
        rate += model.immigration.intensity_at(clock)
    for name, chosen, fertile in (("ar", forest.ar, True), ("ma", forest.ma, forest.immigrant)):
        term = model.excitation_of(name)
        if term.optional_kernel is None:
            continue
        unseen = name == "ma" and model.hidden
        born = forest.hidden_parent if unseen else origin
        caused = term.known_weight(padded.start + born) * (times > born)
        caused *= term.kernel.intensity_at(jnp.where(times > born, times - born, 1.0))
        rate = jnp.where(chosen, caused, rate)
        if not unseen:
            weights = latent.marked(name, fertile * term.known_weight(clock))
            compensator += weights * term.kernel.integral_to(rest)
    return jnp.where(padded.occurred, jnp.log(rate + TINY), 0.0), -compensator


def move_times(
    known: ObservedIntensity, latent: LatentState, bounds: _Bounds, sizes: Truncation, key: Key
) -> _Complete:
    """Move every event of a whole record within its bin."""
    model, padded = known.model, known.padded
    (low, high), (forest_key, key) = bounds, random.split(key)
    forest = _forest(known, latent, sizes, forest_key)
    odd, widths = _odd(forest.parent), jnp.where(padded.occurred, high - low, 1.0)
    shortest = jnp.clip(shortest_median(model, padded.span) / widths, 1e-6, 1.0)

    def step(index: Array, state: tuple[Rows, Rows, Rows]) -> tuple[Rows, Rows, Rows]:
        times, caused, childless = state
        u = random.uniform(random.fold_in(key, index), (3, len(times)))
        # Steps range from the kernel's own scale to the bin's width, and wrap around in the bin.
        tried = low + (times - low + (2 * u[0] - 1) * widths * shortest ** u[1]) % widths
        moving = padded.occurred & (odd == (index % 2 == 1))
        new = _log_density(model, padded, latent, forest, jnp.where(moving, tried, times))
        gain = new[0] - caused + new[1] - childless
        gain = gain.at[forest.parent].add(~moving * (new[0] - caused))
        taken = moving & (jnp.log(u[2]) < gain)
        caused = jnp.where(taken | taken[forest.parent], new[0], caused)
        return jnp.where(taken, tried, times), caused, jnp.where(taken, new[1], childless)

    start = (padded.times, *_log_density(model, padded, latent, forest, padded.times))
    times = lax.fori_loop(0, 2 * _ROUNDS, step, start)[0]
    order = jnp.argsort(sort_key(times))
    by_row = ("labels", "ar_marks") + ("ma_marks",) * (not model.hidden)
    moved = {n: getattr(latent, n)[order] for n in by_row if getattr(latent, n) is not None}
    times = times[order]
    return replace(padded, times=times, gaps=jnp.diff(times, prepend=0.0)), latent._replace(**moved)


@compiled
def _move_all(
    model: ARMAParts, batch: _Complete, bounds: _Bounds, key: Key, sizes: Truncation
) -> tuple[_Complete, Required]:
    """`move_times` for stacked records, each with one chain."""

    def one(member: tuple[_Complete, _Bounds, Key]) -> tuple[_Complete, Required]:
        (padded, latent), bounds, key = member
        known = observed_intensity(model, padded, sizes)
        padded, latent = move_times(known, jax.tree.map(lambda x: x[0], latent), bounds, sizes, key)
        return (padded, jax.tree.map(lambda x: x[None], latent)), known.required

    return map_batch(one, (batch, bounds, random.split(key, len(bounds[0]))))


class TimeChains(CountChains):
    """Moves of the times alternate with the sweeps that a record of events would get."""

    def __init__(self, model: ARMAParts, batch: list[Counts], sampler: str, key: Key) -> None:
        built = [self._start(counts, random.fold_in(key, i)) for i, counts in enumerate(batch)]
        records, self.bounds = stack(built)
        self.chains = Chains(model, records, 1, sampler, key)
        self.crowd = max(np.sum(c.all_counts**2.0) / max(c.all_counts.sum(), 1) for c in batch)
        self.rate = max(c.all_counts.sum() / (c.end - c.start) for c in batch)

    @staticmethod
    def rows(counts: Counts) -> int:
        return bucket(int(counts.all_counts.sum()) + 2)

    def _start(self, counts: Counts, key: Key) -> tuple[PaddedEvents, _Bounds]:
        rows, span = np.arange(self.rows(counts)), counts.end - counts.start
        times, low, high = (
            np.pad(x - counts.start, (1, len(rows) - 1 - len(x)), constant_values=(0.0, span))
            for x in (uniform_times(counts, key), *bounds_of(counts))
        )
        occurred = (rows > 0) & (rows <= counts.all_counts.sum())
        fields: Any = (times, np.diff(times, prepend=0.0), occurred, rows > 0, counts.start, 0.0)
        return PaddedEvents(*fields), (low, high)

    @staticmethod
    def row_terms(
        model: ARMAParts, padded: PaddedEvents, hidden: LatentState, sizes: Truncation
    ) -> Array:
        known = observed_intensity(model, padded, sizes)
        terms = complete_terms(known, hidden, causes(known, hidden, sizes))
        if model.ar is None or model.ar_term.latent:
            return terms.at[0].add(-known.total)
        # Each parent's part of the total is booked to its own row, which keeps the terms local.
        shares = model.ar_term.weights(padded) * model.ar.integrate_over_window(padded)
        return (terms - shares).at[0].add(shares.sum() - known.total)

    def advance(self, model: ARMAParts, sweeps: int, key: Key) -> _Complete:
        chains = self.chains
        for sweep in range(sweeps):
            batch = (chains.records, chains.advance(model, 1))
            move = partial(_move_all, model, batch, self.bounds, random.fold_in(key, sweep))
            (chains.records, chains.states), chains.sizes = refine(move, chains.sizes)
        self.sizes = chains.sizes
        return chains.records, jax.tree.map(lambda x: x[:, 0], chains.states)

    def reach(self, model: ARMAParts) -> float:
        return self.crowd + self.rate * float(_longest_lag(model, self.chains.records.times))


@compiled
def _longest_lag(model: ARMAParts, times: Array) -> Array:
    kernels = model.present_kernels().values()
    lags = [kernel.inverse(0.95 * kernel.integral_to(times.max())) for kernel in kernels]
    return jnp.nanmax(jnp.array([0.0, *lags]))
