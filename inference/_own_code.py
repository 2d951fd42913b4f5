"""Fits of models with a user's own formulas, which may turn negative or have jumps."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import Events, events_in, whole_window
from pplx._data.padded import probe_rows
from pplx._errors import Diagnostic, PplxError
from pplx._numerics import Curve
from pplx._parameters import covers, is_users, users_parts
from pplx.immigration._base import PROBES, Immigration
from pplx.inference._coordinates import Coordinates, Point
from pplx.inference._mle import MLE
from pplx.inference._optimize import starting_points
from pplx.inference._optimize.local import likelihood_near
from pplx.inference._optimize.objective import ValueAndGrad
from pplx.inference._problem import Estimate, Method, Problem
from pplx.models._base import LatentModel, Model
from pplx.models._filter import Filter

# Nats by which the likelihood and the integral of its gradient may differ over a stretch.
_MISMATCH = 1e-3


def _rates(model: Model, times: np.ndarray) -> Array:
    """Each of the user's immigrations and trends at these times, over its mean size."""
    parts = [part for part in users_parts(model).values() if isinstance(part, Immigration)]
    rates = [part.intensity_at(times) for part in parts]
    return jnp.concatenate([jnp.zeros(0), *(x / (jnp.abs(x).mean() + 1e-300) for x in rates)])


@compiled
def _constraints(coordinates: Coordinates, point: np.ndarray, times: np.ndarray) -> list[Array]:
    def rates(point: Point) -> Array:
        return _rates(coordinates.model_at(point), times)

    return [rates(point), jax.jacfwd(rates)(point)]


def _times(problem: Problem) -> np.ndarray:
    start, end = whole_window(problem.data)
    return np.linspace(start, end, PROBES)


def is_negative(problem: Problem, model: Model) -> bool:
    """Whether an immigration or a trend of the user's is below zero somewhere in the window."""
    return bool(np.any(np.asarray(compiled(_rates)(model, _times(problem))) < -1e-8))


def _constrained(problem: Problem) -> Estimate:
    """The maximum among the models that are nowhere negative, by sequential quadratic steps."""
    from scipy.optimize import minimize

    coordinates, times, found = problem.coordinates, _times(problem), []
    free, upper = coordinates.free, problem.upper[coordinates.free]
    for start in starting_points(problem):
        function = likelihood_near(problem, start)

        def whole(x: np.ndarray, start: np.ndarray = start) -> np.ndarray:
            point = start.copy()
            point[free] = x
            return point

        def loss(x: np.ndarray, function: ValueAndGrad = function) -> tuple[float, np.ndarray]:
            value, gradient = (-each / problem.size for each in function(whole(x)))
            return (float(value), gradient[free]) if np.isfinite(value) else (1e6, 0 * x)

        above_zero = {
            "type": "ineq",
            "fun": lambda x: np.asarray(_constraints(coordinates, whole(x), times)[0]),
            "jac": lambda x: np.asarray(_constraints(coordinates, whole(x), times)[1])[:, free],
        }
        bounds, options = [(None, bound) for bound in upper], {"ftol": 1e-12, "maxiter": 500}
        settings = {"jac": True, "bounds": bounds, "constraints": above_zero, "options": options}
        result = minimize(loss, start[free], method="SLSQP", **settings)
        model = coordinates.unpack(whole(result.x))
        if result.fun < 1e6 and not is_negative(problem, model):
            found.append((result.fun, result.success, model))
    if not found:
        raise PplxError(_NEGATIVE.format("and no maximum was found that keeps it at 0 or more"))
    _, converged, model = min(found, key=lambda each: each[0])
    held = "so it was held at 0 or more. That is on the boundary, where there is no standard error"
    return Estimate(model, bool(converged), None, [Diagnostic("boundary", _NEGATIVE.format(held))])


_NEGATIVE = (
    "The likelihood favours an intensity of your own that is negative in part of the window, {}. "
    "Write it so that it cannot be, as with jnp.exp or jnp.maximum(..., 0)."
)


def _misses(line: Callable[[float], tuple[float, float]]) -> bool:
    """Whether a function jumps near zero, or its derivative there is wrong.

    Simpson's rule on the derivative is compared with the rise. For a smooth function the difference
    vanishes as the stretch is halved; at a jump it stays.
    """
    (behind, _), (here, derivative), (ahead, _) = map(line, (-1e-6, 0.0, 1e-6))
    sides = np.array([here - behind, ahead - here]) / 1e-6
    allowed = 0.02 + 0.02 * np.abs(sides).max() + 1e-8 * abs(here)
    finite = np.isfinite(sides).all()
    if finite and not sides.min() - allowed <= derivative <= sides.max() + allowed:
        return True

    def mismatch(stretch: tuple[float, float]) -> float:
        (low, left), (_, middle), (high, right) = map(line, np.linspace(*stretch, 3))
        found = abs(high - low - (left + 4 * middle + right) * (stretch[1] - stretch[0]) / 6)
        # Where a steep likelihood has fallen far, rounding alone is a mismatch.
        return found - 1e-12 * abs(low + high) if np.isfinite(found) else 0.0

    stretch = (-0.1, 0.1)
    for _ in range(24):
        middle = sum(stretch) / 2
        stretch = max([(stretch[0], middle), (middle, stretch[1])], key=mismatch)
        if mismatch(stretch) < _MISMATCH:
            return False
    return True


