"""The counts of a Poisson process, which are independent and Poisson."""

from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import Counts
from pplx._numerics import Truncation, draw_poisson, refine
from pplx._numerics.count_laws import NegativeBinomial
from pplx._types import Key
from pplx.models._arma.filters.observed import HiddenState
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter import CountFilter, PaddedCounts, Predicted, Predictive, bin_integrals
from pplx.models._filter.counts import empty_bins


class PoissonCountFilter(CountFilter[ARMAParts]):
    """Each count has the integral of the immigration over its bin as its mean."""

    name: ClassVar[str] = "exact Poisson counts"
    sums_out_unobserved: ClassVar[bool] = True

    def run(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation, key: Key) -> Predicted:
        means, required = bin_integrals(model.poisson_immigration(), padded, sizes)
        law = NegativeBinomial(means)
        return Predicted(law.log_pmf(padded.counts), law.log_at_least(padded.counts), required)

    def predictive(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation) -> Predictive:
        means = bin_integrals(model.poisson_immigration(), padded, sizes)[0]
        return Predictive(means, means, {"endemic": means})

    def predictive_draws(
        self, model: ARMAParts, history: Counts, edges: np.ndarray, paths: int, key: Key
    ) -> Array:
        ahead, immigration = empty_bins(edges), model.poisson_immigration()
        integrals = refine(partial(compiled(bin_integrals), immigration, ahead), Truncation())[0]
        means = np.tile(np.asarray(integrals) * ~np.asarray(ahead.padding), (paths, 1))
        drawn = compiled(draw_poisson)(random.split(key, paths)[0], jnp.asarray(means))
        return drawn[:, : len(edges) - 1]

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedCounts, state: None, key: Key
    ) -> HiddenState:
        return HiddenState.empty()
