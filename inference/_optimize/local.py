"""Local maxima of a likelihood, with truncations that grow until they hold there."""

import itertools
from collections.abc import Sequence

import numpy as np

from pplx._numerics.sizes import SizeLimitError, Sizes
from pplx.inference._optimize.batch import Batch, Check
from pplx.inference._optimize.linear import searched_function
from pplx.inference._optimize.result import DISTINCT, OptimizeResult, Status
from pplx.inference._optimize.step import Watch, maximize
from pplx.inference._optimize.transform import Point
from pplx.inference._problem import Problem


def _out_of_reach(lane: OptimizeResult, check: Check, change: float, incumbent: float) -> bool:
    """Whether larger sizes could not lift a lane to the incumbent, given the check's change.

    The check on a finer grid shows nearly all of a grid's error. But too few states also hold the
    parameters back, and the gain to be had is then up to a hundred times the change.
    """
    only_grid = (
        isinstance(check.sizes, Sizes) and check.sizes.but(grid=lane.sizes.grid) == lane.sizes
    )
    return incumbent - lane.value > (DISTINCT + 3 * change if only_grid else 10 + 300 * change)


def start_at(problem: Problem, point: Point, sizes: Sizes | None = None) -> OptimizeResult:
    """A start for one problem, with a first guess at the sizes if none are given."""
    point = np.asarray(point)
    return OptimizeResult(point, problem.upper, sizes=sizes or problem.sizes_at(point))


def distinct(lanes: Sequence[OptimizeResult]) -> list[OptimizeResult]:
    """By problem and group, best first, with one lane for each height."""
    kept: list[OptimizeResult] = []
    for lane in sorted(lanes, key=lambda lane: (lane.problem, lane.group, -lane.value)):
        last = kept[-1] if kept else None
        alike = last is not None and (last.problem, last.group) == (lane.problem, lane.group)
        if not (alike and last is not None and last.value - lane.value < DISTINCT):
            kept.append(lane)
    return kept


def checked(batch: Batch, lanes: Sequence[OptimizeResult]) -> list[OptimizeResult]:
    """The lanes with checked values. One whose sizes had to grow is a start again."""
    lanes = list(lanes)
    pending = [index for index, lane in enumerate(lanes) if not lane.checked]
    while pending:
        checks = batch.check([lanes[index] for index in pending])
        changes = [abs(c.value - lanes[i].value) for i, c in zip(pending, checks, strict=True)]
        for index, check in zip(pending, checks, strict=True):
            value = check.value if check.value < np.inf else -np.inf
            held = check.log_likelihood if check.sizes == lanes[index].sizes else None
            lanes[index] = lanes[index]._replace(value=value, checked=True, log_likelihood=held)
        incumbents = {(x.problem, x.group): x.value for x in sorted(lanes, key=lambda x: x.value)}
        short = []
        for index, check, change in zip(pending, checks, changes, strict=True):
            lane = lanes[index]
            incumbent = incumbents[lane.problem, lane.group]
            if check.sizes == lane.sizes or _out_of_reach(lane, check, change, incumbent):
                continue
            if isinstance(check.sizes, SizeLimitError):
                exceeded = Status.TRUNCATION_EXCEEDED
                lanes[index] = lane._replace(status=exceeded, message=str(check.sizes))
            else:
                lanes[index] = lane.restarted()._replace(sizes=check.sizes)
                short.append(index)
        pending = short
    return lanes


def local_maxima(
    batch: Batch,
    lanes: Sequence[OptimizeResult],
    tolerance: float,
    max_steps: int | None = None,
    watch: Watch | None = None,
) -> list[OptimizeResult]:
    """Maximise, check, and go on wherever the sizes grew. The result is `distinct`."""
    function, optimizer = searched_function(batch), batch.problems[0].optimizer
    while any(lane.status is Status.RUNNING for lane in lanes):
        lanes = [x.restarted() if x.status is Status.RUNNING else x for x in lanes]
        found = maximize(
            function, lanes, tolerance, optimizer=optimizer, max_steps=max_steps, watch=watch
        )
        lanes = [lane for lane in checked(batch, distinct(found)) if lane.value > -np.inf]
    return distinct(lanes)


def local_maximum(problem: Problem, start: OptimizeResult, tolerance: float) -> OptimizeResult:
    """The maximum above one start. Its value is minus infinity if the likelihood is undefined."""
    found = local_maxima(problem.batch, [start], tolerance, watch=lambda x, _: problem.reached(x))
    return found[0] if found else start._replace(value=-np.inf)


def by_problem(batch: Batch, lanes: Sequence[OptimizeResult]) -> list[list[OptimizeResult]]:
    """Ordered lanes as a list for each problem."""
    found = {key: list(own) for key, own in itertools.groupby(lanes, lambda lane: lane.problem)}
    return [found.get(index, []) for index in range(len(batch.problems))]
