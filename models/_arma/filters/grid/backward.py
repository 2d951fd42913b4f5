"""The log-likelihood by a backward recursion on the grid, and its adjoint.

Let the state `r` be the expected number of offspring still to come, in units of the kernel's mass,
and `W(r)` the log-likelihood of the rest of the record. Each parent's whole compensator is counted
at its birth, so `W = 0` after the last event. Then, going backwards,

    at an event:  exp(W(r)) <- (steady + birth r) exp(W(r)) + sum(weight[q] exp(W(r + size[q])))
    over a gap:   W(r) <- W(r exp(-gap / scale))

The adjoint carries one vector forwards, which is the posterior of `r` given the whole record.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pplx._compiled import Module
from pplx._numerics import fused, log, on_cpu, power_of_two
from pplx._numerics.blocks import scan_blocks, scan_rows
from pplx._numerics.pullback import with_pullback
from pplx._numerics.xla import WRITTEN_IN_LOOP
from pplx._parameters import replace
from pplx._types import Rows, Scalar
from pplx.models._arma.filters.grid.nodes import Decay, Grid, Stencil, Values

# Entries of the tables that the adjoint keeps for one block.
_TABLE = 2**19


class Jumps(Module):
    """The amounts that a parent may add to the state: one, or the nodes of a quadrature."""

    log_weights: Float[Array, "rows jumps"]
    sizes: Float[Array, "rows jumps"] | None  # `None` for a single jump of 1
    shared: bool = eqx.field(static=True)  # whether all rows have the same sizes

    def amounts(self) -> Array:
        """The sizes, also where there is only the one."""
        return jnp.ones_like(self.log_weights) if self.sizes is None else self.sizes


class Terms(NamedTuple):
    """A row is an offspring at the rate `steady + birth * state`, or else an immigrant."""

    occurred: Bool[Array, " rows"]
    exponent: Rows  # the gap before the row, over the kernel's scale
    steady: Rows
    birth: Rows
    immigrant: Jumps | None  # the weights include the rate of immigration
    event: Jumps | None  # what every event adds, if the AR kernel has unobserved marks

    def jumps(self) -> dict[str, Jumps]:
        """The kinds of jump that there are."""
        both = {"immigrant": self.immigrant, "event": self.event}
        return {name: jumps for name, jumps in both.items() if jumps is not None}

    def compensated(self, share: Rows) -> "Terms":
        """With each parent's compensator in its weight; `share` is that of a jump of 1."""

        def compensate(jumps: Jumps | None) -> Jumps | None:
            if jumps is None:
                return None
            return replace(jumps, log_weights=jumps.log_weights - jumps.amounts() * share[:, None])

        return self._replace(immigrant=compensate(self.immigrant), event=compensate(self.event))


class _Row(NamedTuple):
    terms: Terms
    decay: Decay
    derivative: Decay  # its derivative by the exponent


class _Jumped(NamedTuple):
    """The derivatives of a sum over jumps, with the axes [jumps, nodes]."""

    shares: Array | None  # by each log weight
    by_size: Array | None  # by each size, over the share


class _Step(NamedTuple):
    """What the adjoint needs of one step."""

    by_rate: Values  # the derivative by `steady + birth r`
    by_exponent: Values
    immigrant: _Jumped | None
    event: _Jumped | None


def _stencils(grid: Grid, sizes: Array | None) -> tuple[Stencil, Stencil | None]:
    """For the states after each jump, and for the derivative by its size."""
    if sizes is None:
        return grid.stencil(grid.states + 1), None
    points = (sizes[:, None] + grid.states).ravel()
    stencil, change = jax.jvp(grid.stencil, (points,), (jnp.ones_like(points),))
    return stencil, stencil._replace(weights=change.weights)


