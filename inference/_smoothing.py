"""Fits with a `KernelSmoothed` immigration, `sum(p[i] * normal_pdf(t, t[i], bandwidth))`.

`p[i]` is the probability that event `i` is an immigrant, which depends on the other parameters. So
smoothing alternates with fitting those, until the probabilities converge.
"""

import numpy as np

from pplx._data import events_in, whole_window
from pplx._errors import PplxError, silenced
from pplx._parameters import as_array, child_parts, parameters, replace
from pplx.immigration import Constant, KernelSmoothed
from pplx.inference._decluster import decluster
from pplx.inference._entries import entries
from pplx.inference._optimize.local import likelihood_near, local_maximum, start_at
from pplx.inference._optimize.multistart import impossible, maxima_of
from pplx.inference._problem import Estimate, Method, Problem
from pplx.kernels import Kernel
from pplx.models._base import BranchingModel, LatentModel, Model, as_capable

_MOST_ROUNDS, _MOST_SAMPLED_ROUNDS = 300, 6
# Nats below the best bandwidth so far, at which narrower ones are not tried.
_FAR_BELOW = 40.0
# In standard errors. A smaller bias is added to the errors, and a larger one gives a warning.
_MOST_BIAS = 1.0


def is_smoothed(problem: Problem) -> bool:
    """Whether the fit must estimate a `KernelSmoothed` immigration."""
    model, parts = problem.model, child_parts(problem.model, KernelSmoothed)
    for path, part in parts.items():
        # Elsewhere, a user's model may hold one that is fitted already, as a known curve.
        rates = np.asarray(part.rates)
        if path != "immigration" and (isinstance(model, BranchingModel) or not np.ptp(rates)):
            raise PplxError(f"KernelSmoothed cannot be fitted as {path}. Use immigration.Spline.")
    if "immigration" not in parts:
        return False
    if model.process_traits().hidden_immigrants or not events_in(problem.data):
        needed = "the times of the immigrants, which this record does not hold"
        raise PplxError(f"KernelSmoothed smooths {needed}. Use immigration.Spline.")
    as_capable(model, BranchingModel, "KernelSmoothed", "Use immigration.Spline.")
    return True


def _smoother(model: Model) -> KernelSmoothed:
    return child_parts(model, KernelSmoothed)["immigration"]


def _bandwidth(model: Model) -> float:
    return float(np.asarray(_smoother(model).bandwidth))


def _resmoothed(problem: Problem, model: Model) -> tuple[Model, np.ndarray, float]:
    """The model with its next immigration, the weights behind that, and their Monte Carlo error."""
    with silenced():
        found = decluster(model, events_in(problem.data), key=problem.key, progress=False)
    weights = [each.immigrant for each in found]
    part = _smoother(model).smoothed_from(problem.data, weights)
    return replace(model, immigration=part), np.concatenate(weights), found[0].error


def _alternate(
    problem: Problem, model: Model, tolerance: float, maximize: bool = True
) -> tuple[Model, bool, float]:
    """Smooth and, with an exact likelihood, `maximize` in turn until the weights converge.

    Gives the model, whether they did, and the last maximum of the log-likelihood.
    """
    before, value = np.array(np.inf), np.nan
    for _ in range(_MOST_ROUNDS):
        model, weights, _ = _resmoothed(problem, model)
        if maximize:
            each = problem.but(model=model, optimizer=None)
            found = local_maximum(each, start_at(each, each.coordinates.pack(model)), 1e-6)
            if (value := found.value) == -np.inf:
                raise impossible(problem)
            model = each.coordinates.unpack(found.point)
        if converged := bool(np.mean(np.abs(weights - before)) < tolerance):
            break
        before = weights
    return model, converged, value


def _with_bandwidth(model: Model, bandwidth: float) -> Model:
    smoother = replace(_smoother(model), bandwidth=as_array(bandwidth), automatic=False)
    return replace(model, immigration=smoother)


def _best_bandwidth(problem: Problem, model: Model) -> Model:
    """The fit at the bandwidth whose log-likelihood, less twice its degrees of freedom, is highest.

    Leaving out one event at a time would not do, as the rest of its cluster predicts it. A narrow
    smoother then absorbs the clusters, and so it does under Akaike's penalty, which is half this.
    """
    start, end = whole_window(problem.data)
    fits: dict[float, tuple[float, Model]] = {}

    def fitted(model: Model, bandwidth: float) -> Model:
        model, _, value = _alternate(problem, _with_bandwidth(model, bandwidth), 5e-4)
        fits[bandwidth] = (value - 2 * _smoother(model).extra_df(), model)
        return model

    bandwidth = end - start
    while not fits or bandwidth > 10 * (end - start) / problem.size:
        model = fitted(model, bandwidth)
        if fits[bandwidth][0] < max(value for value, _ in fits.values()) - _FAR_BELOW:
            break
        bandwidth /= 2
    best = max(fits, key=lambda bandwidth: fits[bandwidth][0])
    for factor in (2**-0.5, 2**0.5) if best < end - start else ():
        fitted(fits[best][1], factor * best)
    return max(fits.values(), key=lambda each: each[0])[1]


