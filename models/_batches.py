"""The driver that batches a simulator and grows its buffers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data.batch import Paths
from pplx._data.tree import tree_of
from pplx._errors import PplxError
from pplx._memory import affordable
from pplx._memory import limit as memory_limit
from pplx._numerics.lanes import map_devices
from pplx._numerics.sizes import Sizes
from pplx._parameters import replace
from pplx.models._simulator import UNLIMITED, Order, Path, Request, Simulator, buffer_for

# For an event's time, mark and family, on the device and once more on the host.
BYTES_FOR_EACH_SLOT = 32

_Drawn = tuple[Path, Array, Array]


@compiled
def draw_paths(
    simulator: Simulator, model: Any, request: Request, sizes: Sizes, key: PRNGKeyArray, lanes: Any
) -> _Drawn:
    """These paths, on the request's clock, with the number of events in each and its end."""

    def one(index: Array) -> _Drawn:
        path = simulator.draw(model._tied(), request, sizes, random.fold_in(key, index))
        count = jnp.minimum(jnp.sum(jnp.isfinite(path.times)), request.wanted)
        times = jnp.where(jnp.arange(len(path.times)) < count, path.times, jnp.inf)
        end = jnp.where(request.wanted == UNLIMITED, request.span, times[count - 1])
        parents = None if path.parent_time is None else request.start + path.parent_time
        return path._replace(times=request.start + times, parent_time=parents), count, end

    return map_devices(one, lanes)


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


def _simulator(model: Any, method: str, request: Request) -> Simulator:
    simulators = {name: s for name, s in model._simulators().items() if s.suits(request)}
    if method != "auto" and method not in simulators:
        raise PplxError(
            f"{model._name()} has no simulation method {method!r} for this request. Choose from "
            f"{', '.join(map(repr, ['auto', *simulators]))}."
        )
    return simulators.get(method) or next(iter(simulators.values()))


def usual_capacity(model: Any, order: Order) -> int:
    """The room that a path is first given, which most paths fit."""
    if not model._simulators():
        return order.n or buffer_for(0)
    request = _request(model, order, order.key)
    return _simulator(model, order.method, request).sizes(model, request).capacity


def _all_paths(
    simulator: Simulator, model: Any, request: Request, order: Order, key: Any
) -> _Drawn:
    """Every path. Only those that overflow are drawn again, and fewer at a time as buffers grow.

    So one explosive path among many is found at the cost of that path alone.
    """
    lanes, sizes, leap = order.paths or 1, simulator.sizes(model, request), 4
    affordable("paths", lanes, BYTES_FOR_EACH_SLOT * min(sizes.capacity, order.max_events))
    limit = min(order.max_events, int(memory_limit()[0] / BYTES_FOR_EACH_SLOT / lanes))
    if (order.n or 0) > limit:
        raise PplxError(_too_many(model, order, limit))
    waiting, room = np.arange(lanes), max(lanes * sizes.capacity, 2**20)
    pieces: list[tuple[np.ndarray, _Drawn]] = []
    while waiting.size:
        sizes = sizes.but(capacity=min(sizes.capacity, limit))
        # Each length compiles anew, so a short batch is filled up with repeats.
        length = min(lanes, max(room // sizes.capacity, 1))
        batch = np.resize(waiting, length)
        drawn = draw_paths(simulator, model, request, sizes, key, order.first + batch)
        needs = jax.device_get(drawn[0].needs)
        full = needs.pop("capacity") > sizes.capacity
        if full.any() and sizes.capacity == limit:
            raise PplxError(_too_many(model, order, limit))
        if (larger := sizes.grown(needs)) != sizes:
            sizes = larger
            continue
        if not pieces and length == lanes and not full.any():
            return drawn
        done = np.flatnonzero(~full[: len(waiting)])
        pieces.append((batch[done], _chosen(drawn, done)))
        waiting = np.delete(waiting, done)
        if full.any():
            sizes, leap = sizes.but(capacity=sizes.capacity * leap), 2 * leap
    return _joined(pieces, lanes)


def _chosen(drawn: _Drawn, lanes: np.ndarray) -> _Drawn:
    """Some of the paths, on the host and without their spare room."""
    path, counts, spans = jax.device_get(drawn)
    width = counts[lanes].max(initial=0)
    return jax.tree.map(
        lambda x: x[lanes, :width] if x.ndim == 2 else x[lanes],
        (path._replace(needs={}), counts, spans),
    )


def _joined(pieces: list[tuple[np.ndarray, _Drawn]], lanes: int) -> _Drawn:
    places, drawn = zip(*pieces, strict=True)
    width = max(buffer_for(0), *(path.times.shape[1] for path, _, _ in drawn))

    def gathered(*arrays: np.ndarray) -> np.ndarray:
        whole = np.zeros((lanes, width)[: arrays[0].ndim], arrays[0].dtype)
        for place, array in zip(places, arrays, strict=True):
            whole[(place, *map(slice, array.shape[1:]))] = array
        return whole

    path, counts, spans = jax.tree.map(gathered, *drawn)
    path.times[np.arange(width) >= counts[:, None]] = np.inf
    return jax.device_put((path, counts, spans))


def draw_events(model: Any, order: Order) -> Any:
    """Carry out an order."""
    filter_key, key = random.split(order.key)
    request = _request(model, order, filter_key)
    simulator, lanes = _simulator(model, order.method, request), order.paths or 1
    path, counts, spans = _all_paths(simulator, model, request, order, key)
    if fault := int(np.max(np.asarray(path.fault))):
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
    paths = Paths(times, counts, order.start, jnp.asarray(ends), path.marks, path.types)
    paths = dataclasses.replace(
        paths, labels=model._labels(), _history=order.history, _clock=order.clock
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
    remedy = "raise max_events"
    if limit < order.max_events:
        remedy = f"draw fewer paths, as the limit on memory is {memory_limit()[0] / 2**30:.3g} GiB"
    return (
        f"The simulation stopped at its limit of {limit:,} events a path. {causes} Shorten the "
        f"window, lower the branching ratio, or {remedy}."
    )
