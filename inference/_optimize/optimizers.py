"""The optimizers, as optax transformations on arrays with a first axis of runs.

The default is BFGS with upper bounds and Armijo backtracking. `optax.lbfgs` compiles the objective
a second time for its line search, and may step uphill when that fails. Here each step asks for one
value and gradient, and a rejected trial just shortens the next step. The arithmetic is on a few
numbers for each run, so NumPy does it and nothing compiles.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import optax
from jaxtyping import Array, Bool

from pplx._compiled import compiled
from pplx.inference._optimize.objective import Matrices, Objective, Vectors

Optimizer: TypeAlias = optax.GradientTransformation
Masks = Bool[np.ndarray, "runs coordinates"]

_LONGEST_MOVE = 2.0
# Nothing is known of a user's optimizer but its progress. What is left to gain is taken to be this
# many times what the last so many steps gained.
_PERIOD = 100


class BFGSState(NamedTuple):
    """For each run, the best point so far and the line search that is under way from it."""

    point: Vectors
    value: np.ndarray
    gradient: Vectors
    inverse_hessian: Matrices
    direction: Vectors
    step: np.ndarray
    remaining: np.ndarray  # the larger of the last decrease and the next one predicted


def _init(params: Vectors) -> BFGSState:
    (runs, size), zero = params.shape, np.zeros_like(params)
    inverse, infinite = np.tile(np.eye(size), (runs, 1, 1)), np.full(runs, np.inf)
    arrays = (params, infinite, zero, inverse, zero, np.ones(runs), infinite)
    return BFGSState(*map(np.array, arrays))


def _dot(a: Vectors, b: Vectors) -> np.ndarray:
    return np.einsum("ri,ri->r", a, b)


def _times(matrix: Matrices, vector: Vectors) -> Vectors:
    return np.einsum("rij,rj->ri", matrix, vector)


def _outer(a: Vectors, b: Vectors) -> Matrices:
    return a[:, :, None] * b[:, None]


def _direction(inverse: Matrices, gradient: Vectors, held: Masks, at_bound: Masks) -> Vectors:
    """Newton's direction in the coordinates that are neither held nor pressed against a bound.

    The inverse Hessian of the others is a Schur complement, which is taken one at a time.
    """
    # These go first. Their pull on the others could stop one that ought to leave its bound.
    held = held | (at_bound & (gradient < 0))
    direction, stopped = -_times(inverse, gradient), np.zeros_like(held)
    while (blocked := ~stopped & (held | (at_bound & (direction > 0)))).any():
        runs = np.flatnonzero(blocked.any(axis=1))
        index = (blocked + 1.0 * held * blocked).argmax(1)[runs]
        column = np.zeros_like(direction)
        column[runs] = inverse[runs, index]
        column[runs] /= np.sqrt(column[runs, index])[:, None]
        inverse, stopped[runs, index] = inverse - _outer(column, column), True
        direction = np.where(stopped, 0.0, -_times(inverse, gradient))
    return direction


def _accepted(
    state: BFGSState, point: Vectors, value: np.ndarray, grad: Vectors, held: Masks, upper: Vectors
) -> BFGSState:
    """The BFGS update of the inverse Hessian, and the next direction, cut to fit the bounds."""
    move, change, inverse = point - state.point, grad - state.gradient, state.inverse_hessian
    curvature = _dot(move, change)
    convex = curvature > 1e-10 * np.sqrt(_dot(move, move) * _dot(change, change))
    weight, image = np.where(convex, 1 / curvature, 0.0), _times(inverse, change)
    half = ((1 + _dot(change, image) * weight)[:, None] * move / 2 - image) * weight[:, None]
    # Where the loss is concave, longer steps are safe.
    growth = 1.0 + (~convex & np.isfinite(state.value))
    inverse = growth[:, None, None] * inverse + _outer(half, move) + _outer(move, half)
    direction = _direction(inverse, grad, held, point > upper - 1e-9)
    remaining = np.maximum(np.abs(_dot(direction, grad)) / 2, state.value - value)
    room = np.where(direction > 0, np.minimum(upper - point, _LONGEST_MOVE), _LONGEST_MOVE)
    direction /= np.max(np.abs(direction) / room, axis=1, initial=1.0)[:, None]
    return BFGSState(point, value, grad, inverse, direction, np.ones_like(value), remaining)


@np.errstate(all="ignore")
def _update(
    gradient: Vectors, state: BFGSState, params: Vectors, *, value: np.ndarray, **extra: np.ndarray
) -> tuple[Vectors, BFGSState]:
    """Accept each trial that meets Armijo's condition, and backtrack from the others."""
    predicted = state.step * _dot(state.direction, state.gradient)
    finite = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    bad = ~(finite & (value <= state.value + 1e-4 * predicted))
    shrink = np.clip(-predicted / (2 * (value - state.value - predicted)), 0.1, 0.5)
    shrink = np.where(finite & np.isfinite(shrink), shrink, 0.2)
    rejected = state._replace(step=state.step * shrink, remaining=np.abs(predicted))
    trial = params.copy(), value.copy(), gradient.copy()
    state = _accepted(state, *trial, extra["held"], extra["upper"])
    for field, kept in zip(state, rejected, strict=True) if bad.any() else ():
        field[bad] = kept[bad]
    return state.point + state.step[:, None] * state.direction - params, state


BFGS = optax.GradientTransformationExtraArgs(_init, _update)


class UsersState(NamedTuple):
    """For each run, the state of a user's optimizer and its progress."""

    own: np.ndarray  # of objects
    steps: np.ndarray
    lowest: np.ndarray
    earlier: np.ndarray  # the lowest loss a period ago
    remaining: np.ndarray


@compiled
def _step(
    optimizer: Optimizer,
    objective: Objective,
    state: optax.OptState,
    point: Array,
    value: Array,
    gradient: Array,
) -> tuple[optax.Updates, optax.OptState]:
    def loss(point: Array) -> Array:
        return -objective(point) / objective.events

    update = optax.with_extra_args_support(optimizer).update
    return update(gradient, state, point, value=value, grad=gradient, value_fn=loss)


def over_batch(optimizer: Optimizer, objective: Callable[[int], Objective]) -> Optimizer:
    """A user's optimizer for all runs, given each run's objective."""

    def init(params: Vectors) -> UsersState:
        own = np.fromiter(map(optimizer.init, params), object)
        return UsersState(own, np.zeros(len(own), int), *np.full((3, len(own)), np.inf))

    def update(
        gradient: Vectors, state: UsersState, params: Vectors, **extra: np.ndarray
    ) -> tuple[Vectors, UsersState]:
        each = zip(extra["runs"], state.own, params, extra["value"], gradient, strict=True)
        moves, own = zip(*(_step(optimizer, objective(i), *rest) for i, *rest in each), strict=True)
        steps, lowest = state.steps + 1, np.fmin(state.lowest, extra["value"])
        due = (steps % _PERIOD == 0) & (lowest < np.inf)
        earlier, remaining = np.where(due, lowest, state.earlier), state.remaining.copy()
        remaining[due] = _PERIOD * (state.earlier[due] - lowest[due])
        state = UsersState(np.fromiter(own, object), steps, lowest, earlier, remaining)
        return np.array(moves), state

    return optax.GradientTransformationExtraArgs(init, update)
