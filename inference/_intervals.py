"""Which fits need profile intervals, as standard errors would not cover the truth often enough."""

from collections.abc import Sequence

import numpy as np

from pplx.inference._optimize.information import HALF_CHI2_95
from pplx.inference._optimize.profile import profile_intervals
from pplx.inference._optimize.result import OptimizeResult
from pplx.inference._optimize.transform import Coordinates, covers, entries
from pplx.inference._problem import Estimate, Problem

# A standard error of a log up to which Wald intervals still cover, in the ARMA paper's Table 3.
_WIDEST = 0.35
_MOST_PROFILES = 12
_PRECISION = 0.1  # standard errors


def is_far_from_quadratic(coordinates: Coordinates, variances: np.ndarray) -> np.ndarray:
    """Whether parts that can stand in for each other are so loose, given the logs' variances."""
    parts = coordinates.model._confounded()
    chosen = [any(covers(part, name) for part in parts) for name in coordinates.names()]
    return (variances[..., chosen & coordinates.logged()] > _WIDEST**2).any(axis=-1)


def add_profile_intervals(
    problem: Problem, estimate: Estimate, optima: Sequence[OptimizeResult]
) -> None:
    """Put them among the details, if the estimate is at a bound, is loose or has a rival."""
    coordinates, best, names = problem.coordinates, optima[0], entries(estimate.model)
    if not estimate.converged or estimate.covariance is None or coordinates.names() != names:
        return
    with np.errstate(all="ignore"):
        variances = np.diag(estimate.covariance) / np.exp(2 * best.point)
    rival = len(optima) > 1 and best.value - optima[1].value < HALF_CHI2_95
    loose = is_far_from_quadratic(coordinates, variances) or (
        rival and estimate.model._confounded()
    )
    if not (loose or best.at_bound.any()):
        return
    chosen = coordinates.free if coordinates.free.sum() <= _MOST_PROFILES else best.at_bound
    if not (indices := np.flatnonzero(chosen).tolist()[:_MOST_PROFILES]):
        return
    # The ends are checked, so a coarse grid is safe to begin with.
    coarse = problem.batch.first_sizes
    optima = [x._replace(sizes=x.sizes.but(grid=coarse.grid)) if coarse else x for x in optima]
    found = profile_intervals(problem, optima, indices, HALF_CHI2_95, _PRECISION)
    ends = zip(indices, found.ends.tolist(), strict=True)
    estimate.details["profile_intervals"] = {names[index]: pair for index, pair in ends}
    for position, reason in found.failures.items():
        estimate.warnings.append(
            f"One end of the interval of {names[indices[position]]} could not be reached. {reason}"
        )
