"""Functions to maximise, and the form in which the search takes them."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from pplx._compiled import Module, compiled
from pplx._numerics.truncation import Truncation
from pplx.inference._coordinates import Coordinates, Point
from pplx.inference._optimize.result import OptimizeResult
from pplx.models._base.likelihood import Likelihood
from pplx.models._filter.base import Score


class Evaluation(NamedTuple):
    """Values and gradients. The points differ from those asked for only where some are solved."""

    values: np.ndarray
    gradients: np.ndarray
    points: np.ndarray


# Evaluates some of a list of lanes, given by their positions, each at a point.
Evaluate = Callable[[np.ndarray, np.ndarray], Evaluation]
# The values and the gradients at points, which lie along the last axis.
ValueAndGrad = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Objective(Module):
    """A function to maximise, in nats. Its arrays are fields, so compiled code is reused."""

    # Optimisers see the loss for each event, whatever the record.
    events: eqx.AbstractVar[np.ndarray]

    @abc.abstractmethod
    def __call__(self, point: Point) -> Array:
        """The value at a point."""

    def value_and_grad(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A `ValueAndGrad`, on the host."""
        rows = np.reshape(points, (int(np.prod(points.shape[:-1])), -1))
        values, gradients = zip(*(value_and_grad(self, row) for row in rows), strict=True)
        return np.reshape(values, points.shape[:-1]), np.reshape(gradients, points.shape)


@compiled
def value_and_grad(objective: Objective, point: Point) -> tuple[Array, Array]:
    """The value and the gradient, on the device."""
    return jax.value_and_grad(objective)(point)


class LogLikelihood(Objective):
    """The log-likelihood at fixed sizes, with the observed marks' and less any penalty."""

    events: np.ndarray
    coordinates: Coordinates
    likelihood: Likelihood
    sizes: Truncation = Truncation()

    def score(self, point: Point) -> tuple[Array, Score]:
        """The value, and the score of the times alone."""
        model = self.coordinates.model_at(point)
        score = self.likelihood.score(model, self.sizes, jax.random.key(0))
        return score.value + self.likelihood.beyond_times(model), score

    def __call__(self, point: Point) -> Array:
        return self.score(point)[0]


class Function(Protocol):
    """An objective for each problem of a batch."""

    events: np.ndarray  # of each problem
    searched: np.ndarray  # the coordinates that the optimiser moves
    first_inverse: np.ndarray  # BFGS's first guess, in those

    def evaluator(self, lanes: Sequence[OptimizeResult]) -> Evaluate:
        """The function of these lanes."""

    def objective(self, lane: OptimizeResult) -> Objective:
        """One lane's function on the device, for an optimiser with a line search of its own."""