class _Recursion:
    """The two directions, for one grid. Jumps that all rows share get their stencils once."""

    def __init__(self, grid: Grid, terms: Terms) -> None:
        self.grid, self.count = grid, len(grid.states)
        self.shared = {
            name: _stencils(grid, None if jumps.sizes is None else jumps.sizes[0])
            for name, jumps in terms.jumps().items()
            if jumps.shared
        }

    def _stencils(self, name: str, jumps: Jumps) -> tuple[Stencil, Stencil | None]:
        return self.shared[name] if jumps.shared else _stencils(self.grid, jumps.sizes)

    def _jump(self, name: str, jumps: Jumps, w: Values) -> tuple[Values, _Jumped]:
        """`log(sum(weight[q] exp(W(r + size[q]))))`."""
        stencil, derivative = self._stencils(name, jumps)
        logs = jumps.log_weights[:, None] + stencil.interpolate(w).reshape(-1, self.count)
        by_size = None if derivative is None else derivative.interpolate(w).reshape(logs.shape)
        if len(logs) == 1:
            return logs[0], _Jumped(None, by_size)
        highest = logs.max(axis=0)
        shares = jnp.exp(logs - highest)
        total = shares.sum(axis=0)
        return highest + log(total), _Jumped(shares / total, by_size)

    def _unjump(
        self, name: str, jumps: Jumps, jumped: _Jumped, posterior: Values
    ) -> tuple[Values, Jumps]:
        """The posterior after the jump, and the derivatives by the jumps."""
        masses = posterior[None] if jumped.shares is None else posterior * jumped.shares
        by_size = None if jumped.by_size is None else jnp.sum(masses * jumped.by_size, axis=1)
        moved = self._stencils(name, jumps)[0].spread(masses.ravel(), self.count)
        return moved, Jumps(masses.sum(axis=1), by_size, jumps.shared)

    def backward(self, w: Values, row: _Row) -> tuple[Values, tuple[Array, _Step]]:
        """`W` before a row's gap, less its value at 0; that value; and the step's derivatives."""
        terms, immigrant, event = row.terms, None, None
        if terms.event is not None:
            jumped, event = self._jump("event", terms.event, w)
            w = jnp.where(terms.occurred, jumped, w)
        rate = terms.steady + terms.birth * self.grid.states
        other = jnp.full_like(w, -1e300)
        if terms.immigrant is not None:
            other, immigrant = self._jump("immigrant", terms.immigrant, w)
        # One exponential serves both terms, as the larger is factored out.
        excess = jnp.where(rate > 0, w - other, -1e3)
        small = jnp.exp(-jnp.abs(excess))
        own = jnp.where(excess > 0, 1.0, small)
        total = rate * own + jnp.where(excess > 0, small, 1.0)
        w = jnp.where(excess > 0, w, other) + log(total)
        stencils = row.decay.stencils(w)
        step = _Step(own / total, row.derivative.interpolate(stencils), immigrant, event)
        return row.decay.interpolate(stencils), (w[0], step)

    def forward(self, posterior: Values, taken: tuple[_Row, _Step]) -> tuple[Values, Terms]:
        """The posterior after a row, and the derivatives by the row's terms."""
        (terms, decay, _), step = taken
        by_exponent = posterior @ step.by_exponent
        before = decay.spread(posterior)
        by_rate = before * step.by_rate
        after = by_rate * (terms.steady + terms.birth * self.grid.states)
        immigrant = event = None
        if terms.immigrant is not None and step.immigrant is not None:
            rest = before - after
            moved, immigrant = self._unjump("immigrant", terms.immigrant, step.immigrant, rest)
            after += moved
        if terms.event is not None and step.event is not None:
            moved, event = self._unjump("event", terms.event, step.event, terms.occurred * after)
            after = jnp.where(terms.occurred, moved, after)
        by_birth = by_rate @ self.grid.states
        return after, Terms(terms.occurred, by_exponent, by_rate.sum(), by_birth, immigrant, event)

    def rows(self, terms: Terms) -> _Row:
        """A block's terms with the stencils of its gaps."""
        decay = partial(Decay.by, count=self.count)
        value, change = jax.jvp(decay, (terms.exponent,), (jnp.ones_like(terms.exponent),))
        return _Row(terms, value, value._replace(weights=change.weights))

    def sweep_back(self, blocks: Terms, counts: Array) -> tuple[Values, Values, Array]:
        """`W` before the first block and after each, and the log-likelihood."""

        def step(w: Values, row: _Row) -> tuple[Values, Array]:
            w, (value, _) = self.backward(w, row)
            return w, value

        def advance(w: Values, block: tuple[Terms, Array]) -> tuple[Values, tuple[Values, Array]]:
            rows, count = self.rows(block[0]), block[1]
            before, values = fused(lambda: scan_rows(step, w, rows, count, reverse=True))
            return before, (w, values.sum())

        last, all_blocks = jnp.zeros(self.count), (blocks, counts)
        first, (after, values) = scan_blocks(advance, last, all_blocks, counts > 0, reverse=True)
        return first, after, values.sum()

    def block_gradient(
        self, posterior: Values, block: tuple[Array, Values, Terms]
    ) -> tuple[Values, tuple[Array, Terms]]:
        """The posterior after a block, given `W` there; the block's share; and its derivatives."""
        count, w, rows = block[0], block[1], self.rows(block[2])

        def both() -> tuple[Array, tuple[Values, Terms]]:
            values, steps = scan_rows(self.backward, w, rows, count, reverse=True)[1]
            return values, scan_rows(self.forward, posterior, (rows, steps), count)

        values, (after, gradient) = fused(both)
        return after, (values.sum(), gradient)


