"""The EM algorithm for branching processes, with an exact E-step.

Each M-step maximizes `Q(new) = E[log p(record, missing | new) | record, old]` by BFGS. The missing
data are the complete or the semi-complete data of Wheatley, Filimonov and Sornette (2014). Pairs of
steps are extrapolated by Varadhan and Roland's SQUAREM.
"""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Array

from pplx._errors import PplxError, positive_number, whole_number
from pplx._numerics import Truncation, TruncationExceeded
from pplx._progress import ProgressBar, progress_bar
from pplx.inference._coordinates import Point
from pplx.inference._mle import estimate_at
from pplx.inference._optimize import OptimizeResult, Status, maximize_objective
from pplx.inference._optimize.multistart import impossible, pilot_of, starting_points
from pplx.inference._optimize.objective import ModelObjective
from pplx.inference._problem import Estimate, Method, Problem
from pplx.models._base import BranchingModel, ExpectedLogLikelihood, as_capable

_MISSING = ("parents", "immigrants")
# The tolerance of the runs that choose among starts, in nats.
_ROUGH = 0.02
_PILOT_EVENTS = 2000
_LONGEST_EXTRAPOLATION = 2.0


class _Expectation(ModelObjective):
    """The objective of an M-step."""

    expected: ExpectedLogLikelihood

    def __call__(self, point: Point) -> Array:
        model = self.coordinates.model_at(point)
        return self.expected(model, self.likelihood) + self.likelihood.beyond_times(model)


class _EMRun:
    """EM from one start. `steps` holds each iterate with its exact log-likelihood."""

    def __init__(self, problem: Problem, settings: "EM", point: np.ndarray) -> None:
        self.problem, self.settings = problem, settings
        self.sizes: Truncation | None = None
        self.inverse_hessian: np.ndarray | None = None
        self.remaining, self.stride = np.inf, 4.0
        # The likelihood given a history is a ratio, which EM's own step may lower.
        self.guarded = any(record.onset < record.start for record in problem.data)
        point = np.minimum(point, problem.upper)
        self.steps = [(point, self._log_likelihood(point))]

    @property
    def value(self) -> float:
        return self.steps[-1][1]

    def _log_likelihood(self, point: np.ndarray) -> float:
        problem = self.problem
        model, likelihood = problem.coordinates.unpack(point), problem.likelihood
        try:
            value, _, self.sizes = likelihood.refined(model, problem.key, self.sizes)
        except TruncationExceeded:
            return -np.inf
        marks = likelihood.beyond_times(model)
        return float(np.nan_to_num(float(value) + float(marks), nan=-np.inf, neginf=-np.inf))

    def _maximized(self, point: np.ndarray) -> np.ndarray:
        """An E-step and an M-step, with the band at which the likelihood was checked."""
        assert self.sizes is not None
        problem, sizes = self.problem, self.sizes.but(band=2 * self.sizes.band, check=False)
        model = problem.coordinates.unpack(point)
        assert isinstance(model, BranchingModel)
        parents = self.settings.missing == "parents"
        expected = model.expectation_step(problem.likelihood, sizes, parents)
        objective = _Expectation(problem.size, problem.coordinates, problem.likelihood, expected)
        tolerance = min(self.remaining, 1.0) * 1e-4
        settings = (tolerance, problem.upper, self.inverse_hessian, problem.optimizer)
        found = maximize_objective(objective, point, *settings)
        self.inverse_hessian = found.inverse_hessian
        return found.point

    def _step(self) -> float:
        """One plain iteration; returns its gain."""
        point, before = self.steps[-1]
        new = self._maximized(point)
        value = self._log_likelihood(new)
        for _ in range(20 * self.guarded):
            if value >= before:
                break
            new = (point + new) / 2
            value = self._log_likelihood(new)
        self.steps.append((new, value))
        return value - before

    def _extrapolate(self) -> float:
        """Varadhan and Roland's squared extrapolation of the last two steps, if that gains."""
        (first, _), (second, _), (third, before) = self.steps[-3:]
        move, change = second - first, third - 2 * second + first
        stride = min(float(np.sqrt(move @ move / (change @ change + 1e-300))), self.stride)
        if stride <= 1:
            return 0.0
        extra = first + 2 * stride * move + stride**2 * change - third
        new = third + extra / max(1.0, np.abs(extra).max() / _LONGEST_EXTRAPOLATION)
        new = np.minimum(new, self.problem.upper)
        if self._log_likelihood(new) > -np.inf:
            new = self._maximized(new)
        value = self._log_likelihood(new)
        if not value > before:
            self.stride = max(stride / 4, 4.0)
            return 0.0
        self.stride = max(self.stride, 4 * stride)
        self.steps.append((new, value))
        return value - before

    def advance(self, tolerance: float, bar: ProgressBar, incumbent: float = -np.inf) -> None:
        """Iterate until less than `tolerance` nats seem to be left, twice in a row."""
        streak, most = 0, self.settings.max_iterations
        while streak < 2 and self.value > -np.inf and len(self.steps) <= most:
            first, second = self._step(), self._step()
            # Gains that shrink geometrically add up to this.
            ratio = np.clip(second / first, 0.0, 1 - 1e-4) if first > 0 else 0.0
            self.remaining = max(second, 1e-12) / (1 - ratio)
            if self.settings.accelerate and self.value > -np.inf:
                self.remaining = max(self.remaining, self._extrapolate())
            streak = streak + 1 if self.remaining < tolerance else 0
            if self.value > incumbent:
                self.problem.reached(self.steps[-1][0])
            bar.set_postfix_str(f"log-likelihood {self.value:.4f}", refresh=False)
            bar.update()


