"""Maximum likelihood for a model whose intensities are linear in most of its parameters.

Given the other parameters, the log-likelihood is concave in the linear ones and separates by
type. Those are solved for exactly, zeros included, and only the few others are searched.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pplx._threads import single_threaded_blas
from pplx.inference._optimize.batch import Batch, batch_of
from pplx.inference._optimize.low_rank import LowRank
from pplx.inference._optimize.objective import Objective
from pplx.inference._optimize.result import OptimizeResult, Runs
from pplx.inference._optimize.rows import NO_EVENTS, Row, Rows, linear_table
from pplx.inference._optimize.step import BatchObjective, Evaluate, Evaluation
from pplx.inference._problem import Problem
from pplx.models._base.typed import MANY_TYPES

_SAMPLE = 24  # types


class LinearProfile(BatchObjective):
    """A problem's likelihood with its linear coordinates solved for."""

    def __init__(self, problem: Problem, table: np.ndarray) -> None:
        self.problem, self.batch, self.rows = problem, batch_of(problem), Rows(problem, table)
        self.events, self.searched = self.batch.events, problem.coordinates.free & ~self.rows.linear
        self.inverse_scale = 5.0 * self.searched.sum()
        self.low_rank = LowRank.of(problem, table)

    def _each_solved(
        self, run: OptimizeResult, point: np.ndarray, types: Sequence[int] | None = None
    ) -> Iterator[tuple[Row, np.ndarray]]:
        rows = self.rows.at(point, run.sizes, run.held, types)
        return self.rows.map(lambda row: (row, row.solved(point)), rows)

    @single_threaded_blas
    @np.errstate(all="ignore")
    def solved(self, run: OptimizeResult, point: np.ndarray) -> np.ndarray:
        """The point with its linear coordinates at their best."""
        best, each = point.copy(), self._each_solved(run, point)
        if self.low_rank is not None:
            each = self.low_rank.solved(list(self.rows.at(point, run.sizes, run.held)), point)
        for row, weights in each:
            best[row.coordinates] = np.log(np.maximum(weights, NO_EVENTS / row.totals))
        return best

    @np.errstate(all="ignore")
    def screened(self, starts: Runs) -> Runs:
        """With many types, only the start that is best for a sample of them."""
        counts = self.rows.counts
        if len(counts) < MANY_TYPES or len(starts) == 1:
            return starts
        # Types are taken in proportion to their events.
        marks = (np.arange(_SAMPLE) + 0.5) / _SAMPLE * counts.sum()
        types, times = np.unique(np.searchsorted(counts.cumsum(), marks), return_counts=True)

        def value(run: OptimizeResult) -> float:
            each = self._each_solved(run, run.point, types.tolist())
            values = [row.value(weights) / len(row.offset) for row, weights in each]
            return np.nan_to_num(times @ values, nan=-np.inf)

        return [max(starts, key=value)._replace(arbitrary=False)]

    def evaluator(self, runs: Runs) -> Evaluate:
        """Solving for some coordinates leaves the gradient in the others as it is."""
        evaluate = self.batch.evaluator(runs)

        def solved(chosen: np.ndarray, points: np.ndarray) -> Evaluation:
            pairs = zip(chosen, points, strict=True)
            return evaluate(chosen, np.array([self.solved(runs[i], x) for i, x in pairs]))

        return solved

    def objective(self, run: OptimizeResult) -> Objective:
        return self.batch.objective(run)


def searched_objective(batch: Batch) -> BatchObjective:
    """What the optimizer sees: a profile, if the model has linear parameters."""
    if batch.profile is None and (table := linear_table(batch.problems[0])).size:
        batch.profile = LinearProfile(batch.problems[0], table)
    return batch.profile or batch
