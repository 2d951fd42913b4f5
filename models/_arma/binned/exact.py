"""The exact likelihood of counts, where one exponential kernel times all offspring.

The state is the number `k` of offspring that are drawn but not yet born. Between events it
stays, with weight `exp(-(rate + k / scale) * t)`, and an event moves it by a matrix `A`. So the
probability of `n` events in a bin has, as a function of the bin's width, the Laplace transform
`weights @ R (A R)**n`, with the diagonal `R = 1 / (s + rate + k / scale)`. That is inverted on a
few nodes. The cost is one small matrix product for each event, whatever the widths and the scale.
A bin that was not observed may hold any number, so it multiplies the weights by the exponential of
the generator.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from pplx._data import Counts
from pplx._numerics import Truncation, TruncationExceeded
from pplx._types import Key, Rows
from pplx.models._arma.binned.contour import Hyperbola, place, probe_points
from pplx.models._arma.binned.kalman import predictive_given
from pplx.models._arma.filters.observed import HiddenState
from pplx.models._arma.parts import ARMAParts, Excitation
from pplx.models._filter import CountFilter, PaddedCounts, Predicted, Predictive, padded_counts
from pplx.models._filter.counts import EVENT, UNOBSERVED

# The most multiplications for each node in a pass over a record, and in one of a fit's many passes.
_MOST_WORK, _MOST_REPEATED_WORK = 1e10, 5.5e8
_QUICK_WORK = 4e7  # in a pass of the default fit
_NODES, _MOST_NODES = 20, 120
# How far half as many states and nodes again may move any one bin's term, and the log-likelihood.
_TOLERANCE = 1e-5
_SQUARINGS = 24

# At each probe point, the normalised weights and the log of their sum.
_Probed: TypeAlias = tuple[Array, Array]
_Inputs: TypeAlias = tuple[ARMAParts, ARMAParts, PaddedCounts]


class Pass(NamedTuple):
    """One pass over a record at fixed sizes."""

    log_probability: Rows
    log_at_least: Rows
    weights: Float[Array, " states"]  # of the pending offspring at the end
    crowding: Array  # the largest share of the weight that the top quarter of the states ever had
    pending: Float[Array, "rows 2"] | None  # after each bin, their mean number and mean square


class BinnedFilter(CountFilter[ARMAParts]):
    """For constant immigration with an exponential AR or MA kernel, and any unobserved marks."""

    complete: bool = eqx.field(static=True, default=True)  # every count was observed

    name: ClassVar[str] = "exact filter on pending offspring in bins"
    sums_out_unobserved: ClassVar[bool] = True

    def default_method(self) -> str:
        return "binned"

    def is_quick(self, model: ARMAParts | None, record: Counts) -> bool:
        pending = 2.0 * record.all_counts.max()
        if model is not None:
            kernel = model.pending_offspring_term().exponential
            rate = np.max(record.all_counts / np.diff(record.all_edges))
            pending = min(pending, rate * min(float(kernel.mass), 1.0) * float(kernel.scale))
        states = 2 * pending + 8 * np.sqrt(pending)
        return bool(states <= 64 or record.all_counts.sum() * states**2 <= _QUICK_WORK)

    def pad(self, model: ARMAParts, observed: Counts) -> PaddedCounts:
        return padded_counts(observed, by_event=True, join_empty=True)

    def every_bin(self, observed: Counts) -> PaddedCounts:
        return padded_counts(observed, by_event=True)

    def sizes(self, model: ARMAParts, padded: PaddedCounts) -> Truncation:
        return Truncation(states=32, nodes=_NODES)

    def traced_sizes(self, model: ARMAParts, padded: PaddedCounts) -> Truncation:
        return Truncation(states=128, nodes=_NODES)

    def run(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation, key: Key) -> Predicted:
        run = partial(run_pass, complete=self.complete)
        if not sizes.check:
            found = run(model, padded, sizes.states, sizes.nodes, repeated=True)
            return Predicted(*found[:2], {}, found.weights)
        fine = run(model, padded, 3 * sizes.states // 2, 3 * sizes.nodes // 2)
        coarse = run(lax.stop_gradient(model), padded, sizes.states, sizes.nodes)
        a, b = coarse.log_probability, lax.stop_gradient(fine.log_probability)
        impossible = model.constant_immigration_rate() == 0
        change = jnp.where((a == b) | impossible, 0.0, b - a)
        agree = jnp.maximum(jnp.abs(change.sum()), jnp.abs(change).max()) < _TOLERANCE
        crowded = ~(coarse.crowding < 1e-7)
        required = sizes.doubled_unless("states", agree | ~(crowded | (sizes.nodes > _NODES)))
        required |= sizes.doubled_unless("nodes", agree | crowded)
        # The comparison detects too few states only if the offspring of one parent fit into them.
        mass = lax.stop_gradient(model.pending_offspring_term().exponential.mass)
        most = jnp.minimum(mass + 5 * jnp.sqrt(mass), 1e9).astype(int)
        required["states"] = jnp.maximum(required["states"], most)
        return Predicted(*fine[:2], required, fine.weights)

    def predictive(self, model: ARMAParts, padded: PaddedCounts, sizes: Truncation) -> Predictive:
        after = _pass(model, padded, sizes.states, sizes.nodes, self.complete, moments=True).pending
        assert after is not None
        # A bin's rows end with the one that closes it.
        before = jnp.pad(after, ((1, 0), (0, 0)))[
            np.arange(len(after)) - padded.counts + padded.left
        ]
        return predictive_given(model, padded, before[:, 0], before[:, 1] - before[:, 0] ** 2)

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedCounts, state: Array, key: Key
    ) -> HiddenState:
        return HiddenState.empty()._replace(pending=random.choice(key, len(state), p=state))


def _event_matrix(model: ARMAParts, states: int) -> Float[Array, "states states"]:
    """The rate at which an event takes each number of pending offspring to each other."""
    count = np.arange(states)
    rise = count - count[:, None]

    def offspring(term: Excitation) -> Array:
        if term.optional_kernel is None:
            return jnp.eye(states)
        return jnp.where(rise >= 0, term.offspring_pmf(jnp.ones(()), states)[rise], 0.0)

    births = np.diag(count[1:], -1) / model.pending_offspring_scale()
    immigrants = model.constant_immigration_rate() * offspring(model.ma_term)
    return (immigrants + births) @ offspring(model.ar_term)


def _over_unobserved(matrix: Array, bins: PaddedCounts) -> Callable[[Array, Array], Array]:
    """The function that carries weights across a bin of some width, whatever it holds."""
    generator = matrix - jnp.diag(matrix.sum(axis=1))

    def transition(width: Array) -> Array:
        small = generator * width / 2.0**_SQUARINGS
        first = small + small @ small / 2
        return lax.scan(lambda x, _: (2 * x + x @ x, None), first, length=_SQUARINGS)[0]

    usual = bins.widths[jnp.argmax(bins.kinds == UNOBSERVED)]
    known = transition(usual)

    def carried(weights: Array, width: Array) -> Array:
        same = jnp.abs(width - usual) <= 1e-9 * usual
        change = lax.cond(same, lambda: weights @ known, lambda: weights @ transition(width))
        return jnp.maximum(weights + change, 0.0)

    return carried


def _at_probes(
    matrix: Array, hazards: Array, bins: PaddedCounts, complete: bool
) -> Float[Array, "rows probes"]:
    """`log F` at real points, from a filter that takes each bin's weights at its saddle point."""

    def step(carry: _Probed, row: tuple[Array, Array, Array]) -> tuple[_Probed, Array]:
        kind, width, points = row

        def event(vectors: Array, logs: Array) -> tuple[_Probed, Array]:
            vectors = vectors / (points[:, None] + hazards * width) @ matrix
            totals = vectors.sum(axis=1)
            return (vectors / totals[:, None], logs + jnp.log(totals * width)), logs

        def close(vectors: Array, logs: Array) -> tuple[_Probed, Array]:
            vectors /= points[:, None] + hazards * width
            logs += jnp.log(vectors.sum(axis=1))
            return opened(vectors[jnp.argmin(points + logs)]), logs

        def empty(vectors: Array, logs: Array) -> tuple[_Probed, Array]:
            return opened(vectors[0] * jnp.exp(-hazards * width) + 1e-300), logs

        def unobserved(vectors: Array, logs: Array) -> tuple[_Probed, Array]:
            return opened(carried(vectors[0], width) + 1e-300), logs

        branches = [event, close, empty, lambda *same: (same, same[1])]
        return lax.switch(kind, branches if complete else [*branches, unobserved], *carry)

    def opened(weights: Array) -> _Probed:
        return jnp.tile(weights / weights.sum(), (points.shape[1], 1)), jnp.zeros(points.shape[1])

    points = probe_points(bins.counts)
    if not complete:
        carried = _over_unobserved(matrix, bins)
    return lax.scan(step, opened((hazards == 0) * 1.0), (bins.kinds, bins.widths, points))[1]


