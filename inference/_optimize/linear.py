"""Maximum likelihood for a model whose intensities are linear in most of its parameters.

Given the other parameters, the log-likelihood is concave in the linear ones and separates by
type. Those are solved for exactly, zeros included, and only the few others are searched.
"""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from pplx._compiled import compiled
from pplx._numerics import Truncation
from pplx.inference._coordinates import Coordinates, Point, is_positive
from pplx.inference._optimize.batch import Batch, batch_of
from pplx.inference._optimize.information import Probes, information, probe
from pplx.inference._optimize.objective import Objective
from pplx.inference._optimize.result import OptimizeResult, Runs
from pplx.inference._optimize.step import BatchObjective, Evaluate, Evaluation
from pplx.inference._problem import Problem
from pplx.models._base import Likelihood, LinearIntensity
from pplx.models._filter import Design

# The expected number of events that stands for none, as coordinates are logarithms.
_NO_EVENTS = 1e-10


@compiled
def _design(
    coordinates: Coordinates, likelihood: Likelihood, sizes: Truncation, point: Point
) -> Design:
    """The design of all records, with their rows end to end and any penalty among the totals."""
    model = coordinates.model_at(point)
    assert isinstance(model, LinearIntensity)
    designs = likelihood.map(lambda _, padded: model.linear_design(padded, sizes))
    shape = designs[0].weights.shape[-2:]
    features = jnp.concatenate([d.features.reshape(-1, shape[1]) for d in designs])
    totals = jnp.concatenate([d.totals.reshape(-1, *shape) for d in designs]).sum(axis=0)
    weights = designs[0].weights.reshape(-1, *shape)[0]
    return Design(features, totals + model.penalty_slopes(), weights)


