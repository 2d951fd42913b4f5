"""The loop that RISC and BH-EM share: rebuild the events, fit them, and repeat until it settles."""

import abc
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.bins import as_events, uniform_events
from pplx._data.counts import Counts
from pplx._data.events import Events
from pplx._data.record import observed_time
from pplx._errors import PplxError, finite_number, whole_number
from pplx._numerics.truncation import Required, Truncation, TruncationExceeded, refine
from pplx._parameters import replace
from pplx._progress import progress_bar
from pplx._types import Key
from pplx.inference._binned.records import cluster_model
from pplx.inference._count_diagnostics import placement_diagnostics
from pplx.inference._mle import conclude
from pplx.inference._optimize.local import local_maximum
from pplx.inference._optimize.multistart import impossible, search
from pplx.inference._optimize.result import OptimizeResult
from pplx.inference._problem import Estimate, Method, Problem, trace_of
from pplx.kernels import Exponential
from pplx.models._arma.binned.particles import shortest_median, with_buffer_for
from pplx.models._base.likelihood import Likelihood
from pplx.models._filter.counts import padded_counts

# The most events times the largest count, which is about the work of rebuilding one path.
_MOST_WORK = 2e8
_PATIENCE = 3


def buffer_sizes(model: Any, counts: Counts, largest: int, events: int) -> Truncation:
    """Room for the fullest bin and for a whole path, in few sizes so that little is compiled."""
    slots = 1 << max(int(largest).bit_length(), 4)
    capacity = 4 ** max(-(-int(events + slots).bit_length() // 2), 7)
    return with_buffer_for(
        model.ar, padded_counts(counts), Truncation(chunk=slots, capacity=capacity)
    )


def rebuilt(
    counts: Counts, build: Callable[[Truncation], tuple[Array, Required]], sizes: Truncation
) -> list[Events]:
    """The paths that `build` gives, on the record's clock."""
    paths = np.asarray(refine(build, sizes)[0])[:, : counts.all_counts.sum()]
    return [as_events(counts, counts.start + path) for path in paths]


def _comparable(problem: Problem, points: list[np.ndarray]) -> np.ndarray:
    """The parameters with times as rates, in the unit that makes the mean rate one."""
    coordinates, data = problem.coordinates, problem.data
    rate = sum(r.counts.sum() for r in data) / observed_time(data)
    powers = np.array([parameter.time for _, parameter in coordinates.described()])
    values = np.array([np.asarray(coordinates.values(point)[0]) for point in points]) * rate**powers
    return values ** np.where(powers > 0, -1.0, 1.0)


def _only_noise(values: np.ndarray) -> bool:
    """Whether the last ten iterates wander about one place, rather than drift."""
    steps = np.diff(values[-10:], axis=0)
    drift = (
        np.abs(values[-5:].mean(axis=0) - values[-10:-5].mean(axis=0))
        if len(values) > 10
        else np.inf
    )
    return bool(np.all(drift <= 2 * np.sqrt(np.mean(steps**2, axis=0))))


class _Iterate(NamedTuple):
    problem: Problem  # on the rebuilt events
    optimum: OptimizeResult


@compiled
def _height(likelihood: Likelihood, model: Any, sizes: Truncation, key: Key) -> Array:
    return likelihood.score(model, sizes, key).value


@compiled
def _exponential(model: Any, span: Any) -> Any:
    """The model with an exponential kernel of the same mass and median lag."""
    mass, median = model.ar.integral_to(span), shortest_median(model, span)
    return replace(model, ar=Exponential(mass, median / np.log(2)))


class _Judge:
    """Ranks the iterates, counted from one, by the likelihood of the counts.

    Only the time scale runs away, so an exponential kernel, the cheapest, stands in for any other.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.seen, self.best, self.highest = problem, 0, 0, -np.inf
        self.sizes: Truncation | None = None
        self.likelihood: Likelihood | None = None

    def has_seen_enough(self, point: np.ndarray) -> bool:
        """Score one more iterate, and tell whether the best lies well behind."""
        problem, self.seen = self.problem, self.seen + 1
        model = _exponential(problem.coordinates.unpack(point), problem.coordinates.unit)
        self.likelihood = self.likelihood or Likelihood(model, problem.data)
        try:
            # Checking the sizes would cost more than an iteration, and `fit` checks its answer.
            self.sizes = self.sizes or self.likelihood.refined(model, problem.key).sizes
            height = _height(self.likelihood, model, self.sizes.but(check=False), problem.key)
        except TruncationExceeded:
            return False
        if height > self.highest:
            self.best, self.highest = self.seen, float(height)
        return 0 < self.best <= self.seen - _PATIENCE


class Imputation(Method):
    """A subclass rebuilds the events of all records from a model."""

    tolerance: float
    max_iterations: int
    early_stopping: bool

    def __post_init__(self) -> None:
        whole_number("max_iterations", self.max_iterations)
        if finite_number("tolerance", self.tolerance) < 0:
            raise PplxError(f"tolerance must be 0 or more; got {self.tolerance}.")

    @abc.abstractmethod
    def _rebuild(
        self, problem: Problem, model: Any, previous: Sequence[Events], key: Key
    ) -> Sequence[Events]:
        """One or more rounds of a path for each record; or `previous` itself, to stop."""

    def _check(self, problem: Problem) -> None:
        model = cluster_model(problem, self.name)
        if (
            model.ar is None
            or model.ma is not None
            or model.is_renewal
            or model.ar_term.latent
            or model.background is not None
        ):
            raise PplxError(
                f"method={self.name!r} needs a Hawkes process with Poisson immigration and no "
                f"marks. For {model.display_name()}, leave it out."
            )
        for record in problem.data:
            if record.all_counts.sum(dtype=float) * record.all_counts.max() > _MOST_WORK:
                raise PplxError(
                    f"method={self.name!r} places events one by one, and {record.all_counts.sum():,} "
                    f"with up to {record.all_counts.max():,} in a bin are too many. Leave method out."
                )

    def _iterates(self, problem: Problem) -> Iterator[_Iterate]:
        """The fit of uniformly placed events, and then that of each rebuilt set of paths."""
        each = problem.but(data=uniform_events(problem.data, problem.key), whole=problem)
        optimum = next(iter(search(each, 1e-5)), None)
        if optimum is None:
            raise impossible(problem)
        for index in itertools.count(1001):
            yield _Iterate(each, optimum)
            key = random.fold_in(problem.key, index)
            events = self._rebuild(
                problem, problem.coordinates.unpack(optimum.point), each.data, key
            )
            if events is each.data:
                return
            each = problem.but(data=events, whole=problem)
            optimum = local_maximum(each, optimum.restarted()._replace(trace=()), 1e-5)

    def estimate(self, problem: Problem) -> Estimate:
        self._check(problem)
        iterates, points, judge, settled = [], [], _Judge(problem), True
        with progress_bar(self.name, self.max_iterations, problem.progress) as bar:
            for iterate in self._iterates(problem):
                iterates.append(iterate)
                points.append(iterate.optimum.point)
                if len(points) == 1:
                    continue
                bar.update()
                values = _comparable(problem, points)
                moves = np.linalg.norm(np.diff(values, axis=0), axis=1)
                if self.early_stopping and judge.has_seen_enough(points[-1]):
                    break
                if len(moves) >= 3 and moves[-3:].sum() <= 3 * self.tolerance:
                    break
                if len(moves) == self.max_iterations:
                    settled = _only_noise(values)
                    break
        kept = judge.best or len(iterates) - 1
        estimate = conclude(*iterates[kept])[0]
        # The rebuilt times are not data, so their curvature would overstate what is known.
        estimate.covariance = estimate.log_likelihood = None
        if not settled:
            estimate.fail(
                f"method={self.name!r} did not converge: its estimates still drift after "
                f"{self.max_iterations} iterations. Allow more, or leave method out."
            )
        estimate.diagnostics += placement_diagnostics(problem, estimate.model, self.name)
        records, events = len(problem.data), iterates[kept].problem.data
        heights = [optimum.value * records / len(each.data) for each, optimum in iterates]
        estimate.trace = trace_of(problem.coordinates, points, log_likelihood_of_events=heights)
        estimate.details = {
            "events": events[0] if records == 1 else events[:records],
            "iteration": kept,
        }
        return estimate
