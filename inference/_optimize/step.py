"""The loop that maximises in all lanes together, with one optax step and one stopping rule."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import optax

from pplx._threads import stop_if_abandoned
from pplx.inference._optimize.bfgs import BFGS, first_inverse
from pplx.inference._optimize.foreign import over_lanes
from pplx.inference._optimize.objective import Evaluate, Evaluation, Function, Objective
from pplx.inference._optimize.result import ROUGH, OptimizeResult, Status

# In the coordinates, which are mostly logarithms.
_NEAR, _WITHIN_REACH = 0.1, 1.0
# The share of its distance below the incumbent to which a lower optimum is located.
_PRECISION = 1e-3

# Is told of the best point so far, and of how many lanes have just stopped.
Watch = Callable[[np.ndarray, int], None]


def leads_to(
    way: np.ndarray, fall: np.ndarray, gradient: np.ndarray, inverse_hessian: np.ndarray
) -> np.ndarray:
    """Whether each lane would only find a point again that lies `way` off and `fall` nats higher.

    That is so right beside it, and wherever its own quadratic, if it is an optimum and so has one,
    gives both the gradient and the value here.
    """
    newton = np.einsum("lij,lj->li", inverse_hessian, gradient)
    distance, miss = (np.abs(x).max(axis=1, initial=0.0) for x in (way, newton - way))
    quadratic = (miss < _NEAR) & (np.abs(np.sum(gradient * way, axis=1) / 2 - fall) < fall / 4)
    return (fall > 0) & ((distance < _NEAR) | ((distance < _WITHIN_REACH) & quadratic))


class _Best(NamedTuple):
    """The highest point of each lane so far."""

    values: np.ndarray
    gradients: np.ndarray
    points: np.ndarray


def _rival_pairs(groups: np.ndarray, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each running lane with each other lane of its group."""
    lanes = np.flatnonzero(running)
    first, second = np.nonzero(groups[lanes, None] == groups)
    return lanes[first][lanes[first] != second], second[lanes[first] != second]


@np.errstate(invalid="ignore", over="ignore")
def maximize(
    function: Function,
    lanes: Sequence[OptimizeResult],
    tolerance: float,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    watch: Watch | None = None,
) -> list[OptimizeResult]:
    """Take each running lane uphill, until less than `tolerance` nats are left to gain.

    Lanes that are not the best of their group stop earlier. Those that find nothing new are left
    out of the result: where the value is undefined, or on the way to another lane's point. The
    lanes keep a trace only if there is a `watch`.
    """
    evaluate, own = function.evaluator(lanes), optimizer is None
    searched = np.flatnonzero(function.searched) if own else np.arange(len(function.searched))
    points, upper = np.array([x.point for x in lanes]), np.array([x.upper for x in lanes])
    labels = [(x.problem, x.group, x.held, x.arbitrary, x.status is Status.RUNNING) for x in lanes]
    problems, groups, held, arbitrary, running = np.array(labels).T
    events, running, started = function.events[problems], running > 0, running > 0
    groups = np.unique(groups * len(function.events) + problems, return_inverse=True)[1]
    first, second = _rival_pairs(groups, running)
    values = np.where(running, -np.inf, [x.value for x in lanes])
    points[running] = np.minimum(points, upper)[running]
    best = _Best(values, np.zeros_like(points), points.copy())
    converged, traces = np.array([x.status is Status.CONVERGED for x in lanes]), []

    step = (
        BFGS if optimizer is None else over_lanes(optimizer, lambda i: function.objective(lanes[i]))
    )
    state = step.init(points[:, searched])
    inverses = (
        state.inverse_hessian if own else np.zeros((len(lanes), len(searched), len(searched)))
    )
    for index, lane in enumerate(lanes if own else ()):
        known = lane.inverse_hessian
        inverses[index] = function.first_inverse if known is None else known

    for _ in range(max_steps or (200 + 10 * len(searched) if own else 10_000)):
        if not len(active := np.flatnonzero(running)):
            break
        stop_if_abandoned()
        found, cells = evaluate(active, points[active]), np.ix_(active, searched)
        better = (best.values[active] < found.values) & (found.values < np.inf)
        for kept, new in zip(best, found, strict=True):
            kept[active[better]] = new[better]
        moves, moved = step.update(
            -found.gradients[:, searched] / events[active, None],
            type(state)(*(field[active] for field in state)),
            points[cells],
            value=-found.values / events[active],
            held=held[active, None] == searched,
            upper=upper[cells],
            lanes=active,
        )
        for field, new in zip(state, moved, strict=True):
            field[active] = new
        points[active] = best.points[active]
        points[cells] = np.minimum(found.points[:, searched] + moves, upper[cells])

        incumbent = np.full(groups.max() + 1, -np.inf)
        np.maximum.at(incumbent, groups, values)
        behind = incumbent[groups] - values
        enough = np.maximum(tolerance, np.maximum(ROUGH * (behind > 0), _PRECISION * behind))
        converged |= running & ((state.promise * events < enough) | (not len(searched)))

        first, second = first[running[first]], second[running[first]]
        way, fall = (
            (best.points[second] - best.points[first])[:, searched],
            values[second] - values[first],
        )
        close = np.flatnonzero((fall > 0) & (np.abs(way).max(axis=1, initial=0.0) < _WITHIN_REACH))
        a, b = first[close], second[close]
        curvature = inverses[b] * (converged[b] / events[b])[:, None, None]
        values[
            a[leads_to(way[close], fall[close], best.gradients[a][:, searched], curvature)]
        ] = -np.inf
        # Default values in a foreign unit are this far below.
        values[running & (arbitrary > 0) & (behind > 2 * events + 20)] = -np.inf
        running &= ~converged & (values > -np.inf)
        if watch is not None and values.max() > -np.inf:
            traces.append((active[better], found.points[better], found.values[better]))
            watch(best.points[values.argmax()].copy(), len(active) - running.sum())

    def result(index: int) -> OptimizeResult:
        steps = ((p[i == index][0], float(v[i == index][0])) for i, p, v in traces if index in i)
        return lanes[index]._replace(
            point=best.points[index],
            value=float(values[index]),
            gradient=best.gradients[index],
            status=Status.CONVERGED if converged[index] else Status.STEP_LIMIT,
            inverse_hessian=inverses[index] if own else None,
            trace=(*lanes[index].trace, *steps),
            arbitrary=False,
        )

    return [
        result(i) if started[i] else lanes[i] for i in np.flatnonzero(values > -np.inf).tolist()
    ]


class _Single:
    """One objective as a `Function`."""

    def __init__(self, objective: Objective, size: int) -> None:
        self.only, self.events = objective, np.atleast_1d(objective.events)
        self.searched, self.first_inverse = np.ones(size, bool), first_inverse(size)

    def evaluator(self, lanes: Sequence[OptimizeResult]) -> Evaluate:
        return lambda _, points: Evaluation(*self.only.value_and_grad(points), points)

    def objective(self, lane: OptimizeResult) -> Objective:
        return self.only


def maximize_objective(
    objective: Objective,
    point: np.ndarray,
    tolerance: float,
    *,
    upper: np.ndarray | None = None,
    inverse_hessian: np.ndarray | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> OptimizeResult:
    """`maximize` from one start. The value is minus infinity if it is undefined there."""
    point = np.asarray(point, dtype=float)
    upper = np.full_like(point, np.inf) if upper is None else upper
    start = OptimizeResult(point, upper, inverse_hessian=inverse_hessian)
    function = _Single(objective, len(point))
    found = maximize(function, [start], tolerance, optimizer=optimizer, max_steps=max_steps)
    return found[0] if found else start
