"""A Markov move of the times inside the bins, given the labels and the marks.

Every event draws its parent. Given that forest, an event's time depends only on its parent and its
children, so all events of even generations can move at once, and then all of odd ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Int

from pplx._data.padded import PaddedEvents
from pplx._numerics.special import TINY
from pplx._numerics.truncation import Truncation
from pplx._numerics.xla import sort_key
from pplx._parameters import replace
from pplx._types import Key, Rows
from pplx.models._arma.binned.particles import shortest_median
from pplx.models._arma.filters.observed import observed_intensity
from pplx.models._arma.latent.state import LatentState, causes
from pplx.models._arma.parts import ARMAParts

_ROUNDS, _STRIDE = 3, 8


class _Forest(NamedTuple):
    """Each event's cause. Rows that are no events, and events without a parent, point to row 0."""

    immigrant: Bool[Array, " rows"]
    ma: Bool[Array, " rows"]
    ar: Bool[Array, " rows"]
    parent: Int[Array, " rows"]  # of a renewal immigrant, the one before
    hidden_parent: Rows  # its time


def _pick(
    kernel: Any, parents: Rows, weights: Rows, latest: Array, times: Rows, mass: Rows
) -> Array:
    """Go back from each row's `latest` parent until so much intensity has been passed."""

    def step(state: Any) -> Any:
        latest, mass, chosen = state
        index = latest[:, None] - np.arange(_STRIDE)
        lags = times[:, None] - parents[index]
        real = (index >= 0) & (lags > 0)
        rates = jnp.where(
            real, weights[index] * kernel.intensity_at(jnp.where(real, lags, 1.0)), 0.0
        )
        for column in range(_STRIDE):
            chosen = jnp.where((mass > 0) & (rates[:, column] > 0), index[:, column], chosen)
            mass -= rates[:, column]
        return latest - _STRIDE, mass, chosen

    start = (latest, mass, jnp.zeros_like(latest))
    return lax.while_loop(lambda s: jnp.any((s[0] >= 0) & (s[1] > 0)), step, start)[2]


def _marks(latent: LatentState, side: str) -> Any:
    marks = getattr(latent, f"{side}_marks")
    return 1.0 if marks is None else marks


def _forest(
    model: ARMAParts, padded: PaddedEvents, latent: LatentState, sizes: Truncation, key: Key
) -> _Forest:
    found = causes(model, padded, observed_intensity(model, padded, sizes), latent, sizes)
    rows, times = jnp.arange(len(padded.times)), padded.times
    immigrant = jnp.zeros_like(padded.occurred) if latent.labels is None else latent.labels
    level = random.uniform(key, rows.shape) * found.explaining(latent)
    child = padded.occurred & ~immigrant
    ar, parent, hidden = child & (level < found.ar), jnp.zeros_like(rows), times
    ma = child & ~ar & (level < found.ar + found.ma)
    if model.ar is not None:
        weights = model.ar_term.weights(padded) * _marks(latent, "ar")
        parent = _pick(model.ar, times, weights, rows - 1, times, ar * level)
    level = ma * (level - found.ar)
    if latent.hidden is not None:
        sources = jnp.minimum(latent.hidden, padded.span)
        weights = model.ma_term.known_weight(padded.start + sources) * _marks(latent, "ma")
        latest = jnp.searchsorted(sources, times).astype(int) - 1
        hidden = sources[_pick(model.ma, sources, weights, latest, times, level)]
    elif model.ma is not None:
        weights = model.ma_term.weights(padded) * immigrant * _marks(latent, "ma")
        parent += _pick(model.ma, times, weights, rows - 1, times, level)
    if model.is_renewal:
        parent += immigrant * jnp.roll(lax.cummax(immigrant * rows), 1).at[0].set(0)
    return _Forest(immigrant, ma, ar, parent, hidden)


def _odd(parent: Array) -> Bool[Array, " rows"]:
    """The parity of each row's distance from row 0, by pointer doubling."""

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] ^ state[0][state[1]], state[1][state[1]]

    return lax.fori_loop(
        0, len(parent).bit_length(), double, (jnp.arange(len(parent)) > 0, parent)
    )[0]


