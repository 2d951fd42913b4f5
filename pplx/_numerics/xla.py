"""The workarounds for XLA's CPU backend, each with its gain.

Each has the result of the plain operation, and is that operation on an accelerator. The gains are
ratios of a whole task's warm times, from `experiments/bench/xla_gains.py` on 2 cores and JAX 0.10.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array, ArrayLike, Float, Int

T = TypeVar("T")
Starts = Int[Array, " windows"]
Windows = Float[Array, "windows width"]

# What goes to a library changes between releases. Later ones run the same loops, more slowly.
_TESTED = (0, 7) <= jax.__version_info__[:2] <= (0, 12)
_LIBRARY_SIZE = 4096
# From version 0.12, a loop that writes to an array of more floats than this is not compiled whole.
WRITTEN_IN_LOOP = 2**13 if jax.__version_info__ >= (0, 12) else 2**30
# XLA would hand the sum over more windows than this to a library.
_TILE = 512
_REDUCTIONS = ("reduce_", "cum", "argm")
_PLAIN = frozenset(
    """abs add add_any and axis_index bitcast_convert_type broadcast_in_dim ceil clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg not
    optimization_barrier or pad pow random_bits
    random_fold_in random_split random_unwrap rem reshape rev round scan select_n shift_left
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile
    transpose unstack while xla_metadata_value xor""".split()  # noqa: SIM905
)


def _needs_no_library(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [v.aval for v in equation.invars]
        if name == "dot_general":
            plain = min(x.ndim for x in inputs) < 2
        elif name.startswith(_REDUCTIONS):
            plain = inputs[0].size < _LIBRARY_SIZE
        else:
            plain = name in _PLAIN
        inner = (p for p in jax.tree.leaves(equation.params) if hasattr(p, "eqns"))
        if not (plain and all(map(_needs_no_library, inner))):
            return False
    return True


def on_cpu() -> bool:
    """Whether JAX computes on a CPU, where a sequential loop beats a parallel algorithm."""
    return jax.default_backend() == "cpu"


def can_fuse() -> bool:
    """Whether this backend and this version of JAX compile loops whole."""
    return on_cpu() and _TESTED


def fused(loop: Callable[[], T]) -> T:
    """The result of `loop()`, compiled as one piece of machine code. Gain: 2.5.

    The CPU runtime dispatches each operation of each step, which costs more than a small step's
    arithmetic. Asking XLA to compile the loop whole fails for operations that it hands to a
    library, and under `jvp`, so those loops run as they are.
    """
    if not can_fuse():
        return loop()
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    jaxpr = traced.jaxpr

    def plain(*inputs: Array) -> list[Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, inputs))()

    @custom_vmap
    def whole(*inputs: Array) -> list[Array]:
        # XLA aborts if the call has an unused argument. So none may be seen to be constant, and
        # an entry of each is returned.
        call = jax.jit(lambda *inputs: (plain(*inputs), [x.ravel()[0] for x in inputs]))
        results = call(*lax.optimization_barrier(inputs))
        marked = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(marked)[0]

    @whole.def_vmap
    def _(size: int, batched: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        each = jax.vmap(plain, [0 if each else None for each in batched])
        results = fused(lambda: each(*inputs))
        return results, [True] * len(results)

    guarded = jax.custom_jvp(lambda *inputs: whole(*inputs))
    guarded.defjvp(lambda inputs, tangents: jax.jvp(plain, inputs, tangents))
    safe = _needs_no_library(jaxpr) and all(x.aval.size for x in jaxpr.constvars)
    results = (guarded if safe else plain)(*traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_FRACTION = np.uint64(2**52 - 1)
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, 0.5**0.5, 2.0**52]).view(np.uint64)
EXPONENT_BIAS = 1023


def _ordinary(x: Array) -> Array:
    return (x > 0) & (x < jnp.inf)


def split_exponent(x: Array) -> tuple[Array, Array]:
    """`m` in [1, 4) and `e` with `x = m * 2**(e - EXPONENT_BIAS)`. 0, inf and NaN stay in `m`.

    `m` is a product, as JAX drops a custom derivative from a scan that it differentiates twice.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.uint64)
    exponent = jnp.minimum(bits >> 52, 2 * EXPONENT_BIAS - 1)
    power = lax.bitcast_convert_type((2 * EXPONENT_BIAS - exponent) << 52, float)
    return x * jnp.where(_ordinary(x), power, 1.0), exponent


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` to two units in the last place, as `2 atanh((m-1) / (m+1))`. Gain: 1.8.

    Only its rule gives it a derivative, and JAX drops that from a scan within another rule.
    """
    if not on_cpu() or jnp.result_type(x) != np.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_ONE - _ROOT_HALF)
    exponent = lax.bitcast_convert_type(bits >> 52 | _TWO_TO_52, float) - (2.0**52 + EXPONENT_BIAS)
    mantissa = lax.bitcast_convert_type((bits & _FRACTION) + _ROOT_HALF, float)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, jnp.full_like(x, 2 / 21)
    for order in range(19, 0, -2):
        series = series * square + 2 / order
    limit = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where(_ordinary(x), exponent * np.log(2) + ratio * series, limit)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]


_ROUNDER = 1.5 * 2.0**52  # added to a float, it leaves the nearest integer in the last bits
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)  # the first times an exponent is exact


@jax.custom_jvp
def decay_by(x: Array) -> Array:
    """`exp(-x)` for `x >= 0`, to two units in the last place and with no division. Gain: 1.1."""
    if not on_cpu() or jnp.result_type(x) != np.float64:
        return jnp.exp(-x)
    halvings = jnp.floor(x * (1 / np.log(2)) + 0.5)
    rest = halvings * _LOG_TWO[0] - x + halvings * _LOG_TWO[1]
    series = jnp.full_like(x, 1 / math.factorial(13))
    for order in range(12, -1, -1):
        series = series * rest + 1 / math.factorial(order)
    exponent = lax.bitcast_convert_type(_ROUNDER + EXPONENT_BIAS - halvings, jnp.uint64)
    return jnp.where(x > 708, 0.0, series * lax.bitcast_convert_type(exponent << 52, float))


@decay_by.defjvp
def _decay_by_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = decay_by(*primals)
    return value, -value * tangents[0]


def window(vector: Array, start: Array | int, width: int) -> Array:
    """Consecutive entries, along the last axis."""
    axis = vector.ndim - 1
    return lax.dynamic_slice_in_dim(vector, start, width, axis, allow_negative_indices=False)


def overwritten(vector: Array, start: Array | int, entries: Array) -> Array:
    """The vector with consecutive entries replaced. On a CPU this beats a concatenation."""
    axis, update = vector.ndim - 1, lax.dynamic_update_slice_in_dim
    return update(vector, entries, start, axis, allow_negative_indices=False)


def gather_windows(vector: Array, starts: Starts, weights: Windows) -> Float[Array, " windows"]:
    """For each start, `weights @ vector[start : start + width]`. Gain: 4.6."""
    count, width = weights.shape

    def gather(tile: tuple[Array, Array]) -> Array:
        return jnp.sum(jax.vmap(lambda start: window(vector, start, width))(tile[0]) * tile[1], 1)

    if count <= _TILE or not can_fuse():
        return gather((starts, weights))
    size = math.gcd(count, _TILE)
    tiles = (starts.reshape(-1, size), weights.reshape(-1, size, width))
    if count > 4 * size:
        return lax.map(gather, tiles).ravel()
    # The loop copies each tile's weights, which doubles the cost.
    found = jnp.zeros(count)
    for first in range(0, count, size):
        found = overwritten(found, first, gather((starts[first:][:size], weights[first:][:size])))
    return found


def scatter_windows(masses: Array, starts: Starts, weights: Windows, length: int) -> Array:
    """The transpose of `gather_windows`, without a scatter, which prevents fusion. Gain: 4.6."""
    total, width = jnp.zeros(length), weights.shape[1]
    if not can_fuse():
        return total.at[starts[:, None] + jnp.arange(width)].add(masses[:, None] * weights)

    def add(total: Array, each: tuple[Array, Array, Array]) -> tuple[Array, None]:
        mass, start, weights = each
        return overwritten(total, start, window(total, start, width) + mass * weights), None

    return fused(lambda: lax.scan(add, total, (masses, starts, weights))[0])


@custom_vmap
def overwritten_in_chains(column: Array, first: Array, entries: Array) -> Array:
    """`overwritten`, for use under `vmap`. Gain: 4.5."""
    return overwritten(column, first, entries)


@overwritten_in_chains.def_vmap
def _put_in_each(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """Where all chains write the same rows, this spares the scatter that would prevent fusion."""
    pairs = zip(arguments, batched, strict=True)
    column, first, entries = (x if b else jnp.broadcast_to(x, (size, *x.shape)) for x, b in pairs)
    if batched[1]:
        return jax.vmap(overwritten)(column, first, entries), True
    return overwritten_in_chains(column, arguments[1], entries), True


def sort_key(times: Array) -> Array:
    """Non-negative floats as integers in the same order, which sort faster. Gain: 2.8."""
    return times.view(jnp.int64)


def unfolded(constant: T) -> T:
    """An array that XLA takes as unknown, as folding is slow. Gain: 2.5, on the first call."""
    return lax.optimization_barrier(constant)


def divided(x: Array, constant: float) -> Array:
    """`x / constant`. XLA would multiply by the reciprocal, which loses the last digit."""
    return x / (constant + 0 * x)


def searchsorted(table: Array, values: ArrayLike, side: str = "left") -> Array:
    """`jnp.searchsorted`, whose loop an accelerator unrolls, as each step would be a launch."""
    return jnp.searchsorted(table, values, side, method="scan" if on_cpu() else "scan_unrolled")