def _score(problem: Problem, point: np.ndarray, bandwidth: float) -> np.ndarray:
    """The gradient at a point, once the smoother has followed the other parameters there."""
    model = _with_bandwidth(problem.coordinates.unpack(point), bandwidth)
    model = _alternate(problem, model, 1e-5, maximize=False)[0]
    return likelihood_near(problem.but(model=model), point)(point)[1]


def _allow_for_smoothing(problem: Problem, estimate: Estimate) -> bool:
    """Widen the errors by what the smoother takes, and warn if the bandwidth sways the estimate.

    The errors come from the derivative of `_score`, which is the curvature of a profile. The result
    says whether it warned of the bandwidth.
    """
    model = estimate.model
    problem, bandwidth = problem.but(model=model), _bandwidth(model)
    coordinates, held = problem.coordinates, estimate.covariance
    if held is None or not (known := np.isfinite(np.diag(held))).any():
        return False
    if not problem.likelihood.exact or not coordinates.one_for_each_entry or problem.shared:
        estimate.note(
            "smoothing",
            "The standard errors take the smoothed immigration as known, so they are too small, "
            "often by half. For errors that allow for a trend, use immigration.Spline.",
        )
        return False
    point, axes = np.asarray(coordinates.pack(model)), np.eye(len(known))[known]
    jacobian, here = np.diag(coordinates.values(point)[1])[known], _score(problem, point, bandwidth)
    steps = np.sqrt(np.diag(held)[known]) / np.abs(jacobian) / 4
    moved = [_score(problem, point + move, bandwidth) for move in steps[:, None] * axes]
    matrix = ((here - np.array(moved)) / steps[:, None])[:, known]
    matrix, block = (matrix + matrix.T) / 2, np.ix_(known, known)
    if not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0):
        held[block] = np.nan
        text = "The smoother can stand in for the other parameters, so they have no standard errors"
        estimate.note("smoothing", f"{text}. Use a wider bandwidth=.")
        return False
    inverse = np.linalg.inv(matrix)
    held[block] = inverse * np.outer(jacobian, jacobian)
    estimate.details.pop("profiled", None)
    # Halving removes nearly all the bias of a wide smoother, and doubles that of a narrow one. So
    # either way it moves the estimate by about its bias.
    change = (_score(problem, point, bandwidth / 2) - here)[known] @ inverse
    shifts = np.abs(change) / np.sqrt(np.diag(inverse))
    if shifts.max() > _MOST_BIAS:
        name = np.array(entries(model))[known][shifts.argmax()]
        estimate.note(
            "smoothing",
            f"Halving the bandwidth, {bandwidth:.3g}, moves {name} by {shifts.max():.1f} standard "
            "errors. The intervals do not allow for such a bias, and will cover less often than "
            "they should. Compare with immigration.Spline.",
        )
        return True
    held[block] += np.outer(change * jacobian, change * jacobian)
    return False


def _estimate(problem: Problem, method: Method, model: Model) -> tuple[Estimate, bool]:
    """The estimate at this model's bandwidth, and whether that biases it."""
    model, converged, _ = _alternate(problem, model, 2e-5)
    if exact := problem.likelihood.exact:
        each = problem.but(model=model, starts=1)
    else:
        each = problem.but(model=replace(problem.model, immigration=_smoother(model)))
    estimate, before = method.estimate(each), np.array(np.inf)
    for _ in range(0 if exact else _MOST_SAMPLED_ROUNDS):
        model, weights, error = _resmoothed(problem, estimate.model)
        if converged := abs(np.mean(weights - before)) < max(error, 0.01 * np.mean(weights)):
            break
        estimate = method.estimate(problem.but(model=model, starts=1))
        before = weights
    if not converged:
        estimate.fail("The smoothed immigration did not settle. Try a wider bandwidth=.")
    return estimate, _allow_for_smoothing(problem, estimate)


def fit_smoothed(problem: Problem, method: Method) -> Estimate:
    """The method's estimate at the immigration that it reproduces."""
    model, given = problem.model, _smoother(problem.model)
    if isinstance(model, LatentModel) and not problem.likelihood.exact:
        model = model.exact_counterpart()
    flat = maxima_of(replace(model, immigration=Constant()), problem)[0]
    level = np.full(np.asarray(given.rates).shape, parameters(flat)["immigration.rate"].value)
    model = replace(flat, immigration=replace(given, rates=as_array(level)))
    if given.automatic and child_parts(model, Kernel):
        model = _best_bandwidth(problem, model)
    estimate, biased = _estimate(problem, method, model)
    if biased and given.automatic:
        # The best curve is smoother than the one that is best for the other parameters.
        finer = _with_bandwidth(model, _bandwidth(model) / 2)
        other, biased = _estimate(problem, method, finer)
        estimate = estimate if biased or other.diagnostics else other
    smoother = replace(_smoother(estimate.model), automatic=given.automatic)
    estimate.model = model = replace(estimate.model, immigration=smoother)
    lag = max((float(k.find_median_lag()) for k in child_parts(model, Kernel).values()), default=0)
    if (bandwidth := _bandwidth(model)) < 5 * lag < np.inf:
        estimate.note(
            "smoothing",
            f"The bandwidth, {bandwidth:.3g}, is not much longer than the median lag of "
            f"offspring, {lag:.3g}, so trend and clusters cannot be told apart.",
        )
    return estimate
