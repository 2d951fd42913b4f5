"""Derivatives of any order and in either mode, for a loop whose length is found as it runs.

JAX carries derivatives forwards through such a loop, but cannot reverse it. Given one hand-written
pullback, no more reversing is ever needed: second derivatives are symmetric, so the pullback of a
derivative is a forward derivative of that pullback.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Inputs = TypeVar("Inputs")
Fixed = TypeVar("Fixed")
Arrays = list[Array]


@dataclasses.dataclass(frozen=True)  # JAX 0.7 refers to it weakly, which a tuple does not allow
class _Rule:
    """`function(fixed, inputs)`, and `pullback(fixed, inputs, cotangents)` for the inputs."""

    function: Callable[[Arrays, Arrays], Arrays]
    pullback: Callable[[Arrays, Arrays, Arrays], Arrays]
    inputs: int

    def __call__(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        @jax.custom_jvp
        def call(fixed: Arrays, inputs: Arrays) -> Arrays:
            return self.function(fixed, inputs)

        @call.defjvp
        def _(primals: Sequence[Arrays], tangents: Sequence[Arrays]) -> tuple[Arrays, Arrays]:
            return call(*primals), _tangent.bind(*primals[0], *primals[1], *tangents[1], rule=self)

        return call(fixed, inputs)

    def split(self, operands: Sequence[Inputs]) -> tuple[list[Inputs], ...]:
        """The operands of `_tangent`: the fixed arrays, the inputs and their tangents."""
        n = self.inputs
        return list(operands[: -2 * n]), list(operands[-2 * n : -n]), list(operands[-n:])

    def along(self, fixed: Arrays, inputs: Arrays, tangents: Arrays) -> Arrays:
        return jax.jvp(lambda x: self.function(fixed, x), (inputs,), (tangents,))[1]

    def _curvature(self, fixed: Arrays, inputs: Arrays, weights: Arrays, move: Arrays) -> Arrays:
        return jax.jvp(lambda x: self.pullback(fixed, x, weights), (inputs,), (move,))[1]

    def forwards(self) -> "_Rule":
        """The rule of `along`, as a function of the inputs and their tangents."""
        n = self.inputs

        def pullback(fixed: Arrays, both: Arrays, weights: Arrays) -> Arrays:
            by_inputs = self._curvature(fixed, both[:n], weights, both[n:])
            return [*by_inputs, *self.pullback(fixed, both[:n], weights)]

        return _Rule(lambda fixed, both: self.along(fixed, both[:n], both[n:]), pullback, 2 * n)

    def backwards(self, outputs: int) -> "_Rule":
        """The rule of `pullback`, as a function of the inputs and the cotangents."""
        n = self.inputs

        def pullback(fixed: Arrays, both: Arrays, move: Arrays) -> Arrays:
            by_inputs = self._curvature(fixed, both[:n], both[n:], move)
            return [*by_inputs, *self.along(fixed, both[:n], move)]

        return _Rule(lambda fixed, x: self.pullback(fixed, x[:n], x[n:]), pullback, n + outputs)


# The forward derivative of a rule, which is linear in the tangents.
_tangent = core.Primitive("pplx_tangent")
_tangent.multiple_results = True


@_tangent.def_impl
def _evaluate(*operands: Array, rule: _Rule) -> Arrays:
    return rule.along(*rule.split(operands))


@_tangent.def_abstract_eval
def _shapes(*operands: jax.core.ShapedArray, rule: _Rule) -> list[jax.core.ShapedArray]:
    fixed, inputs, _ = rule.split([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands])
    outputs = jax.eval_shape(rule.function, fixed, inputs)
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in outputs]


def _differentiated(primals: Arrays, tangents: Arrays, *, rule: _Rule) -> tuple[Arrays, Arrays]:
    (fixed, inputs, along), count = rule.split(primals), 2 * rule.inputs
    moves = map(ad.instantiate_zeros, tangents[-count:])
    change = _tangent.bind(*fixed, *inputs, *along, *moves, rule=rule.forwards())
    return _tangent.bind(*primals, rule=rule), change


def _transposed(cotangents: Arrays, *operands: Array, rule: _Rule) -> list[Array | None]:
    fixed, inputs, tangents = rule.split(operands)
    weights = list(map(ad.instantiate_zeros, cotangents))
    pulled = zip(rule.backwards(len(weights))(fixed, inputs + weights), tangents, strict=True)
    wanted = [x if ad.is_undefined_primal(tangent) else None for x, tangent in pulled]
    return [None] * (len(fixed) + len(inputs)) + wanted


def _batched(operands: Arrays, axes: list[int | None], *, rule: _Rule) -> tuple[Arrays, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = len(operands) - 2 * rule.inputs
    varied = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[count:], axes[count:], strict=True)
    ]
    fixed = list(axes[:count])
    function, pullback = jax.vmap(rule.function, (fixed, 0)), jax.vmap(rule.pullback, (fixed, 0, 0))
    outputs = _tangent.bind(*operands[:count], *varied, rule=_Rule(function, pullback, rule.inputs))
    return outputs, [0] * len(outputs)


ad.primitive_jvps[_tangent] = _differentiated
ad.primitive_transposes[_tangent] = _transposed
batching.primitive_batchers[_tangent] = _batched
mlir.register_lowering(_tangent, mlir.lower_fun(_evaluate, multiple_results=True))


def with_pullback(
    function: Callable[[Inputs, Fixed], Arrays],
    pullback: Callable[[Inputs, Fixed, Arrays], Inputs],
    inputs: Inputs,
    fixed: Fixed,
) -> Arrays:
    """`function(inputs, fixed)`, differentiable in `inputs`, a pytree of arrays of floats.

    Neither function may close over an array. `fixed` is a pytree with any leaves.
    """
    arrays, rest = eqx.partition(fixed, eqx.is_array)
    (leaves, tree), (constants, others) = jax.tree.flatten(inputs), jax.tree.flatten(arrays)

    def arguments(constants: Arrays, leaves: Arrays) -> tuple[Inputs, Fixed]:
        fixed = eqx.combine(jax.tree.unflatten(others, constants), rest)
        return jax.tree.unflatten(tree, leaves), fixed

    rule = _Rule(
        lambda constants, leaves: function(*arguments(constants, leaves)),
        lambda constants, leaves, x: jax.tree.leaves(pullback(*arguments(constants, leaves), x)),
        len(leaves),
    )
    return rule(jax.lax.stop_gradient(constants), leaves)
