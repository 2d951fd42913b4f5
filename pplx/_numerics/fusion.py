"""Loops that a CPU runs as one piece of machine code.

XLA's CPU runtime dispatches each operation of each step of a loop, which costs more than a small
step's arithmetic. It compiles a loop whole only if its arrays are tiny, or if asked to, as here.
Asking fails for work that XLA hands to a library, so it is done only where that is ruled out.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

T = TypeVar("T")

# What goes to a library changes between releases. Those not tested run the same loops, more slowly.
_TESTED = jax.__version_info__[:2] in {(0, 10), (0, 12)}
_LIBRARY_SIZE = 4096
_REDUCTIONS = ("reduce_", "cum", "argm")
_PLAIN = frozenset(
    """abs add add_any and axis_index bitcast_convert_type broadcast_in_dim ceil clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg not
    optimization_barrier or pad pow random_bits
    random_fold_in random_split rem reshape rev round scan select_n shift_left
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


def can_fuse() -> bool:
    """Whether this backend and this version of JAX compile loops whole."""
    return jax.default_backend() == "cpu" and _TESTED


def fused(loop: Callable[[], T]) -> T:
    """The result of `loop()`, compiled whole where that is safe, which is never under `jvp`."""
    if not can_fuse():
        return loop()
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    jaxpr = traced.jaxpr

    def plain(*inputs: Any) -> list[Any]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, inputs))()

    @custom_vmap
    def whole(*inputs: Any) -> list[Any]:
        # XLA aborts if the call has an unused argument. So none may be seen to be constant, and
        # an entry of each is returned.
        call = jax.jit(lambda *inputs: (plain(*inputs), [x.ravel()[0] for x in inputs]))
        results = call(*lax.optimization_barrier(inputs))
        marked = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(marked)[0]

    @whole.def_vmap
    def _(size: int, batched: list[bool], *inputs: Any) -> Any:
        each = jax.vmap(plain, [0 if each else None for each in batched])
        results = fused(lambda: each(*inputs))
        return results, [True] * len(results)

    guarded = jax.custom_jvp(lambda *inputs: whole(*inputs))
    guarded.defjvp(lambda inputs, tangents: jax.jvp(plain, inputs, tangents))
    safe = _needs_no_library(jaxpr) and all(x.aval.size for x in jaxpr.constvars)
    results = (guarded if safe else plain)(*traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
