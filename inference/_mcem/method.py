"""Monte Carlo EM: its settings, its choice among starts, and its estimate."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jax import random

from pplx._errors import PplxError, finite_number, whole_number
from pplx._numerics.sizes import SizeLimitError
from pplx._progress import progress_bar
from pplx.inference._optimize.local import start_at
from pplx.inference._counts.ensemble import count_ensemble
from pplx.inference._optimize.information import uncertainty
from pplx.inference._mcem.ensemble import Ensemble, EventEnsemble
from pplx.inference._mcem.iteration import Run
from pplx.inference._mle import MLE, estimate_at
from pplx.inference._problem import Estimate, Method, Problem, trace_of
from pplx.inference._optimize.multistart import impossible, is_nested, pilot_of
from pplx.models._cluster.chains.ensemble import SAMPLERS
from pplx.models._cluster.model import ClusterModel

_TRIALS, _TRIAL_ITERATIONS = 3, 4
_PILOT_EVENTS = 4000


@dataclasses.dataclass(frozen=True)
class MCEM(Method):
    """Monte Carlo EM, with an ensemble of Markov chains over the hidden state as its E-step.

    Args:
        chains: How many chains run together.
        sampler: For immigrants in the record, `"sweep"` (Gibbs updates of adjacent pairs of
            labels) or `"birth-death"`. Hidden immigrants always move by birth and death.
        tolerance: Stop when Monte Carlo error is expected to cost fewer nats than this.
        max_iterations: Stop here at the latest, and report that the fit did not converge.
    """

    chains: int = 16
    sampler: str = "sweep"
    tolerance: float = 0.01
    max_iterations: int = 150

    name: ClassVar[str] = "mcem"

    def __post_init__(self) -> None:
        whole_number("chains", self.chains, least=2)
        whole_number("max_iterations", self.max_iterations)
        if finite_number("tolerance", self.tolerance) <= 0:
            raise PplxError(f"tolerance must be positive; got {self.tolerance}.")
        if self.sampler not in SAMPLERS:
            raise PplxError(f"sampler must be one of {SAMPLERS}; got {self.sampler!r}.")

    def _ensemble(self, problem: Problem, model: Any, key: Any) -> Ensemble | None:
        """The chains for this problem, or `None` if it leaves nothing to sample."""
        if hasattr(problem.data[0], "counts"):
            return count_ensemble(model, problem.data, int(self.chains), self.sampler, key)
        if not isinstance(model, ClusterModel):
            raise PplxError(f"{model._name()} has no hidden state to sample. Use method='mle'.")
        ensemble = EventEnsemble(model, problem.data, int(self.chains), self.sampler, key)
        return None if any(group.idle for group in ensemble.groups) else ensemble

    def _start(self, problem: Problem, point: np.ndarray, index: int) -> Run:
        model = problem.coordinates.unpack(point)
        ensemble = self._ensemble(problem, model, random.fold_in(problem.key, index))
        assert ensemble is not None
        return Run(problem, ensemble, point)

    def _best_run(self, problem: Problem, points: list[np.ndarray], bar: Any) -> Run:
        """Short runs from the likeliest starts, and of those the one that got highest."""
        if len(points) > 1:
            heights = np.array([estimated_height(problem, point) for point in points])
            order = np.argsort(-heights)[:_TRIALS]
            reach = 10 + problem.size * (0.2 if problem.likelihood.exact else 0.005)
            points = [points[i] for i in order if not heights[i] < heights.max() - reach]
        runs = []
        for index, point in enumerate(points):
            run = self._start(problem, point, index)
            if len(points) == 1 or _iterate(
                run, min(_TRIAL_ITERATIONS, self.max_iterations), 0, bar
            ):
                runs.append(run)
        if not runs:
            raise impossible(problem)
        return (
            runs[0]
            if len(runs) == 1
            else max(runs, key=lambda r: estimated_height(problem, r.point))
        )

    def _run(self, problem: Problem) -> Estimate:
        pilot = pilot_of(problem, _PILOT_EVENTS)
        if not problem.coordinates.free.any():
            return Estimate(problem.model, True)
        if self._ensemble(pilot or problem, problem.model, problem.key) is None:
            # With nothing missing, the first M-step is maximum likelihood.
            return MLE()._run(problem)
        points = (pilot or problem).starting_points()
        # EM cannot leave a start at which a part has no mass.
        nested = [point for point in points[1:] if is_nested(problem, point)]
        points = points[:1] + [point for point in points[1:] if not is_nested(problem, point)]
        with progress_bar(f"MCEM for {problem.model._name()}", None, problem.progress) as bar:
            run = self._best_run(pilot or problem, points, bar)
            if pilot:
                _iterate(run, min(30, self.max_iterations), 0.1, bar)
                spacing, run = run.spacing, self._start(problem, run.point, len(points))
                run.spacing = spacing
            sound = _iterate(run, self.max_iterations, self.tolerance, bar)
        if not run.rounds:
            raise impossible(problem)
        return self._estimate(problem, run, sound and run.settled(self.tolerance), nested)

    def _estimate(self, problem: Problem, run: Run, settled: bool, nested: list[Any]) -> Estimate:
        coordinates, point = problem.coordinates, run.point
        estimate = _by_exact_likelihood(problem, [point, *nested], 0.1 + 10 * self.tolerance)
        if estimate is None:
            complete, missing = run.information()
            found = uncertainty(coordinates, point, complete - missing, {})
            estimate = Estimate(coordinates.unpack(point), True, found.covariance, found.warnings)
        if not settled:
            estimate.converged = False
            estimate.warnings.insert(
                0,
                f"MCEM did not converge in {len(run.log)} iterations: its Monte Carlo error is "
                f"{run.error:.2g} nats, about {run.remaining:.2g} are left to gain, and R-hat is "
                f"{run.r_hat:.2f}. Pass method=pplx.MCEM() with more chains or max_iterations.",
            )
        columns = {name: [row[name] for row in run.log] for name in run.log[0]}
        estimate.trace = trace_of(coordinates, run.points, **columns)
        estimate.details = {
            "r_hat": run.r_hat,
            "monte_carlo_error": run.error,
            "chains": self.chains,
        }
        return estimate


def _iterate(run: Run, iterations: int, tolerance: float, bar: Any) -> bool:
    """Step until the run settles or has had its iterations. False if it broke down."""
    while len(run.log) < iterations and not run.settled(tolerance):
        try:
            run.step()
        except FloatingPointError:
            return False
        run.problem.reached(run.point)
        bar.set_postfix_str(f"error {run.error:.2g} nats, R-hat {run.r_hat:.2f}", refresh=False)
        bar.update()
    return True


def estimated_height(problem: Problem, point: np.ndarray) -> float:
    try:
        value = problem.likelihood.settled(problem.coordinates.unpack(point), problem.key)[0][0]
    except SizeLimitError:
        return -np.inf
    return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf))


def _by_exact_likelihood(
    problem: Problem, points: list[np.ndarray], slack: float
) -> Estimate | None:
    """The best of the points, judged by the exact likelihood and its Hessian, if there is one."""
    if not problem.likelihood.exact:
        return None
    point = (
        max(points, key=lambda point: estimated_height(problem, point))
        if len(points) > 1
        else points[0]
    )
    try:
        _, sizes = problem.likelihood.settled(
            problem.coordinates.unpack(point), problem.key
        )
    except SizeLimitError:
        return None
    return estimate_at(problem, [start_at(problem, point, sizes)], False, slack)