def run_pass(
    model: ARMAParts,
    bins: PaddedCounts,
    states: int,
    nodes: int,
    repeated: bool = False,
    complete: bool = True,
) -> Pass:
    """Filter a record with so many states, and so many nodes for each inversion."""
    # Building the matrix costs a short record as much as its rows do.
    work = max(len(bins.counts), 8 * states) * states**2
    if work > (_MOST_REPEATED_WORK if repeated else _MOST_WORK) or nodes > _MOST_NODES:
        raise TruncationExceeded(
            "The exact likelihood of these counts is out of reach at these parameters: too many "
            "offspring are pending at once, or a count is all but impossible. Use a smaller mass "
            "or scale, or fit with method='moments'."
        )
    values, others = eqx.partition(model, eqx.is_inexact_array)
    return _forward_mode(values, others, bins, states=states, nodes=nodes, complete=complete)


@eqx.filter_custom_jvp
def _forward_mode(values: ARMAParts, others: ARMAParts, bins: PaddedCounts, **sizes: int) -> Pass:
    return _pass(eqx.combine(values, others), bins, **sizes)


@_forward_mode.def_jvp
def _forward_mode_jvp(primals: _Inputs, tangents: _Inputs, **sizes: int) -> tuple[Pass, Pass]:
    # With so few parameters, carrying their derivatives along beats reverse mode severalfold.
    (values, others, bins), moves = primals, tangents[0]
    flat, unravel = ravel_pytree(values)
    moves = jax.tree.map(lambda x, move: jnp.zeros_like(x) if move is None else move, values, moves)

    def twice(flat: Array) -> tuple[Pass, Pass]:
        found = _pass(eqx.combine(unravel(flat), others), bins, **sizes)
        return found, found

    derivatives, found = jax.jacfwd(twice, has_aux=True)(flat)
    return found, jax.tree.map(lambda each: each @ ravel_pytree(moves)[0], derivatives)


