"""Estimators that impute the event times within their bins, and fit those.

`Uniform` imputes once. BH-EM and RISC impute from the last fit, and repeat.
"""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import Counts, Events, counts_in, event_count, observed_time
from pplx._data.bins import as_events, uniform_events
from pplx._errors import PplxError, finite_number, whole_number
from pplx._numerics import Required, Truncation, TruncationExceeded, map_batch, merge, refine
from pplx._parameters import replace
from pplx._progress import progress_bar
from pplx._types import Key
from pplx.inference._binned.correction import Bin, Slots, fill_bins
from pplx.inference._binned.records import cluster_model
from pplx.inference._count_diagnostics import note_wide_bins
from pplx.inference._mcem.method import MCEM
from pplx.inference._mle import MLE, conclude
from pplx.inference._optimize import OptimizeResult, impossible, local_maximum, search
from pplx.inference._problem import Estimate, Method, Problem, trace_of
from pplx.kernels import Exponential
from pplx.models._arma.binned.particles import shortest_median, with_buffer_for
from pplx.models._arma.parts import ARMAParts
from pplx.models._base import Likelihood, compiled_score
from pplx.models._filter import PaddedCounts, padded_counts

# The most events times the largest count, which is about the work of imputing one path.
_MOST_WORK = 2e8
_PATIENCE = 3
_PATHS, _PLACEMENTS = 4, 16  # of BH-EM
Imputed = list[Events]


