"""The intensities of all types. They are linear in the immigration rates and the masses."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import Events, PaddedEvents, Record, events_in
from pplx._data.padded import joined
from pplx._numerics import Required, Truncation, merge, on_cpu, refine
from pplx._types import Key, Rows
from pplx.immigration import Constant
from pplx.kernels import Exponential
from pplx.models._base.typed import TypedFilter
from pplx.models._filter import Design, Filtered, Probed, Score
from pplx.models._filter.base import Gaps
from pplx.models._multivariate.markov import typed_logs
from pplx.models._multivariate.parts import MultivariateParts
from pplx.models._multivariate.sums import Baselines, Excitation, Queries, in_chunks


class Intensities(NamedTuple):
    """A multivariate Hawkes process along a record."""

    padded: PaddedEvents
    baselines: Baselines
    terms: list[Excitation]

    @classmethod
    def of(cls, model: MultivariateParts, padded: PaddedEvents, sizes: Truncation) -> "Intensities":
        terms = [Excitation(term, padded, sizes) for term in model.ar.split_terms()]
        return cls(padded, Baselines.along(model.immigration, padded, sizes), terms)

    def own(self, integrated: bool = False) -> tuple[Rows, Rows, Required]:
        """The immigration and the excitation of each row's own type."""
        each, required = zip(*(term.own(integrated) for term in self.terms), strict=True)
        baseline = self.baselines.own(self.padded, integrated)
        return baseline, sum(each[1:], each[0]), merge(self.baselines.required, *required)

    def total(self) -> Array:
        """The compensator of all types over the window."""
        total = self.baselines.totals @ self.baselines.levels
        return sum((jnp.sum(term.totals() * term.weights) for term in self.terms), total)

    def filtered(self) -> Filtered:
        baseline, each = self.baselines.pooled(), [term.pooled() for term in self.terms]
        ar, spent = (jnp.sum(jnp.stack(x), axis=0) for x in list(zip(*each, strict=True))[:2])
        *own, required = self.own()
        return Filtered(
            intensity=baseline.intensity + ar,
            compensator=baseline.compensator + spent,
            required=required,
            own=own[0] + own[1],
            total=self.total(),
            parts={"immigration": baseline.intensity, "ar": ar},
        )

    def at(self, rows: Queries, integrated: bool) -> dict[str, Array]:
        """The intensity of each type by cause, or its integral up to a constant."""
        each = [term.at(rows, integrated) for term in self.terms]
        baseline = self.baselines.at(self.padded, rows, integrated)
        return {"immigration": baseline, "ar": sum(each[1:], each[0])}

    def features(self, rows: Queries, one_type: bool) -> Array:
        first = self.baselines.of_own_type(self.baselines.shapes, self.padded)[rows]
        return jnp.column_stack([first, *(term.features(rows, one_type) for term in self.terms)])

    def design(self) -> Design:
        """The features in which the intensities are linear."""
        totals = [self.baselines.totals, *(term.totals() for term in self.terms)]
        weights = [self.baselines.levels, *(term.weights for term in self.terms)]
        features = self.features(jnp.arange(len(self.padded.times)), False)
        return Design(features, jnp.column_stack(totals), jnp.column_stack(weights))


def _first_row(padded: PaddedEvents) -> Array:
    """That at the window's start."""
    return jnp.argmax(padded.inside) - 1


class MultivariateFilter(TypedFilter[MultivariateParts]):
    """Sums each pair's kernel over the past."""

    name: ClassVar[str] = "exact sum over the past"

    def join(self, model: MultivariateParts, data: Sequence[Record]) -> PaddedEvents | None:
        terms, records = model.ar.split_terms(), events_in(data)
        if (
            isinstance(model.immigration, tuple)
            or model.ar.lacks_size
            or not all(map(in_chunks, terms))
        ):
            return None
        return joined([self.layout(model, record).pad(record) for record in records])

    def run(
        self, model: MultivariateParts, padded: PaddedEvents, sizes: Truncation, key: Key
    ) -> Filtered:
        return Intensities.of(model, padded, sizes).filtered()

    def score(
        self, model: MultivariateParts, padded: PaddedEvents, sizes: Truncation, key: Key
    ) -> Score:
        ar, immigration = model.ar, model.immigration
        plain = type(ar) is Exponential and not ar.scale.ndim and isinstance(immigration, Constant)
        if not (plain and on_cpu()):  # an accelerator does better without a long loop
            return super().score(model, padded, sizes, key)
        assert isinstance(ar, Exponential) and isinstance(immigration, Constant)
        jumps = jnp.column_stack([immigration.rate, ar.mass / ar.scale])
        total = Intensities.of(model, padded, sizes).total()
        return Score(typed_logs(jumps, 1 / ar.scale, padded) - total, jnp.zeros(()), {})

    def by_cause(
        self,
        model: MultivariateParts,
        padded: PaddedEvents,
        rows: Queries,
        sizes: Truncation,
        key: Key,
    ) -> tuple[list[dict[str, Array]], Rows, Required]:
        """Each type's intensity and integral at some rows; and the own type's integral at all."""
        found = Intensities.of(model, padded, sizes)
        *own, required = found.own(integrated=True)
        return [found.at(rows, False), found.at(rows, True)], own[0] + own[1], required

    def probe(
        self,
        model: MultivariateParts,
        padded: PaddedEvents,
        rows: Array,
        sizes: Truncation,
        key: Key,
    ) -> Probed:
        if model.process_traits().labels is None:
            return super().probe(model, padded, rows, sizes, key)
        rows = jnp.append(rows, _first_row(padded))
        (parts, integrals), _, required = self.by_cause(model, padded, rows, sizes, key)
        parts, spent = (
            {name: x[:-1] for name, x in parts.items()},
            jnp.asarray(sum(integrals.values())),
        )
        return Probed(jnp.asarray(sum(parts.values())), spent[:-1] - spent[-1], parts, required)

    def gaps(self, model: MultivariateParts, record: Events, key: Key) -> Gaps:
        pooled, padded = super().gaps(model, record, key)[0], self.pad(model, record)
        if not (labels := model.labels):
            return pooled, {}
        compute = partial(_own_compensators, self, model, padded, key)
        own, (first, last) = map(np.asarray, refine(compute, self.sizes(model, padded))[0])
        rows, types = np.flatnonzero(padded.scored), np.arange(len(labels))
        kinds = np.concatenate([types, np.asarray(padded.columns["types"])[rows], types])
        values = np.concatenate([first, own[rows], last])[np.argsort(kinds, kind="stable")]
        rises, ends = np.maximum(np.diff(values), 0.0), np.bincount(kinds).cumsum()
        starts = np.append(0, ends[:-1])
        return pooled, {k: rises[a : b - 1] for k, a, b in zip(labels, starts, ends, strict=True)}


@compiled
def _own_compensators(
    filter: MultivariateFilter,
    model: MultivariateParts,
    padded: PaddedEvents,
    key: Key,
    sizes: Truncation,
) -> tuple[tuple[Rows, Array], Required]:
    """That of each row's own type, and those of all types at the window's two ends."""
    ends = jnp.array([_first_row(padded), len(padded.times) - 1])
    (_, integrals), own, required = filter.by_cause(model, padded, ends, sizes, key)
    return (own, jnp.asarray(sum(integrals.values()))), required
