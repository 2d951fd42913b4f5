"""The optimization loop. All runs step together, and share the rules for stopping and pruning."""

import abc
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pplx._threads import stop_if_abandoned
from pplx.inference._optimize.objective import Matrices, Objective, Vectors
from pplx.inference._optimize.optimizers import BFGS, BFGSState, Optimizer, UsersState, over_batch
from pplx.inference._optimize.result import ROUGH, OptimizeResult, Runs, Status

# In the coordinates, which are mostly logarithms.
_NEAR, _WITHIN_REACH = 0.1, 1.0
# The share of its distance below the incumbent to which a lower optimum is located.
_PRECISION = 1e-3

# Called after each step with the best point so far, and the number of runs that just stopped.
Watch = Callable[[np.ndarray, int], None]


class Evaluation(NamedTuple):
    """Values and gradients. The points differ from those asked for only where some are solved."""

    values: np.ndarray
    gradients: Vectors
    points: Vectors


# Evaluates some of a list of runs, given by their positions, each at a point.
Evaluate = Callable[[np.ndarray, Vectors], Evaluation]


class BatchObjective(abc.ABC):
    """An objective for each problem of a batch."""

    events: np.ndarray  # of each problem
    searched: np.ndarray  # the coordinates that the optimizer moves
    # BFGS's first inverse Hessian is this times the identity. The losses are means over events,
    # whose curvature is about a tenth.
    inverse_scale = 10.0

    @abc.abstractmethod
    def evaluator(self, runs: Runs) -> Evaluate:
        """The function of these runs."""

    @abc.abstractmethod
    def objective(self, run: OptimizeResult) -> Objective:
        """One run's function on the device, for an optimizer with a line search of its own."""


def leads_to(move: Vectors, gain: np.ndarray, gradient: Vectors, inverse: Matrices) -> np.ndarray:
    """Whether each run would only find a known point again, `move` away and `gain` nats higher.

    That is so right beside the point. If it is an optimum, with this inverse Hessian, it is also so
    wherever its quadratic approximation gives both the gradient and the value here.
    """
    newton = np.einsum("rij,rj->ri", inverse, gradient)
    distance, miss = (np.abs(x).max(axis=1, initial=0.0) for x in (move, newton - move))
    quadratic = (miss < _NEAR) & (np.abs(np.sum(gradient * move, axis=1) / 2 - gain) < gain / 4)
    return (gain > 0) & ((distance < _NEAR) | ((distance < _WITHIN_REACH) & quadratic))