def _in_blocks(terms: Terms, nodes: int) -> tuple[Terms, Int[Array, " blocks"]]:
    """The terms with a first axis of blocks, and the rows of each up to the last event."""
    width = max(jumps.log_weights.shape[1] for jumps in terms.jumps().values())
    fitting = min(_TABLE, WRITTEN_IN_LOOP) // (nodes * width)
    most = min(max(fitting, 32), 1024) if on_cpu() else 128
    length = math.gcd(len(terms.occurred), power_of_two(most))
    blocks = jax.tree.map(lambda x: x.reshape(-1, length, *x.shape[1:]), terms)
    rows = jnp.max(jnp.where(terms.occurred, jnp.arange(1, len(terms.occurred) + 1), 0))
    return blocks, jnp.clip(rows - length * jnp.arange(len(blocks.occurred)), 0, length)


@jax.custom_jvp
def log_likelihood(grid: Grid, terms: Terms) -> Array:
    """`W(0)` at the record's onset."""
    return _Recursion(grid, terms).sweep_back(*_in_blocks(terms, len(grid.states)))[2]


def values_after(grid: Grid, terms: Terms) -> Float[Array, "rows nodes"]:
    """`W` just after each row, up to a constant."""
    recursion = _Recursion(grid, terms)

    def step(w: Values, row: _Row) -> tuple[Values, Values]:
        return recursion.backward(w, row)[0], w

    return jax.lax.scan(step, jnp.zeros(recursion.count), recursion.rows(terms), reverse=True)[1]


def _value_and_gradient(grid: Grid, terms: Terms) -> tuple[Array, Terms]:
    """Only `W` between blocks is kept. Each block's tables are made when the adjoint is there."""
    recursion, (blocks, counts) = _Recursion(grid, terms), _in_blocks(terms, len(grid.states))
    after = jnp.zeros((1, recursion.count))
    if len(counts) > 1:
        first, later, _ = recursion.sweep_back(*jax.tree.map(lambda x: x[1:], (blocks, counts)))
        after = jnp.vstack([first, later])
    empty = jnp.asarray(grid.states == 0, float)
    inputs = (counts, after, blocks)
    values, gradient = scan_blocks(recursion.block_gradient, empty, inputs, counts > 0)[1]
    return values.sum(), jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), gradient)


def _flat(numbers: Terms, fixed: tuple[Grid, Terms]) -> list[Array]:
    value, gradient = _value_and_gradient(fixed[0], eqx.combine(numbers, fixed[1]))
    return [value, *jax.tree.leaves(eqx.filter(gradient, eqx.is_inexact_array))]


def _flat_pullback(numbers: Terms, fixed: tuple[Grid, Terms], weights: list[Array]) -> Terms:
    """For second derivatives, which are symmetric, so the loops need not be reversed."""
    tree = jax.tree.structure(numbers)
    along = jax.tree.unflatten(tree, weights[1:])
    found, changes = jax.jvp(lambda numbers: _flat(numbers, fixed), (numbers,), (along,))
    pairs = zip(found[1:], changes[1:], strict=True)
    return jax.tree.unflatten(tree, [weights[0] * first + second for first, second in pairs])


@log_likelihood.defjvp
def _jvp(primals: tuple[Grid, Terms], tangents: tuple[Grid, Terms]) -> tuple[Scalar, Scalar]:
    numbers, others = eqx.partition(primals[1], eqx.is_inexact_array)
    value, *gradient = with_pullback(_flat, _flat_pullback, numbers, (primals[0], others))
    pairs = zip(gradient, jax.tree.leaves(tangents[1][1:]), strict=True)  # all but `occurred`
    return value, sum((jnp.sum(a * b) for a, b in pairs), jnp.zeros(()))
