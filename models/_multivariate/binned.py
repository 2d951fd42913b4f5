"""The multivariate Hawkes process on counts, which are scored by their moments."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._numerics import Truncation, merge
from pplx.models._filter import PaddedCounts, bin_integrals
from pplx.models._filter.sub_bins import Branching, SubBinFilter
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import MultivariateParts


class TypedSubBinFilter(SubBinFilter[MultivariateParts]):
    """Each type is a series."""

    def branching(
        self, model: MultivariateParts, bins: PaddedCounts, sizes: Truncation
    ) -> Branching:
        each = (bin_integrals(part, bins, sizes) for part in model.immigrations())
        (baselines, required), terms = zip(*each, strict=True), model.ar.split_terms()

        def integrals(lags: Array) -> Array:
            each = [pairs.for_all_pairs(lambda x: x.integral_to(lags), term) for term in terms]
            return sum(each[1:], each[0])

        totals = np.eye(len(baselines))
        return Branching(jnp.column_stack(baselines), integrals, totals, merge(*required))