def missed_by_gradient(problem: Problem, model: Model) -> list[str]:
    """The free entries of a user's parts in which the gradient does not follow the likelihood."""
    coordinates, paths = problem.coordinates, users_parts(model)
    point = np.asarray(coordinates.pack(model))
    function = likelihood_near(problem, point)

    @cache
    def line(index: int, move: float) -> tuple[float, float]:
        value, gradient = function(point + move * (np.arange(len(point)) == index))
        return float(value), float(gradient[index])

    own = coordinates.free & (coordinates.within(paths) | ("" in paths))  # "" is the model itself
    return [x for i, x in enumerate(coordinates.names()) if own[i] and _misses(partial(line, i))]


def _scanned(problem: Problem, model: Model, names: list[str]) -> tuple[Model, float]:
    """The best values of some entries on ever finer grids, with all others held; and the gain."""
    coordinates = problem.coordinates
    point, gain = np.asarray(coordinates.pack(model)), 0.0
    function = likelihood_near(problem, point)
    for index in map(coordinates.names().index, names):
        for reach in (3.0, 0.3, 0.01, 1e-4):
            moves = np.append(0.0, np.linspace(-reach, reach, 120))
            trials = point + np.outer(moves, np.arange(len(point)) == index)
            trials = np.minimum(trials, np.maximum(problem.upper, point))
            values = np.nan_to_num(function(trials)[0], nan=-np.inf, posinf=-np.inf)
            point, gain = trials[values.argmax()], gain + values.max() - values[0]
    return coordinates.unpack(point), gain


def _without_gradient(problem: Problem, method: Method, model: Model, names: list[str]) -> Estimate:
    """Scan the named entries and maximize over the others, in turn."""
    (model, gain), fixed = _scanned(problem, model, names), (*problem.fixed, *names)
    for _ in range(20):
        estimate = method.estimate(problem.but(model=model, fixed=fixed, starts=1))
        if gain < _MISMATCH:
            break
        model, gain = _scanned(problem, estimate.model, names)
    estimate.converged &= gain < _MISMATCH
    return estimate


def _stand_ins(problem: Problem, model: Model) -> Iterator[tuple[str, Problem]]:
    """Exact likelihoods that use the same formulas as one from particles, by the part's path."""
    if isinstance(model, LatentModel) and events_in(problem.data):
        for path, part in users_parts(model).items():
            if isinstance(part, Curve) and (simple := model.exact_model_with(part)):
                yield path, problem.but(model=simple, fixed=(), shared=())


def _check_filter(filter: Filter[Model], model: Model, events: Events) -> None:
    """Over a short stretch between events, the compensator must be the intensity's integral."""
    edges = np.unique([events.start, *events.times[:64], events.end])[:65]
    at = edges[:-1] + np.outer([0.499, 0.501], np.diff(edges))
    padded = filter.pad(model, events, at.ravel())
    found = filter.read(model, padded, jax.random.key(0), "intensity", "compensator")
    rows = probe_rows(padded, at)
    rates, given, gaps = (np.asarray(x)[rows] for x in (*found[:2], padded.gaps))
    excess = np.abs(given[1] - rates.mean(0) * gaps[1]) - 0.01 * given[1]
    if np.median(excess * (rows[0] < rows[1])) > 1e-12:  # rounding may merge the two times
        raise PplxError(
            f"{type(filter).__name__}.run gives a compensator that does not agree with its "
            "intensity. Give the integral over the one gap before each row, not a running total."
        )


def check_formulas(problem: Problem, model: Model) -> None:
    """Refuse a model whose formulas are negative or contradict each other, at these values."""
    filter = model.filter_for(problem.data[0])
    if isinstance(filter, Filter) and filter.exact and is_users(filter):
        _check_filter(filter, model, events_in(problem.data)[0])
    model.bind_to(problem.data).numerical_diagnostics()
    model.check_formulas(problem.data)
    for record in problem.data:
        model.check_window(record.start, record.end)


def repaired(problem: Problem, method: Method, estimate: Estimate) -> Estimate:
    """The estimate, or a better one if an intensity is negative there or the likelihood jumps."""
    repairs = isinstance(method, MLE)
    if is_negative(problem, estimate.model):
        if not repairs:
            raise PplxError(_NEGATIVE.format(f"and method={method.name!r} cannot prevent that"))
        return _constrained(problem)
    if problem.likelihood.exact:
        names = missed_by_gradient(problem, estimate.model)
    else:
        others = _stand_ins(problem, estimate.model)
        names = [path for path, each in others if missed_by_gradient(each, each.model)]
        names = [name for name in names if not any(covers(held, name) for held in problem.fixed)]
    if not names:
        return estimate
    cause = f"The gradient does not follow the likelihood in {', '.join(names)}: "
    cause += "a formula of your own has a jump that moves with it, or a NaN or wrong derivative. "
    if repairs:
        estimate = _without_gradient(problem, method, estimate.model, names)
        cause += "It was scanned instead, and has no standard error; the others take it as known."
    else:
        estimate.converged = False
        cause += "The estimate cannot be trusted. Fix that parameter, or smooth the jump."
    estimate.diagnostics.insert(0, Diagnostic("gradient", cause, tuple(names)))
    return estimate
