"""Monte Carlo EM: its settings, its choice among starts, and its estimate.

The E-step averages over Markov chains on the hidden state, as in section 4.2.3 of Wheatley, Schatz
and Sornette, "The ARMA Point Process and its Estimation".
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import numpy as np
from jax import random

from pplx._data import events_in
from pplx._errors import PplxError, positive_number, whole_number
from pplx._memory import affordable
from pplx._numerics import Truncation, TruncationExceeded
from pplx._progress import ProgressBar, progress_bar
from pplx._threads import in_threads
from pplx._types import Key
from pplx.inference._mcem.iteration import MCEMRun
from pplx.inference._mle import MLE, compare_optima, estimate_at
from pplx.inference._optimize import ROUGH, Runs, multistart, uncertainty
from pplx.inference._optimize.batch import batch_of, sizes_at
from pplx.inference._optimize.local import checked, start_at
from pplx.inference._problem import Estimate, Method, Problem, trace_of
from pplx.models._base import SAMPLERS, Ensemble, LatentModel, Model, as_capable

_TRIALS, _TRIAL_ITERATIONS, _ROUGH_ITERATIONS = 3, 4, 30
# Nats: the tolerance of a rough run, and how far below the best a trial may be and still go on.
_ROUGH, _CLOSE = 0.1, 5.0


@dataclasses.dataclass(frozen=True)
class MCEM(Method):
    """Monte Carlo EM, with an ensemble of Markov chains over the hidden state as its E-step.

    Pass it to `fit` as `method`. It is the default for events whose likelihood is not exact. The
    standard errors come from the exact likelihood if there is one, and otherwise from Louis'
    identity. A model that leaves nothing to sample is fitted as by `MLE`.

    Args:
        chains: How many chains run together.
        sampler: How the chains move if the immigrants are among the events. `"sweep"` makes Gibbs
            updates of adjacent pairs of labels, and `"birth-death"` flips one at a time. Hidden
            immigrants always move by birth and death.
        tolerance: It stops when Monte Carlo error is expected to cost less log-likelihood than
            this.
        max_iterations: It stops here at the latest, and reports that the fit did not converge.

    Raises:
        PplxError: If `chains` is not a whole number of at least 2 or is too large for memory,
            `sampler` is neither of those, `tolerance` is not positive, or `max_iterations` is not a
            whole number of at least 1.

    Examples:
        >>> import pplx
        >>> method = pplx.MCEM(chains=32, tolerance=0.005)
        >>> method
        MCEM(chains=32, sampler='sweep', tolerance=0.005, max_iterations=150)

        A Hawkes process has no hidden state, so its first M-step reaches the maximum.

        >>> fit = pplx.fit(pplx.Hawkes(), pplx.datasets.load("coal"), method=method)
        >>> round(fit.params["ar.mass"], 2)
        0.75
    """

    chains: int = 16
    sampler: str = "sweep"
    tolerance: float = 0.01
    max_iterations: int = 150

    name: ClassVar[str] = "mcem"

    def __post_init__(self) -> None:
        affordable("chains", whole_number("chains", self.chains, least=2), 1e4)
        whole_number("max_iterations", self.max_iterations)
        positive_number("tolerance", self.tolerance)
        if self.sampler not in SAMPLERS:
            raise PplxError(f"sampler must be one of {SAMPLERS}; got {self.sampler!r}.")

    def ensemble(self, problem: Problem, model: Model, key: Key) -> Ensemble | None:
        """The chains for this problem, or `None` if it leaves nothing to sample."""
        latent = as_capable(model, LatentModel, "method='mcem'", "Use method='mle'.")
        return latent.latent_chains(problem.data, int(self.chains), self.sampler, key)

    def _start(self, problem: Problem, point: np.ndarray, index: int) -> MCEMRun:
        model = problem.coordinates.unpack(point)
        ensemble = self.ensemble(problem, model, random.fold_in(problem.key, index))
        assert ensemble is not None
        return MCEMRun(problem, ensemble, point)

    def _best_runs(
        self, problem: Problem, points: list[np.ndarray], bar: ProgressBar
    ) -> list[tuple[MCEMRun, float]]:
        """Runs from the likeliest starts, best first, each with the log-likelihood that it reached.

        Runs that are close after a few iterations go on until they are near their maxima.
        """
        if len(points) > 1:
            values = log_likelihoods_at(problem, points)
            reach = 10 + problem.size * (0.2 if problem.likelihood.exact else 0.005)
            order = np.argsort(-values)[:_TRIALS]
            points = [points[i] for i in order if not values[i] < values.max() - reach]
        runs = [(self._start(problem, point, index), np.nan) for index, point in enumerate(points)]
        for iterations, tolerance in ((_TRIAL_ITERATIONS, 0.0), (_ROUGH_ITERATIONS, _ROUGH)):
            if len(runs) == 1:
                break
            most = min(iterations, self.max_iterations)
            held = in_threads(partial(run.advance, most, tolerance, bar) for run, _ in runs)
            if not (sound := [run for (run, _), ok in zip(runs, list(held), strict=True) if ok]):
                raise multistart.impossible(problem)
            values = log_likelihoods_at(problem, [run.point for run in sound])
            close = [i for i in np.argsort(-values) if not values[i] < values.max() - _CLOSE]
            runs = [(sound[i], values[i]) for i in close]
        return runs

    def estimate(self, problem: Problem) -> Estimate:
        pilot = multistart.pilot_of(problem)
        if not problem.coordinates.free.any():
            return Estimate(problem.model, True)
        if self.ensemble(pilot or problem, problem.model, problem.key) is None:
            # With nothing missing, the first M-step is maximum likelihood.
            return MLE().estimate(problem)
        optima = []
        if problem.likelihood.exact and problem.starts != 1 and events_in(problem.data):
            optima = multistart.search(problem, ROUGH)
        points = [x.point for x in optima] or multistart.starting_points(pilot or problem)
        # EM cannot leave a start at which a part has no mass.
        points = [x for x in points if not multistart.is_nested(problem, x)] or points[:1]
        points = [np.minimum(point, problem.upper) for point in (points[:1] if optima else points)]
        title, tolerance = f"MCEM for {problem.model.display_name()}", float(self.tolerance)
        with progress_bar(title, None, problem.progress) as bar:
            (run, value), *others = self._best_runs(pilot or problem, points, bar)
            if pilot:
                run.advance(min(_ROUGH_ITERATIONS, self.max_iterations), _ROUGH, bar)
                spacing, run = run.spacing, self._start(problem, run.point, len(points))
                run.spacing = spacing
            sound = run.advance(self.max_iterations, tolerance, bar)
        if not run.rounds:
            raise multistart.impossible(problem)
        estimate = _by_exact_likelihood(problem, run.point, optima, 0.1 + 10 * tolerance)
        if estimate is None:
            # A pilot's differences in log-likelihood say nothing of the whole record's.
            drops = [] if pilot else [(other.point, value - there) for other, there in others]
            estimate = _by_louis(problem, run, drops)
        if not (sound and run.converged(tolerance)):
            estimate.fail(
                f"MCEM did not converge in {len(run.points)} iterations: its Monte Carlo error is "
                f"{run.error:.2g} nats, about {run.remaining:.2g} are left to gain, and R-hat is "
                f"{run.r_hat:.2f}. Pass method=pplx.MCEM() with more chains or max_iterations."
            )
        estimate.trace = trace_of(problem.coordinates, run.points, **run.trace)
        estimate.details.update(r_hat=run.r_hat, monte_carlo_error=run.error, chains=self.chains)
        return estimate


def log_likelihoods_at(problem: Problem, points: Sequence[np.ndarray]) -> np.ndarray:
    """The log-likelihood at each point, or minus infinity where there is none."""

    def value_at(point: np.ndarray, sizes: Truncation) -> float:
        try:
            model = problem.coordinates.unpack(point)
            return float(problem.likelihood.refined(model, problem.key, sizes).value)
        except TruncationExceeded:
            return -np.inf

    # With the same sizes, one program serves all points.
    sizes = Truncation.largest([sizes_at(problem, point) for point in points])
    values = list(in_threads(partial(value_at, point, sizes) for point in points))
    return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)


def _by_louis(problem: Problem, run: MCEMRun, drops: list[tuple[np.ndarray, float]]) -> Estimate:
    """The estimate with errors from Louis' identity, and a warning of any other optimum."""
    coordinates, (complete, missing) = problem.coordinates, run.information()
    # Averaging leaves an estimate that presses on a bound a little below it.
    bound = np.flatnonzero(run.point > problem.upper - 0.01).tolist()
    found = uncertainty(coordinates, run.point, complete - missing, dict.fromkeys(bound, "bound"))
    estimate = Estimate(coordinates.unpack(run.point), True, found.covariance, found.diagnostics)
    estimate.at_bound = bound
    compare_optima(problem, estimate, drops)
    return estimate


def _by_exact_likelihood(
    problem: Problem, point: np.ndarray, optima: Runs, slack: float
) -> Estimate | None:
    """The estimate with the exact likelihood's errors, if there is one, beside its known optima.

    The best of those is the estimate instead if it is that of a nested model.
    """
    if not problem.likelihood.exact:
        return None
    if optima and multistart.is_nested(problem, optima[0].point):
        return estimate_at(problem, optima, False, slack)
    start = start_at(problem, point, optima[0].sizes if optima else None)
    (found,) = checked(batch_of(problem), [start])
    if found.log_likelihood is None:
        return None
    return estimate_at(problem, [found, *optima[1:]], False, slack)
