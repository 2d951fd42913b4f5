"""The starts of all problems of a batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx.inference._optimize.batch import Batch, stacked
from pplx.inference._optimize.linear import searched_function
from pplx.inference._optimize.local import checked
from pplx.inference._optimize.result import OptimizeResult
from pplx.inference._optimize.transform import Coordinates, upper_bounds
from pplx.models._pace import Pace, pace_of

# Gives the maxima of each problem of a batch, best first.
Search = Callable[[Batch], list[list[OptimizeResult]]]
_Fitted = list[tuple[Coordinates, np.ndarray]]


@compiled
def _guessed(coordinates: Coordinates, paces: Pace | None, fitted: _Fitted) -> Array:
    def one(own: Coordinates, pace: Pace | None, fitted: _Fitted) -> Array:
        models = [own.model]
        if pace is not None:
            models += own.model._guesses(pace, [c._unpack(point) for c, point in fitted])
        return jnp.stack([own.pack(model) for model in models])

    return jax.vmap(one)(coordinates, paces, fitted)


def _points(batch: Batch, search: Search) -> list[list[np.ndarray]]:
    """`Problem.starting_points` of each problem; on the device, where the model allows that."""
    problems, first = batch.problems, batch.problems[0]
    if not searched_function(batch).searched.any():
        # The likelihood is concave in whatever is free, so one solution from any start is exact.
        return [[np.asarray(first.coordinates.pack(problem.model))] for problem in problems]
    if batch.records is None or batch.rows is None or first.model._simpler() is None:
        return [problem.starting_points() for problem in problems]
    fitted, paces = _Fitted(), None
    if first.starts != 1:
        paces = stacked([pace_of(problem.data) for problem in problems], batch.width)
        for models in zip(*(problem.model._simpler() or () for problem in problems), strict=True):
            own = [
                problem.but(model=model) for problem, model in zip(problems, models, strict=True)
            ]
            nested = Batch(own, batch.records)
            nothing = np.zeros(len(nested.searched))
            points = [found[0].point if found else nothing for found in search(nested)]
            fitted.append((nested.stack.coordinates, stacked(points, batch.width)))
    return [
        list(x) for x in np.asarray(_guessed(batch.stack.coordinates, paces, fitted))[batch.rows]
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
            sizes = batch.first_sizes or problem.sizes_at(start)
            lanes.append(OptimizeResult(start, upper, index, sizes=sizes, arbitrary=place == 0))
    if first.starts == 1:
        # Too coarse a truncation could lead away from a start that is a maximum already.
        return [lane.restarted() for lane in checked(batch, lanes)]
    return lanes
