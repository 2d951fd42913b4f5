"""The observed information at a maximum, the covariance from it, and checks of identification.

The covariance is `J inv(I) J'`, where `I` is minus the Hessian in the unconstrained coordinates and
`J` is the Jacobian of the parameters by those (the delta method).
"""

from typing import NamedTuple

import numpy as np

from pplx._errors import Diagnostic
from pplx.inference._coordinates import Coordinates
from pplx.inference._optimize.batch import batch_of
from pplx.inference._optimize.objective import ValueAndGrad, Vectors
from pplx.inference._optimize.result import OptimizeResult
from pplx.inference._problem import Problem

HALF_CHI2_95 = 1.920729  # the drop in log-likelihood at the ends of a 95% interval
# Less curvature than this, and a coordinate is probed to see whether anything holds it in place.
SLACK = 0.05
FLAT = 1e-7  # the least eigenvalue of the scaled information that is not a ridge
# A change in the log-likelihood that counts as none.
_NOTHING = 1e-3


def information(
    function: ValueAndGrad, points: Vectors, free: np.ndarray, gradients: Vectors | None = None
) -> np.ndarray:
    """Minus the Hessian at each point, by differences of the gradient; zero where not `free`.

    The differences are central. Given the `gradients` at the points, they are forward ones.
    """
    indices, size = np.flatnonzero(free), len(free)
    axes = np.eye(size)[indices].reshape(len(indices), *[1] * (points.ndim - 1), size)

    def rows(axes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if gradients is not None:
            return (gradients - function(points + steps * axes)[1]) / steps
        behind, ahead = function(np.stack([points - steps * axes, points + steps * axes]))[1]
        return (behind - ahead) / (2 * steps)

    matrix, step = np.zeros((size, *points.shape)), 1e-4 if gradients is None else 1e-6
    if len(indices):
        matrix[indices] = rows(axes, np.asarray(step))
        diagonal = np.abs(np.sum(matrix[indices] * axes, axis=-1, keepdims=True))
        steep = (diagonal * step**2 > 1e-2).reshape(len(indices), -1).any(axis=1)
        if steep.any():
            steps = 1e-2 / np.sqrt(np.fmax(diagonal[steep], 1e-4 / step**2))
            matrix[indices[steep]] = rows(axes[steep], steps)
    matrix = np.moveaxis(matrix, 0, -2)
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def floored_inverse(matrix: np.ndarray, floor: float) -> np.ndarray:
    """A positive definite stand-in for the inverse, for steps that must lead uphill."""
    size = np.sqrt(np.maximum(np.abs(np.diag(matrix)), floor))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / np.outer(size, size)))
    return (vectors / np.maximum(np.abs(values), 1e-6)) @ vectors.T / np.outer(size, size)


class Probes(NamedTuple):
    """What long moves along the nearly flat coordinates found."""

    better: np.ndarray | None  # a higher point
    # The directions in which nothing is lost: "down", "up" or "both"; or "bound" for one on it.
    loose: dict[int, str]


def probe(
    problem: Problem, run: OptimizeResult, value: float, matrix: np.ndarray, slack: float
) -> Probes:
    """Tell a maximum on the boundary from a plateau that only looks like one in log coordinates."""
    loose, better, highest = {}, None, value + slack
    coordinates, function = problem.coordinates, batch_of(problem).value_and_grad(run)
    described, point = coordinates.described(), run.point
    for index in np.flatnonzero(coordinates.free & ~(np.diag(matrix) > SLACK)).tolist():
        axis = np.arange(len(point)) == index
        # A far longer time scale would make a band span the record.
        rises = [3.0] if described[index][1].time > 0 else [3.0, 8.0, 14.0, 20.0, 25.0, 30.0]
        if described[index][1].time == 0:
            # A search can overshoot so far toward zero that these rises would not lead back.
            rises = [rise + max(-30.0 - point[index], 0.0) for rise in rises]
        moved = np.minimum(point + np.outer([-5.0, *rises], axis), np.maximum(run.upper, point))
        reached = function(moved)[0]
        for there, found in zip(moved, reached, strict=True):
            if highest < found < np.inf:
                better, highest = there, found
        down, up = reached[[0, -1]] > value - _NOTHING
        if down or up:
            loose[index] = "both" if down and up else "down" if down else "up"
    for index in np.flatnonzero(run.at_bound).tolist():
        loose[index] = "bound" if loose.get(index, "up") == "up" else loose[index]
    return Probes(better, loose)


