"""The ends of profile-likelihood intervals, all found together as lanes of one search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pplx._numerics.sizes import SizeLimitError
from pplx.inference._optimize.linear import searched_function
from pplx.inference._optimize.result import DISTINCT, FURTHEST, OptimizeResult
from pplx.inference._optimize.step import maximize
from pplx.inference._problem import Problem

# How far past both the estimate and its natural size the log of a parameter is followed.
_REACH, _LONGEST_STEP, _MOST_TRIALS = 12.0, 3.0, 60


class Intervals(NamedTuple):
    """Profile intervals on the parameters' natural scale."""

    ends: np.ndarray  # [parameters, 2]; NaN where a truncation was exceeded
    rises: np.ndarray  # of each profile above the best optimum
    failures: dict[int, str]  # why, by the position among the parameters


class _End:
    """Newton's method for one end, on the root of the profile's fall, which is nearly linear."""

    def __init__(
        self, problem: Problem, origin: OptimizeResult, index: int, sign: int, fall: float
    ) -> None:
        self.problem, self.origin, self.index, self.sign = problem, origin, index, sign
        self.searched, self.fall = searched_function(problem.batch).searched, fall
        self.inside = self.last = origin
        self.outside, self.trials, self.highest = np.inf, 0, origin.value
        self.step = np.sqrt(2 * fall * self._column(origin)[index] / problem.size) or 0.3
        if logged := problem.coordinates.logged()[index]:
            span, power = (
                float(problem.coordinates.unit),
                problem.coordinates.described()[index][1].time,
            )
            natural = sign * power * np.log([span, span / problem.size])
            self.limit = max(self._along(origin), *natural) + _REACH
        else:
            self.limit = self._along(origin) + self.step * 2**_REACH
        self.limit = min(self.limit, origin.upper[index] if sign > 0 else np.inf)
        self.stride, self.longest = (1.0, _LONGEST_STEP) if logged else (2 * self.step, np.inf)
        self.next = self._along(origin) + min(self.step, self.stride)
        self.end: float | None = np.inf if self._along(origin) >= self.limit else None

    def _along(self, lane: OptimizeResult) -> float:
        return self.sign * lane.point[self.index]

    def _column(self, lane: OptimizeResult) -> np.ndarray:
        """The covariances with this coordinate, which tell how the others follow it."""
        column = np.zeros(len(self.searched))
        if self.searched[self.index] and lane.inverse_hessian is not None:
            column[self.searched] = lane.inverse_hessian[self.searched[: self.index].sum()]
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
            root = np.sqrt(2 * max(self.origin.value - found.value, 0.0))
            miss, slope = np.sqrt(2 * self.fall) - root, -self.sign * found.gradient[self.index]
            step = miss * root / slope if slope > 0 and root > 0 else np.inf
        if abs(miss) < precision and abs(step) < 0.1 * self.stride:
            self.end = here + step
            return
        if miss > 0 and found is not None:
            self.inside, self.stride = found, min(1.5 * self.stride, self.longest)
            # From further back, the other parameters may have missed their maximum out there.
            self.outside = np.inf if self.outside - here < 0.02 * self.step else self.outside
        else:
            self.outside = here
        inside = self._along(self.inside)
        self.next = min(here + step, inside + self.stride)
        if not inside < self.next < self.outside:
            self.next = (inside + min(self.outside, inside + 2 * self.stride)) / 2
        if inside >= self.limit:
            self.end = np.inf
        elif self.trials >= _MOST_TRIALS or self.outside - inside < 1e-3 * min(self.step, 1.0):
            self.end = self.outside


def _solve(problem: Problem, ends: Sequence[_End], precision: float) -> None:
    function = searched_function(problem.batch)
    while pending := [end for end in ends if end.end is None]:
        lanes = [end.trial(group) for group, end in enumerate(pending)]
        found = {lane.group: lane for lane in maximize(function, lanes, precision**2 / 2)}
        for group, end in enumerate(pending):
            end.update(found.get(group), precision)


