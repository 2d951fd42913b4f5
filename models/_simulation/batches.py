"""Draws many paths of events in batches, and repeats with larger buffers those that overflow."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import Events, Paths
from pplx._data.tree import Tree, tree_of
from pplx._errors import PplxError
from pplx._memory import affordable, halving
from pplx._memory import limit as memory_limit
from pplx._numerics import Required, Truncation, on_cpu, refine
from pplx._numerics.batching import map_devices, require_room
from pplx._numerics.xla import searchsorted
from pplx._parameters import replace
from pplx._threads import in_threads, thread_count
from pplx._types import Key
from pplx.models._base import Model
from pplx.models._base.capabilities import SpatialModel
from pplx.models._base.covariates import covariates_of
from pplx.models._base.simulator import (
    UNLIMITED,
    Request,
    SamplePath,
    SimulationSettings,
    Simulator,
    buffer_for,
)
from pplx.models._filter import SomeFilter
from pplx.models._simulation.cluster import ClusterSimulator

# For an event's time, mark and family, on the device and once more on the host.
BYTES_FOR_EACH_SLOT = 32
# Events from which an accelerator draws a path by generations.
_LONG_PATH = 20_000
_WORTH_A_THREAD = 2**16  # events

_Drawn = tuple[SamplePath, Array, Array]  # paths, with the number of events in each and its span


@compiled
def draw_paths(
    method: Simulator, model: Model, request: Request, sizes: Truncation, key: Key, ids: np.ndarray
) -> _Drawn:
    """The paths with these indices, on the user's clock."""

    def one(index: Array) -> _Drawn:
        path = method.draw(model, request, sizes, random.fold_in(key, index))
        count = jnp.minimum(searchsorted(path.times, jnp.inf), request.wanted)
        times = jnp.where(jnp.arange(len(path.times)) < count, path.times, jnp.inf)
        end = jnp.where(request.wanted == UNLIMITED, request.span, times[count - 1])
        parents = None if path.parent_time is None else request.start + path.parent_time
        return path._replace(times=request.start + times, parent_time=parents), count, end

    return map_devices(one, jnp.asarray(ids))


@compiled
def _end_to_end(shares: list[_Drawn], count: int) -> _Drawn:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[:count], *shares)


