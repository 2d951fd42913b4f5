"""Maximum likelihood, where the likelihood is exact."""

import dataclasses
from typing import ClassVar

import numpy as np

from pplx._errors import PplxError, whole_number
from pplx.inference._ascent import LogLikelihood, Peak, ascend, is_nested
from pplx.inference._coordinates import entries
from pplx.inference._curvature import HALF_CHI2_95, floored_inverse, information, probe, uncertainty
from pplx.inference._linear import LinearProfile, is_concave
from pplx.inference._problem import Estimate, Method, Problem, trace_of
from pplx.inference._search import impossible, search

# Nats left to gain at which a fit is polished, and at which one counts as converged.
FINE, _CONVERGED = 1e-8, 1e-3
AT_TOP = 1e-5  # nats left to gain, by Newton's step, at which polishing ends


def conclude(
    problem: Problem, peak: Peak, polish: bool = True, slack: float = _CONVERGED
) -> Estimate:
    """The estimate at a peak, with its standard errors and a check that it is a maximum.

    With `polish`, the climb goes on wherever that check finds more to gain.
    """
    coordinates, steps = problem.coordinates, list(peak.steps)
    for attempt in range(6):
        slope, point = LogLikelihood(problem, peak.sizes).slope, peak.summit.point
        value, gradient = slope(point)
        if profile := LinearProfile.of(problem, peak.sizes, slope):
            matrix, probes = profile.curvature(point, value, slack)
        else:
            central = bool(problem.size < 50_000)
            matrix = information(slope, point, coordinates.free, central=central)
            probes = probe(slope, coordinates, point, value, matrix, slack)
        inverse = floored_inverse(matrix, 1e-2) * np.outer(coordinates.free, coordinates.free)
        held = np.where(np.isin(np.arange(len(point)), list(probes.loose)), 0.0, gradient)
        left = held @ inverse @ held / 2
        at_top = probes.better is None and not left > AT_TOP
        if not polish or attempt == 5 or peak.halted or at_top:
            break
        start = point if probes.better is None else probes.better
        warm = inverse * problem.size if probes.better is None else None
        peak = ascend(problem, start, FINE, peak.sizes, warm)
        steps += peak.steps
    found = uncertainty(coordinates, point, matrix, probes.loose)
    converged = bool(left < slack and probes.better is None and found.maximum)
    converged = converged and not (peak.outgrown or peak.halted)
    warnings = found.warnings
    if peak.halted:
        warnings.insert(0, f"The fit did not converge: {peak.halted}")
    elif peak.outgrown:
        warnings.insert(0, f"The likelihood at the estimate could not be checked. {peak.outgrown}")
    elif not converged:
        warnings.insert(
            0,
            "The fit did not converge: the estimate is not a maximum of the likelihood. Try more "
            "starts=, other starting values or a simpler model.",
        )
    points, values = zip(*(steps or [(point, value)]), strict=True)
    trace = trace_of(coordinates, points, log_likelihood=values)
    reached = (np.nan, 0.0)
    if peak.halted or not peak.outgrown:
        settled = problem.likelihood.settled(coordinates.unpack(point), problem.key, peak.sizes)
        reached = (float(settled[0][0]), 0.0)
    return Estimate(
        coordinates.unpack(point), converged, found.covariance, warnings, trace, {}, reached
    )


def _rivals(problem: Problem, estimate: Estimate, peaks: list[Peak]) -> list[str]:
    """A warning of another maximum that the data allow, though the standard errors rule it out."""
    assert estimate.covariance is not None
    coordinates, errors = problem.coordinates, np.sqrt(np.diag(estimate.covariance))
    top = np.asarray(coordinates.pack(estimate.model))
    jacobian = np.asarray(coordinates.values(top)[1])
    for other in (peak.summit for peak in peaks[1:]):
        fall = peaks[0].summit.value - other.value
        if fall > HALF_CHI2_95 or not other.settled or is_nested(problem, other.point):
            continue
        far = np.flatnonzero(np.abs(jacobian @ (other.point - top)) > 3 * errors)
        if far.size:
            names, values = entries(estimate.model), np.asarray(coordinates.values(other.point)[0])
            there = ", ".join(f"{names[i]} = {values[i]:.3g}" for i in far[:6])
            return [
                f"Another maximum fits about as well, {fall:.2g} nats lower, with {there}. The "
                "standard errors ignore it. Use more data, or pplx.posterior, which weighs both."
            ]
    return []


@dataclasses.dataclass(frozen=True)
class MLE(Method):
    """Maximum likelihood from several starts, by BFGS unless `fit` is given an optimizer.

    Args:
        max_steps: The most evaluations for each start. By default there are enough.
    """

    max_steps: int | None = None

    name: ClassVar[str] = "mle"

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            whole_number("max_steps", self.max_steps)

    def _run(self, problem: Problem) -> Estimate:
        if not problem.likelihood.exact:
            raise PplxError(
                f"The likelihood of {problem.model._name()} comes from particles and is not "
                "smooth, so method='mle' cannot climb it. Use method='mcem'."
            )
        return self._from_peaks(problem, search(problem, self.max_steps))

    def _from_peaks(self, problem: Problem, peaks: list[Peak]) -> Estimate:
        if not peaks:
            raise impossible(problem)
        peak, polish = peaks[0], problem.optimizer is None and self.max_steps is None
        rough = problem.coordinates.free.any() and not is_concave(problem)
        if rough and self.max_steps is None and not peak.halted:
            top = peak.summit
            finer = ascend(problem, top.point, FINE, peak.sizes, top.inverse_hessian)
            peak = finer._replace(steps=peak.steps + finer.steps[1:])
        estimate = conclude(problem, peak, polish)
        estimate.warnings += _rivals(problem, estimate, peaks)
        estimate.details["local_maxima"] = [peak.summit.value for peak in peaks]
        return estimate
