"""Local maxima of a likelihood, with truncations that grow until they hold there."""

import itertools
from collections.abc import Sequence

import numpy as np

from pplx._numerics.truncation import Truncation, TruncationExceeded
from pplx.inference._coordinates import Point
from pplx.inference._optimize.batch import Batch, batch_of, sizes_at
from pplx.inference._optimize.linear import searched_function
from pplx.inference._optimize.result import DISTINCT, OptimizeResult, Status
from pplx.inference._optimize.step import Watch, maximize
from pplx.inference._problem import Problem


def _should_grow(lane: OptimizeResult, incumbent: float, exploring: bool) -> bool:
    """Whether a lane needs larger sizes, and those could lift it to the incumbent.

    The check on a finer grid shows nearly all of a grid's error, so a finer one can wait until
    the search has done exploring. But too few states also hold the parameters back, and the gain
    to be had is then up to a hundred times the check's change.
    """
    check, behind = lane.check, incumbent - lane.value
    if check is None or check.sizes == lane.sizes or isinstance(check.sizes, TruncationExceeded):
        return False
    if check.sizes.but(grid=lane.sizes.grid) == lane.sizes:
        return not exploring and behind < DISTINCT + check.change / 2
    return not behind > 10 + 300 * check.change


def start_at(problem: Problem, point: Point, sizes: Truncation | None = None) -> OptimizeResult:
    """A start for one problem, with a first guess at the sizes if none are given."""
    point = np.asarray(point)
    return OptimizeResult(point, problem.upper, sizes=sizes or sizes_at(problem, point))


def distinct(lanes: Sequence[OptimizeResult]) -> list[OptimizeResult]:
    """By problem and group, best first, with one lane for each height."""
    kept: list[OptimizeResult] = []
    for lane in sorted(lanes, key=lambda lane: (lane.problem, lane.group, -lane.value)):
        alike = kept and (kept[-1].problem, kept[-1].group) == (lane.problem, lane.group)
        if not (alike and kept[-1].value - lane.value < DISTINCT):
            kept.append(lane)
    return kept


def checked(
    batch: Batch, lanes: Sequence[OptimizeResult], exploring: bool = False
) -> list[OptimizeResult]:
    """The lanes with checked values. One whose sizes had to grow is a start again."""
    lanes = list(lanes)
    while True:
        pending = [index for index, lane in enumerate(lanes) if lane.check is None]
        for index, check in zip(pending, batch.check([lanes[i] for i in pending]), strict=True):
            lanes[index] = lanes[index]._replace(value=check.value, check=check)
        incumbents = {(x.problem, x.group): x.value for x in sorted(lanes, key=lambda x: x.value)}
        for index, lane in enumerate(lanes):
            if _should_grow(lane, incumbents[lane.problem, lane.group], exploring):
                assert lane.check is not None and isinstance(lane.check.sizes, Truncation)
                lanes[index] = lane.restarted()._replace(sizes=lane.check.sizes)
        if all(lane.check for lane in lanes):
            return lanes


def local_maxima(
    batch: Batch,
    lanes: Sequence[OptimizeResult],
    tolerance: float,
    max_steps: int | None = None,
    watch: Watch | None = None,
    exploring: bool = False,
) -> list[OptimizeResult]:
    """Maximise, check, and go on wherever the sizes grew. The result is `distinct`."""
    function, optimizer = searched_function(batch), batch.problems[0].optimizer
    while True:
        if any(lane.status is Status.RUNNING for lane in lanes):
            lanes = [x.restarted() if x.status is Status.RUNNING else x for x in lanes]
            lanes = maximize(
                function, lanes, tolerance, optimizer=optimizer, max_steps=max_steps, watch=watch
            )
        lanes = [x for x in checked(batch, distinct(lanes), exploring) if x.value > -np.inf]
        if not any(lane.status is Status.RUNNING for lane in lanes):
            return distinct(lanes)


def local_maximum(problem: Problem, start: OptimizeResult, tolerance: float) -> OptimizeResult:
    """The maximum above one start. Its value is minus infinity if the likelihood is undefined."""
    found = local_maxima(
        batch_of(problem), [start], tolerance, watch=lambda x, _: problem.reached(x)
    )
    return found[0] if found else start._replace(value=-np.inf)


def by_problem(batch: Batch, lanes: Sequence[OptimizeResult]) -> list[list[OptimizeResult]]:
    """Ordered lanes as a list for each problem."""
    found = {key: list(own) for key, own in itertools.groupby(lanes, lambda lane: lane.problem)}
    return [found.get(index, []) for index in range(len(batch.problems))]