class Uncertainty(NamedTuple):
    """The covariance of all entries on their natural scale, NaN where there is none to give."""

    covariance: np.ndarray
    diagnostics: list[Diagnostic]
    maximum: bool  # the curvature is that of a maximum


def _diagnostic(kind: str, names: list[str]) -> Diagnostic:
    listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
    code = {"both": "not-identified", "ridge": "not-identified", "weak": "poorly-identified"}
    return Diagnostic(code.get(kind, "boundary"), _LOOSE[kind].format(listed), tuple(names))


_LOOSE = {
    "bound": "Stopped at the record's length, the longest time scale that it can tell: {}. The "
    "likelihood still rises there, so its interval has no upper end, and the other standard errors "
    "are too small. Often the kernel imitates a trend: give the immigration one, use a simpler "
    "kernel, or fix the scale.",
    "down": "On the boundary, at the least value allowed: {}. A simpler model fits as well, and "
    "there is no standard error.",
    "up": "Running off to infinity, or to the largest value allowed: {}. The estimate is "
    "arbitrary; fix it, or use a simpler model.",
    "both": "Not identified, as the likelihood does not depend on it here: {}. The estimate is "
    "arbitrary; fix it, or use a simpler model.",
    "ridge": "Not identified, as the likelihood is flat along a combination of them: {}. Fix one, "
    "or use a simpler model.",
    "weak": "Poorly identified, as the likelihood is nearly flat: {}. The standard error exceeds "
    "the estimate and is only a rough guide. Use more data or a simpler model.",
}


def uncertainty(
    coordinates: Coordinates, point: np.ndarray, matrix: np.ndarray, loose: dict[int, str]
) -> Uncertainty:
    """Invert the information, leaving out the coordinates that nothing holds in place."""
    names, declared = zip(*coordinates.described(), strict=True) if len(point) else ((), ())
    kept = np.array([i for i in np.flatnonzero(coordinates.free) if i not in loose], dtype=int)
    block = matrix[np.ix_(kept, kept)]
    size = np.sqrt(np.maximum(np.abs(np.diag(block)), 1e-300))
    values, vectors = np.linalg.eigh(np.nan_to_num(block / np.outer(size, size)))
    flat = values < FLAT
    ridge = kept[(np.abs(vectors[:, flat]) > 0.05).any(axis=1)]
    covariance = np.zeros_like(matrix)
    inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T
    covariance[np.ix_(kept, kept)] = inverse / np.outer(size, size)
    wide = coordinates.logged() & (np.diag(covariance) > 1)
    weak = [i for i in np.setdiff1d(np.flatnonzero(wide), ridge) if not np.ndim(declared[i].value)]
    jacobian = np.asarray(coordinates.values(point)[1])
    with np.errstate(over="ignore", invalid="ignore"):  # an estimate that has run off
        natural = jacobian @ covariance @ jacobian.T
    sound = np.isin(np.arange(len(point)), np.setdiff1d(kept, ridge))
    depends = jacobian != 0
    unknown = depends[:, coordinates.free & ~sound].any(axis=1) | ~depends[:, sound].any(axis=1)
    natural[unknown], natural[:, unknown] = np.nan, np.nan
    kinds = loose | dict.fromkeys(ridge.tolist(), "ridge") | dict.fromkeys(weak, "weak")
    chosen = {kind: [names[i] for i, own in kinds.items() if own == kind] for kind in _LOOSE}
    found = [_diagnostic(kind, each) for kind, each in chosen.items() if each]
    return Uncertainty(natural, found, bool(np.all(values > -1e-3) and np.isfinite(block).all()))
