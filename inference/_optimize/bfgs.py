"""BFGS with upper bounds, as an optax transformation over a batch of lanes.

`optax.lbfgs` compiles the objective a second time for its line search, and may step uphill when
that fails. Here each step asks for one value and gradient, and a rejected trial just shortens the
next step. The arithmetic is on a few numbers for each lane, so NumPy does it and nothing compiles.
"""

from typing import NamedTuple

import numpy as np
import optax

_LONGEST_MOVE = 2.0


class BFGSState(NamedTuple):
    """For each lane, the best point so far and the trial that is under way from it."""

    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    inverse_hessian: np.ndarray
    direction: np.ndarray
    step: np.ndarray
    promise: np.ndarray  # the larger of the last decrease and the next one predicted


def first_inverse(size: int) -> np.ndarray:
    """The losses here are means over events, whose curvature is about a tenth."""
    return 10 * np.eye(size)


def _init(params: np.ndarray) -> BFGSState:
    (lanes, size), zero = params.shape, np.zeros_like(params)
    inverse, infinite = np.tile(first_inverse(size), (lanes, 1, 1)), np.full(lanes, np.inf)
    arrays = (params, infinite, zero, inverse, zero, np.ones(lanes), infinite)
    return BFGSState(*map(np.array, arrays))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("li,li->l", a, b)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("lij,lj->li", matrix, vector)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, :, None] * b[:, None]


def _direction(
    inverse: np.ndarray, gradient: np.ndarray, held: np.ndarray, at_bound: np.ndarray
) -> np.ndarray:
    """Newton's direction in the coordinates that are neither held nor pressed against a bound.

    The inverse Hessian of the others is a Schur complement, which is taken one at a time.
    """
    # These go first. Their pull on the others could stop one that ought to leave its bound.
    held = held | (at_bound & (gradient < 0))
    direction, stopped = -_times(inverse, gradient), np.zeros_like(held)
    while (blocked := ~stopped & (held | (at_bound & (direction > 0)))).any():
        lanes, index = (
            np.flatnonzero(blocked.any(axis=1)),
            (blocked + 1.0 * held * blocked).argmax(1),
        )
        column = np.zeros_like(direction)
        column[lanes] = inverse[lanes, index[lanes]]
        column[lanes] /= np.sqrt(column[lanes, index[lanes]])[:, None]
        inverse, stopped[lanes, index[lanes]] = inverse - _outer(column, column), True
        direction = np.where(stopped, 0.0, -_times(inverse, gradient))
    return direction


def _accepted(
    state: BFGSState,
    point: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
    held: np.ndarray,
    upper: np.ndarray,
) -> BFGSState:
    move, change, inverse = point - state.point, gradient - state.gradient, state.inverse_hessian
    bend = _dot(move, change)
    curved = bend > 1e-10 * np.sqrt(_dot(move, move) * _dot(change, change))
    weight, image = np.where(curved, 1 / bend, 0.0), _times(inverse, change)
    half = ((1 + _dot(change, image) * weight)[:, None] * move / 2 - image) * weight[:, None]
    # Where the loss bends the wrong way, longer steps are safe.
    growth = 1.0 + (~curved & np.isfinite(state.value))
    inverse = growth[:, None, None] * inverse + _outer(half, move) + _outer(move, half)
    direction = _direction(inverse, gradient, held, point > upper - 1e-9)
    promise = np.maximum(np.abs(_dot(direction, gradient)) / 2, state.value - value)
    room = np.where(direction > 0, np.minimum(upper - point, _LONGEST_MOVE), _LONGEST_MOVE)
    direction /= np.max(np.abs(direction) / room, axis=1, initial=1.0)[:, None]
    return BFGSState(point, value, gradient, inverse, direction, np.ones_like(value), promise)


@np.errstate(all="ignore")
def _update(
    updates: np.ndarray,
    state: BFGSState,
    params: np.ndarray,
    *,
    value: np.ndarray,
    held: np.ndarray,
    upper: np.ndarray,
    **_: object,
) -> tuple[np.ndarray, BFGSState]:
    slope = state.step * _dot(state.direction, state.gradient)
    sound = np.isfinite(value) & np.isfinite(updates).all(axis=1)
    bad = ~(sound & (value <= state.value + 1e-4 * slope))
    shrink = np.clip(-slope / (2 * (value - state.value - slope)), 0.1, 0.5)
    shrink = np.where(sound & np.isfinite(shrink), shrink, 0.2)
    rejected = state._replace(step=state.step * shrink, promise=np.abs(slope))
    state = _accepted(state, params.copy(), value.copy(), updates.copy(), held, upper)
    for field, kept in zip(state, rejected, strict=True) if bad.any() else ():
        field[bad] = kept[bad]
    return state.point + state.step[:, None] * state.direction - params, state


BFGS = optax.GradientTransformationExtraArgs(_init, _update)
