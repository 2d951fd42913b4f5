"""A linear intensity's likelihood as a concave problem for each receiving type.

The features of the events come from the device a batch of types at a time, so no array has a row
for every event and a column for every type.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import lapack

from pplx._compiled import compiled
from pplx._data.padded import bucket
from pplx._memory import require
from pplx._numerics import Truncation
from pplx._threads import in_threads, single_threaded_blas, stop_if_abandoned
from pplx.inference._coordinates import Coordinates, Point, is_positive
from pplx.inference._entries import entry_positions
from pplx.inference._problem import Problem
from pplx.models._base import Likelihood, LinearIntensity

# The expected number of events that stands for none, as coordinates are logarithms.
NO_EVENTS = 1e-10
_BATCH = 2**24  # features at a time
_WORTH_THREADS = 2**18  # features in a row
T = TypeVar("T")
_FEW = 32  # columns, up to which all take part in each Newton step


class Row(NamedTuple):
    """Maximize `sum(log(offset + weights @ features)) - weights @ totals - spent`."""

    type: int
    coordinates: Int[np.ndarray, " solved"]  # the logs of the weights
    totals: Float[np.ndarray, " solved"]
    features: Float[np.ndarray, "solved events"]
    offset: Float[np.ndarray, " events"]  # the rest of the intensity
    spent: float  # the rest of the compensator

    def value(self, weights: np.ndarray) -> float:
        logs = np.log(self.offset + weights @ self.features)
        return float(np.sum(logs) - weights @ self.totals - self.spent)

    def weights_at(self, point: np.ndarray) -> np.ndarray:
        """Those of a point, with exact zeros."""
        weights = np.exp(point[self.coordinates])
        return np.where(weights * self.totals > 2 * NO_EVENTS, weights, 0.0)

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Weights near these, at which every event has a cause and the counts add up."""
        counts, first = np.nan_to_num(weights * self.totals, posinf=0.0), self.features[0]
        if len(counts) > _FEW and counts.all():
            counts = 0 * counts  # a guess, from which every step would be a dense one
        spare = np.arange(len(counts)) == 0 if first.all() else np.ones(len(counts))
        counts = counts / (counts.sum() or 1.0) + 1e-4 * spare / spare.sum()
        return counts / counts.sum() * len(first) / self.totals

    def solved(self, point: np.ndarray) -> np.ndarray:
        """The best weights, sought from those of a point."""
        if not len(self.totals):
            return self.totals
        return best_weights(
            self.features, self.offset, self.totals, self.start(self.weights_at(point))
        )


