"""The loop that maximises an objective with any optax optimiser."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array

from pplx._compiled import Module, compiled
from pplx.inference._bfgs import BFGS, BFGSState
from pplx.inference._coordinates import Point

# In the coordinates, which are mostly logarithms.
_NEAR, _WITHIN_REACH = 0.1, 1.0


class Objective(Module):
    """A function to maximise, in nats. Its arrays are fields, so compiled code is reused."""

    events: eqx.AbstractVar[Any]  # optimisers see the loss for each event, whatever the record

    @abc.abstractmethod
    def __call__(self, point: Point) -> Array:
        """The value at a point."""

    def slope(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient, on the host."""
        return _take_step(self, BFGS, point, fresh_state(point))[:2]


class Summit(NamedTuple):
    """Where a climb ended."""

    point: np.ndarray
    value: float
    settled: bool  # it stopped because nothing more was to be gained
    inverse_hessian: np.ndarray | None  # of the loss for each event, to start another climb


def leads_to(top: Any, point: Any, value: Any, gradient: Any, events: Any) -> Any:
    """Whether a climb from here would only find this higher top again; on the host or the device.

    That is so right beside the top, and wherever the top's own quadratic gives both the gradient
    and the value here.
    """
    way, fall = top.point - point, top.value - value
    distance, miss = abs(way).max(), abs(top.inverse_hessian @ gradient / events - way).max()
    quadratic = (miss < _NEAR) & (abs(gradient @ way / 2 - fall) < fall / 4)
    return (fall > 0) & ((distance < _NEAR) | ((distance < _WITHIN_REACH) & quadratic))


@compiled
def step(objective: Objective, optimizer: Any, point: Point, state: Any) -> Any:
    """The value and the gradient at a point, the next point, and the optimiser's new state."""

    def loss(point: Point) -> Array:
        return -objective(point) / objective.events

    value, gradient = jax.value_and_grad(loss)(point)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=loss
    )
    return -value * objective.events, -gradient * objective.events, point + updates, state


def _take_step(objective: Objective, optimizer: Any, point: np.ndarray, state: Any) -> Any:
    value, gradient, point, state = step(objective, optimizer, point, state)
    return float(value), np.asarray(gradient), np.asarray(point), state


def fresh_state(point: np.ndarray, inverse_hessian: np.ndarray | None = None) -> BFGSState:
    """What `BFGS.init` gives, built on the host, which spares compiling it."""
    inverse = 10 * np.eye(len(point)) if inverse_hessian is None else inverse_hessian
    zero, infinite = np.zeros_like(point), np.asarray(np.inf)
    fields: Any = (point, infinite, zero, inverse, zero, np.asarray(1.0), infinite)
    return BFGSState(*fields)


def step_limit(coordinates: int) -> int:
    """More steps than BFGS needs."""
    return 200 + 10 * coordinates


def climb(
    objective: Objective,
    point: np.ndarray,
    *,
    tolerance: float,
    optimizer: Any = None,
    inverse_hessian: np.ndarray | None = None,
    max_steps: int | None = None,
    watch: Callable[[np.ndarray, float], None] = lambda point, value: None,
    rivals: Sequence[Summit] = (),
) -> Summit:
    """Climb until less than `tolerance` nats are to be gained. `watch` sees each better point.

    A climb that leads to one of the `rivals` ends with the value minus infinity.
    """
    point, own = np.array(point, dtype=float), optimizer is None
    state = fresh_state(point, inverse_hessian) if own else optimizer.init(point)
    best, highest, idle, settled = point, -np.inf, 0, False
    for _ in range(max_steps or (step_limit(len(point)) if own else 10_000)):
        value, gradient, following, state = _take_step(objective, optimizer or BFGS, point, state)
        # Of another optimiser nothing is known but whether it still makes progress.
        idle = 0 if value > highest + tolerance / 100 else idle + 1
        if highest < value < np.inf:
            best, highest = point, value
            watch(best, highest)
            if any(leads_to(top, best, value, gradient, objective.events) for top in rivals):
                return Summit(best, -np.inf, False, None)
        settled = float(state.promise) * objective.events < tolerance if own else idle > 100
        if settled or highest == -np.inf:
            break
        point = following
    inverse = np.asarray(state.inverse_hessian) if own else None
    return Summit(best, highest, bool(settled and highest > -np.inf), inverse)
