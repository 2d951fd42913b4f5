"""A user's optax optimiser, over a batch of lanes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import Array

from pplx._compiled import compiled
from pplx.inference._optimize.objective import Objective

# Nothing is known of such an optimiser but its progress. What is left to gain is taken to be this
# many times what the last so many steps gained.
_PERIOD = 100


class ForeignState(NamedTuple):
    """For each lane, the optimiser's own state and its progress."""

    own: np.ndarray  # of objects
    steps: np.ndarray
    lowest: np.ndarray
    earlier: np.ndarray  # the lowest loss a period ago
    promise: np.ndarray


@compiled
def _step(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    state: optax.OptState,
    point: Array,
    value: Array,
    gradient: Array,
) -> tuple[optax.Updates, optax.OptState]:
    def loss(point: Array) -> Array:
        return -objective(point) / objective.events

    return optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=loss
    )


def over_batch(
    optimizer: optax.GradientTransformation, objective: Callable[[int], Objective]
) -> optax.GradientTransformationExtraArgs:
    """The optimiser for arrays with a first axis of lanes, given each lane's objective."""

    def init(params: np.ndarray) -> ForeignState:
        own = np.fromiter(map(optimizer.init, params), object)
        return ForeignState(own, np.zeros(len(own), int), *np.full((3, len(own)), np.inf))

    def update(
        updates: np.ndarray,
        state: ForeignState,
        params: np.ndarray,
        *,
        value: np.ndarray,
        lanes: np.ndarray,
        **_: object,
    ) -> tuple[np.ndarray, ForeignState]:
        each = zip(lanes, state.own, params, value, updates, strict=True)
        moves, own = zip(*(_step(optimizer, objective(i), *rest) for i, *rest in each), strict=True)
        steps, lowest = state.steps + 1, np.fmin(state.lowest, value)
        due = (steps % _PERIOD == 0) & (lowest < np.inf)
        earlier, promise = np.where(due, lowest, state.earlier), state.promise.copy()
        promise[due] = _PERIOD * (state.earlier[due] - lowest[due])
        return np.array(moves), ForeignState(
            np.fromiter(own, object), steps, lowest, earlier, promise
        )

    return optax.GradientTransformationExtraArgs(init, update)
