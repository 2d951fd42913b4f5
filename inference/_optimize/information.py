"""The observed information at a maximum, the covariance from it, and checks of identification.

The covariance is `J inv(I) J'`, where `I` is minus the Hessian in the unconstrained coordinates and
`J` is the Jacobian of the parameters by those (the delta method).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pplx._errors import Diagnostic
from pplx.inference._coordinates import Coordinates
from pplx.inference._covariance import Covariance
from pplx.inference._entries import listed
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
_MOST_PATHS = 15_000  # entries that a diagnostic lists; beyond that, it lists their parameters


def information_rows(
    function: ValueAndGrad, points: Vectors, free: np.ndarray, gradients: Vectors | None = None
) -> np.ndarray:
    """For each `free` coordinate, minus its row of the Hessian at each point.

    They are central differences of the gradient, or forward ones given the `gradients` there.
    """
    indices, size = np.flatnonzero(free), len(free)

    def rows(chosen: np.ndarray) -> np.ndarray:
        axes = (chosen[:, None] == np.arange(size)).reshape(-1, *[1] * (points.ndim - 1), size)
        found = differences(axes, np.asarray(step))
        diagonal = np.abs(np.sum(found * axes, axis=-1, keepdims=True))
        if (steep := (diagonal * step**2 > 1e-2).reshape(len(chosen), -1).any(axis=1)).any():
            steps = 1e-2 / np.sqrt(np.fmax(diagonal[steep], 1e-4 / step**2))
            found[steep] = differences(axes[steep], steps)
        return found

    def differences(axes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if gradients is not None:
            return (gradients - function(points + steps * axes)[1]) / steps
        behind, ahead = function(np.stack([points - steps * axes, points + steps * axes]))[1]
        return (behind - ahead) / (2 * steps)

    matrix, step = np.zeros((len(indices), *points.shape)), 1e-4 if gradients is None else 1e-6
    for first in range(0, len(indices), most := max(2**22 // max(points.size, 1), 1)):
        matrix[first : first + most] = rows(indices[first : first + most])
    return matrix


def information(
    function: ValueAndGrad, points: Vectors, free: np.ndarray, gradients: Vectors | None = None
) -> np.ndarray:
    """Minus the Hessian at each point, from `information_rows`; zero where not `free`."""
    matrix = np.zeros((len(free), *points.shape))
    matrix[free] = information_rows(function, points, free, gradients)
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
    problem: Problem, run: OptimizeResult, value: float, diagonal: np.ndarray, slack: float
) -> Probes:
    """Tell a maximum on the boundary from a plateau that only looks like one in log coordinates."""
    loose, better, highest = {}, None, value + slack
    coordinates, function = problem.coordinates, batch_of(problem).value_and_grad(run)
    powers, point = coordinates.powers(), run.point
    for index in np.flatnonzero(coordinates.free & ~(diagonal > SLACK)).tolist():
        axis = np.arange(len(point)) == index
        # A far longer time scale would make a band span the record.
        rises = [3.0] if powers[index] > 0 else [3.0, 8.0, 14.0, 20.0, 25.0, 30.0]
        if powers[index] == 0:
            # A search can overshoot so far toward zero that these rises would not lead back.
            rises = [rise + max(-30.0 - point[index], 0.0) for rise in rises]
        moved = np.minimum(point + np.outer([-5.0, *rises], axis), np.maximum(run.upper, point))
        reached = function(moved)[0]
        for there, found in zip(moved, reached, strict=True):
            if highest < found < np.inf:
                better, highest = there, found
        down, up = reached[[0, -1]] > value - _NOTHING
        down |= up and powers[index] > 0 and not np.isfinite(reached[0])  # a scale that underflows
        if down or up:
            loose[index] = "both" if down and up else "down" if down else "up"
    for index in np.flatnonzero(run.at_bound).tolist():
        loose[index] = "bound" if loose.get(index, "up") == "up" else loose[index]
    return Probes(better, loose)


class Uncertainty(NamedTuple):
    """The covariance of all entries on their natural scale, NaN where there is none to give."""

    covariance: Covariance
    diagnostics: list[Diagnostic]
    maximum: bool  # the curvature is that of a maximum


def _diagnostic(kind: str, names: list[str]) -> Diagnostic:
    code = {"both": "not-identified", "ridge": "not-identified", "weak": "poorly-identified"}
    paths = (
        names
        if len(names) <= _MOST_PATHS
        else dict.fromkeys(x.rsplit("[", 1)[0] if x.endswith("]") else x for x in names)
    )
    return Diagnostic(code.get(kind, "boundary"), _LOOSE[kind].format(listed(names)), tuple(paths))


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


def loose_diagnostics(
    coordinates: Coordinates, kinds: Mapping[str, Sequence[int]]
) -> list[Diagnostic]:
    """A diagnostic for each kind of coordinate that nothing holds in place."""
    names = coordinates.names() if any(map(len, kinds.values())) else []
    return [_diagnostic(k, [names[i] for i in kinds[k]]) for k in _LOOSE if len(kinds.get(k, ()))]


def by_kind(loose: Mapping[int, str]) -> dict[str, list[int]]:
    return {kind: [i for i, own in loose.items() if own == kind] for kind in _LOOSE}


def inverted(
    matrix: np.ndarray, diagonal: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The inverse off any ridge, the coordinates along a ridge, and whether this is a maximum.

    Flatness is judged against `diagonal`, which is by default the matrix's own.
    """
    size = np.sqrt(np.maximum(np.abs(np.diag(matrix) if diagonal is None else diagonal), 1e-300))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / np.outer(size, size)))
    flat = values < FLAT
    inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T / np.outer(size, size)
    maximum = bool(np.all(values > -1e-3) and np.isfinite(matrix).all())
    return inverse, (np.abs(vectors[:, flat]) > 0.05).any(axis=1), maximum


def uncertainty(
    coordinates: Coordinates, point: np.ndarray, matrix: np.ndarray, loose: dict[int, str]
) -> Uncertainty:
    """Invert the information, leaving out the coordinates that nothing holds in place."""
    kept = np.array([i for i in np.flatnonzero(coordinates.free) if i not in loose], dtype=int)
    covariance = np.zeros_like(matrix)
    covariance[np.ix_(kept, kept)], flat, maximum = inverted(matrix[np.ix_(kept, kept)])
    ridge, scalar = kept[flat], coordinates.each(lambda _, p: not np.ndim(p.value))
    wide = coordinates.logged() & scalar & (np.diag(covariance) > 1)
    weak = np.setdiff1d(np.flatnonzero(wide), ridge).tolist()
    jacobian = np.asarray(coordinates.values(point)[1])
    with np.errstate(over="ignore", invalid="ignore"):  # an estimate that has run off
        natural = jacobian @ covariance @ jacobian.T
    sound = np.isin(np.arange(len(point)), np.setdiff1d(kept, ridge))
    depends = jacobian != 0
    unknown = depends[:, coordinates.free & ~sound].any(axis=1) | ~depends[:, sound].any(axis=1)
    natural[unknown], natural[:, unknown] = np.nan, np.nan
    kinds = loose | dict.fromkeys(ridge.tolist(), "ridge") | dict.fromkeys(weak, "weak")
    return Uncertainty(natural, loose_diagnostics(coordinates, by_kind(kinds)), maximum)