class _SearchState:
    """The state of a search, in arrays with a first axis of runs. A pruned run has no value."""

    def __init__(self, function: BatchObjective, starts: Runs, optimizer: Optimizer | None) -> None:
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
        self.pairs = np.array((members @ members.T).nonzero())  # of runs in one group

        self.optimizer, self.traces = BFGS, defaultdict[int, list[tuple[np.ndarray, float]]](list)
        if optimizer is not None:
            self.optimizer = over_batch(optimizer, lambda run: function.objective(starts[run]))
        self.state: BFGSState | UsersState = self.optimizer.init(self.trials[:, self.searched])
        self.inverses = getattr(self.state, "inverse_hessian", None)
        if self.inverses is not None:
            first, known = np.eye(len(self.searched)), (x.inverse_hessian for x in starts)
            self.inverses[:] = [function.inverse_scale * first if x is None else x for x in known]

    def step(self) -> np.ndarray:
        """Evaluate each active run's trial, and choose its next. Returns the improved runs."""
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
            runs=active,
        )
        for field, new in zip(self.state, state, strict=True):
            field[active] = new
        self.trials[active] = self.best.points[active]
        self.trials[cells] = np.minimum(found.points[:, searched] + moves, self.upper[cells])
        return active[better]

    def stop(self, tolerance: float) -> None:
        """End the runs that have little left to gain, or that would find nothing new."""
        values, incumbents = self.best.values, np.full(self.groups.max() + 1, -np.inf)
        np.maximum.at(incumbents, self.groups, values)
        behind = incumbents[self.groups] - values
        enough = np.maximum(tolerance, np.maximum(ROUGH * (behind > 0), _PRECISION * behind))
        left = self.state.remaining * self.events if len(self.searched) else 0.0
        self.converged |= self.running & (left < enough)
        values[self._repeating()] = -np.inf
        # Default values in the wrong unit of time are this far below.
        values[self.running & self.arbitrary & (behind > 2 * self.events + 20)] = -np.inf
        self.running &= ~self.converged & (values > -np.inf)

    def _repeating(self) -> np.ndarray:
        """The active runs that lead to another run's point."""
        (values, gradients, points), searched = self.best, self.searched
        own, other = self.pairs = self.pairs[:, self.running[self.pairs[0]]]
        move, gain = (points[other] - points[own])[:, searched], values[other] - values[own]
        close = (gain > 0) & (np.abs(move).max(axis=1, initial=0.0) < _WITHIN_REACH)
        own, other = own[close], other[close]
        curvature = np.zeros((len(own), len(searched), len(searched)))
        if self.inverses is not None:
            curvature = self.inverses[other] * (self.converged / self.events)[other, None, None]
        return own[leads_to(move[close], gain[close], gradients[own][:, searched], curvature)]

    def result(self, run: int) -> OptimizeResult:
        if (start := self.starts[run]).status is not Status.RUNNING:
            return start
        return start._replace(
            point=self.best.points[run],
            value=float(self.best.values[run]),
            gradient=self.best.gradients[run],
            status=Status.CONVERGED if self.converged[run] else Status.STEP_LIMIT,
            inverse_hessian=None if self.inverses is None else self.inverses[run],
            trace=(*start.trace, *self.traces[run]),
            arbitrary=False,
        )


def maximize(
    function: BatchObjective,
    starts: Runs,
    tolerance: float,
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    watch: Watch | None = None,
) -> Runs:
    """Maximize from each start, until less than `tolerance` nats are left to gain.

    Runs that are not the best of their group stop earlier. Those that find nothing new are left
    out of the result: where the value is undefined, or on the way to another run's point. The
    runs keep a trace only if there is a `watch`.
    """
    state = _SearchState(function, starts, optimizer)
    values, points = state.best.values, state.best.points
    for _ in range(max_steps or (200 + 10 * len(state.searched) if optimizer is None else 10_000)):
        if not (running := int(state.running.sum())):
            break
        stop_if_abandoned()
        with np.errstate(invalid="ignore", over="ignore"):
            improved = state.step()
            state.stop(tolerance)
        if watch is not None and values.max() > -np.inf:
            for run in improved.tolist():
                state.traces[run].append((points[run].copy(), float(values[run])))
            watch(points[values.argmax()].copy(), running - int(state.running.sum()))
    return [state.result(run) for run in np.flatnonzero(values > -np.inf).tolist()]


class _Single(BatchObjective):
    def __init__(self, objective: Objective, size: int) -> None:
        self.only, self.events = objective, np.atleast_1d(objective.events)
        self.searched = np.ones(size, bool)

    def evaluator(self, runs: Runs) -> Evaluate:
        return lambda _, points: Evaluation(*self.only.value_and_grad(points), points)

    def objective(self, run: OptimizeResult) -> Objective:
        return self.only


def maximize_objective(
    objective: Objective,
    point: np.ndarray,
    tolerance: float,
    upper: np.ndarray | None = None,
    inverse_hessian: np.ndarray | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
) -> OptimizeResult:
    """`maximize` from one start. The value is minus infinity if it is undefined there."""
    point = np.asarray(point, dtype=float)
    upper = np.full_like(point, np.inf) if upper is None else upper
    start = OptimizeResult(point, upper, inverse_hessian=inverse_hessian)
    found = maximize(_Single(objective, len(point)), [start], tolerance, optimizer, max_steps)
    return found[0] if found else start
