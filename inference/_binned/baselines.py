"""Two published estimators that impute times in the bins: uniform placement, and BH-EM."""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.bins import uniform_events
from pplx._data.counts import Counts, counts_in
from pplx._data.events import Events
from pplx._numerics.batching import map_batch
from pplx._numerics.truncation import Required, Truncation, merge
from pplx._types import Key
from pplx.inference._binned.correction import Bin, Slots, fill_bins
from pplx.inference._binned.imputation import Imputation, buffer_sizes, imputed
from pplx.inference._binned.records import cluster_model
from pplx.inference._count_diagnostics import note_wide_bins
from pplx.inference._mcem.method import MCEM
from pplx.inference._mle import MLE
from pplx.inference._problem import Estimate, Method, Problem
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter.counts import PaddedCounts, padded_counts

_PATHS, _PLACEMENTS = 4, 16


@dataclasses.dataclass(frozen=True)
class Uniform(Method):
    """Place the events uniformly in their bins, and fit them as if they had been observed."""

    name = "uniform"

    def estimate(self, problem: Problem) -> Estimate:
        model = cluster_model(problem, self.name)
        events = uniform_events(counts_in(problem.data), problem.key)
        method = MLE if model.filter_for(events[0]).exact else MCEM
        estimate = method().estimate(problem.but(data=events, whole=problem))
        estimate.covariance = estimate.log_likelihood = None
        note_wide_bins(problem, estimate, self.name)
        estimate.details["events"] = events if len(events) > 1 else events[0]
        return estimate


@compiled
def _sequential_paths(
    model: ARMAParts, bins: PaddedCounts, key: Key, sizes: Truncation
) -> tuple[Array, Required]:
    """Each bin takes one of several uniform placements, by its density given the earlier bins."""

    def fill(here: Bin, key: Key) -> Slots:
        keys, used = random.split(key), jnp.arange(sizes.chunk) < here.wanted
        arrivals = jnp.cumsum(random.exponential(keys[0], (_PLACEMENTS, sizes.chunk)), axis=1)
        shares = jnp.minimum(arrivals / arrivals[:, here.wanted, None], 1.0)
        times = here.low + (here.high - here.low) * shares
        weights = used * model.ar_term.known_weight(bins.start + times)

        def excite(parent: Array, rates: Array) -> Array:
            lags = times - times[:, parent, None]
            added = weights[:, parent, None] * model.ar_term.kernel.intensity_at(
                jnp.where(lags > 0, lags, 1.0)
            )
            return rates + jnp.where(lags > 0, added, 0.0)

        rates = lax.fori_loop(0, here.wanted, excite, here.rate(times))
        compensators = weights * model.ar_term.kernel.integral_to(here.high - times)
        logs = jnp.log(jnp.where(used, rates, 1.0)) - compensators
        return times[random.categorical(keys[1], logs.sum(axis=1))]

    one_path = partial(fill_bins, model, bins, sizes, fill)
    paths, required = map_batch(one_path, random.split(key, _PATHS))
    return paths, merge(required)


@dataclasses.dataclass(frozen=True)
class BinnedHawkesEM(Imputation):
    """Monte Carlo EM whose paths are built bin by bin, after Shlomovich and others."""

    tolerance: float = 0.01
    max_iterations: int = 20
    early_stopping: bool = False

    name = "bh-em"

    def _impute(
        self, model: ARMAParts, data: list[Counts], previous: list[Events], key: Key
    ) -> list[Events]:
        each = []
        for index, counts in enumerate(data):
            bins, own_key = padded_counts(counts), random.fold_in(key, index)
            sizes = buffer_sizes(model, counts, counts.all_counts.max(), counts.all_counts.sum())
            each.append(imputed(counts, partial(_sequential_paths, model, bins, own_key), sizes))
        return [path for paths in zip(*each, strict=True) for path in paths]