def _least_quadratic(matrix: np.ndarray, goal: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The `x >= 0` that minimizes `x @ matrix @ x / 2 - goal @ x`, from a guess at its support."""
    from scipy.optimize import nnls

    for _ in range(12):  # block principal pivoting, which may cycle
        x, chosen = np.zeros(len(goal)), np.flatnonzero(active)
        if len(chosen):
            _, x[chosen], failed = lapack.dposv(matrix[chosen][:, chosen], goal[chosen])
            if failed:
                break
        wrong = np.where(active, x < 0, goal - matrix @ x > 1e-10)
        if not wrong.any():
            return x
        active = active ^ wrong
    root = np.linalg.cholesky(matrix)
    return nnls(root.T, np.linalg.solve(root, goal), maxiter=30 * len(goal))[0]


def best_weights(
    features: np.ndarray, offset: np.ndarray, totals: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The weights of 0 or more that maximize `Row.value`, by Newton steps from the given ones.

    A step moves only the positive weights, and those at zero that would gain the most.
    """
    weights, intensity = weights.copy(), offset + weights @ features
    here = np.sum(np.log(intensity)) - weights @ totals
    for _ in range(200):
        inverse = 1 / intensity
        slopes = features @ inverse - totals
        rising = np.flatnonzero((weights == 0) & (slopes > 0))
        positive = np.flatnonzero(weights)
        entering = rising[np.argsort(-slopes[rising] / totals[rising])[: _FEW + len(positive) // 2]]
        moved = np.append(positive, entering)
        shares = features[moved] * inverse
        matrix, gradient = shares @ shares.T, slopes[moved]
        if not (len(moved) and np.isfinite(here) and np.isfinite(matrix).all()):
            break
        size = np.sqrt(np.maximum(np.diag(matrix), 1e-12 * totals[moved] ** 2))
        matrix = matrix / size / size[:, None] + 1e-10 * np.eye(len(size))
        goal = matrix @ (weights[moved] * size) + gradient / size
        move = _least_quadratic(matrix, goal, np.ones(len(moved), bool)) / size - weights[moved]
        gain, rises = gradient @ move, move @ shares
        # A last step is too short to check against rounding, and well within Newton's reach.
        last = gain < 1e-7 and len(entering) == len(rising)
        for step in (1.0,) if last else (1.0, 0.9, *0.5 ** np.arange(1, 40)):
            gained = np.sum(np.log1p(step * rises)) - step * move @ totals[moved]
            if gained > (-1e-6 if last else 0.1 * step * gain):
                weights[moved] = np.maximum(weights[moved] + step * move, 0.0)
                intensity, here = intensity * (1 + step * rises), here + gained
                break
        else:
            break
        if last:
            break
    return weights


@compiled
def _totals(
    coordinates: Coordinates, likelihood: Likelihood, sizes: Truncation, point: Point
) -> tuple[Array, Array, Array]:
    """The features' integrals over all records, the penalty's slopes, and the weights."""
    model = coordinates.model_at(point)
    assert isinstance(model, LinearIntensity)
    totals = likelihood.sum(lambda _, padded: model.linear_design(padded, sizes).totals)
    weights = model.linear_design(likelihood.first_record(), sizes).weights
    return totals, jnp.asarray(model.penalty_slopes()), weights


@compiled
def _features(
    coordinates: Coordinates,
    likelihood: Likelihood,
    sizes: Truncation,
    point: Point,
    rows: np.ndarray,
) -> Float[Array, "terms rows"]:
    """For some of the records' rows, counted end to end."""
    model = coordinates.model_at(point)
    assert isinstance(model, LinearIntensity)
    if likelihood.stacked == (False,):
        features = model.linear_features(likelihood.records[0], jnp.asarray(rows), sizes)
    else:
        each = likelihood.map(lambda _, padded: model.linear_design(padded, sizes).features)
        features = jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in each])[rows]
    # The squares of smaller ones would underflow, which is slow.
    return jnp.where(features < 1e-100, 0.0, features).T


def linear_table(problem: Problem) -> Int[np.ndarray, "types terms"]:
    """The coordinate behind each of `Design.weights` that can be solved for, or -1.

    It is empty if the model is not linear. A value that several types share is searched instead.
    """
    model, usual = problem.model, problem.optimizer is None and problem.weights is None
    names = usual and isinstance(model, LinearIntensity) and model.linear_entries(problem.data)
    if not names or not (coordinates := problem.coordinates).one_for_each_entry:
        return np.zeros((0, 0), int)
    entries = np.array([entry_positions(model, row) for row in names])
    sources = np.append(coordinates.sources(), -1)
    table, types = sources[entries], np.indices(entries.shape)[0]
    home = np.zeros(len(sources), int)
    home[table] = types
    solved = np.append(coordinates.free & coordinates.each(lambda _, p: is_positive(p)), False)
    solved[table[home[table] != types]] = False
    solved[np.delete(sources, entries.ravel())] = False
    return np.where(solved[table], table, -1)


class Rows:
    """The `Row` of each type, at any values of the parameters that are not linear."""

    def __init__(self, problem: Problem, table: np.ndarray) -> None:
        remedy = "Use fewer bins or types."
        require(32.0 * table.shape[1] ** 2, f"A fit of {table.shape[1]:,} terms", remedy)
        self.problem, self.table, records = problem, table, problem.likelihood.records
        self.linear = np.isin(np.arange(len(problem.coordinates.free)), table)
        scored = np.concatenate([np.ravel(np.logical_and(r.occurred, r.inside)) for r in records])
        rows, types = np.flatnonzero(scored), np.zeros(len(scored), int)
        if len(table) > 1:
            types = np.concatenate([np.ravel(record.columns["types"]) for record in records])
        self.counts = np.bincount(types[rows], minlength=len(table))
        self.rows = np.split(
            rows[np.argsort(types[rows], kind="stable")], self.counts.cumsum()[:-1]
        )
        self.last: tuple[Hashable, list[Row]] | None = None  # all rows, if they are one batch

    @property
    def size(self) -> int:
        """The number of features of all events."""
        return int(self.counts.sum()) * self.table.shape[1]

    def map(self, function: Callable[[Row], T], rows: Iterable[Row]) -> Iterator[T]:
        """The function of each row, on all cores if the rows are large enough to repay that."""

        @np.errstate(all="ignore")
        def job(row: Row) -> T:
            stop_if_abandoned()
            return function(row)

        with single_threaded_blas:
            if self.size < _WORTH_THREADS * len(self.table):
                yield from map(job, rows)
            else:
                yield from in_threads(partial(job, row) for row in rows)

    def _batches(self, types: Sequence[int]) -> list[list[int]]:
        model, likelihood = self.problem.model, self.problem.likelihood
        assert isinstance(model, LinearIntensity)
        if likelihood.stacked != (False,):
            return [list(types)]
        most = _BATCH // self.table.shape[1] if model.shares_features() else 0
        batches, used = list[list[int]](), np.inf
        for k in types:
            if (used := used + self.counts[k]) >= most:
                batches.append([])
                used = self.counts[k]
            batches[-1].append(k)
        return batches

    def _row(
        self, k: int, features: np.ndarray, totals: np.ndarray, weights: np.ndarray, held: int
    ) -> Row:
        solved = (self.table[k] >= 0) & (self.table[k] != held) & (totals > 1e-200)
        given = np.flatnonzero(~solved & (weights != 0))
        offset, spent = weights[given] @ features[given], weights[given] @ totals[given]
        where = self.table[k, solved]
        features, totals = features if solved.all() else features[solved], totals[solved]
        if self.problem.shared and len(distinct := np.unique(where)) < len(where):
            members = 1.0 * (distinct[:, None] == where)
            where, features, totals = distinct, members @ features, members @ totals
        return Row(k, where, totals, features, offset, spent)

    def at(
        self,
        point: np.ndarray,
        sizes: Truncation,
        held: int = -1,
        types: Sequence[int] | None = None,
    ) -> Iterator[Row]:
        """The rows of some types, or of all. Any L1 penalty is among their totals."""
        given = ~self.linear | (np.arange(len(point)) == held)
        key, problem = (sizes, held, point[given].tobytes()), self.problem
        if self.last is not None and self.last[0] == key:
            yield from self.last[1] if types is None else (self.last[1][k] for k in types)
            return
        arguments = (problem.coordinates, problem.likelihood, sizes.but(check=False), point)
        totals, slopes, weights = map(np.asarray, _totals(*arguments))
        batches, self.last = self._batches(range(len(self.table)) if types is None else types), None
        totals, whole = totals + slopes, types is None and self.size <= 2 * _BATCH

        def begun(batch: list[int]) -> Array:
            rows = np.concatenate([self.rows[k] for k in batch])
            spare = np.full(bucket(len(rows)) - len(rows), rows[0] if len(rows) else 0)
            return _features(*arguments, np.append(rows, spare))

        # The device works on the next batch while the host solves this one.
        ahead, found = begun(batches[0]) if batches else None, []
        for index, batch in enumerate(batches):
            features, first = np.asarray(ahead), 0
            ahead = begun(batches[index + 1]) if index + 1 < len(batches) else None
            for k in batch:
                own = features[:, first : (first := first + self.counts[k])]
                row = self._row(k, own, totals[k], weights[k], held)
                found += [row] * whole
                yield row
        self.last = (key, found) if whole else None
