"""Functions of the unconstrained coordinates that are maximized, and their gradients."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from pplx._compiled import Module, compiled
from pplx._numerics import Truncation
from pplx.inference._coordinates import Coordinates, Point
from pplx.models._base import Likelihood
from pplx.models._filter import Score

Vectors = Float[np.ndarray, "runs coordinates"]
Matrices = Float[np.ndarray, "runs coordinates coordinates"]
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
