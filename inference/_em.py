"""The EM iteration, its acceleration and its stopping rule."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from pplx._errors import PplxError, finite_number, whole_number
from pplx._numerics.truncation import Truncation, TruncationExceeded
from pplx._progress import progress_bar
from pplx.inference._coordinates import Coordinates, Point
from pplx.inference._mle import estimate_at
from pplx.inference._optimize.multistart import impossible, pilot_of, starting_points
from pplx.inference._optimize.objective import Objective
from pplx.inference._optimize.result import OptimizeResult, Status
from pplx.inference._optimize.step import maximize_objective
from pplx.inference._problem import Estimate, Method, Problem
from pplx.models._base.capabilities import BranchingModel, ExpectedLogLikelihood, as_capable
from pplx.models._base.likelihood import Likelihood

_MISSING = ("parents", "immigrants")
# Nats left to gain at which a start is left.
_ROUGH = 0.02
_PILOT_EVENTS = 2000
_LONGEST_EXTRAPOLATION = 2.0


class _Expectation(Objective):
    """The objective of an M-step."""

    events: np.ndarray
    coordinates: Coordinates
    likelihood: Likelihood
    expected: ExpectedLogLikelihood

    def __call__(self, point: Point) -> Array:
        model = self.coordinates.model_at(point)
        return self.expected(model, self.likelihood) + self.likelihood.beyond_times(model)


class _Run:
    """EM from one start. `steps` holds each iterate with its exact log-likelihood."""

    def __init__(self, problem: Problem, settings: "EM", point: np.ndarray) -> None:
        self.problem, self.settings = problem, settings
        self.sizes: Truncation | None = None
        self.inverse_hessian: np.ndarray | None = None
        self.left, self.stride = np.inf, 4.0
        # The likelihood given a history is a ratio, which EM's own step may lower.
        self.guarded = any(record.onset < record.start for record in problem.data)
        point = np.minimum(point, problem.upper)
        self.steps = [(point, self._height(point))]

    @property
    def height(self) -> float:
        return self.steps[-1][1]

    def _height(self, point: np.ndarray) -> float:
        problem = self.problem
        model, likelihood = problem.coordinates.unpack(point), problem.likelihood
        try:
            value, _, self.sizes = likelihood.refined(model, problem.key, self.sizes)
        except TruncationExceeded:
            return -np.inf
        marks = likelihood.beyond_times(model)
        return float(np.nan_to_num(float(value) + float(marks), nan=-np.inf, neginf=-np.inf))

    def _maximised(self, point: np.ndarray) -> np.ndarray:
        """An E-step and an M-step, with the band at which the likelihood was checked."""
        assert self.sizes is not None
        problem, sizes = self.problem, self.sizes.but(band=2 * self.sizes.band, check=False)
        model = problem.coordinates.unpack(point)
        assert isinstance(model, BranchingModel)
        expected = model.expectation_step(
            problem.likelihood, sizes, self.settings.missing == "parents"
        )
        found = maximize_objective(
            _Expectation(problem.size, problem.coordinates, problem.likelihood, expected),
            point,
            min(self.left, 1.0) * 1e-4,
            upper=problem.upper,
            optimizer=problem.optimizer,
            inverse_hessian=self.inverse_hessian,
        )
        self.inverse_hessian = found.inverse_hessian
        return found.point

    def _step(self) -> float:
        """One plain iteration; returns its gain."""
        point, before = self.steps[-1]
        new = self._maximised(point)
        height = self._height(new)
        for _ in range(20 * self.guarded):
            if height >= before:
                break
            new = (point + new) / 2
            height = self._height(new)
        self.steps.append((new, height))
        return height - before

    def _leap(self) -> float:
        """Varadhan and Roland's squared extrapolation of the last two steps, if that gains."""
        (first, _), (second, _), (third, before) = self.steps[-3:]
        move, bend = second - first, third - 2 * second + first
        stride = min(float(np.sqrt(move @ move / (bend @ bend + 1e-300))), self.stride)
        if stride <= 1:
            return 0.0
        leap = first + 2 * stride * move + stride**2 * bend - third
        landed = third + leap / max(1.0, np.abs(leap).max() / _LONGEST_EXTRAPOLATION)
        landed = np.minimum(landed, self.problem.upper)
        if self._height(landed) > -np.inf:
            landed = self._maximised(landed)
        height = self._height(landed)
        if not height > before:
            self.stride = max(stride / 4, 4.0)
            return 0.0
        self.stride = max(self.stride, 4 * stride)
        self.steps.append((landed, height))
        return height - before

    def advance(self, tolerance: float, bar: Any, record: float = -np.inf) -> None:
        """Iterate until less than `tolerance` nats seem to be left, twice in a row."""
        calm = 0
        while (
            calm < 2 and self.height > -np.inf and len(self.steps) <= self.settings.max_iterations
        ):
            first, second = self._step(), self._step()
            # Gains that shrink geometrically add up to this.
            ratio = np.clip(second / first, 0.0, 1 - 1e-4) if first > 0 else 0.0
            self.left = max(second, 1e-12) / (1 - ratio)
            if self.settings.accelerate and self.height > -np.inf:
                self.left = max(self.left, self._leap())
            calm = calm + 1 if self.left < tolerance else 0
            if self.height > record:
                self.problem.reached(self.steps[-1][0])
            bar.set_postfix_str(f"log-likelihood {self.height:.4f}", refresh=False)
            bar.update()