def buffer_sizes(model: ARMAParts, counts: Counts, largest: int, events: int) -> Truncation:
    """Room for the fullest bin and for a whole path, in few sizes so that little is compiled."""
    slots = 1 << max(int(largest).bit_length(), 4)
    capacity = 4 ** max(-(-int(events + slots).bit_length() // 2), 7)
    sizes = Truncation(chunk=slots, capacity=capacity)
    return with_buffer_for(model.ar, padded_counts(counts), sizes)


def imputed(
    counts: Counts, build: Callable[[Truncation], tuple[Array, Required]], sizes: Truncation
) -> Imputed:
    """The paths that `build` gives, on the record's clock."""
    paths = np.asarray(refine(build, sizes)[0])[:, : counts.all_counts.sum()]
    return [as_events(counts, counts.start + path) for path in paths]


def _dimensionless(problem: Problem, points: list[np.ndarray]) -> np.ndarray:
    """The parameters with times as rates, in the unit that makes the mean rate one."""
    coordinates, rate = problem.coordinates, event_count(problem.data) / observed_time(problem.data)
    powers = coordinates.powers()
    values = np.array(list(map(coordinates.entries_at, points))) * rate**powers
    return values ** np.where(powers > 0, -1.0, 1.0)


def _has_no_drift(values: np.ndarray) -> bool:
    """Whether the last ten iterates wander about one place, rather than drift."""
    noise = np.sqrt(np.mean(np.diff(values[-10:], axis=0) ** 2, axis=0))
    drift = values[-5:].mean(axis=0) - values[-10:-5].mean(axis=0) if len(values) > 10 else np.inf
    return bool(np.all(np.abs(drift) <= 2 * noise))


@compiled
def _exponential(model: ARMAParts, span: np.ndarray) -> ARMAParts:
    """The model with an exponential kernel of the same mass and median lag."""
    lag = jnp.asarray(span)
    mass, median = model.ar_term.kernel.integral_to(lag), shortest_median(model, lag)
    return replace(model, ar=Exponential(mass, median / np.log(2)))


class _EarlyStopping:
    """Ranks the iterates, counted from one, by the likelihood of the counts.

    Only the time scale runs away, so an exponential kernel, the cheapest, stands in for any other.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.seen, self.best, self.highest = problem, 0, 0, -np.inf
        self.sizes: Truncation | None = None
        self.likelihood: Likelihood | None = None

    def should_stop(self, point: np.ndarray) -> bool:
        """Score one more iterate, and tell whether the best lies well behind."""
        problem, self.seen = self.problem, self.seen + 1
        model = cast(ARMAParts, problem.coordinates.unpack(point))
        model = _exponential(model, problem.coordinates.unit)
        self.likelihood = self.likelihood or Likelihood(model, problem.data)
        try:
            # Checking the sizes would cost more than an iteration, and `fit` checks its answer.
            self.sizes = self.sizes or self.likelihood.refined(model, problem.key).sizes
            unchecked = self.sizes.but(check=False)
            (value, _), _ = compiled_score(self.likelihood, model, problem.key, unchecked)
        except TruncationExceeded:
            return False
        if value > self.highest:
            self.best, self.highest = self.seen, float(value)
        return 0 < self.best <= self.seen - _PATIENCE


class Imputation(Method):
    """Alternates between imputing event times, which a subclass does, and fitting them."""

    tolerance: float
    max_iterations: int
    early_stopping: bool

    def __post_init__(self) -> None:
        whole_number("max_iterations", self.max_iterations)
        if finite_number("tolerance", self.tolerance) < 0:
            raise PplxError(f"tolerance must be 0 or more; got {self.tolerance}.")

    @abc.abstractmethod
    def _impute(self, model: ARMAParts, data: list[Counts], previous: Imputed, key: Key) -> Imputed:
        """One or more rounds of a path for each record; or `previous` itself, to stop."""

    def _check(self, problem: Problem) -> None:
        model = cluster_model(problem, self.name)
        others = model.present_parts(("ma", "background"))
        if model.ar is None or others or model.is_renewal or model.ar_term.latent:
            raise PplxError(
                f"method={self.name!r} needs a Hawkes process with Poisson immigration and no "
                f"marks. For {model.display_name()}, leave it out."
            )
        for counts in (record.all_counts for record in counts_in(problem.data)):
            if counts.sum(dtype=float) * counts.max() > _MOST_WORK:
                raise PplxError(
                    f"method={self.name!r} places events one by one, and {counts.sum():,} with up "
                    f"to {counts.max():,} in a bin are too many. Leave method out."
                )

    def _iterates(self, problem: Problem) -> Iterator[tuple[Problem, OptimizeResult]]:
        """The problem on imputed events with its maximum, beginning with uniform times."""
        data = counts_in(problem.data)
        events = uniform_events(data, problem.key)
        each = problem.but(data=events, whole=problem)
        if (optimum := next(iter(search(each, 1e-5)), None)) is None:
            raise impossible(problem)
        for index in itertools.count(1001):
            yield each, optimum
            model, previous = cast(ARMAParts, problem.coordinates.unpack(optimum.point)), events
            events = self._impute(model, data, previous, random.fold_in(problem.key, index))
            if events is previous:
                return
            each = problem.but(data=events, whole=problem)
            optimum = local_maximum(each, optimum.restarted()._replace(trace=()), 1e-5)

    def estimate(self, problem: Problem) -> Estimate:
        self._check(problem)
        iterates, points, stopping, converged = [], [], _EarlyStopping(problem), True
        with progress_bar(self.name, self.max_iterations, problem.progress) as bar:
            for each, optimum in self._iterates(problem):
                iterates.append((each, optimum))
                points.append(optimum.point)
                if len(points) == 1:
                    continue
                bar.update()
                values = _dimensionless(problem, points)
                moves = np.linalg.norm(np.diff(values, axis=0), axis=1)
                if self.early_stopping and stopping.should_stop(points[-1]):
                    break
                if len(moves) >= 3 and moves[-3:].sum() <= 3 * float(self.tolerance):
                    break
                if len(moves) == self.max_iterations:
                    converged = _has_no_drift(values)
                    break
        kept = stopping.best or len(iterates) - 1
        estimate = conclude(*iterates[kept])[0]
        # The imputed times are not data, so their curvature would overstate what is known.
        estimate.covariance = estimate.log_likelihood = None
        if not converged:
            estimate.fail(
                f"method={self.name!r} did not converge: its estimates still drift after "
                f"{self.max_iterations} iterations. Allow more, or leave method out."
            )
        note_wide_bins(problem, estimate, self.name)
        records, events = len(problem.data), iterates[kept][0].data
        scores = [optimum.value * records / len(each.data) for each, optimum in iterates]
        estimate.trace = trace_of(problem.coordinates, points, log_likelihood_of_events=scores)
        paths = events[0] if records == 1 else events[:records]
        estimate.details = {"events": paths, "iteration": kept}
        return estimate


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
    kernel = model.ar_term.kernel

    def fill(here: Bin, key: Key) -> Slots:
        keys, used = random.split(key), jnp.arange(sizes.chunk) < here.wanted
        arrivals = jnp.cumsum(random.exponential(keys[0], (_PLACEMENTS, sizes.chunk)), axis=1)
        shares = jnp.minimum(arrivals / arrivals[:, here.wanted, None], 1.0)
        times = here.low + (here.high - here.low) * shares
        weights = used * model.ar_term.known_weight(bins.start + times)

        def excite(parent: Array, rates: Array) -> Array:
            lags = times - times[:, parent, None]
            added = weights[:, parent, None] * kernel.intensity_at(jnp.where(lags > 0, lags, 1.0))
            return rates + jnp.where(lags > 0, added, 0.0)

        rates = lax.fori_loop(0, here.wanted, excite, here.rate(times))
        compensators = weights * kernel.integral_to(here.high - times)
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

    def _impute(self, model: ARMAParts, data: list[Counts], previous: Imputed, key: Key) -> Imputed:
        each = []
        for index, counts in enumerate(data):
            bins, own_key = padded_counts(counts), random.fold_in(key, index)
            sizes = buffer_sizes(model, counts, counts.all_counts.max(), counts.all_counts.sum())
            each.append(imputed(counts, partial(_sequential_paths, model, bins, own_key), sizes))
        return [path for paths in zip(*each, strict=True) for path in paths]