def _pass(
    model: ARMAParts,
    bins: PaddedCounts,
    states: int,
    nodes: int,
    complete: int,
    moments: int = False,
) -> Pass:
    rows, rate = len(bins.counts), model.constant_immigration_rate()
    matrix = _event_matrix(model, states)
    hazards = jnp.divide(np.arange(states), model.pending_offspring_scale())
    logs = _at_probes(*lax.stop_gradient((matrix, hazards)), bins, bool(complete))
    if not complete:
        carried = _over_unobserved(matrix, bins)
    path = place(bins.counts, logs[np.arange(rows) + bins.left], nodes)

    def opened(weights: Array) -> Array:
        """The real parts at all nodes, above the imaginary parts."""
        return weights * (np.arange(2 * nodes) < nodes)[:, None]

    def step(
        vectors: Array, row: tuple[tuple[Array, ...], Hyperbola]
    ) -> tuple[Array, tuple[Array, Array | None]]:
        (kind, width, real_parts, imaginary_parts), here = row

        def waited(vectors: Array) -> Array:
            x, y = real_parts[:, None] + hazards * width, imaginary_parts[:, None]
            real, imaginary, size = vectors[:nodes], vectors[nodes:], x**2 + y**2
            product = jnp.concatenate([real * x + imaginary * y, imaginary * x - real * y])
            return product / jnp.tile(size, (2, 1))

        def event(vectors: Array) -> tuple[Array, Array]:
            vectors = waited(vectors) @ matrix
            sizes = lax.stop_gradient(jnp.abs(vectors[0]) + jnp.abs(vectors[nodes]))
            total = sizes.sum()
            return vectors / total, jnp.stack([total * width, sizes[-states // 4 :].sum() / total])

        def close(vectors: Array) -> tuple[Array, Array]:
            points, factors = real_parts + 1j * imaginary_parts, here.weights(nodes)
            weights = jnp.append(factors.real, -factors.imag) @ waited(vectors)
            # The last event's time is a random one, and its distribution function is wanted.
            factors /= points - lax.stop_gradient(rate) * width
            tail = jnp.append(factors.real, -factors.imag) @ vectors.sum(axis=1)
            return ended(jnp.where(weights < 0, 0.0, weights), tail)

        def empty(vectors: Array) -> tuple[Array, Array]:
            return ended(vectors[0] * jnp.exp(-hazards * width), 0.0)

        def ended(weights: Array, tail: Array | float) -> tuple[Array, Array]:
            return opened(weights / weights.sum()), jnp.stack([weights.sum(), tail])

        def unobserved(vectors: Array) -> tuple[Array, Array]:
            weights = carried(vectors[0], width)
            return ended(weights, lax.stop_gradient(weights[-states // 4 :].sum()))

        branches = [event, close, empty, lambda same: (same, jnp.ones(2))]
        vectors, found = lax.switch(
            kind, branches if complete else [*branches, unobserved], vectors
        )
        return vectors, (
            found,
            vectors[0] @ np.arange(states)[:, None] ** [1, 2] if moments else None,
        )

    first = opened((np.arange(states) == 0) * jnp.ones(()))
    columns = (bins.kinds, bins.widths, *path.nodes(nodes)[:2])
    vectors, found = lax.scan(step, first, (columns, path))
    outputs, pending = found
    factors, extra = outputs.T
    events, occupied = bins.kinds == EVENT, bins.counts > 0
    # The normalisers of a bin's events are constants, but for the width, and sum to its scale.
    scale = jnp.cumsum(jnp.where(events, jnp.log(factors), 0.0))
    scale -= jnp.append(0.0, scale)[np.arange(rows) - bins.counts]
    immigrants = rate * bins.widths
    level = jnp.where(occupied, scale + path.apex, 0.0) - immigrants
    ends = ~events & ~bins.padding & bins.observed
    terms = jnp.where(occupied & (immigrants == 0), -jnp.inf, level + jnp.log(factors))
    at_least = jnp.log(extra + jnp.exp(path.log_missed_share(immigrants) - level)) + level
    crowding = lax.stop_gradient(jnp.max(jnp.where(events | ~bins.observed, extra, 0.0)))
    terms, at_least = jnp.where(ends, terms, 0.0), jnp.where(occupied, at_least, 0.0)
    return Pass(terms, at_least, vectors[0], crowding, pending)
