"""Problems of one shape side by side on the devices, with a lane for each."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from pplx._compiled import compiled, unchecked
from pplx._data.record import on_device
from pplx._numerics.fusion import fused
from pplx._numerics.lanes import map_devices
from pplx._numerics.sizes import Needs, SizeLimitError, Sizes
from pplx._threads import stop_if_abandoned
from pplx.inference._ascent import LogLikelihood
from pplx.inference._bfgs import BFGS
from pplx.inference._climb import leads_to, step, step_limit
from pplx.inference._coordinates import Coordinates
from pplx.inference._problem import Problem
from pplx.models._likelihood import Likelihood
from pplx.models._pace import pace_of

# An allowance for a filter's tables and their derivatives.
_BYTES_FOR_EACH_ROW = 2**14


def lane_count(rows: int) -> int:
    """How many records of this padded length go to the devices at a time."""
    if jax.default_backend() == "cpu":
        each = min(2**18 // rows, 128)
    else:
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        each = min(memory // 4 // (rows * _BYTES_FOR_EACH_ROW), 4096)
    return jax.local_device_count() << (max(each, 1).bit_length() - 1)


def stacked(trees: Sequence[Any], count: int) -> Any:
    """Pytrees along a first axis of this length. The first fills the spare places."""
    structure, rows = jax.tree.structure(trees[0]), np.arange(count)
    rows[len(trees) :] = 0
    columns = zip(*map(jax.tree.leaves, trees), strict=True)
    arrays = [np.array([np.asarray(leaf) for leaf in column]) for column in columns]
    return jax.tree.unflatten(structure, [x if len(x) == count else x[rows] for x in arrays])


class Climbs(NamedTuple):
    """Where the climbs ended; each field has a row for each lane."""

    point: Any
    value: Any  # minus infinity for a climb that found nothing new
    gradient: Any
    settled: Any
    inverse_hessian: Any


def _objective(filter: Any, lane: Any, sizes: Sizes) -> LogLikelihood:
    coordinates, record, events = lane
    likelihood = unchecked(
        Likelihood, {"filters": (filter,), "records": (record,), "stacked": (False,)}
    )
    fields = {"coordinates": coordinates, "likelihood": likelihood, "events": events}
    return unchecked(LogLikelihood, fields | {"sizes": sizes.but(check=False)})


def _climb(
    objective: LogLikelihood, start: Climbs, steps: Array, tolerance: Array, rival: Any
) -> Climbs:
    def advance(carried: Any) -> Any:
        best, point, state, left = carried
        value, gradient, following, state = step(objective, BFGS, point, state)
        better = (best.value < value) & (value < jnp.inf)
        now = jax.tree.map(lambda a, b: jnp.where(better, a, b), (point, value, gradient), best[:3])
        repeats = leads_to(rival, now[0], now[1], now[2], objective.events)
        value = jnp.where(repeats, -jnp.inf, now[1])
        settled = state.promise * objective.events < tolerance
        best = Climbs(now[0], value, now[2], settled, state.inverse_hessian)
        return best, following, state, jnp.where(settled | (value == -jnp.inf), 0, left - 1)

    state = BFGS.init(start.point)._replace(inverse_hessian=start.inverse_hessian)
    first = (start, start.point, state, steps)
    return fused(lambda: lax.while_loop(lambda carried: carried[-1] > 0, advance, first)[0])


@compiled
def climb_lanes(filter: Any, sizes: Sizes, lanes: Any, orders: Any) -> Climbs:
    """BFGS in every lane, from its start to its end, without a return to the host."""
    return map_devices(lambda x: _climb(_objective(filter, x[0], sizes), *x[1]), (lanes, orders))


@compiled
def _scores(filter: Any, sizes: Sizes, lanes: Any, points: Any, active: Any) -> tuple[Any, Needs]:
    def one(each: Any) -> Any:
        def score() -> Any:
            objective = _objective(filter, each[0], sizes)
            model = objective.coordinates._unpack(each[1])
            return objective.likelihood.score(model, sizes, jax.random.key(0))[::2]

        checked = jax.jit(score)
        return lax.cond(
            each[2], checked, lambda: jax.tree.map(jnp.zeros_like, checked.eval_shape())
        )

    return map_devices(one, (lanes, points, active))


@compiled
def _guessed(coordinates: Coordinates, paces: Any, fitted: list[Any]) -> Array:
    def one(coordinates: Coordinates, pace: Any, fitted: list[Any]) -> Array:
        models = [coordinates.model]
        if pace is not None:
            models += coordinates.model._guesses(pace, [c._unpack(point) for c, point in fitted])
        return jnp.stack([coordinates.pack(model) for model in models])

    return jax.vmap(one)(coordinates, paces, fitted)


@compiled
def _described(coordinates: Coordinates, points: Any) -> Any:
    def one(coordinates: Coordinates, point: Any) -> Any:
        return *coordinates.values(point), coordinates._unpack(point)._unremarkable()

    return jax.vmap(one)(coordinates, points)


class Lanes:
    """Problems with one record each, and one structure of model, filter and padded record."""

    def __init__(self, problems: Sequence[Problem], records: Any) -> None:
        self.problems, self.records, first = problems, records, problems[0]
        self.filter, self.free = first.model._filter(first.data[0]), first.coordinates.free
        self.count = len(records.times)
        self.used = np.arange(self.count) < len(problems)
        spans, self.events = self._column(
            lambda p: [p.data[0].end - p.data[0].start, len(p.data[0])]
        ).T
        fields = {"model": stacked([p.model for p in problems], self.count), "unit": spans}
        free = np.tile(self.free, (self.count, 1))
        self.coordinates = on_device(unchecked(Coordinates, fields | {"free": free}))
        self.arrays = (self.coordinates, records, self.events)
        self.has_sizes = True  # until a check shows that nothing is approximated

    def _column(self, value: Any) -> np.ndarray:
        values = np.array([value(problem) for problem in self.problems], dtype=float)
        return values[np.arange(self.count) * self.used]

    def starting_points(self, fitted: list[tuple["Lanes", np.ndarray]] | None) -> np.ndarray:
        """By [start, lane, coordinate]: the own values, and the guesses given `fitted`."""
        paces = None
        if fitted is not None:
            paces = stacked([pace_of(problem.data) for problem in self.problems], self.count)
        nested = [(lanes.coordinates, points) for lanes, points in fitted or ()]
        return np.asarray(_guessed(self.coordinates, paces, nested)).swapaxes(0, 1)

    def described(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries, their derivatives by the coordinates, and `Model._unremarkable`."""
        return jax.device_get(_described(self.coordinates, points))

    def _by_size(self, sizes: list[Sizes], active: np.ndarray) -> Iterator[tuple[Sizes, Any]]:
        if not self.has_sizes:
            yield from [(sizes[0], active)] * bool(active.any())
            return
        for size in dict.fromkeys(sizes[lane] for lane in np.flatnonzero(active)):
            yield size, active & [each == size for each in sizes]

    def climb(
        self,
        points: np.ndarray,
        sizes: list[Sizes],
        active: np.ndarray,
        tolerance: float = 0.0,
        inverse_hessians: np.ndarray | None = None,
        rivals: Climbs | None = None,
    ) -> Climbs:
        """Climb in the active lanes. With no tolerance, only evaluate the points."""
        count, width = points.shape
        if inverse_hessians is None:
            inverse_hessians = np.tile(10 * np.eye(width), (count, 1, 1))
        nothing, steps = np.full(count, -np.inf), step_limit(width) if tolerance else 1
        climbs = Climbs(points, nothing, np.zeros_like(points), nothing > 0, inverse_hessians)
        unbeaten = climbs
        for size, chosen in self._by_size(sizes, active):
            stop_if_abandoned()
            orders = (
                climbs,
                chosen * steps,
                np.full(count, tolerance),
                rivals or unbeaten,
            )
            climbs = Climbs(*map(np.asarray, climb_lanes(self.filter, size, self.arrays, orders)))
        return Climbs(*map(np.array, climbs))

    def settled(
        self,
        points: np.ndarray,
        sizes: list[Sizes],
        active: np.ndarray,
        excused: Callable[[np.ndarray], Any] = lambda values: False,
    ) -> tuple[np.ndarray, list[Sizes], np.ndarray]:
        """The checked log-likelihoods, the sizes at which they hold, and where there are none.

        The sizes of a lane that is `excused`, given the values so far, grow no further.
        """
        values, sizes, active = np.full(self.count, np.nan), list(sizes), active.copy()
        failed = np.zeros_like(active)
        while active.any():
            size, chosen = next(self._by_size(sizes, active))
            found, needs = jax.device_get(_scores(self.filter, size, self.arrays, points, chosen))
            values[chosen], self.has_sizes = found[chosen], bool(needs)
            short = np.any([need > getattr(size, name) for name, need in needs.items()], axis=0)
            short = short & np.logical_not(excused(values))
            active &= ~chosen | short
            for lane in np.flatnonzero(chosen & short):
                try:
                    sizes[lane] = size.grown({name: need[lane] for name, need in needs.items()})
                except SizeLimitError:
                    active[lane], failed[lane] = False, True
        return values, sizes, failed
