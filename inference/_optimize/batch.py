"""The log-likelihood at many points at once, for one problem or for a stack of similar ones."""

import copy
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from pplx._compiled import compiled, result_shapes, unchecked
from pplx._data import PaddedEvents, on_device
from pplx._memory import device_limit, halving
from pplx._numerics import Required, Truncation, TruncationExceeded, fused, on_cpu, power_of_two
from pplx._numerics.batching import map_devices, require_room
from pplx._parameters import replace
from pplx._threads import in_threads
from pplx.inference._coordinates import Coordinates, Point
from pplx.inference._optimize.objective import LogLikelihood, ValueAndGrad, Vectors
from pplx.inference._optimize.result import Check, NeededSizes, OptimizeResult, Runs
from pplx.inference._optimize.step import BatchObjective, Evaluate, Evaluation
from pplx.inference._problem import Problem
from pplx.models._base import Likelihood

T = TypeVar("T")
_Job = Callable[[LogLikelihood, Point], T]
_Checked = tuple[Array, Array, Array, Required]  # a value, and then its `Score`

# Of a padded record itself. What a program needs beside that is asked of the compiler.
_BYTES_FOR_EACH_ROW = 128
# From so many rows on, one run keeps an accelerator busy.
_BUSY_ROWS = 2**17
# Seconds for one run, from which a CPU's cores repay the cost of starting threads.
_WORTH_THREADS = 1e-3


