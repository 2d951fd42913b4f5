"""The filter of counts whose means follow from the earlier counts alone."""

from typing import ClassVar

import jax

from pplx._numerics import Truncation
from pplx._types import Key
from pplx.models._filter import CountFilter, PaddedCounts, Predicted, Predictive
from pplx.models._inarma.means import LinearCounts, total


class ObservedFilter(CountFilter[LinearCounts]):
    """For no MA term, where no mean depends on a count that was not observed."""

    name: ClassVar[str] = "exact, given the earlier counts"
    sums_out_unobserved: ClassVar[bool] = True

    def run(
        self, model: LinearCounts, padded: PaddedCounts, sizes: Truncation, key: Key
    ) -> Predicted:
        terms, shape = model.terms_on(padded, sizes), padded.counts.shape
        law = terms.law(total(terms.means(padded.counts)))
        counts = padded.counts.reshape(law.mean.shape)
        logs = jax.tree.map(
            lambda x: x.reshape(shape), (law.log_pmf(counts), law.log_at_least(counts))
        )
        return Predicted(logs[0], logs[1], terms.required)

    def predictive(
        self, model: LinearCounts, padded: PaddedCounts, sizes: Truncation
    ) -> Predictive:
        terms = model.terms_on(padded, sizes)
        law = terms.law(total(parts := terms.means(padded.counts)))
        return Predictive(law.mean, law.variance, parts)
