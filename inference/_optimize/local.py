"""Local maxima of a likelihood, with truncations that grow until they hold there."""

import dataclasses

import numpy as np

from pplx._numerics import Truncation, TruncationExceeded
from pplx.inference._coordinates import Point
from pplx.inference._optimize.batch import Batch, batch_of, sizes_at
from pplx.inference._optimize.linear import searched_objective
from pplx.inference._optimize.objective import ValueAndGrad
from pplx.inference._optimize.result import DISTINCT, FINE, ROUGH, OptimizeResult, Runs, Status
from pplx.inference._optimize.step import Watch, maximize
from pplx.inference._problem import Problem


def _should_grow(run: OptimizeResult, incumbent: float, exploring: bool) -> bool:
    """Whether a run needs larger sizes, and those could lift it to the incumbent.

    The check on a finer grid shows nearly all of a grid's error, so a finer one can wait until
    the search has done exploring. But too few states also hold the parameters back, and the gain
    to be had is then up to a hundred times the check's change.
    """
    check, behind = run.check, incumbent - run.value
    if check is None or check.sizes == run.sizes or isinstance(check.sizes, TruncationExceeded):
        return False
    if check.sizes.but(grid=run.sizes.grid) == run.sizes:
        return not exploring and behind < DISTINCT + check.change / 2
    return not behind > 10 + 300 * check.change


def start_at(problem: Problem, point: Point, sizes: Truncation | None = None) -> OptimizeResult:
    """A start for one problem, with a first guess at the sizes if none are given."""
    point = np.asarray(point)
    return OptimizeResult(point, problem.upper, sizes=sizes or sizes_at(problem, point))


def likelihood_near(problem: Problem, point: Point) -> ValueAndGrad:
    """The log-likelihood and its gradient, with sizes that suit this point."""
    return batch_of(problem).value_and_grad(start_at(problem, point))


def distinct(runs: Runs) -> Runs:
    """By problem and group, best first, with one run for each value."""
    kept: Runs = []
    for run in sorted(runs, key=lambda run: (run.problem, run.group, -run.value)):
        alike = kept and (kept[-1].problem, kept[-1].group) == (run.problem, run.group)
        if not (alike and kept[-1].value - run.value < DISTINCT):
            kept.append(run)
    return kept


def checked(batch: Batch, runs: Runs, exploring: bool = False) -> Runs:
    """The runs with checked values. One whose sizes had to grow is a start again."""
    runs = list(runs)
    while True:
        pending = [index for index, run in enumerate(runs) if run.check is None]
        for index, check in zip(pending, batch.check([runs[i] for i in pending]), strict=True):
            runs[index] = runs[index]._replace(value=check.value, check=check)
        incumbents = {(x.problem, x.group): x.value for x in sorted(runs, key=lambda x: x.value)}
        for index, run in enumerate(runs):
            if _should_grow(run, incumbents[run.problem, run.group], exploring):
                assert run.check is not None and isinstance(run.check.sizes, Truncation)
                runs[index] = run.restarted()._replace(sizes=run.check.sizes)
        if all(run.check for run in runs):
            return runs


@dataclasses.dataclass
class LocalSearch:
    """The settings with which runs are taken to their maxima."""

    batch: Batch
    # In nats, for the best maximum. With `None` all are rough and unchecked, as serves for starts.
    tolerance: float | None = FINE
    max_steps: int | None = None
    watch: Watch | None = None

    def local_maxima(self, runs: Runs, exploring: bool = False) -> Runs:
        """Maximize, check, and go on wherever the sizes grew. The result is `distinct`."""
        function, optimizer = searched_objective(self.batch), self.batch.problems[0].optimizer
        if self.tolerance is None:
            return distinct(maximize(function, runs, ROUGH, watch=self.watch))
        settings = (self.tolerance, optimizer, self.max_steps, self.watch)
        while True:
            if any(run.status is Status.RUNNING for run in runs):
                runs = [x.restarted() if x.status is Status.RUNNING else x for x in runs]
                runs = maximize(function, runs, *settings)
            runs = [x for x in checked(self.batch, distinct(runs), exploring) if x.value > -np.inf]
            if not any(run.status is Status.RUNNING for run in runs):
                return distinct(runs)


def local_maximum(problem: Problem, start: OptimizeResult, tolerance: float) -> OptimizeResult:
    """The maximum from one start. Its value is minus infinity if the likelihood is undefined."""
    search = LocalSearch(batch_of(problem), tolerance, watch=lambda best, _: problem.reached(best))
    found = search.local_maxima([start])
    return found[0] if found else start._replace(value=-np.inf)
