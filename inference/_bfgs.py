"""BFGS as an optax transformation that asks for one value and gradient in each step.

`optax.lbfgs` compiles the objective a second time for its line search, and may step uphill when
that fails. Here a rejected trial just shortens the next step, so the best point is always kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

_LONGEST_MOVE = 2.0


class BFGSState(NamedTuple):
    """The best point so far, and the trial that is under way from it."""

    point: Array
    value: Array
    gradient: Array
    inverse_hessian: Array
    direction: Array
    step: Array
    promise: Array  # the larger of the last decrease and the next one predicted


def _init(params: Array) -> BFGSState:
    zero, infinite = jnp.zeros_like(params), jnp.full((), jnp.inf, params.dtype)
    # The losses here are means over events, whose curvature is about a tenth.
    start = 10 * jnp.eye(len(params), dtype=params.dtype)
    return BFGSState(params, infinite, zero, start, zero, jnp.ones_like(infinite), infinite)


def _accepted(state: BFGSState, point: Array, value: Array, gradient: Array) -> BFGSState:
    move, change, inverse = point - state.point, gradient - state.gradient, state.inverse_hessian
    bend = move @ change
    curved = bend > 1e-10 * jnp.linalg.norm(move) * jnp.linalg.norm(change)
    bend, image = jnp.where(curved, bend, 1.0), inverse @ change
    update = (1 + change @ image / bend) * jnp.outer(move, move)
    update -= jnp.outer(image, move) + jnp.outer(move, image)
    # Where the loss bends the wrong way, longer steps are safe.
    inverse = jnp.where(curved, inverse + update / bend, inverse * (1 + jnp.isfinite(state.value)))
    direction = -inverse @ gradient
    promise = jnp.maximum(jnp.abs(direction @ gradient) / 2, state.value - value)
    direction /= jnp.maximum(1.0, jnp.max(jnp.abs(direction)) / _LONGEST_MOVE)
    return BFGSState(point, value, gradient, inverse, direction, jnp.ones_like(value), promise)


def _update(updates: Array, state: Any, params: Any = None, **extra: Any) -> tuple[Array, Any]:
    value, slope = extra["value"], state.step * (state.direction @ state.gradient)
    sound = jnp.isfinite(value) & jnp.all(jnp.isfinite(updates))
    good = sound & (value <= state.value + 1e-4 * slope)
    shrink = jnp.clip(-slope / (2 * (value - state.value - slope)), 0.1, 0.5)
    shrink = jnp.where(sound & jnp.isfinite(shrink), shrink, 0.2)
    rejected = state._replace(step=state.step * shrink, promise=jnp.abs(slope))
    accepted = _accepted(state, params, value, updates)
    state = jax.tree.map(lambda a, b: jnp.where(good, a, b), accepted, rejected)
    return state.point + state.step * state.direction - params, state


BFGS = optax.GradientTransformationExtraArgs(_init, _update)