def _resumed(problem: Problem, ends: Sequence[_End], starts: Sequence[np.ndarray]) -> bool:
    """Go on from any higher maximum that the other parameters have at a closed end."""
    lanes = [
        end.last.restarted(
            np.where(np.arange(len(start)) == end.index, end.last.point, start)
        )._replace(group=group, inverse_hessian=None)
        for group, end in enumerate(ends)
        if end.end is not None and np.isfinite(end.end) and end.trials < _MOST_TRIALS
        for start in starts
    ]
    for lane in maximize(searched_function(problem.batch), lanes, 1e-3) if lanes else ():
        end = ends[lane.group]
        if lane.value > max(end.origin.value - end.fall, end.last.value) + DISTINCT:
            end.end, end.outside, end.next = None, np.inf, end._along(lane)
            end.inside = end.last = lane
    return any(end.end is None for end in ends)


def _natural(problem: Problem, point: np.ndarray, index: int, coordinate: float) -> float:
    """The parameter's value; at an infinite coordinate, the end of those that it may take."""
    if np.isinf(coordinate):
        constraint = problem.coordinates.described()[index][1].constraint
        name = "upper_bound" if coordinate > 0 else "lower_bound"
        return float(getattr(constraint, name, coordinate))
    moved = np.where(np.arange(len(point)) == index, coordinate, point)
    return float(np.asarray(problem.coordinates.values(moved)[0])[index])


def profile_intervals(
    problem: Problem,
    optima: Sequence[OptimizeResult],
    indices: Sequence[int],
    fall: float,
    precision: float,
    starts: Sequence[np.ndarray] = (),
) -> Intervals:
    """The values of some coordinates at which the profile is within `fall` nats of the first optimum.

    Each optimum that is that high has an interval, and the result spans them all. `precision` is
    in standard errors. At each end, the other parameters are also maximised from the `starts`.
    """
    batch, best, failures = problem.batch, optima[0], {}

    def ends_of(optimum: OptimizeResult, wanted: Sequence[tuple[int, int]]) -> list[_End]:
        value = float(batch.value_and_grad(optimum)(optimum.point)[0])
        origin = optimum._replace(value=value, upper=optimum.upper + np.log(FURTHEST))
        return [_End(problem, origin, *each, fall - best.value + optimum.value) for each in wanted]

    wanted = [(index, sign) for index in indices for sign in (-1, 1)]
    ends = [end for x in optima if best.value - x.value < fall for end in ends_of(x, wanted)]
    for end in ends:
        # The likelihood still rises at a bound, so nothing closes the interval on that side.
        if end.sign > 0 and best.at_bound[end.index]:
            end.end = np.inf
    pending = list(range(len(ends)))
    while pending:
        _solve(problem, ends, precision)
        if _resumed(problem, [ends[i] for i in pending], starts):
            continue
        closed, pending = [i for i in pending if np.isfinite(ends[i].end or 0.0)], []
        for i, check in zip(closed, batch.check([ends[i].last for i in closed]), strict=True):
            end = ends[i]
            if check.sizes == end.last.sizes or abs(check.value - end.last.value) < precision:
                continue
            if isinstance(check.sizes, SizeLimitError):
                end.end, failures[list(indices).index(end.index)] = np.nan, str(check.sizes)
                continue
            origin = end.origin._replace(sizes=check.sizes)
            value = float(batch.value_and_grad(origin)(origin.point)[0])
            ends[i] = _End(problem, origin._replace(value=value), end.index, end.sign, end.fall)
            pending.append(i)

    furthest = np.reshape([end.end for end in ends], (-1, len(wanted))).astype(float).max(axis=0)
    natural = [
        _natural(problem, best.point, i, s * x) for (i, s), x in zip(wanted, furthest, strict=True)
    ]
    rises = [end.highest - end.origin.value - (fall - end.fall) for end in ends]
    return Intervals(
        np.reshape(natural, (-1, 2)),
        np.reshape(rises, (-1, len(indices), 2)).max(axis=(0, 2)),
        failures,
    )
