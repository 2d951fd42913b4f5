"""Fits of a model with hidden state whose exact counterpart is a `SurrogateModel`.

The counterpart is fitted first, and the model derives its start from that. A background is then
smoothed and the parameters are estimated in turn, until the estimate stands still.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from pplx._parameters import parameters, replace, with_values
from pplx.inference._coordinates import entry_values
from pplx.inference._mcem.method import log_likelihoods_at
from pplx.inference._mle import compare_optima
from pplx.inference._optimize import starting_points
from pplx.inference._problem import Estimate, Method, Problem
from pplx.inference._surrogate import UNSETTLED, rough_fit, smooths_places
from pplx.models._base import LatentModel, Model, SpatialModel, SurrogateModel

# A start near another mode is dropped if it lies so many nats lower, in all and for each event.
_REACH, _REACH_EACH = 10.0, 0.05
_MOST_ROUNDS, _STILL = 6, 0.5  # the latter in standard errors


def costly_part(model: Model) -> SurrogateModel | None:
    """The model, or its counterpart without hidden state, if that is fitted by a surrogate."""
    exact = model.exact_counterpart() if isinstance(model, LatentModel) else model
    return next((x for x in (model, exact) if isinstance(x, SurrogateModel)), None)


class _Maximum(NamedTuple):
    value: float
    point: np.ndarray
    estimate: Estimate


def _best_start(problem: Problem, counterpart: SurrogateModel) -> Model:
    given, fitted = problem.model, rough_fit(problem.but(model=counterpart), lambda _: None).model
    model = replace(given, **{x.name: getattr(fitted, x.name) for x in dataclasses.fields(fitted)})
    own = with_values(model, {path: p.value for path, p in parameters(given).items()})
    problem = problem.but(model=model)
    points = [np.asarray(problem.coordinates.pack(own)), *starting_points(problem)[1:]]
    return problem.coordinates.unpack(points[np.argmax(log_likelihoods_at(problem, points))])


def _maximum_from(model: Model, problem: Problem, method: Method) -> _Maximum:
    warm = problem.but(model=model, starts=1)
    try:
        estimate = method.estimate(warm)
    finally:
        if isinstance(warm.best, np.ndarray):
            problem.reached(warm.coordinates.unpack(warm.best))
    estimate.log_likelihood = warm.likelihood.refined(estimate.model, warm.key)[:2]
    value = estimate.log_likelihood[0]
    point = np.asarray(warm.coordinates.pack(estimate.model))
    return _Maximum(float(np.nan_to_num(value, nan=-np.inf)), point, estimate)


def _with_background(estimate: Estimate, problem: Problem, method: Method) -> Estimate:
    for _ in range(_MOST_ROUNDS):
        earlier = estimate.model
        assert isinstance(earlier, SpatialModel)
        model = earlier.with_background_from(problem.data, problem.key)
        estimate = _maximum_from(model, problem, method).estimate
        moves = np.abs(entry_values(estimate.model) - entry_values(earlier))
        known = estimate.covariance
        if known is None or not np.any(moves > _STILL * np.sqrt(np.abs(np.diag(known))) + 1e-12):
            return estimate
    estimate.fail(UNSETTLED)
    return estimate


def fit_from_counterpart(problem: Problem, method: Method, counterpart: SurrogateModel) -> Estimate:
    """The highest of the maximum from the best start, and of those that the model expects by it."""
    warm = problem.starts == 1
    start = problem.but(model=problem.model if warm else _best_start(problem, counterpart))
    found = [first := _maximum_from(start.model, problem, method)]
    for near in [] if warm else first.estimate.model.neighbouring_modes(problem.data):
        point = np.minimum(start.coordinates.pack(near), start.upper)
        least = first.value - _REACH - _REACH_EACH * problem.size
        if log_likelihoods_at(start, [point])[0] > least:
            found.append(_maximum_from(start.coordinates.unpack(point), problem, method))
    best, *others = sorted(found, key=lambda each: -each.value)
    estimate = best.estimate
    problem.reached(estimate.model)
    if smooths_places(estimate.model):
        estimate = _with_background(estimate, problem, method)
    if others and estimate.covariance is not None:
        drops = [(other.point, best.value - other.value) for other in others]
        compare_optima(problem.but(model=estimate.model), estimate, drops)
    return estimate
