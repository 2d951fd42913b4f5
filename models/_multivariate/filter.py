"""The intensities of all types. They are linear in the immigration rates and the masses."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from pplx._data import PaddedEvents, Record, events_in
from pplx._data.padded import joined
from pplx._numerics import Required, Truncation, merge, on_cpu
from pplx._types import Key, Rows
from pplx.immigration import Constant
from pplx.kernels import Exponential
from pplx.models._filter import Design, Filtered, Score
from pplx.models._multivariate.by_type import ByCauseFilter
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


class MultivariateFilter(ByCauseFilter[MultivariateParts]):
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
        found = Intensities.of(model, padded, sizes)
        *own, required = found.own(integrated=True)
        return [found.at(rows, False), found.at(rows, True)], own[0] + own[1], required