@dataclasses.dataclass(frozen=True)
class EM(Method):
    """The EM algorithm, with an exact E-step.

    Pass it to `fit` as `method`. It fits Hawkes and renewal Hawkes processes, and ARMA processes
    whose immigrants are known. The standard errors come from the observed information.

    Args:
        missing: What counts as missing data. `"parents"` is the whole family tree (the classic,
            complete-data EM), and visits every pair of events within the kernel's memory.
            `"immigrants"` is only which events are immigrants (semi-complete data). It takes fewer
            iterations, and its cost stays linear in the number of events for a power law.
        accelerate: Whether to extrapolate each pair of steps (SQUAREM), and keep the result where
            the likelihood is higher.
        tolerance: It stops when the log-likelihood seems to be within this of its maximum.
        max_iterations: It stops after about so many iterations at the latest.

    Raises:
        PplxError: If `missing` is neither of those, `tolerance` is not positive, or
            `max_iterations` is not a whole number of at least 1.

    Examples:
        >>> import pplx
        >>> fit = pplx.fit(pplx.Hawkes(), pplx.datasets.load("coal"), method=pplx.EM())
        >>> fit.method, round(fit.params["ar.mass"], 2)
        ('em', 0.75)
    """

    missing: str = "parents"
    accelerate: bool = True
    tolerance: float = 1e-6
    max_iterations: int = 3000

    name: ClassVar[str] = "em"

    def __post_init__(self) -> None:
        whole_number("max_iterations", self.max_iterations)
        positive_number("tolerance", self.tolerance)
        if self.missing not in _MISSING:
            raise PplxError(f"missing must be one of {_MISSING}; got {self.missing!r}.")

    def _runs(self, problem: Problem, points: list[np.ndarray], bar: ProgressBar) -> list[_EMRun]:
        """Rough runs from the starts that are not far below the best, best first."""
        runs = sorted((_EMRun(problem, self, point) for point in points), key=lambda r: -r.value)
        if runs[0].value == -np.inf:
            raise impossible(problem)
        runs = [run for run in runs if run.value > runs[0].value - 2 * problem.size - 20]
        rough = max(_ROUGH, float(self.tolerance))
        for run in runs if len(runs) > 1 else ():
            run.advance(rough, bar, max(other.value for other in runs))
        return sorted(runs, key=lambda run: -run.value)

    def estimate(self, problem: Problem) -> Estimate:
        model = as_capable(problem.model, BranchingModel, "method='em'", "Leave method out.")
        model.check_expectation_step(problem.likelihood)
        points, pilot = starting_points(problem), pilot_of(problem, _PILOT_EVENTS)
        tolerance = float(self.tolerance)
        with progress_bar(f"EM for {problem.model.display_name()}", None, problem.progress) as bar:
            if pilot and len(points) > 1:
                runs = self._runs(pilot, points, bar)
                gaps = -np.diff([run.value for run in runs], prepend=np.inf)
                points = [run.steps[-1][0] for run, gap in zip(runs, gaps, strict=True) if gap > 1]
            run = self._runs(problem, points, bar)[0]
            run.advance(tolerance, bar)
        if run.value == -np.inf or run.sizes is None:
            raise impossible(problem)
        optimum = OptimizeResult(run.steps[-1][0], problem.upper, sizes=run.sizes, value=run.value)
        optimum = optimum._replace(status=Status.CONVERGED, trace=tuple(run.steps))
        estimate = estimate_at(problem, [optimum], False, max(1e-3, 10 * tolerance))
        if not estimate.converged and len(run.steps) > self.max_iterations:
            del estimate.diagnostics[0]
            remedy = "Pass method=pplx.EM() with more max_iterations, or method='mle'."
            estimate.fail(f"EM did not converge in {len(run.steps) - 1} iterations. {remedy}")
        return estimate
