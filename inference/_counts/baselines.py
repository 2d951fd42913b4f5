"""Published ways to fit counts that place the events in their bins: uniformly, and by BH-EM."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data.events import Events
from pplx._numerics.lanes import map_lanes
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.inference._counts.correction import Bin, Slots, fill_bins
from pplx.inference._counts.doubts import placement_doubts
from pplx.inference._counts.rebuilding import Rebuilding, buffer_sizes, rebuilt
from pplx.inference._counts.records import cluster_model, uniform_events
from pplx.inference._problem import Estimate, Method, Problem
from pplx.models._counts.bins import Bins, to_bins

_PATHS, _PLACEMENTS = 4, 16


@dataclasses.dataclass(frozen=True)
class Uniform(Method):
    """Place the events uniformly in their bins, and fit them as if they had been observed."""

    name: ClassVar[str] = "uniform"

    def _run(self, problem: Problem) -> Estimate:
        model, events = cluster_model(problem, self.name), uniform_events(problem.data, problem.key)
        method = Method._by_name[model._filter(events[0]).default_method(model, events)]
        estimate = method()._run(problem.but(data=events, whole=problem))
        estimate.covariance = estimate.log_likelihood = None
        estimate.warnings += placement_doubts(problem, estimate.model, self.name)
        estimate.details["events"] = events if len(events) > 1 else events[0]
        return estimate


@compiled
def _sequential_paths(
    model: Any, bins: Bins, key: PRNGKeyArray, sizes: Sizes
) -> tuple[Array, Needs]:
    """Each bin takes one of several uniform placements, by its density given the earlier bins."""

    def fill(here: Bin, key: PRNGKeyArray) -> Slots:
        keys, used = random.split(key), jnp.arange(sizes.chunk) < here.wanted
        arrivals = jnp.cumsum(random.exponential(keys[0], (_PLACEMENTS, sizes.chunk)), axis=1)
        shares = jnp.minimum(arrivals / arrivals[:, here.wanted, None], 1.0)
        times = here.low + (here.high - here.low) * shares
        weights = used * model._ar.known_weight(bins.start + times)

        def excite(parent: Array, rates: Array) -> Array:
            lags = times - times[:, parent, None]
            added = weights[:, parent, None] * model.ar._rate(jnp.where(lags > 0, lags, 1.0))
            return rates + jnp.where(lags > 0, added, 0.0)

        rates = lax.fori_loop(0, here.wanted, excite, here.rate(times))
        logs = jnp.log(jnp.where(used, rates, 1.0)) - weights * model.ar._cumulative(
            here.high - times
        )
        return times[random.categorical(keys[1], logs.sum(axis=1))]

    paths, needs = map_lanes(
        partial(fill_bins, model, bins, sizes, fill), random.split(key, _PATHS)
    )
    return paths, merge(needs)


@dataclasses.dataclass(frozen=True)
class BinnedHawkesEM(Rebuilding):
    """Monte Carlo EM whose paths are built bin by bin, after Shlomovich and others."""

    tolerance: float = 0.01
    max_iterations: int = 20
    early_stopping: bool = False

    name: ClassVar[str] = "bh-em"

    def _rebuild(
        self, problem: Problem, model: Any, previous: Sequence[Events], key: PRNGKeyArray
    ) -> Sequence[Events]:
        each = [
            rebuilt(
                counts,
                partial(_sequential_paths, model, to_bins(counts), random.fold_in(key, index)),
                buffer_sizes(model, counts, counts._counts.max(), counts._counts.sum()),
            )
            for index, counts in enumerate(problem.data)
        ]
        return [path for paths in zip(*each, strict=True) for path in paths]
