"""Profile-likelihood intervals: where `max(log L | parameter) >= max(log L) - drop`.

The ends of all intervals are found together, as runs of one search.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pplx._numerics import TruncationExceeded
from pplx.inference._optimize.batch import batch_of
from pplx.inference._optimize.linear import searched_objective
from pplx.inference._optimize.result import DISTINCT, ROUGH, OptimizeResult
from pplx.inference._optimize.step import BatchObjective, maximize
from pplx.inference._problem import Problem

# How far past both the estimate and its natural size the log of a parameter is followed.
_REACH, _LONGEST_STEP, _MOST_TRIALS = 12.0, 3.0, 60

# Gives starts for the other parameters, at a run that holds one.
Starts = Callable[[OptimizeResult], Sequence[np.ndarray]]
# The least and the greatest coordinate that is tried. An interval that reaches one is open there.
Limits = tuple[float, float]


class Intervals(NamedTuple):
    """Profile intervals on the parameters' natural scale."""

    ends: np.ndarray  # [parameters, 2]; NaN where a truncation was exceeded
    rises: np.ndarray  # of each profile above the best optimum
    failures: dict[int, str]  # why, by coordinate


@dataclasses.dataclass(eq=False)
class _End:
    """Newton's method for one end, on the square root of the drop, which is nearly linear.

    Positions are `sign` times the coordinate, so they always increase toward the end.
    """

    problem: Problem
    optimum: OptimizeResult
    index: int
    sign: int
    drop: float
    limits: Limits

    def __post_init__(self) -> None:
        problem, optimum, index, sign = self.problem, self.optimum, self.index, self.sign
        self.searched = searched_objective(batch := batch_of(problem)).searched
        # Trials are not checked, so they are compared with a value that is not either.
        self.maximum = self.highest = float(batch.value_and_grad(optimum)(optimum.point)[0])
        self.inside = self.last = optimum._replace(upper=np.full_like(optimum.upper, np.inf))
        self.outside, self.trials, here = np.inf, 0, self.position(optimum)
        self.step = np.sqrt(2 * self.drop * self._column(optimum)[index] / problem.size) or 0.3
        if problem.coordinates.logged()[index]:
            span, power = problem.coordinates.unit, problem.coordinates.parameter_at(index).time
            self.limit = max(here, *sign * power * np.log([span, span / problem.size])) + _REACH
            self.stride, self.longest = 1.0, _LONGEST_STEP
        else:
            self.limit = here + self.step * 2**_REACH
            self.stride, self.longest = 2 * self.step, np.inf
        self.limit = min(self.limit, max(here, sign * self.limits[sign > 0]))
        self.next = here + min(self.step, self.stride)
        # The likelihood still rises at a bound, so nothing closes the interval on that side.
        self.end: float | None = np.inf if sign > 0 and optimum.at_bound[index] else None

    def position(self, run: OptimizeResult) -> float:
        return self.sign * run.point[self.index]

    def _column(self, run: OptimizeResult) -> np.ndarray:
        """The covariances with this coordinate, which tell how the others follow it."""
        column = np.zeros(len(self.searched))
        if self.searched[self.index] and run.inverse_hessian is not None:
            column[self.searched] = run.inverse_hessian[self.searched[: self.index].sum()]
        return column

    def trial(self, group: int) -> OptimizeResult:
        """The start for the next value of the coordinate."""
        base, target = self.inside, min(self.next, self.limit)
        column, move = self._column(base), self.sign * target - base.point[self.index]
        point = base.point + np.clip(move * column / (column[self.index] or 1.0), -2.0, 2.0)
        point[self.index] = self.sign * target
        return base.restarted(point)._replace(held=self.index, group=group, trace=())

    def update(self, found: OptimizeResult | None, precision: float) -> None:
        """Take in the maximum at the trial value; `None` if the likelihood is undefined there."""
        here, step, self.trials = min(self.next, self.limit), np.nan, self.trials + 1
        miss = -np.inf
        if found is not None and found.gradient is not None:
            self.last, self.highest = found, max(self.highest, found.value)
            root = np.sqrt(2 * max(self.maximum - found.value, 0.0))
            miss, gradient = np.sqrt(2 * self.drop) - root, -self.sign * found.gradient[self.index]
            step = miss * root / gradient if gradient > 0 and root > 0 else np.inf
        if abs(miss) < precision and abs(step) < 0.1 * self.stride:
            self.end = here + step
            return
        if miss > 0 and found is not None:
            self.inside, self.stride = found, min(1.5 * self.stride, self.longest)
            # From further back, the other parameters may have missed their maximum out there.
            self.outside = np.inf if self.outside - here < 0.02 * self.step else self.outside
        else:
            self.outside = here
        inside = self.position(self.inside)
        self.next = min(here + step, inside + self.stride)
        if not inside < self.next < self.outside:
            self.next = (inside + min(self.outside, inside + 2 * self.stride)) / 2
        if inside >= self.limit:
            self.end = np.inf
        elif self.trials >= _MOST_TRIALS or self.outside - inside < 1e-3 * min(self.step, 1.0):
            self.end = self.outside


