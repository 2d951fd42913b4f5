"""The particle filter, in which a particle is one draw of who is an immigrant.

The rows are taken 32 at a time, and a particle's labels for them are the bits of one word. What the
earlier blocks add to each particle's intensity is then a product of matrices, with no pair dropped.
"""

from functools import partial
from typing import ClassVar, NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, UInt32

from pplx._compiled import compiled
from pplx._data import Events, PaddedEvents, on_device
from pplx._data.region import Locations
from pplx._errors import PplxError
from pplx._numerics import Required, Truncation, merge, refine
from pplx._numerics.pairs import pair_sums
from pplx._parameters import replace
from pplx._types import Key, RowMask, Rows
from pplx.models._filter import Filtered
from pplx.models._filter.base import RUNS
from pplx.models._filter.counts import resampled
from pplx.models._filter.events import pooled_runs
from pplx.models._simulation.cluster import OffspringMasses
from pplx.models._space_time.arma.parts import BurstParts
from pplx.models._space_time.filter import PairFilter, assembled, kernel_masses
from pplx.models._space_time.parts import SpaceTimeParts, places_of, scored_pairs
from pplx.models._space_time.simulation import SpaceTimeClusters

_BITS = 32
_SHIFTS = np.arange(_BITS, dtype=np.uint32)
Words = UInt32[Array, "blocks particles"]
# The MA term's intensity at a row's place, its rate in the region, and its compensator in the gap.
Sums = Float[Array, "rows 3 particles"]
_Cloud = tuple[Array, Array]  # each particle's ancestor at the start of a block, and its word


class _Known(NamedTuple):
    """What all particles share at each row."""

    modelled: RowMask  # whether it is an event in the region
    immigration: Rows  # the intensity at its place
    triggered: Rows  # and that of the AR terms
    masses: Rows  # the share of its burst that would fall in the region


class FinalState(NamedTuple):
    """The AR offspring that are pending, and particles of equal weight."""

    triggered: list[OffspringMasses]
    labels: Words


def _unpacked(words: Array) -> Array:
    """The bits, along a new axis before the last."""
    return ((words[..., None, :] >> _SHIFTS[:, None]) & 1).astype(float)