def _log_density(
    model: ARMAParts, padded: PaddedEvents, latent: LatentState, forest: _Forest, times: Rows
) -> tuple[Rows, Rows]:
    """Each row's terms of the log-likelihood: of its cause, and of having no further children."""
    clock, rest, origin = padded.start + times, padded.span - times, times[forest.parent]
    rate = (
        jnp.zeros_like(times) if model.background is None else model.background.intensity_at(clock)
    )
    barren = jnp.zeros_like(times)
    if model.is_renewal:
        hazard, wait = model.immigration, times - origin
        density = hazard.intensity_at(jnp.where(wait > 0, wait, 1.0)) * jnp.exp(
            -hazard.integral_to(wait)
        )
        rate = jnp.where(forest.immigrant, (wait > 0) * density, rate)
        last = jnp.cumsum(forest.immigrant) == forest.immigrant.sum()
        barren += (last & forest.immigrant) * hazard.integral_to(rest)
    elif latent.labels is not None:
        rate = jnp.where(forest.immigrant, model.immigration.intensity_at(clock), rate)
    elif not model.hidden:
        rate += model.immigration.intensity_at(clock)
    for name, chosen, fertile in (("ar", forest.ar, True), ("ma", forest.ma, forest.immigrant)):
        side = model.excitation_of(name)
        if side.optional_kernel is None:
            continue
        unseen = name == "ma" and model.hidden
        born = forest.hidden_parent if unseen else origin
        caused = side.known_weight(padded.start + born) * (times > born)
        rate = jnp.where(
            chosen,
            caused * side.kernel.intensity_at(jnp.where(times > born, times - born, 1.0)),
            rate,
        )
        if not unseen:
            weights = fertile * side.known_weight(clock) * _marks(latent, name)
            barren += weights * side.kernel.integral_to(rest)
    return jnp.where(padded.occurred, jnp.log(rate + TINY), 0.0), -barren


def move_times(
    model: ARMAParts,
    padded: PaddedEvents,
    latent: LatentState,
    bounds: Any,
    sizes: Truncation,
    key: Key,
) -> tuple[PaddedEvents, LatentState]:
    """Move every event of a whole record within `bounds`, the edges of its bin."""
    (low, high), (forest_key, key) = bounds, random.split(key)
    forest = _forest(model, padded, latent, sizes, forest_key)
    odd, widths = _odd(forest.parent), jnp.where(padded.occurred, high - low, 1.0)
    shortest = jnp.clip(shortest_median(model, padded.span) / widths, 1e-6, 1.0)

    def step(index: Array, state: Any) -> Any:
        times, (caused, barren) = state
        u = random.uniform(random.fold_in(key, index), (3, len(times)))
        # Steps range from the kernel's own scale to the bin's width, and wrap around in the bin.
        tried = low + (times - low + (2 * u[0] - 1) * widths * shortest ** u[1]) % widths
        moving = padded.occurred & (odd == (index % 2 == 1))
        new = _log_density(model, padded, latent, forest, jnp.where(moving, tried, times))
        gain = (
            (new[0] - caused + new[1] - barren).at[forest.parent].add(~moving * (new[0] - caused))
        )
        taken = moving & (jnp.log(u[2]) < gain)
        caused = jnp.where(taken | taken[forest.parent], new[0], caused)
        return jnp.where(taken, tried, times), (caused, jnp.where(taken, new[1], barren))

    start = (padded.times, _log_density(model, padded, latent, forest, padded.times))
    times = lax.fori_loop(0, 2 * _ROUNDS, step, start)[0]
    order = jnp.argsort(sort_key(times))
    by_row = ("labels", "ar_marks") + ("ma_marks",) * (not model.hidden)
    moved = {n: getattr(latent, n)[order] for n in by_row if getattr(latent, n) is not None}
    times = times[order]
    return replace(padded, times=times, gaps=jnp.diff(times, prepend=0.0)), latent._replace(**moved)
