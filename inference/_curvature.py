"""What the curvature at a maximum says: standard errors, and what the data do not determine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpyro.distributions import constraints

from pplx.inference._coordinates import Coordinates

Slope = Callable[[np.ndarray], tuple[float, np.ndarray]]

HALF_CHI2_95 = 1.920729  # the fall, in nats, at the ends of a 95% interval
# Less curvature than this, and a coordinate is probed to see whether anything holds it in place.
SLACK = 0.05
FLAT = 1e-7  # the least eigenvalue of the scaled information that is not a ridge
# A change in the log-likelihood that counts as none.
_NOTHING = 1e-3


def information(
    slope: Slope, point: np.ndarray, free: np.ndarray, central: bool = True
) -> np.ndarray:
    """Minus the Hessian, by differences of the exact gradient; zero where `free` is false."""
    matrix = np.zeros((len(point), len(point)))
    here = None if central else slope(point)[1]

    def row(index: int, step: float) -> np.ndarray:
        move = step * (np.arange(len(point)) == index)
        if here is None:
            return (slope(point - move)[1] - slope(point + move)[1]) / (2 * step)
        return (here - slope(point + move)[1]) / step

    for index in np.flatnonzero(free).tolist():
        step = 1e-4 if central else 1e-6
        matrix[index] = row(index, step)
        if (steep := abs(matrix[index, index])) * step**2 > 1e-2:
            matrix[index] = row(index, 1e-2 / np.sqrt(steep))
    return (matrix + matrix.T) / 2


def floored_inverse(matrix: np.ndarray, floor: float) -> np.ndarray:
    """A positive definite stand-in for the inverse, for steps that must lead uphill."""
    size = np.sqrt(np.maximum(np.abs(np.diag(matrix)), floor))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / np.outer(size, size)))
    return (vectors / np.maximum(np.abs(values), 1e-6)) @ vectors.T / np.outer(size, size)


class Probes(NamedTuple):
    """What long moves along the slack coordinates found."""

    better: np.ndarray | None  # a higher point
    loose: dict[int, str]  # the directions in which nothing is lost: "down", "up" or "both"


def probe(
    slope: Slope,
    coordinates: Coordinates,
    point: np.ndarray,
    value: float,
    matrix: np.ndarray,
    slack: float,
) -> Probes:
    """Tell a maximum on the boundary from a plateau that only looks like one in log coordinates."""
    loose, better, highest = {}, None, value + slack
    described = coordinates.described()
    for index in np.flatnonzero(coordinates.free & ~(np.diag(matrix) > SLACK)):
        axis = np.arange(len(point)) == index
        # A far longer time scale would make a band span the record.
        rises = [3.0] if described[index][1].time > 0 else [3.0, 8.0, 14.0, 20.0, 25.0, 30.0]
        if described[index][1].time == 0:
            # A climb can overshoot so far toward zero that these rises would not lead back.
            rises = [rise + max(-30.0 - point[index], 0.0) for rise in rises]
        reached = {move: slope(point + move * axis)[0] for move in (-5.0, *rises)}
        for move, there in reached.items():
            if highest < there < np.inf:
                better, highest = point + move * axis, there
        down, up = (reached[move] > value - _NOTHING for move in (-5.0, rises[-1]))
        if down or up:
            loose[int(index)] = "both" if down and up else "down" if down else "up"
    return Probes(better, loose)


class Uncertainty(NamedTuple):
    """The covariance of all entries on their natural scale, NaN where there is none to give."""

    covariance: np.ndarray
    warnings: list[str]
    maximum: bool  # the curvature is that of a maximum


def _listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


_LOOSE = {
    "down": "On the boundary, at the least value allowed: {}. A simpler model fits as well, and "
    "there is no standard error.",
    "up": "Running off to infinity, or to the largest value allowed: {}. The estimate is "
    "arbitrary; fix it, or use a simpler model.",
    "both": "Not identified, as the likelihood does not depend on it here: {}. The estimate is "
    "arbitrary; fix it, or use a simpler model.",
}


def uncertainty(
    coordinates: Coordinates, point: np.ndarray, matrix: np.ndarray, loose: dict[int, str]
) -> Uncertainty:
    """Invert the information, leaving out the coordinates that nothing holds in place."""
    names, declared = zip(*coordinates.described(), strict=True) if len(point) else ((), ())
    warnings = [
        message.format(_listed(chosen))
        for direction, message in _LOOSE.items()
        if (chosen := [names[index] for index, found in loose.items() if found == direction])
    ]
    kept = np.array([i for i in np.flatnonzero(coordinates.free) if i not in loose], dtype=int)
    block = matrix[np.ix_(kept, kept)]
    size = np.sqrt(np.maximum(np.abs(np.diag(block)), 1e-300))
    values, vectors = np.linalg.eigh(np.nan_to_num(block / np.outer(size, size)))
    flat = values < FLAT
    ridge = kept[(np.abs(vectors[:, flat]) > 0.05).any(axis=1)]
    if ridge.size:
        warnings.append(
            f"Not identified, as the likelihood is flat along a combination of them: "
            f"{_listed([names[i] for i in ridge])}. Fix one, or use a simpler model."
        )
    covariance = np.zeros_like(matrix)
    inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T
    covariance[np.ix_(kept, kept)] = inverse / np.outer(size, size)
    weak = [
        names[i]
        for i in kept
        if covariance[i, i] > 1 and i not in ridge and not np.ndim(declared[i].value)
        if declared[i].constraint is not constraints.real
    ]
    if weak:
        warnings.append(
            f"Poorly identified, as the likelihood is nearly flat: {_listed(weak)}. The standard "
            "error exceeds the estimate and is only a rough guide. Use more data or a simpler "
            "model."
        )
    jacobian = np.asarray(coordinates.values(point)[1])
    with np.errstate(over="ignore", invalid="ignore"):  # an estimate that has run off
        natural = jacobian @ covariance @ jacobian.T
    sound = np.isin(np.arange(len(point)), np.setdiff1d(kept, ridge))
    unknown = (jacobian[:, coordinates.free & ~sound] != 0).any(axis=1) | ~(
        jacobian[:, sound] != 0
    ).any(axis=1)
    natural[unknown], natural[:, unknown] = np.nan, np.nan
    return Uncertainty(natural, warnings, bool(np.all(values > -1e-3) and np.isfinite(block).all()))