def _reopen(function: BatchObjective, ends: Sequence[_End], starts: Starts) -> None:
    """Go on from any higher maximum that the other parameters have at a closed end."""
    axes, runs = np.eye(len(function.searched), dtype=bool), []
    for group, end in enumerate(ends):
        # Starts that lead back to the known maximum are pruned beside it.
        runs.append(known := end.last._replace(group=group, held=end.index))
        for start in starts(known) if end.trials < _MOST_TRIALS else ():
            point = np.where(axes[end.index], known.point, start)
            runs.append(known.restarted(point)._replace(inverse_hessian=None))
    for run in maximize(function, runs, ROUGH) if runs else ():
        end = ends[run.group]
        if run.value > max(end.maximum - end.drop, end.last.value) + DISTINCT:
            end.end, end.outside, end.next = None, np.inf, end.position(run)
            end.inside = end.last = run


def _natural(problem: Problem, point: np.ndarray, index: int, coordinate: float) -> float:
    """The parameter's value; at an infinite coordinate, the end of those that it may take."""
    if np.isinf(coordinate):
        constraint = problem.coordinates.parameter_at(index).constraint
        name = "upper_bound" if coordinate > 0 else "lower_bound"
        return float(getattr(constraint, name, coordinate))
    moved = np.where(np.arange(len(point)) == index, coordinate, point)
    return float(problem.coordinates.entries_at(moved)[index])


def profile_intervals(
    problem: Problem,
    optima: Sequence[OptimizeResult],
    indices: Sequence[int],
    drop: float,
    precision: float,
    more: Starts = lambda run: (),
    tick: Callable[[], object] = lambda: None,
    limits: Limits = (-np.inf, np.inf),
) -> Intervals:
    """The values of some coordinates whose profile is within `drop` nats of the first optimum.

    Each end is sought from the furthest optimum that is that high, to `precision` standard errors.
    There the other parameters are also maximized from the other optima, and from `more` starts.
    """
    best, failures, function = optima[0], dict[int, str](), searched_objective(batch_of(problem))
    optima = [optimum for optimum in optima if best.value - optimum.value < drop]

    def starts(run: OptimizeResult) -> list[np.ndarray]:
        return [*more(run), *(optimum.point for optimum in optima if len(optima) > 1)]

    def towards(index: int, sign: int) -> _End:
        optimum = max(optima, key=lambda optimum: sign * optimum.point[index])
        return _End(problem, optimum, index, sign, drop - best.value + optimum.value, limits)

    ends = {(index, sign): towards(index, sign) for index in indices for sign in (-1, 1)}
    while pending := [end for end in ends.values() if end.end is None]:
        while unsolved := [end for end in pending if end.end is None]:
            trials = [end.trial(group) for group, end in enumerate(unsolved)]
            maxima = {run.group: run for run in maximize(function, trials, precision**2 / 2)}
            for group, end in enumerate(unsolved):
                end.update(maxima.get(group), precision)
            tick()
        closed = [end for end in pending if end.end != np.inf]
        _reopen(function, closed, starts)
        closed = [end for end in closed if end.end is not None]
        checks = batch_of(problem).check([end.last for end in closed])
        for end, check in zip(closed, checks, strict=True):
            if check.sizes == end.last.sizes or abs(check.value - end.last.value) < precision:
                continue
            if isinstance(check.sizes, TruncationExceeded):
                end.end, failures[end.index] = np.nan, str(check.sizes)
            else:
                larger = end.optimum._replace(sizes=check.sizes)
                ends[end.index, end.sign] = dataclasses.replace(end, optimum=larger)

    found = np.array([end.end for end in ends.values()], float) * np.tile([-1, 1], len(indices))
    natural = [_natural(problem, best.point, i, x) for (i, _), x in zip(ends, found, strict=True)]
    rises = [end.highest - end.maximum + end.drop - drop for end in ends.values()]
    return Intervals(np.reshape(natural, (-1, 2)), np.reshape(rises, (-1, 2)).max(axis=1), failures)