def batch_size(rows: int, records: int) -> int:
    """How many of so many records, of this padded length, are stacked on the devices."""
    devices = jax.local_device_count()
    if on_cpu():
        # The host works between the steps, which costs less for each record in a wide batch.
        each = min(2**18 // rows, 128) * (4 if records > 128 else 1)
    else:
        # Every device holds the whole stack.
        room = int(device_limit()[0] / 8 / (rows * _BYTES_FOR_EACH_ROW * devices))
        each = min(room, 4096, 2 * -(-records // devices) - 1)
    return devices * power_of_two(each)


def stacked(trees: Sequence[T], count: int) -> T:
    """Pytrees along a first axis of this length. The first fills the spare places."""
    structure, rows = jax.tree.structure(trees[0]), np.arange(count)
    rows[len(trees) :] = 0
    columns = zip(*map(jax.tree.leaves, trees), strict=True)
    arrays = [np.array([np.asarray(leaf) for leaf in column]) for column in columns]
    return jax.tree.unflatten(structure, [x if len(x) == count else x[rows] for x in arrays])


def _typical(problem: Problem) -> dict[str, np.ndarray]:
    """`Coordinates.typical`. Most models have none, and building all coordinates is slow."""
    return problem.coordinates.typical if problem.model.typical_values(problem.data) else {}


@compiled
def _checked(objective: LogLikelihood, point: Point) -> _Checked:
    value, score = objective.score(point)
    return value, *score


@compiled
def with_gradient(objective: LogLikelihood, point: Point) -> tuple[_Checked, Array]:
    """`_checked` but for the sizes that it requires, and the gradient."""

    def value(point: Point) -> tuple[Array, _Checked]:
        value, score = objective.score(point)
        return value, (value, score.value, score.variance, {})

    return jax.grad(value, has_aux=True)(point)[::-1]


@compiled
def in_batch(
    job: _Job[T], stack: LogLikelihood, rows: np.ndarray | None, points: Vectors, active: np.ndarray
) -> T:
    """A job at each point, for the objective in the given row of a stack, or for the only one."""

    def one(run: tuple[np.ndarray | None, np.ndarray, np.ndarray]) -> T:
        row, point, is_active = run

        @jax.jit
        def work() -> T:
            # The row is taken here, so that an idle run does not copy it.
            return job(stack if row is None else jax.tree.map(lambda x: x[row], stack), point)

        idle = partial(jax.tree.map, jnp.zeros_like, work.eval_shape())
        return lax.cond(is_active, lambda: fused(work), idle)

    return map_devices(one, (rows, points, active))


class Batch(BatchObjective):
    """The likelihoods of one problem, or of many with one record each and one structure."""

    def __init__(self, problems: Sequence[Problem], records: PaddedEvents | None = None) -> None:
        self.problems, self.records, first = problems, records, problems[0]
        self.searched, self.seconds = first.coordinates.free, 0.0
        self.events = np.array([problem.size for problem in problems])
        self.rows: np.ndarray | None = None
        self.profile: BatchObjective | None = None  # over the linear parameters, once that is built
        # For each job and sizes, the runs that fit a device's memory together.
        self.fitting: dict[tuple[object, Truncation], int] = {}
        if records is None:
            self.stack = LogLikelihood(first.size, first.coordinates, first.likelihood)
            self.width = 1 if on_cpu() else power_of_two(min(_BUSY_ROWS / first.size, 16))
            return
        self.rows, self.width = np.arange(len(problems)), len(records.times)
        spans = [np.float64(p.data[0].end - p.data[0].start) for p in problems]
        coordinates = {
            "model": stacked([problem.model for problem in problems], self.width),
            "unit": stacked(spans, self.width),
            "free": np.tile(self.searched, (self.width, 1)),
            "leaders": stacked([first.coordinates.leaders], self.width),
            "typical": stacked(list(map(_typical, problems)), self.width),
        }
        filters = (first.model.filter_for(first.data[0]),)
        likelihood = {"filters": filters, "records": (records,), "stacked": (False,)}
        parts = (unchecked(Coordinates, coordinates), unchecked(Likelihood, likelihood))
        self.stack = on_device(LogLikelihood(stacked(list(self.events), self.width), *parts))

    @cached_property
    def first_sizes(self) -> Truncation | None:
        """The sizes with which every start begins, unless they depend on the parameters."""
        first = self.problems[0]
        # A stack may be one of very many, so it never counts as little work.
        events = float((first.whole or first).size) if self.records is None else np.inf
        return self.stack.likelihood.search_sizes(first.model, events)

    def alone(self, index: int) -> Problem:
        """One of the problems, which goes on using this batch's compiled code."""
        assert self.rows is not None
        problem, view = self.problems[index], copy.copy(self)
        view.problems, view.rows, view.events = [problem], self.rows[[index]], self.events[[index]]
        problem.cache["batch"] = view
        return problem

    def objective(self, run: OptimizeResult) -> LogLikelihood:
        problem, sizes = self.problems[run.problem], run.sizes.but(check=False)
        return LogLikelihood(problem.size, problem.coordinates, problem.likelihood, sizes)

    def _map(self, job: _Job[T], sizes: Truncation, problems: np.ndarray, points: Vectors) -> T:
        """The job's results, with a first axis of runs."""
        objective, count = replace(self.stack, sizes=sizes), len(points)
        devices, kind = jax.local_device_count(), (job, sizes)

        def single(point: np.ndarray) -> T:
            began = time.perf_counter()
            found = jax.tree.map(lambda x: np.asarray(x)[None], job(objective, point))
            self.seconds = time.perf_counter() - began
            return found

        def several(each: int, first: int) -> T:
            # Each device gets its share of the runs that are in use.
            order = np.arange(each * devices).reshape(-1, devices).T.ravel()
            runs, back = np.minimum(first + order, count - 1), np.argsort(order)[: count - first]
            rows = None if self.rows is None else self.rows[problems[runs]]
            arguments = (job, objective, rows, points[runs], first + order < count)
            if each > 1 and not first and self.fitting.get(kind) != each:
                require_room(in_batch, *arguments)
            return jax.tree.map(lambda x: np.asarray(x)[back], in_batch(*arguments))

        def all_runs(each: int) -> list[T]:
            return [several(each, first) for first in range(0, count, each * devices)]

        pieces: Iterable[T]
        if self.rows is not None or self.width > 1:
            most = self.fitting.get(kind, max(self.width // devices, 1))
            pieces, self.fitting[kind] = halving(all_runs, most)
        elif count > 1 and self.seconds > _WORTH_THREADS:
            pieces = in_threads(partial(single, point) for point in points)
        else:
            pieces = map(single, points)
        return jax.tree.map(lambda *x: np.concatenate(x), *pieces)

    def evaluator(self, runs: Runs) -> Evaluate:
        """The function of these runs. Those with the same sizes are evaluated together."""
        kinds: dict[Truncation, int] = {}
        kind = np.array([kinds.setdefault(run.sizes, len(kinds)) for run in runs])
        problems, sizes = np.array([x.problem for x in runs]), [s.but(check=False) for s in kinds]

        def evaluate(chosen: np.ndarray, points: np.ndarray) -> Evaluation:
            values, gradients = np.empty(len(points)), np.empty_like(points)
            for each in np.unique(kind[chosen]):
                same = kind[chosen] == each
                found = self._map(with_gradient, sizes[each], problems[chosen[same]], points[same])
                values[same], gradients[same] = found[0][0], found[1]
            return Evaluation(values, gradients, points)

        return evaluate

    def value_and_grad(self, *runs: OptimizeResult) -> ValueAndGrad:
        """For points whose last axis but one runs over these runs, if there are several."""
        evaluate = self.evaluator(list(runs))

        def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            count = int(np.prod(points.shape[:-1]))
            found = evaluate(np.arange(count) % len(runs), points.reshape(count, points.shape[-1]))
            return found.values.reshape(points.shape[:-1]), found.gradients.reshape(points.shape)

        return at

    def _is_truncated(self, sizes: Truncation) -> bool:
        objective = replace(self.stack, sizes=sizes)
        if self.rows is not None:
            objective = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), objective)
        required = result_shapes(_checked, objective, np.zeros(len(self.searched)))[3]
        return bool(required) or not self.stack.likelihood.exact

    def check(self, runs: Sequence[OptimizeResult]) -> list[Check]:
        """Compare each run's likelihood with that at larger sizes."""
        checks: dict[int, Check] = {}
        for sizes in dict.fromkeys(run.sizes for run in runs):
            chosen = [index for index, run in enumerate(runs) if run.sizes == sizes]
            problems = np.array([runs[index].problem for index in chosen])
            points = np.array([runs[index].point for index in chosen])
            if self._is_truncated(sizes):
                found = self._map(_checked, sizes, problems, points)
            else:  # nothing to check, so the program that is compiled already will do
                found = self._map(with_gradient, sizes.but(check=False), problems, points)[0]
            values, scores, variances, required = found
            for row, index in enumerate(chosen):
                needed = {name: each[row] for name, each in required.items()}
                try:
                    larger: NeededSizes = sizes.grown(needed) if needed else sizes
                except TruncationExceeded as error:
                    larger = error
                score = (float(scores[row]), float(np.sqrt(variances[row])))
                value = float(values[row]) if values[row] < np.inf else -np.inf
                checks[index] = Check(value, abs(value - runs[index].value), score, larger)
        return [checks[index] for index in range(len(runs))]


def batch_of(problem: Problem) -> Batch:
    """The likelihood of one problem as a search evaluates it, built once."""
    if "batch" not in problem.cache:
        problem.cache["batch"] = Batch([problem])
    return problem.cache["batch"]


def sizes_at(problem: Problem, point: np.ndarray) -> Truncation:
    """A first guess at the truncation."""
    if sizes := batch_of(problem).first_sizes:
        return sizes
    try:
        return problem.likelihood.sizes(problem.coordinates.unpack(point))
    except TruncationExceeded:
        return Truncation()
