"""Fits of a model with hidden state whose exact counterpart is a `SurrogateModel`.

The counterpart is fitted first, and the model derives its start from that. A background is then
smoothed and the parameters are estimated in turn, until the estimate stands still.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from pplx._errors import Diagnostic, PplxError
from pplx._parameters import parameters, replace, with_values
from pplx.inference._entries import entry_values
from pplx.inference._mcem.method import MCEM, log_likelihoods_at
from pplx.inference._mle import compare_optima
from pplx.inference._optimize import starting_points
from pplx.inference._problem import Estimate, Method, Problem
from pplx.inference._surrogate import UNSETTLED, rough_fit, smooths_places
from pplx.models._base import LatentModel, Model, SpatialModel, SurrogateModel

# The iterations of a trial from the best start and from another. A trial is dropped if it then lies
# so many nats lower than the best, in all and for each event.
_FIRST_TRIAL, _OTHER_TRIAL, _REACH, _REACH_EACH = 20, 6, 10.0, 0.01
_MOST_ROUNDS, _STILL = 6, 0.5  # the latter in standard errors


def costly_part(model: Model) -> SurrogateModel | None:
    """The model, or its counterpart without hidden state, if that is fitted by a surrogate."""
    exact = model.exact_counterpart() if isinstance(model, LatentModel) else model
    return next((x for x in (model, exact) if isinstance(x, SurrogateModel)), None)


class _Maximum(NamedTuple):
    value: float
    point: np.ndarray
    estimate: Estimate


def _best_start(problem: Problem, fitted: Model) -> Model:
    given = problem.model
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


def _trials(start: Model, problem: Problem, method: MCEM) -> list[_Maximum]:
    """Short runs from the start and from the modes that the model expects by it, best first."""

    def trial(model: Model, most: int) -> _Maximum:
        short = dataclasses.replace(method, max_iterations=min(most, method.max_iterations))
        return _maximum_from(model, problem, short)

    coordinates, found = problem.but(model=start).coordinates, [trial(start, _FIRST_TRIAL)]
    for near in found[0].estimate.model.neighbouring_modes(problem.data):
        with contextlib.suppress(PplxError):  # such a start may be impossible, or too costly
            found.append(trial(coordinates.unpack(coordinates.pack(near)), _OTHER_TRIAL))
    found.sort(key=lambda each: -each.value)
    least = found[0].value - _REACH - _REACH_EACH * problem.size
    return [each for each in found if not each.value < least]


def _no_better(problem: Problem, best: _Maximum, fitted: Model) -> str | None:
    """A warning, if BIC prefers the counterpart even with the Monte Carlo error allowed for.

    AIC would not do, as the best of many shapes gains more by chance than it allows.
    """
    value, error = best.estimate.log_likelihood or (np.nan, 0.0)
    gain = value - problem.but(model=fitted).likelihood.refined(fitted, problem.key).value
    more, fewer = map(problem.free_count, (best.estimate.model, fitted))
    if not (more > fewer and gain + 2 * error < (more - fewer) * np.log(problem.size) / 2):
        return None
    return (
        f"The MA term gains only about {gain:.1f} nats for {more - fewer} parameters, so the "
        f"record does not show bursts or determine them. Use {fitted.display_name()}."
    )


def _finished(estimate: Estimate, problem: Problem, method: Method) -> Estimate:
    problem.reached(estimate.model)
    return (
        _with_background(estimate, problem, method) if smooths_places(problem.model) else estimate
    )


def fit_from_counterpart(problem: Problem, method: Method, counterpart: SurrogateModel) -> Estimate:
    """The highest maximum that the trials lead to."""
    if problem.starts == 1 or not isinstance(method, MCEM):
        return _finished(_maximum_from(problem.model, problem, method).estimate, problem, method)
    fitted = rough_fit(problem.but(model=counterpart), lambda _: None).model
    found = _trials(_best_start(problem, fitted), problem, method)
    if text := _no_better(problem, found[0], fitted):
        # EM would only creep on towards a mass of zero.
        estimate = found[0].estimate
        estimate.diagnostics = [x for x in estimate.diagnostics if x.code != "not-converged"]
        estimate.diagnostics.insert(0, Diagnostic("boundary", text))
        return estimate
    ended = (
        x if x.estimate.converged else _maximum_from(x.estimate.model, problem, method)
        for x in found
    )
    best, *others = sorted(ended, key=lambda each: -each.value)
    estimate = _finished(best.estimate, problem, method)
    if others and estimate.covariance is not None:
        drops = [(other.point, best.value - other.value) for other in others]
        compare_optima(problem.but(model=estimate.model), estimate, drops)
    return estimate
