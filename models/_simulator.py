"""What a simulator must do, and the driver that batches it and grows its buffers."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pplx._data.batch import Paths
from pplx._data.record import Record
from pplx._data.tree import tree_of
from pplx._errors import PplxError
from pplx._numerics.scans import map_lanes
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx._parameters import replace

# Slots in the buffers of all paths together.
_MAX_SLOTS = 500_000_000
UNLIMITED = 2**62


@dataclasses.dataclass(frozen=True)
class Order:
    """The checked arguments of `simulate`."""

    start: float
    end: float | None
    n: int | None
    key: PRNGKeyArray
    paths: int | None = None
    history: Any = None
    method: str = "auto"
    burn_in: float = 0.0
    tree: bool = False
    max_events: int = 10_000_000


class Request(eqx.Module):
    """What to draw, on the device. Times count from `start`, and only positive ones are kept."""

    start: Float[Array, ""]
    onset: Float[Array, ""]  # when the process begins, empty, if it has no past
    span: Float[Array, ""]  # infinite if a number of events is wanted
    wanted: Int[Array, ""]  # `UNLIMITED` if a span is given
    past: Record | None = None  # the history; its last row is at this request's time zero
    state: Any = None  # `Filtered.state` at the end of the past
    filter: Any = None  # the filter that gave it
    tree: bool = eqx.field(static=True, default=False)


class Path(NamedTuple):
    """One simulated record. `needs["capacity"]` exceeds the buffer if that was too small."""

    times: Float[Array, " capacity"]  # sorted, and infinite after the last event
    needs: Needs
    marks: Float[Array, " capacity"] | None = None
    types: Int[Array, " capacity"] | None = None
    origin: Int[Array, " capacity"] | None = None
    parent_time: Float[Array, " capacity"] | None = None
    fault: Array | int = 0  # if positive, a key of the simulator's `faults`


class Simulator(eqx.Module):
    """One way to draw a path. It holds no arrays; the model is an argument.

    The events must not depend on `sizes.capacity`, or repeating a draw that overflowed would
    favour short paths.
    """

    def faults(self) -> dict[int, str]:
        """The error message for each `Path.fault`."""
        return {}

    def sizes(self, model: Any, request: Request) -> Sizes:
        """A first guess, on the host."""
        return Sizes(capacity=buffer_for(256 if request.wanted == UNLIMITED else request.wanted))

    @abc.abstractmethod
    def draw(self, model: Any, request: Request, sizes: Sizes, key: PRNGKeyArray) -> Path:
        """Draw one path, on the device."""


def buffer_for(events: Any) -> int:
    """A capacity from a short list, so that similar requests reuse compiled code."""
    events = max(int(min(events, 2**24)), 256)
    power = 1 << (events - 1).bit_length()
    return power * 3 // 4 if events <= power * 3 // 4 else power


@eqx.filter_jit
def draw_paths(
    simulator: Simulator, model: Any, request: Request, sizes: Sizes, key: PRNGKeyArray, paths: int
) -> tuple[Path, Array, Array]:
    """Paths on the request's clock, with the number of events in each and its end."""

    def one(index: Array) -> tuple[Path, Array, Array]:
        path = simulator.draw(model._tied(), request, sizes, random.fold_in(key, index))
        count = jnp.minimum(jnp.sum(jnp.isfinite(path.times)), request.wanted)
        times = jnp.where(jnp.arange(len(path.times)) < count, path.times, jnp.inf)
        end = jnp.where(request.wanted == UNLIMITED, request.span, times[count - 1])
        parents = None if path.parent_time is None else request.start + path.parent_time
        return path._replace(times=request.start + times, parent_time=parents), count, end

    path, counts, ends = map_lanes(one, jnp.arange(paths))
    return path._replace(needs=merge(path.needs), fault=jnp.max(path.fault)), counts, ends


def _request(model: Any, order: Order, key: PRNGKeyArray) -> Request:
    span = np.inf if order.end is None else order.end - order.start
    numbers: Any = (*np.array([order.start, -order.burn_in, span]), np.int64(order.n or UNLIMITED))
    request = dataclasses.replace(Request(*numbers), tree=order.tree)
    if order.history is None:
        return request
    filter = model._filter(order.history)
    past = filter.record(model, order.history)
    horizon = span if order.end is not None else 1e3 * float(past.longest_lag)
    past = dataclasses.replace(past, horizon=np.float64(horizon))
    (state,) = filter.read(model, past, key, "state")
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state)):
        raise PplxError("The history is impossible under this model, so it cannot be continued.")
    return replace(request, past=past, state=state, filter=filter)


def _simulator(model: Any, method: str) -> Simulator:
    simulators = model._simulators()
    if method != "auto" and method not in simulators:
        raise PplxError(
            f"{model._name()} has no simulation method {method!r}. Choose from "
            f"{', '.join(map(repr, ['auto', *simulators]))}."
        )
    return simulators.get(method) or next(iter(simulators.values()))


def draw_events(model: Any, order: Order) -> Any:
    """Carry out an order, with larger buffers until they suffice."""
    simulator, lanes = _simulator(model, order.method), order.paths or 1
    filter_key, key = random.split(order.key)
    request = _request(model, order, filter_key)
    sizes, leap = simulator.sizes(model, request), 2
    limit = min(order.max_events, _MAX_SLOTS // lanes)
    while True:
        sizes = sizes.but(capacity=min(sizes.capacity, limit))
        path, counts, spans = draw_paths(simulator, model, request, sizes, key, lanes)
        needs = jax.device_get(path.needs)
        if needs.pop("capacity") > sizes.capacity:
            if sizes.capacity == limit:
                raise PplxError(_too_many(model, order, limit))
            # Each size compiles anew, so the leaps lengthen.
            sizes, leap = sizes.but(capacity=sizes.capacity * leap), 2 * leap
        elif sizes.grown(needs) == sizes:
            break
        sizes = sizes.grown(needs)
    if fault := int(path.fault):
        raise PplxError(simulator.faults()[fault])
    if order.n is not None and (fewest := np.min(np.asarray(counts))) < order.n:
        raise PplxError(
            f"The process died out after {fewest} of the {order.n} events. Simulate up to a time, "
            "with end=."
        )
    ends = np.full(lanes, order.end) if order.end is not None else order.start + np.asarray(spans)
    model._check_window(order.start, ends.max())
    # Adding the start back must not round an event past the end.
    times = path.times if order.end is None or not order.start else _capped(path.times, order.end)
    paths = Paths(
        *(times, counts, order.start, jnp.asarray(ends)),
        *(path.marks, path.types, model._labels(), order.history),
    )
    if not order.tree:
        return paths if order.paths else paths[0]
    if path.origin is None:
        raise PplxError("This model or method draws no family tree. Leave tree= out.")
    trees = [
        tree_of(events, origin[: len(events)], parents[: len(events)])
        for events, origin, parents in zip(
            paths, np.asarray(path.origin), np.asarray(path.parent_time), strict=True
        )
    ]
    return (paths, trees) if order.paths else (paths[0], trees[0])


@jax.jit
def _capped(times: Array, end: float) -> Array:
    return jnp.where(jnp.isfinite(times), jnp.minimum(times, end), times)


def _too_many(model: Any, order: Order, limit: int) -> str:
    causes = " ".join(model._fitted_doubts([])) or "The model may be explosive."
    remedy = "raise max_events" if limit == order.max_events else "draw fewer paths at a time"
    return (
        f"The simulation stopped at its limit of {limit:,} events a path. {causes} Shorten the "
        f"window, lower the branching ratio, or {remedy}."
    )
