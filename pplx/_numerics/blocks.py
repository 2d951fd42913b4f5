"""A recursion that forgets its start, run over blocks of a record."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from pplx._numerics.xla import on_cpu

Block = TypeVar("Block")
Output = TypeVar("Output")

_TOLERANCE = 1e-11


def scan_rows(
    step: Callable[[Array, Block], tuple[Array, Output]],
    state: Array,
    rows: Block,
    count: Array,
    reverse: bool = False,
) -> tuple[Array, Output]:
    """`lax.scan`, where a CPU skips the rows from `count` on. Those must change nothing."""
    if not on_cpu():
        return lax.scan(step, state, rows, reverse=reverse)
    length, plain = len(jax.tree.leaves(rows)[0]), {"allow_negative_indices": False}
    shapes = jax.eval_shape(step := jax.jit(step), state, jax.tree.map(lambda x: x[0], rows))[1]

    def visit(done: Array, carried: tuple[Array, Output]) -> tuple[Array, Output]:
        index = count - 1 - done if reverse else done
        row = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False, **plain), rows)
        state, output = step(carried[0], row)
        put = partial(lax.dynamic_update_index_in_dim, index=index, axis=0, **plain)
        return state, jax.tree.map(put, carried[1], output)

    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, visit, (state, blank))


def scan_blocks(
    advance: Callable[[Array, Block], tuple[Array, Output]],
    first: Array,
    blocks: Block,
    used: Bool[Array, " blocks"],
    reverse: bool = False,
) -> tuple[Array, Output]:
    """`lax.scan`, with a sequential depth of a few blocks on an accelerator.

    There all blocks run at once from guessed states, and each hands its result to the next, until
    those states stand still. Pass `k` makes the first `k` blocks exact, so that always ends.
    Blocks that are not `used` are padding, which forgets nothing, so their states are left wrong.
    """
    if on_cpu():
        return lax.scan(advance, first, blocks, reverse=reverse)
    count, each = len(jax.tree.leaves(blocks)[0]), jax.vmap(advance)
    entry, last = (-1, 0) if reverse else (0, -1)

    def one_pass(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, _, states = carried
        handed = jnp.roll(each(states, blocks)[0], -1 if reverse else 1, 0).at[entry].set(first)
        moved = jnp.any(jnp.abs(handed - states) > _TOLERANCE * (1 + jnp.abs(states)), axis=1)
        return passes + 1, jnp.any(moved & used), handed

    guess = (jnp.ones((), int), jnp.ones((), bool), jnp.tile(first, (count, 1)))
    states = lax.while_loop(lambda x: x[1] & (x[0] < count), one_pass, guess)[2]
    ends, outputs = each(states, blocks)
    return ends[last], outputs
