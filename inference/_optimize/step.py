"""The loop that maximises in all lanes together, with one optax step and one stopping rule."""

from collections.abc import Callable, Sequence

import numpy as np
import optax
from scipy.sparse import csr_array

from pplx._threads import stop_if_abandoned
from pplx.inference._optimize.bfgs import BFGS, BFGSState, first_inverse
from pplx.inference._optimize.foreign import ForeignState, over_batch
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


class _Lanes:
    """The state of a search, in arrays with a first axis of lanes. A pruned lane has no value."""

    def __init__(
        self,
        function: Function,
        starts: Sequence[OptimizeResult],
        optimizer: optax.GradientTransformation | None,
    ) -> None:
        self.starts, self.evaluate = starts, function.evaluator(starts)
        self.searched = np.flatnonzero(function.searched | (optimizer is not None))
        problems, groups, self.held = np.array([(x.problem, x.group, x.held) for x in starts]).T
        self.groups = np.unique(groups * len(function.events) + problems, return_inverse=True)[1]
        self.events, self.arbitrary = function.events[problems], [x.arbitrary for x in starts]
        self.running = np.array([x.status is Status.RUNNING for x in starts])
        self.converged = np.array([x.status is Status.CONVERGED for x in starts])
        self.upper, points = np.array([x.upper for x in starts]), [x.point for x in starts]
        self.trials = np.minimum(points, self.upper)
        values = np.where(self.running, -np.inf, [x.value for x in starts])
        self.best = Evaluation(values, np.zeros_like(self.trials), self.trials.copy())
        members = csr_array((np.ones(len(starts)), (np.arange(len(starts)), self.groups)))
        self.pairs = np.array((members @ members.T).nonzero())  # of lanes in one group

        self.optimizer = BFGS
        if optimizer is not None:
            self.optimizer = over_batch(optimizer, lambda lane: function.objective(starts[lane]))
        self.state: BFGSState | ForeignState = self.optimizer.init(self.trials[:, self.searched])
        self.inverses = getattr(self.state, "inverse_hessian", None)
        if self.inverses is not None:
            known = (x.inverse_hessian for x in starts)
            self.inverses[:] = [function.first_inverse if x is None else x for x in known]

    def step(self) -> np.ndarray:
        """Evaluate each running lane's trial, and choose its next. Returns the lanes that rose."""
        active, searched = np.flatnonzero(self.running), self.searched
        found, events = self.evaluate(active, self.trials[active]), self.events[active]
        better = (self.best.values[active] < found.values) & (found.values < np.inf)
        for kept, new in zip(self.best, found, strict=True):
            kept[active[better]] = new[better]
        cells = np.ix_(active, searched)
        moves, state = self.optimizer.update(
            -found.gradients[:, searched] / events[:, None],
            type(self.state)(*(field[active] for field in self.state)),
            self.trials[cells],
            value=-found.values / events,
            held=self.held[active, None] == searched,
            upper=self.upper[cells],
            lanes=active,
        )
        for field, new in zip(self.state, state, strict=True):
            field[active] = new
        self.trials[active] = self.best.points[active]
        self.trials[cells] = np.minimum(found.points[:, searched] + moves, self.upper[cells])
        return active[better]

    def stop(self, tolerance: float) -> None:
        """End the lanes that have little left to gain, or that would find nothing new."""
        values, incumbents = self.best.values, np.full(self.groups.max() + 1, -np.inf)
        np.maximum.at(incumbents, self.groups, values)
        behind = incumbents[self.groups] - values
        enough = np.maximum(tolerance, np.maximum(ROUGH * (behind > 0), _PRECISION * behind))
        left = self.state.promise * self.events if len(self.searched) else 0.0
        self.converged |= self.running & (left < enough)
        values[self._repeating()] = -np.inf
        # Default values in a foreign unit are this far below.
        values[self.running & self.arbitrary & (behind > 2 * self.events + 20)] = -np.inf
        self.running &= ~self.converged & (values > -np.inf)

    def _repeating(self) -> np.ndarray:
        """The running lanes that lead to another lane's point."""
        (values, gradients, points), searched = self.best, self.searched
        own, other = self.pairs = self.pairs[:, self.running[self.pairs[0]]]
        way, fall = (points[other] - points[own])[:, searched], values[other] - values[own]
        close = (fall > 0) & (np.abs(way).max(axis=1, initial=0.0) < _WITHIN_REACH)
        own, other = own[close], other[close]
        curvature = np.zeros((len(own), len(searched), len(searched)))
        if self.inverses is not None:
            curvature = self.inverses[other] * (self.converged / self.events)[other, None, None]
        return own[leads_to(way[close], fall[close], gradients[own][:, searched], curvature)]

    def result(self, lane: int, trace: Sequence[tuple[np.ndarray, float]]) -> OptimizeResult:
        """What became of a lane."""
        if (start := self.starts[lane]).status is not Status.RUNNING:
            return start
        return start._replace(
            point=self.best.points[lane],
            value=float(self.best.values[lane]),
            gradient=self.best.gradients[lane],
            status=Status.CONVERGED if self.converged[lane] else Status.STEP_LIMIT,
            inverse_hessian=None if self.inverses is None else self.inverses[lane],
            trace=(*start.trace, *trace),
            arbitrary=False,
        )


def maximize(
    function: Function,
    starts: Sequence[OptimizeResult],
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
    lanes, traces = _Lanes(function, starts, optimizer), dict[int, list[tuple[np.ndarray, float]]]()
    values, points = lanes.best.values, lanes.best.points
    for _ in range(max_steps or (200 + 10 * len(lanes.searched) if optimizer is None else 10_000)):
        if not (running := int(lanes.running.sum())):
            break
        stop_if_abandoned()
        with np.errstate(invalid="ignore", over="ignore"):
            risen = lanes.step()
            lanes.stop(tolerance)
        if watch is not None and values.max() > -np.inf:
            for lane in risen.tolist():
                traces.setdefault(lane, []).append((points[lane].copy(), float(values[lane])))
            watch(points[values.argmax()].copy(), running - int(lanes.running.sum()))
    return [lanes.result(i, traces.get(i, ())) for i in np.flatnonzero(values > -np.inf).tolist()]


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