def best_counts(features: np.ndarray, offset: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The `counts >= 0` that maximize `sum(log(offset + counts @ features)) - sum(counts)`.

    Newton steps from the given ones, each the solution of a non-negative least-squares problem.
    """
    from scipy.optimize import nnls

    def value(counts: np.ndarray) -> tuple[float, np.ndarray]:
        intensity = offset + counts @ features
        return np.sum(np.log(intensity)) - np.sum(counts), intensity

    here, intensity = value(counts)
    for _ in range(200):
        shares = features / intensity
        gradient, matrix = shares.sum(axis=1) - 1, shares @ shares.T
        if not (np.isfinite(here) and np.isfinite(matrix).all()):
            break
        size = np.sqrt(np.maximum(np.diag(matrix), 1e-12))
        root = np.linalg.cholesky(matrix / np.outer(size, size) + 1e-10 * np.eye(len(size)))
        goal = root.T @ (counts * size) + np.linalg.solve(root, gradient / size)
        move = nnls(root.T, goal, maxiter=30 * len(size))[0] / size - counts
        if (gain := gradient @ move) < 1e-7:
            # Too little to check against rounding, and well within Newton's reach.
            return counts + move if value(counts + move)[0] > here - 1e-6 else counts
        for step in (1.0, 0.9, *0.5 ** np.arange(1, 40)):
            there, reached = value(counts + step * move)
            if there > here + 0.1 * step * gain:
                counts, here, intensity = counts + step * move, there, reached
                break
        else:
            break
    return counts


def _table(problem: Problem) -> np.ndarray:
    """The coordinate behind each of `Design.weights`, or -1; empty if there is no profile."""
    model, usual = problem.model, problem.optimizer is None and problem.weights is None
    names = usual and isinstance(model, LinearIntensity) and model.linear_entries(problem.data)
    if not names:
        return np.zeros((0, 0), int)
    free, described = problem.coordinates.free, enumerate(problem.coordinates.described())
    positions = {name: index for index, (name, p) in described if free[index] and is_positive(p)}
    return np.array([[positions.get(name or "", -1) for name in row] for row in names])


class _Block(NamedTuple):
    """The concave problem of one type of event."""

    coordinates: np.ndarray  # the indices of those that are solved for
    totals: np.ndarray  # the integrals of their features
    features: Float[np.ndarray, "solved events"]  # divided by the totals
    offset: np.ndarray  # the rest of the intensity at each event


class LinearProfile(BatchObjective):
    """A problem's likelihood with its linear coordinates solved for."""

    def __init__(self, problem: Problem, table: np.ndarray) -> None:
        self.problem, self.batch, self.table = problem, batch_of(problem), table
        self.events, free = self.batch.events, problem.coordinates.free
        self.linear = np.isin(np.arange(len(free)), table)
        self.searched = free & ~self.linear
        self.inverse_scale = 5.0 * self.searched.sum()
        records = problem.likelihood.records
        scored = np.concatenate([np.ravel(np.logical_and(r.occurred, r.inside)) for r in records])
        types: np.ndarray | int = 0
        if len(table) > 1:
            types = np.concatenate([np.ravel(record.columns["types"]) for record in records])
        self.rows = [np.flatnonzero(scored & (types == k)) for k in range(len(self.table))]
        self.last: tuple[Hashable, list[_Block]] | None = None  # `_by_type`, with its key

    def _by_type(self, run: OptimizeResult, point: np.ndarray) -> list[_Block]:
        given = ~self.linear | (np.arange(len(point)) == run.held)
        key = (run.sizes, run.held, point[given].tobytes())
        if self.last is not None and self.last[0] == key:
            return self.last[1]
        self.last, found, problem = None, [], self.problem
        design = _design(problem.coordinates, problem.likelihood, run.sizes.but(check=False), point)
        features, totals, weights = map(np.asarray, design)
        for k, rows in enumerate(self.rows):
            own = features.take(rows, axis=0).T
            solved = (self.table[k] >= 0) & (self.table[k] != run.held) & (totals[k] > 1e-200)
            offset = np.where(solved, 0.0, weights[k]) @ own
            own = own if solved.all() else own[solved]
            own = np.divide(own, totals[k, solved, None], order="C")
            found.append(_Block(self.table[k, solved], totals[k, solved], own, offset))
        self.last = (key, found)
        return found

    def _solved(self, run: OptimizeResult, point: np.ndarray) -> np.ndarray:
        """The point with its linear coordinates at their best."""
        best = point.copy()
        with np.errstate(all="ignore"):
            for where, totals, features, offset in self._by_type(run, point):
                if not len(where):
                    continue
                # At the solution, with no offset, the counts add up to the number of events.
                shares = softmax(np.nan_to_num(point[where] + np.log(totals)))
                start = len(offset) * (shares + 1e-6 / len(where))
                counts = best_counts(features, offset, start)
                best[where] = np.log(np.maximum(counts, _NO_EVENTS) / totals)
        return best

    def evaluator(self, runs: Runs) -> Evaluate:
        """Solving for some coordinates leaves the gradient in the others as it is."""
        evaluate = self.batch.evaluator(runs)

        def solved(chosen: np.ndarray, points: np.ndarray) -> Evaluation:
            pairs = zip(chosen, points, strict=True)
            return evaluate(chosen, np.array([self._solved(runs[i], x) for i, x in pairs]))

        return solved

    def objective(self, run: OptimizeResult) -> Objective:
        return self.batch.objective(run)

    def curvature(
        self, run: OptimizeResult, value: float, slack: float
    ) -> tuple[np.ndarray, Probes]:
        """The information and the loose coordinates at a solved point, with few evaluations."""
        matrix = information(self.batch.value_and_grad(run), run.point, self.searched)
        # Only one of each mixed pair was measured, and then halved by symmetrising.
        matrix *= 1 + (self.linear[:, None] != self.linear)
        lifted = matrix + np.diag(self.linear * 1.0)
        better, loose = probe(self.problem, run, value, lifted, slack)
        loose |= dict.fromkeys(np.flatnonzero(self.linear).tolist(), "both")
        for where, totals, features, offset in self._by_type(run, run.point):
            counts = np.exp(run.point[where]) * totals
            shares = counts[:, None] * features / (offset + counts @ features)
            matrix[np.ix_(where, where)] = shares @ shares.T - np.diag(shares.sum(axis=1) - counts)
            for index, count in zip(where.tolist(), counts, strict=True):
                loose[index] = "down"
                if count > 2 * _NO_EVENTS:
                    del loose[index]
        return matrix, Probes(better, dict(sorted(loose.items())))


def searched_objective(batch: Batch) -> BatchObjective:
    """What the optimizer sees: a profile, if the model has linear parameters."""
    if batch.profile is None and (table := _table(batch.problems[0])).size:
        batch.profile = LinearProfile(batch.problems[0], table)
    return batch.profile or batch
