"""Starting values for the MA term, from a Hawkes process that was fitted without it."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import PaddedEvents, Record, events_in
from pplx._numerics import Truncation
from pplx._numerics.pairs import pair_sums
from pplx._parameters import replace
from pplx._types import Rows, Scalar
from pplx.kernels import Kernel
from pplx.models._base.time_scales import time_scales
from pplx.models._space_time.arma.parts import BurstParts
from pplx.models._space_time.filter import PairFilter, background_density
from pplx.models._space_time.parts import Term, scored_pairs, with_weights
from pplx.models._space_time.starts import squared_spacing
from pplx.spatial import SpatialKernel

M = TypeVar("M", bound=BurstParts)
_MASSES = np.geomspace(1e-3, 3, 40)


@compiled
def _declustered(model: BurstParts, padded: PaddedEvents) -> tuple[PaddedEvents, Rows]:
    """Without the MA term: the events weighted as immigrants, and the intensity at each."""
    immigration = background_density(model, padded) * model.immigration.intensity_at(padded.clock)
    total = jnp.where(padded.scored, immigration + pair_sums(*scored_pairs(model, padded)), 1.0)
    return with_weights(padded, jnp.where(padded.scored, immigration / total, 0.0)), total


@compiled
def _shaped(model: M, values: np.ndarray) -> M:
    mass, lag, squared = values
    return replace(
        model, ma=model.ma.matched_to(mass, lag), ma_spatial=model.ma_spatial.matched_to(squared)
    )


@compiled
def _gains(model: BurstParts, weighted: PaddedEvents, intensity: Rows) -> Scalar:
    found = PairFilter().run(
        model.bursts_alone(), weighted, Truncation(nodes=12, check=False), None
    )
    assert found.own is not None and found.total is not None
    ratios = jnp.where(weighted.scored, found.own / intensity, 0.0)
    return jnp.log1p(_MASSES[:, None] * ratios).sum(axis=1) - _MASSES * found.total


def burst_starts(model: M, data: Sequence[Record]) -> list[M]:
    """The model with the shape of burst that gains most.

    A burst's gain is found with each label at its probability, which is exact to first order in
    the MA mass.
    """
    records = [_declustered(model, PairFilter().pad(model, x)) for x in events_in(data)]
    lags, spacing = time_scales(data).lags, squared_spacing(model, data)
    lags = lags[0] * (lags[3] / lags[0]) ** (np.arange(-2, 7) / 6)
    shapes = list(itertools.product(lags, spacing * 5.0 ** np.arange(-2, 4)))
    models = (_shaped(model, np.array([1.0, *shape])) for shape in shapes)
    gains = np.array([np.sum([_gains(x, *each) for each in records], axis=0) for x in models])
    shape, mass = np.unravel_index(np.nanargmax(gains), gains.shape)
    return [_shaped(model, np.array([_MASSES[mass], *shapes[shape]]))]


@compiled
def _traded(model: M, start: Array, span: Array, events: Array) -> M:
    ar, (ma,) = model.triggering_terms()[0], model.burst_terms()
    immigrants = model.immigration.integral(start + span) - model.immigration.integral(start)

    def reshaped(term: Term, other: Term, parents: Array) -> tuple[Kernel, SpatialKernel]:
        kernel = term.kernel.matched_to(jnp.ones(()), other.kernel.lag_holding(0.5, span))
        factor = other.mean_offspring(span) / term._replace(kernel=kernel).mean_offspring(span)
        medians = [x.spatial.squared_quantile(jnp.asarray(0.5)) for x in (other, term)]
        width = getattr(term.spatial, "d", 1.0) * medians[0] / medians[1]
        return kernel.scaled_by(factor * parents), term.spatial.matched_to(width)

    parts = *reshaped(ar, ma, immigrants / events), *reshaped(ma, ar, events / immigrants)
    return replace(model, **dict(zip(("ar", "spatial", "ma", "ma_spatial"), parts, strict=True)))


def traded_shapes(model: M, data: Sequence[Record]) -> M:
    """The AR and the MA term with each other's shape, and with each other's share of the events."""
    record = max(events_in(data), key=len)
    return _traded(model, *jnp.asarray([record.start, record.end - record.start, len(record)]))
