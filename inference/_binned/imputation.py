"""The loop that RISC and BH-EM share: impute the event times, fit them, and repeat."""

import abc
import itertools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.bins import as_events, uniform_events
from pplx._data.counts import Counts, counts_in
from pplx._data.events import Events
from pplx._data.record import event_count, observed_time
from pplx._errors import PplxError, finite_number, whole_number
from pplx._numerics.truncation import Required, Truncation, TruncationExceeded, refine
from pplx._parameters import replace
from pplx._progress import progress_bar
from pplx._types import Key, Scalar
from pplx.inference._binned.records import cluster_model, model_at
from pplx.inference._count_diagnostics import note_wide_bins
from pplx.inference._mle import conclude
from pplx.inference._optimize.local import local_maximum
from pplx.inference._optimize.multistart import impossible, search
from pplx.inference._optimize.result import OptimizeResult
from pplx.inference._problem import Estimate, Method, Problem, trace_of
from pplx.kernels import Exponential
from pplx.models._arma.binned.particles import shortest_median, with_buffer_for
from pplx.models._arma.parts import ARMAParts
from pplx.models._base.likelihood import Likelihood
from pplx.models._base.model import Model
from pplx.models._filter.counts import padded_counts

# The most events times the largest count, which is about the work of imputing one path.
_MOST_WORK = 2e8
_PATIENCE = 3


def buffer_sizes(model: ARMAParts, counts: Counts, largest: int, events: int) -> Truncation:
    """Room for the fullest bin and for a whole path, in few sizes so that little is compiled."""
    slots = 1 << max(int(largest).bit_length(), 4)
    capacity = 4 ** max(-(-int(events + slots).bit_length() // 2), 7)
    sizes = Truncation(chunk=slots, capacity=capacity)
    return with_buffer_for(model.ar, padded_counts(counts), sizes)


def imputed(
    counts: Counts, build: Callable[[Truncation], tuple[Array, Required]], sizes: Truncation
) -> list[Events]:
    """The paths that `build` gives, on the record's clock."""
    paths = np.asarray(refine(build, sizes)[0])[:, : counts.all_counts.sum()]
    return [as_events(counts, counts.start + path) for path in paths]


def _dimensionless(problem: Problem, points: list[np.ndarray]) -> np.ndarray:
    """The parameters with times as rates, in the unit that makes the mean rate one."""
    coordinates, rate = problem.coordinates, event_count(problem.data) / observed_time(problem.data)
    powers = np.array([parameter.time for _, parameter in coordinates.described()])
    values = np.array([np.asarray(coordinates.values(point)[0]) for point in points]) * rate**powers
    return values ** np.where(powers > 0, -1.0, 1.0)


def _has_no_drift(values: np.ndarray) -> bool:
    """Whether the last ten iterates wander about one place, rather than drift."""
    noise = np.sqrt(np.mean(np.diff(values[-10:], axis=0) ** 2, axis=0))
    drift = values[-5:].mean(axis=0) - values[-10:-5].mean(axis=0) if len(values) > 10 else np.inf
    return bool(np.all(np.abs(drift) <= 2 * noise))


@compiled
def _score(likelihood: Likelihood, model: Model, sizes: Truncation, key: Key) -> Scalar:
    return likelihood.score(model, sizes, key).value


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
        model = _exponential(model_at(problem, point), problem.coordinates.unit)
        self.likelihood = self.likelihood or Likelihood(model, problem.data)
        try:
            # Checking the sizes would cost more than an iteration, and `fit` checks its answer.
            self.sizes = self.sizes or self.likelihood.refined(model, problem.key).sizes
            value = _score(self.likelihood, model, self.sizes.but(check=False), problem.key)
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
    def _impute(
        self, model: ARMAParts, data: list[Counts], previous: list[Events], key: Key
    ) -> list[Events]:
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
            model, previous = model_at(problem, optimum.point), events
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
                if len(moves) >= 3 and moves[-3:].sum() <= 3 * self.tolerance:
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
