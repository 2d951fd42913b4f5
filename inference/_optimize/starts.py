"""The starts of all problems of a batch."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.counts import Counts
from pplx._keys import generator
from pplx.inference._coordinates import Coordinates, upper_bounds
from pplx.inference._optimize.batch import Batch, batch_of, sizes_at, stacked
from pplx.inference._optimize.linear import searched_function
from pplx.inference._optimize.local import checked
from pplx.inference._optimize.result import OptimizeResult
from pplx.inference._problem import Problem
from pplx.models._base.capabilities import VectorizedModel
from pplx.models._base.model import Model
from pplx.models._base.time_scales import TimeScales, time_scales
from pplx.models._filter.counts import by_moments

# Gives the maxima of each problem of a batch, best first.
Search = Callable[[Batch], list[list[OptimizeResult]]]
_Fitted = list[tuple[Coordinates, np.ndarray]]


@compiled
def _guessed(coordinates: Coordinates, scales: TimeScales | None, fitted: _Fitted) -> Array:
    def one(own: Coordinates, scales: TimeScales | None, fitted: _Fitted) -> Array:
        models = [own.model]
        if scales is not None and isinstance(own.model, VectorizedModel):
            models += own.model.initial_values_on_device(
                scales, [c.model_at(point) for c, point in fitted]
            )
        return jnp.stack([own.pack(model) for model in models])

    return jax.vmap(one)(coordinates, scales, fitted)


def maxima_with(problem: Problem, model: Model, search: Search) -> list[Model]:
    """The maxima of another model on these data, best first. Fixed parameters stay so."""
    data = [by_moments(r) if isinstance(r, Counts) else r for r in problem.data]
    other = problem.but(model=model, data=data, starts=None, optimizer=None, whole=None)
    return [other.coordinates.unpack(x.point) for x in search(batch_of(other))[0]] or [model]


def points_on_host(problem: Problem, search: Search) -> list[np.ndarray]:
    """The model's own values, then those found from the data, then perturbations of these."""
    coordinates, model, models = problem.coordinates, problem.model, [problem.model]
    if problem.starts != 1 and coordinates.free.any():
        nested = [maxima_with(problem, each, search) for each in model.nested_models(problem.data)]
        models += model.initial_values(problem.data, nested)
    points, draws = [np.asarray(coordinates.pack(each)) for each in models], generator(problem.key)
    centres = itertools.cycle(points[1:] or points[:1])
    while len(points) < (problem.starts or 0):
        points.append(next(centres) + coordinates.free * draws.normal(size=len(points[0])))
    return points[: problem.starts]


def _points(batch: Batch, search: Search) -> list[list[np.ndarray]]:
    """The starting points of each problem, found on the device where the model allows that."""
    problems, first = batch.problems, batch.problems[0]
    if not searched_function(batch).searched.any():
        # The likelihood is concave in whatever is free, so one solution from any start is exact.
        return [[np.asarray(first.coordinates.pack(problem.model))] for problem in problems]
    if batch.records is None or batch.rows is None or not isinstance(first.model, VectorizedModel):
        return [points_on_host(problem, search) for problem in problems]
    fitted, scales = _Fitted(), None
    if first.starts != 1:
        scales = stacked([time_scales(problem.data) for problem in problems], batch.width)
        for models in zip(
            *(problem.model.nested_models(problem.data) for problem in problems), strict=True
        ):
            own = [
                problem.but(model=model) for problem, model in zip(problems, models, strict=True)
            ]
            nested = Batch(own, batch.records)
            nothing = np.zeros(len(nested.searched))
            points = [found[0].point if found else nothing for found in search(nested)]
            fitted.append((nested.stack.coordinates, stacked(points, batch.width)))
    return [
        list(x) for x in np.asarray(_guessed(batch.stack.coordinates, scales, fitted))[batch.rows]
    ]


def starts_of(batch: Batch, search: Search) -> list[OptimizeResult]:
    """A lane for each start of each problem. The first of each is at the model's own values."""
    first, lanes = batch.problems[0], []
    powers = first.coordinates.kernel_powers()
    for index, (problem, points) in enumerate(
        zip(batch.problems, _points(batch, search), strict=True)
    ):
        upper = upper_bounds(powers, problem.longest_lag)
        for place, point in enumerate({x.tobytes(): x for x in points}.values()):
            start = np.minimum(point, upper)
            sizes = batch.first_sizes or sizes_at(problem, start)
            lanes.append(OptimizeResult(start, upper, index, sizes=sizes, arbitrary=place == 0))
    if first.starts == 1:
        # Too coarse a truncation could lead away from a start that is a maximum already.
        return [lane.restarted() for lane in checked(batch, lanes)]
    return lanes