def _on_all_cores(
    method: Simulator, model: Model, request: Request, sizes: Truncation, key: Key, ids: np.ndarray
) -> _Drawn:
    """`draw_paths`, with an equal share for each of a CPU's cores if there is much to draw."""
    given = (method, model, request, sizes, key)
    cores = min(thread_count(), len(ids), len(ids) * sizes.capacity // _WORTH_A_THREAD)
    if cores < 2:
        if len(ids) > 1:
            require_room(draw_paths, *given, ids)
        return draw_paths(*given, ids)

    def finished(share: np.ndarray) -> _Drawn:
        return jax.block_until_ready(draw_paths(*given, share))

    shares = np.resize(ids, (cores, -(-len(ids) // cores)))
    return _end_to_end(list(in_threads(partial(finished, share) for share in shares)), len(ids))


def final_state(filter: SomeFilter, model: Model, padded: object, key: Key) -> Any:
    """The filter's state at the end of a history, from which a simulation goes on."""
    state = filter.read(model, padded, key, "state").state
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state)):
        raise PplxError("The history is impossible under this model, so it cannot be continued.")
    return state


def _request(model: Model, settings: SimulationSettings, key: Key) -> Request:
    span = np.inf if settings.end is None else settings.end - settings.start
    start, onset, span = np.array([settings.start, -settings.burn_in, span])
    wanted: Any = np.int64(settings.n or UNLIMITED)
    request = Request(start, onset, span, wanted, tree=settings.tree)
    if settings.history is None:
        return request
    filter = model.filter_for(settings.history)
    past = filter.pad(model, settings.history)
    horizon = span if settings.end is not None else 1e3 * float(past.longest_lag)
    past = dataclasses.replace(past, horizon=np.float64(horizon))
    state = final_state(filter, model, past, key)
    return replace(request, past=past, final_state=state, filter=filter)


def _simulator(model: Model, method: str, request: Request) -> Simulator:
    offered = model.simulators().items()
    simulators = {name: s for name, s in offered if isinstance(s, Simulator) and s.suits(request)}
    if type(cluster := simulators.get("cluster")) is ClusterSimulator:
        simulators["generations"] = ClusterSimulator(cluster.algorithm, by_generations=True)
        usual = method == "auto" and next(iter(simulators)) in ("markov", "cluster")
        if usual and not on_cpu() and cluster.expected_events(model, request) >= _LONG_PATH:
            method = "generations"
    if method != "auto" and method not in simulators:
        raise PplxError(
            f"{model.display_name()} has no simulation method {method!r} for this request. "
            f"Choose from {', '.join(map(repr, ['auto', *simulators]))}."
        )
    return simulators.get(method) or next(iter(simulators.values()))


def usual_capacity(model: Model, settings: SimulationSettings) -> int:
    """The room that a path is first given, which most paths fit."""
    if model.process_traits().per_bin:
        return settings.n or buffer_for(0)
    request = _request(model, settings, settings.key)
    return _simulator(model, settings.method, request).sizes(model, request).capacity


def _all_paths(
    simulator: Simulator, model: Model, request: Request, settings: SimulationSettings, key: Key
) -> tuple[_Drawn, np.ndarray]:
    """Every path, and which are censored. Only those that overflow are drawn again.

    Fewer are drawn at a time as buffers grow, so one explosive path costs that path alone.
    """
    paths, sizes = settings.paths or 1, simulator.sizes(model, request)
    growth = 4 if settings.cap is None else 64  # each size compiles, and a cap is never far
    affordable("paths", paths, BYTES_FOR_EACH_SLOT * min(sizes.capacity, settings.max_events))
    limit = min(settings.max_events, int(memory_limit()[0] / BYTES_FOR_EACH_SLOT / paths))
    usual, most, censored = sizes.capacity, limit, np.zeros(paths, bool)
    if (settings.n or 0) > limit:
        raise PplxError(_too_many(model, settings, limit))
    waiting, room = np.arange(paths), max(paths * sizes.capacity, 2**20)
    pieces: list[tuple[np.ndarray, _Drawn]] = []

    def draw(batch: np.ndarray, sizes: Truncation) -> tuple[tuple[_Drawn, np.ndarray], Required]:
        """The paths with the capacity that each needs, and what all need of the other sizes."""
        drawn = _on_all_cores(simulator, model, request, sizes, key, settings.first + batch)
        required = jax.device_get(drawn[0].required)
        return (drawn, required.pop("capacity")), required

    def leading(length: int) -> tuple[tuple[_Drawn, np.ndarray], Truncation]:
        # Each length compiles anew, so a short batch is filled up with repeats.
        return refine(partial(draw, np.resize(waiting, length)), sizes)

    while waiting.size:
        if settings.cap is not None and not censored.any():
            limit = min(most, settings.cap.events(usual, len(waiting) / paths))
        sizes = sizes.but(capacity=min(sizes.capacity, limit))
        tried = min(paths, max(room // sizes.capacity, 1))
        ((drawn, events), sizes), length = halving(leading, tried)
        batch = np.resize(waiting, length)
        if length < tried:
            room = length * sizes.capacity
        if (full := events > sizes.capacity).any() and sizes.capacity == limit:
            if settings.cap is None or limit == settings.max_events:
                raise PplxError(_too_many(model, settings, limit))
            censored[batch[full]], full = True, np.zeros_like(full)
        if not pieces and length == paths and not full.any():
            return drawn, censored
        done = np.flatnonzero(~full[: len(waiting)])
        pieces.append((batch[done], _chosen(drawn, done)))
        waiting = np.delete(waiting, done)
        if full.any():
            sizes, growth = sizes.but(capacity=sizes.capacity * growth), 2 * growth
    return _joined(pieces, paths), censored


def _chosen(drawn: _Drawn, rows: np.ndarray) -> _Drawn:
    """Some of the paths, on the host and without their spare room."""
    path, counts, spans = jax.device_get(drawn)
    width = counts[rows].max(initial=0)
    drawn = path._replace(required={}), counts, spans
    return jax.tree.map(lambda x: x[rows, :width] if x.ndim > 1 else x[rows], drawn)


def _joined(pieces: list[tuple[np.ndarray, _Drawn]], paths: int) -> _Drawn:
    places, drawn = zip(*pieces, strict=True)
    width = max(buffer_for(0), *(path.times.shape[1] for path, _, _ in drawn))

    def gathered(*arrays: np.ndarray) -> np.ndarray:
        whole = np.zeros((paths, width)[: arrays[0].ndim] + arrays[0].shape[2:], arrays[0].dtype)
        for place, array in zip(places, arrays, strict=True):
            whole[(place, *map(slice, array.shape[1:]))] = array
        return whole

    path, counts, spans = jax.tree.map(gathered, *drawn)
    path.times[np.arange(width) >= counts[:, None]] = np.inf
    return jax.device_put((path, counts, spans))


def draw_events(
    model: Model, settings: SimulationSettings
) -> Events | Paths | tuple[Events, Tree] | tuple[Paths, list[Tree]]:
    """Draw records of events, with their family trees if those are wanted."""
    filter_key, key = random.split(settings.key)
    request = _request(model, settings, filter_key)
    simulator = _simulator(model, settings.method, request)
    (path, counts, spans), censored = _all_paths(simulator, model, request, settings, key)
    if fault := int(np.max(np.asarray(path.fault))):
        raise PplxError(simulator.faults()[fault])
    if settings.n is not None and (fewest := np.min(np.asarray(counts))) < settings.n:
        raise PplxError(
            f"The process died out after {fewest} of the {settings.n} events. Simulate up to a "
            "time, with end=."
        )
    if undrawn := {law.column for law in model.mark_distributions().values()} - set(path.columns):
        raise PplxError(
            f"{model.display_name()} has marks for {min(undrawn)!r}, which its simulator did not "
            "draw. In update, return Event(columns=) with the columns from record_event."
        )
    start, end, times = settings.start, settings.end, path.times
    ends = start + np.asarray(spans) if end is None else np.full(len(spans), end)
    model.check_window(start, ends.max())
    if end is not None and start:  # adding the start back must not round an event past the end
        times = _capped(times, end)
    paths = Paths(
        *(times, counts, start, jnp.asarray(ends)),
        labels=model.process_traits().labels,
        region=model.study_region() if isinstance(model, SpatialModel) else None,
        columns=path.columns,
        history=settings.history,
        clock=settings.clock,
        covariates=covariates_of(model) | dict(settings.covariates or {}),
        censored=None if settings.cap is None else jnp.asarray(censored),
    )
    if not settings.tree:
        return paths if settings.paths else paths[0]
    if path.origin is None:
        raise PplxError("This model or method draws no family tree. Leave tree= out.")
    each = zip(paths, np.asarray(path.origin), np.asarray(path.parent_time), strict=True)
    trees = []
    for events, origin, parents in each:
        rows = np.arange(len(events.all_columns["times"]))[events.scored_rows] - len(events.history)
        trees.append(tree_of(events, origin[rows], parents[rows]))
    return (paths, trees) if settings.paths else (paths[0], trees[0])


@jax.jit
def _capped(times: Array, end: float) -> Array:
    return jnp.where(jnp.isfinite(times), jnp.minimum(times, end), times)


def explosion_causes(model: Model) -> str:
    """What the model itself says may be wrong, for the error of a simulation that is too long."""
    return " ".join(diagnostic.text for diagnostic in model.summarize_fit([]).diagnostics)


def _too_many(model: Model, settings: SimulationSettings, limit: int) -> str:
    stopped = f"The simulation stopped at its limit of {limit:,} events a path."
    remedy = "raise max_events"
    if limit < settings.max_events:
        size, source = memory_limit()
        remedy = "draw fewer paths" if (settings.paths or 1) > 1 else "allow more memory"
        remedy += f", as the limit on memory is {size / 2**30:.3g} GiB ({source})"
    if (settings.n or 0) > limit:
        return f"{stopped} Lower n, or {remedy}."
    causes = explosion_causes(model) or "The model may be explosive."
    return f"{stopped} {causes} Shorten the window, lower the branching ratio, or {remedy}."