def _run(
    bursts: SpaceTimeParts,
    padded: PaddedEvents,
    known: _Known,
    wanted: RowMask,
    particles: int,
    key: Key,
) -> tuple[Float[Array, "rows 3"], Words]:
    """The means of `Sums` given the past, up to the last wanted row; and the final particles."""
    pair, targets, parents, _ = scored_pairs(bursts, padded)
    kernel, blocks, same = bursts.ar, len(padded.times) // _BITS, jnp.arange(particles)
    before, index = jnp.append(padded.times[0], padded.times[:-1]), jnp.arange(len(padded.times))
    fertile, needed = (jnp.max(x * (index // _BITS + 1)) for x in (known.modelled, wanted))
    targets, parents, known, before, index = jax.tree.map(
        lambda x: x.reshape(blocks, _BITS), (targets, parents, known, before, index)
    )

    def weights(block: Array, earlier: Array) -> Float[Array, "rows 3 rows"]:
        child = jax.tree.map(lambda x: x[block, :, None], targets)
        parent = jax.tree.map(lambda x: x[earlier], parents)
        paired = (index[earlier] < index[block, :, None]) & known.modelled[earlier]
        lags = jnp.where(paired, child[0] - parent.times, kernel.guess_time_scale())
        ends = kernel.integral_to(jnp.stack([before[block, :, None] - parent.times, lags]))
        in_time = jnp.stack([kernel.intensity_at(lags), ends[1] - ends[0]]) * known.masses[earlier]
        return jnp.stack([pair(child, parent, paired), *jnp.where(paired, in_time, 0.0)], axis=1)

    def visit(cloud: _Cloud, row: tuple[Array, Array, Array, _Known, Key]) -> tuple[_Cloud, Array]:
        (ancestors, word), (bit, near, far, event, key) = cloud, row
        own, rate, exposure = far[:, ancestors] + near @ _unpacked(word)
        keys, total = random.split(key), event.immigration + event.triggered + own
        survival = jnp.exp(exposure.min() - exposure)
        waited, survival = exposure.min() - jnp.log(survival.mean()), survival / survival.sum()
        chosen = resampled(jnp.log(survival * jnp.where(event.modelled, total, 1.0)), keys[0])[0]
        # Copies of a particle lie side by side, so systematic draws give them both labels.
        chances = jnp.where(event.immigration > 0, event.immigration / total[chosen], 0.0)
        passed = jnp.floor(jnp.cumsum(jnp.append(random.uniform(keys[1]), chances)))
        word = word[chosen] | (jnp.diff(passed) > 0).astype(jnp.uint32) << bit
        return (ancestors[chosen], word), jnp.stack([survival @ own, survival @ rate, waited])

    def step(block: Array, state: tuple[Array, Words]) -> tuple[Array, Words]:
        def add(earlier: Array, sums: Sums) -> Sums:
            return sums + weights(block, earlier) @ _unpacked(words[earlier])

        means, words = state
        # Blocks whose bursts are over, but for rounding, add nothing.
        spent = kernel.integral_to(before[block, 0] - parents.times[:, -1])
        first = jnp.sum(spent >= (1 - 1e-15) * kernel.integral_to(padded.longest_lag))
        far = lax.fori_loop(
            first, jnp.minimum(block, fertile), add, jnp.zeros((_BITS, 3, particles))
        )
        keys, own = random.split(random.fold_in(key, block), _BITS), weights(block, block)
        rows = (jnp.asarray(_SHIFTS), own, far, jax.tree.map(lambda x: x[block], known), keys)
        (ancestors, word), found = lax.scan(visit, (same, jnp.zeros(particles, jnp.uint32)), rows)
        return means.at[block].set(found), words[:, ancestors].at[block].set(word)

    empty = jnp.zeros((blocks, _BITS, 3)), jnp.zeros((blocks, particles), jnp.uint32)
    means, words = lax.fori_loop(0, needed, step, empty)
    return means.reshape(-1, 3), words


@jax.custom_jvp
def _without_gradient(known: _Known, bursts: SpaceTimeParts) -> tuple[_Known, SpaceTimeParts]:
    return known, bursts


@_without_gradient.defjvp
def _(*arguments: object) -> NoReturn:
    raise PplxError(
        "The particle filter of SpaceTimeARMA has no gradient. Use pplx.fit or pplx.posterior."
    )


class LabelFilter(PairFilter):
    """Its estimate of the likelihood is unbiased, but not smooth in the parameters."""

    name: ClassVar[str] = "particle filter"
    exact: ClassVar[bool] = False

    def run(
        self, model: SpaceTimeParts, padded: PaddedEvents, sizes: Truncation, key: Key | None
    ) -> Filtered:
        assert key is not None
        return _filtered(cast(BurstParts, model), padded, padded.gaps > 0, sizes, key)[0]


def _filtered(
    model: BurstParts, padded: PaddedEvents, wanted: RowMask, sizes: Truncation, key: Key
) -> tuple[Filtered, Rows]:
    """The filter's result, and the MA term's intensity at each row's place."""
    # The history's events have labels too, which bear on the window.
    modelled = padded.occurred if padded.outside is None else padded.occurred & ~padded.outside
    bursts, region = model.bursts_alone(), model.study_region()
    (masses, required), (inside, needed) = (
        kernel_masses(x, padded, sizes) for x in (model, bursts)
    )
    background = model.background.density_in(region, places_of(padded), modelled)
    triggered = pair_sums(*scored_pairs(model, padded, modelled))
    hawkes = assembled(model, padded, sizes, masses, background, triggered)
    assert hawkes.parts is not None and hawkes.own is not None and hawkes.total is not None
    immigration = jnp.where(modelled, hawkes.parts["immigration"] * background, 0.0)
    known, bursts = _without_gradient(_Known(modelled, immigration, triggered, inside[0]), bursts)
    run = partial(_run, bursts, padded, known, wanted | modelled, sizes.particles)
    means, words = jax.vmap(run)(random.split(key, RUNS))
    added, variance = pooled_runs(padded, hawkes.own + means[..., 0], means[..., 2])
    own, rate, waited = means.mean(axis=0).T
    return Filtered(
        intensity=hawkes.intensity + rate,
        compensator=hawkes.compensator + waited,
        required=merge(hawkes.required, required, needed),
        own=hawkes.own + own,
        total=hawkes.total + added,
        parts=hawkes.parts | {"ma": rate},
        state=FinalState(hawkes.state, jnp.concatenate(words, axis=1)),
        variance=variance,
    ), own


@compiled
def _at_rows(
    model: BurstParts, padded: PaddedEvents, wanted: RowMask, sizes: Truncation
) -> tuple[Rows, Required]:
    found, own = _filtered(model, padded, wanted, sizes, random.key(0))
    return own, found.required


def bursts_at_places(
    model: BurstParts, events: Events, times: np.ndarray, locations: Locations
) -> Array:
    """The MA term's intensity, given the events strictly before each time."""
    padded = LabelFilter().layout(model, events).pad(events, times)
    # The first two probes are where the process and the window begin.
    rows = np.flatnonzero(~padded.occurred)[2 + np.argsort(np.argsort(times))]
    places, wanted = np.array(places_of(padded)), np.zeros(len(padded.times), bool)
    places[rows], wanted[rows] = locations, True
    padded = on_device(replace(padded, columns=padded.columns | {"locations": places}))
    own = refine(partial(_at_rows, model, padded, jnp.asarray(wanted)), Truncation())[0]
    return own[rows] * (model.boundary == "plane" or model.study_region().contains(locations))


class BurstClusters(SpaceTimeClusters):
    """Each future takes the history's labels from one particle."""

    def pending(self, past: PaddedEvents, key: Key) -> list[OffspringMasses]:
        state, kernel = cast(FinalState, self.request.state), cast(BurstParts, self.model).ma
        particle = random.choice(key, state.labels, (1,), axis=1)
        ahead = (past.times - past.span, _unpacked(particle).ravel(), jnp.zeros(()), past.horizon)
        return [*state.triggered, OffspringMasses.between(kernel, *ahead)]
