"""Objective functions, and the interface through which the optimizer evaluates them."""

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


# Evaluates some of a list of runs, given by their positions, each at a point.
Evaluate = Callable[[np.ndarray, np.ndarray], Evaluation]
# The values and the gradients at points, which lie along the last axis.
ValueAndGrad = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Objective(Module):
    """A function to maximize, in nats. Its arrays are fields, so compiled code is reused."""

    # Optimizers see the loss per event, so that its scale does not depend on the record.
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


class ModelObjective(Objective):
    """A function of the model at a point, and of the records."""

    events: np.ndarray
    coordinates: Coordinates
    likelihood: Likelihood


class LogLikelihood(ModelObjective):
    """The log-likelihood at fixed sizes, with the observed marks' and less any penalty."""

    sizes: Truncation = Truncation()

    def score(self, point: Point) -> tuple[Array, Score]:
        """The value, and the score of the times alone."""
        model = self.coordinates.model_at(point)
        score = self.likelihood.score(model, self.sizes, jax.random.key(0))
        return score.value + self.likelihood.beyond_times(model), score

    def __call__(self, point: Point) -> Array:
        return self.score(point)[0]


class BatchObjective(Protocol):
    """An objective for each problem of a batch."""

    events: np.ndarray  # of each problem
    searched: np.ndarray  # the coordinates that the optimizer moves
    first_inverse: np.ndarray  # BFGS's first guess, in those

    def evaluator(self, runs: Sequence[OptimizeResult]) -> Evaluate:
        """The function of these runs."""

    def objective(self, run: OptimizeResult) -> Objective:
        """One run's function on the device, for an optimizer with a line search of its own."""