@dataclasses.dataclass(frozen=True)
class EM(Method):
    """EM for Hawkes and renewal Hawkes processes, and for ARMA with known immigrants.

    Args:
        missing: What counts as missing data. `"parents"` is the whole family tree (the classic,
            complete-data EM), and visits every pair of events within the kernel's memory.
            `"immigrants"` is only who is an immigrant (semi-complete data); it takes fewer
            iterations, and stays linear for a power law.
        accelerate: Extrapolate each pair of steps, and keep the result where it gains.
        tolerance: Stop when fewer nats than this seem to be left to gain.
        max_iterations: Stop about here at the latest.
    """

    missing: str = "parents"
    accelerate: bool = True
    tolerance: float = 1e-6
    max_iterations: int = 3000

    name: ClassVar[str] = "em"

    def __post_init__(self) -> None:
        whole_number("max_iterations", self.max_iterations)
        if finite_number("tolerance", self.tolerance) <= 0:
            raise PplxError(f"tolerance must be positive; got {self.tolerance}.")
        if self.missing not in _MISSING:
            raise PplxError(f"missing must be one of {_MISSING}; got {self.missing!r}.")

    def _runs(self, problem: Problem, points: list[np.ndarray], bar: Any) -> list[_Run]:
        """Rough runs from the starts that are not hopeless, best first."""
        runs = sorted((_Run(problem, self, point) for point in points), key=lambda r: -r.height)
        if runs[0].height == -np.inf:
            raise impossible(problem)
        runs = [run for run in runs if run.height > runs[0].height - 2 * problem.size - 20]
        for run in runs if len(runs) > 1 else ():
            run.advance(max(_ROUGH, self.tolerance), bar, max(other.height for other in runs))
        return sorted(runs, key=lambda run: -run.height)

    def estimate(self, problem: Problem) -> Estimate:
        model = as_capable(problem.model, BranchingModel, "method='em'", "Leave method out.")
        model.check_expectation_step(problem.likelihood)
        points, pilot = starting_points(problem), pilot_of(problem, _PILOT_EVENTS)
        with progress_bar(f"EM for {problem.model.display_name()}", None, problem.progress) as bar:
            if pilot and len(points) > 1:
                runs = self._runs(pilot, points, bar)
                gaps = -np.diff([run.height for run in runs], prepend=np.inf)
                points = [run.steps[-1][0] for run, gap in zip(runs, gaps, strict=True) if gap > 1]
            run = self._runs(problem, points, bar)[0]
            run.advance(self.tolerance, bar)
        if run.height == -np.inf or run.sizes is None:
            raise impossible(problem)
        optimum = OptimizeResult(run.steps[-1][0], problem.upper, sizes=run.sizes)._replace(
            status=Status.CONVERGED, value=run.height, trace=tuple(run.steps)
        )
        estimate = estimate_at(problem, [optimum], False, max(1e-3, 10 * self.tolerance))
        if not estimate.converged and len(run.steps) > self.max_iterations:
            del estimate.diagnostics[0]
            estimate.fail(
                f"EM did not converge in {len(run.steps) - 1} iterations. Pass method=pplx.EM() "
                "with more max_iterations, or method='mle'."
            )
        return estimate
