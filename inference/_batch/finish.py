"""From the lanes' peaks to their fits.

A lane with one clear maximum is concluded here, with all the others like it. Whatever may call for
a warning about the likelihood goes the way of a single fit, so that both say the same.
"""

from functools import partial
from typing import Any

import numpy as np
from numpyro.distributions import constraints

from pplx.inference._ascent import ROUGH
from pplx.inference._batch.lanes import Lanes
from pplx.inference._batch.outcome import Outcome, attempted
from pplx.inference._batch.search import Tops, highest, search_lanes
from pplx.inference._coordinates import entries
from pplx.inference._curvature import FLAT, HALF_CHI2_95, SLACK
from pplx.inference._fit import as_fit, degrees_of_freedom, in_order
from pplx.inference._mle import AT_TOP, FINE, MLE
from pplx.inference._problem import Estimate, Problem, trace_of
from pplx.inference._result import Fit, wald_intervals
from pplx.inference._search import ranked, with_neighbours

_STEP = 1e-6


def _covariances(lanes: Lanes, top: Tops, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the free coordinates, and whether each lane is at a maximum that determines them all."""
    free, (points, _, gradients, *_) = lanes.free, top.climbs
    moves = _STEP * np.eye(len(free))[free]
    rows = [gradients - lanes.climb(points + m, top.sizes, active).gradient for m in moves]
    matrix = np.stack(rows, axis=1)[:, :, free] / _STEP
    matrix = (matrix + matrix.swapaxes(1, 2)) / 2
    diagonal = np.diagonal(matrix, axis1=1, axis2=2)
    clear = active & np.isfinite(matrix).all(axis=(1, 2))
    clear &= ((diagonal > SLACK) & (diagonal * _STEP**2 < 1e-4)).all(axis=1)
    size = np.sqrt(np.where(clear[:, None], diagonal, 1.0))
    outer, identity = size[:, :, None] * size[:, None], np.eye(len(moves))
    scaled = np.where(clear[:, None, None], matrix / outer, identity)
    clear &= np.linalg.eigvalsh(scaled)[:, 0] > 100 * FLAT
    covariance = np.linalg.inv(np.where(clear[:, None, None], scaled, identity)) / outer
    left = np.einsum("li,lij,lj->l", gradients[:, free], covariance, gradients[:, free]) / 2
    described = lanes.problems[0].coordinates.described()
    logged = np.array([p.constraint is not constraints.real for _, p in described])[free]
    weak = (np.diagonal(covariance, axis1=1, axis2=2)[:, logged] > 1).any(axis=1)
    return covariance, clear & (left < AT_TOP) & ~weak


def _as_fit(problem: Problem, estimate: Estimate) -> Fit:
    return as_fit(problem, MLE.name, in_order(problem, estimate), problem.data[0], False)


def _alone(problem: Problem, found: list[Tops], lane: int) -> Fit:
    peaks = ranked(problem, [tops.peak(lane) for tops in found])
    peaks = peaks if problem.starts == 1 else with_neighbours(problem, peaks, None)
    return _as_fit(problem, MLE()._from_peaks(problem, peaks))


def _clear_fit(problem: Problem, point: Any, value: float, covariance: Any, heights: Any) -> Fit:
    coordinates, heights = problem.coordinates, -np.sort(-heights[heights > -np.inf])
    trace = trace_of(coordinates, [point], log_likelihood=[value])
    details = {"local_maxima": heights[-np.diff(heights, prepend=np.inf) > 20 * ROUGH].tolist()}
    estimate = Estimate(coordinates.unpack(point), True, covariance, [], trace, details, (value, 0))
    return _as_fit(problem, estimate)


def fit_lanes(lanes: Lanes) -> list[Outcome]:
    """The outcome of each problem."""
    found, first = search_lanes(lanes), lanes.problems[0]
    top, heights = highest(found), np.array([tops.climbs.value for tops in found])
    active = top.climbs.value > -np.inf
    with np.errstate(invalid="ignore"):
        falls = top.climbs.value - heights
    active &= ~((falls > 20 * ROUGH) & (falls < HALF_CHI2_95)).any(axis=0)
    active[list(top.handed)] = False
    top.climbs = lanes.climb(top.climbs.point, top.sizes, active, FINE, top.climbs.inverse_hessian)
    points = top.climbs.point
    values, sizes, failed = lanes.settled(points, top.sizes, active)
    active &= ~failed & [old == new for old, new in zip(top.sizes, sizes, strict=True)]
    with np.errstate(all="ignore"):
        covariances, clear = _covariances(lanes, top, active)
        estimates, jacobians, unremarkable = lanes.described(points)
        jacobians = jacobians[:, :, lanes.free]
        known = np.where((jacobians != 0).any(axis=2), 1.0, np.nan)
        covariances = jacobians @ covariances @ jacobians.swapaxes(1, 2)
        covariances *= known[:, :, None] * known[:, None]
        errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    table = np.stack([estimates, errors, *wald_intervals(first.model, estimates, errors)], axis=1)
    names, df, outcomes = entries(first.model), degrees_of_freedom(first, first.model, False), []
    for lane, problem in enumerate(lanes.problems):
        record, value = problem.data[0], float(values[lane])
        made = partial(
            _clear_fit, problem, points[lane], value, covariances[lane], heights[:, lane]
        )
        if clear[lane] and unremarkable[lane] and len(record) > df and not record._doubts:
            outcome = Outcome(names, table[lane], True, value, 2 * (df - value), len(record), made)
        elif clear[lane] and _stands_alone(problem, points[lane]):
            outcome = attempted(problem.model, made)
        else:
            outcome = attempted(problem.model, partial(_alone, problem, found, lane))
        outcomes.append(outcome)
    return outcomes


def _stands_alone(problem: Problem, point: np.ndarray) -> bool:
    return problem.starts == 1 or problem.coordinates.unpack(point)._neighbour(problem.data) is None
