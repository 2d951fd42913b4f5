"""The cluster algorithm with places. An offspring that falls outside the region is discarded."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import IMMIGRANT, MA, PaddedEvents
from pplx._numerics import Required
from pplx._types import Columns, Key, Scalar
from pplx.models._base import Request, SamplePath
from pplx.models._simulation import mean_baseline
from pplx.models._simulation.cluster import ClusterAlgorithm, EventBuffer, OffspringMasses
from pplx.models._space_time.parts import SpaceTimeParts, Term, marks_of, places_of
from pplx.spatial import _geometry as geometry
from pplx.spatial._geometry import Places


class _Births(NamedTuple):
    parent_times: Array
    places: Places


def offspring_places(
    model: SpaceTimeParts, term: Term, places: Places, marks: Array, key: Key
) -> Places:
    """A place for one child of each of these parents."""
    keys = random.split(key)
    squared = term.spatial.squared_quantile(random.uniform(keys[0], marks.shape))
    return geometry.displaced(model.study_region(), places, squared * term.widening(marks), keys[1])


@compiled
def _growth(model: SpaceTimeParts, request: Request) -> tuple[Scalar, Scalar]:
    terms = model.triggering_terms()
    lags = model.ar.guess_time_scale() * 2.0 ** jnp.arange(-30, 50)
    ratios = jnp.sum(
        jnp.stack([x.mean_offspring(jnp.minimum(lags, request.span)) for x in terms]), 0
    )
    doubling = jnp.min(jnp.where((ratios > 1) & (ratios < jnp.inf), lags, jnp.inf))
    rate = mean_baseline(model.immigration, request)
    rate *= 1 + sum(
        x.mean_offspring(jnp.minimum(lags[-1], request.span)) for x in model.burst_terms()
    )
    return rate / jnp.clip(1 - ratios[-1], jnp.where(ratios[-1] < 1, 0.05, 0.5)), 2 * doubling


class SpaceTimeClusters(ClusterAlgorithm[SpaceTimeParts]):
    """The buffer holds each event's place, as `x` and `y`, and its magnitude."""

    @classmethod
    def growth(cls, model: SpaceTimeParts, request: Request) -> tuple[Scalar, Scalar]:
        return _growth(model, request)

    @property
    def steady(self) -> bool:
        return self.model.immigration.is_constant

    def carried(self) -> tuple[str, ...]:
        return ("x", "y") if self.model.ar_marks is None else ("x", "y", "marks")

    def rows(self, key: Key, times: Array, origin: int, parents: _Births | float) -> Columns:
        model, region, keys = self.model, self.model.study_region(), random.split(key)
        if not isinstance(parents, _Births):
            proposed = model.background.propose(region, keys[0], len(times))
            parents = _Births(jnp.asarray(parents), proposed)
        kept = geometry.contains(region, parents.places) | (
            origin != IMMIGRANT and model.boundary == "plane"
        )
        marks = 0 * times if model.ar_marks is None else model.ar_marks.draw(keys[1], times.shape)
        rows = {"times": times, "x": parents.places[:, 0], "y": parents.places[:, 1]}
        rows |= {"marks": marks, "kept": kept} | self.lineage(times, origin, parents.parent_times)
        if model.burst_terms():
            rows["immigrant"] = jnp.full(times.shape, origin == IMMIGRANT)
        return rows

    def _offspring(
        self, buffer: EventBuffer, term: Term, masses: OffspringMasses, places: Places, marks: Array
    ) -> EventBuffer:
        def describe(rows: Array, key: Key) -> _Births:
            born = offspring_places(self.model, term, places[rows], marks[rows], key)
            return _Births(masses.times[rows], born)

        return self.offspring_of(buffer, term.origin, term.kernel, masses, describe)

    def all_offspring(
        self, buffer: EventBuffer, rows: Columns, waiting: Array, low: Array, high: Array
    ) -> EventBuffer:
        places, marks = jnp.stack([rows["x"], rows["y"]], axis=-1), rows["marks"]
        for term in self.model.all_terms():
            parents = waiting & rows["immigrant"] if term.origin == MA else waiting
            weights = jnp.where(parents, term.multiplier(marks), 0.0)
            masses = OffspringMasses.between(term.kernel, rows["times"], weights, low, high)
            buffer = self._offspring(buffer, term, masses, places, marks)
        return buffer

    def pending(self, past: PaddedEvents, key: Key) -> list[OffspringMasses]:
        """For each term, the offspring that the history is still to have."""
        return self.request.state

    def inherit(self, buffer: EventBuffer, key: Key) -> tuple[EventBuffer, None, Scalar]:
        if (past := self.request.past) is not None:
            for term, masses in zip(self.model.all_terms(), self.pending(past, key), strict=True):
                buffer = self._offspring(
                    buffer, term, masses, places_of(past), marks_of(self.model, past)
                )
        return buffer, None, self.request.onset

    def segment(
        self, buffer: EventBuffer, past: None, last: Scalar, low: Scalar, high: Scalar
    ) -> tuple[EventBuffer, Scalar, Required]:
        factor = self.model.background.proposals_for_each(self.model.study_region())
        buffer, required = self.arrivals(
            buffer, self.model.immigration, IMMIGRANT, low, high, factor
        )
        return self.descendants(buffer, low, high), last, required

    def run(self, key: Key) -> SamplePath:
        path = super().run(key)
        columns = dict(path.columns)
        columns["locations"] = jnp.stack([columns.pop("x"), columns.pop("y")], axis=-1)
        return path._replace(columns=columns)
