"""A mixture of Student distributions, one at each mode, that stands in for the posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float

from pplx._types import Key

_DEGREES = 5
# Even a mode that seems slight is proposed now and then, in case it is not.
_LEAST_WEIGHT = 0.02


class Mixture(NamedTuple):
    """Each component is `centre + root @ t`, for a standard Student vector `t`."""

    weights: Float[np.ndarray, " modes"]
    centres: Float[np.ndarray, "modes coordinates"]
    roots: Float[np.ndarray, "modes coordinates coordinates"]
    inverse_roots: Float[np.ndarray, "modes coordinates coordinates"]

    @classmethod
    def of(cls, weights: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> "Mixture":
        """The mixture with about these moments."""
        weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
        roots = np.linalg.cholesky(covariances)
        return cls(weights / weights.sum(), centres, roots, np.linalg.inv(roots))

    def log_terms(self, point: Array) -> Float[Array, " modes"]:
        """The log of each weighted component's density, but for a common constant."""
        distances = jnp.sum(
            jnp.einsum("kij,kj->ki", self.inverse_roots, point - self.centres) ** 2, 1
        )
        volumes = jnp.sum(jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)), axis=1)
        falls = (_DEGREES + len(point)) / 2 * jnp.log1p(distances / _DEGREES)
        return jnp.log(self.weights) - volumes - falls

    def draw(self, key: Key) -> Array:
        """One point."""
        keys = random.split(key)
        mode = jnp.sum(jnp.cumsum(self.weights)[:-1] < random.uniform(keys[0]))
        normal = random.normal(keys[1], (_DEGREES + self.centres.shape[1],))
        student = normal[_DEGREES:] / jnp.sqrt(jnp.mean(normal[:_DEGREES] ** 2))
        return self.centres[mode] + self.roots[mode] @ student

    def shares(self, points: np.ndarray) -> Float[np.ndarray, "points modes"]:
        """How far each point belongs to each mode."""
        return np.array([_shares(self, point) for point in points])

    def refitted(self, points: np.ndarray) -> "Mixture":
        """A step of EM towards the points. The old components count as some points themselves."""
        shares, size = self.shares(points), points.shape[1]
        # A chain that stands still tells nothing new.
        shares *= len(np.unique(points[:, 0])) / len(points)
        old, counts = 10 + 5 * size, shares.sum(axis=0)
        centres = (old * self.centres + shares.T @ points) / (old + counts[:, None])
        offsets, moves = points[:, None] - centres, self.centres - centres
        scatter = np.einsum("nk,nki,nkj->kij", shares, offsets, offsets)
        before = self.roots @ self.roots.swapaxes(1, 2) + moves[:, :, None] * moves[:, None]
        covariances = (old * before + scatter) / (old + counts[:, None, None])
        return Mixture.of(10 * self.weights + counts, centres, covariances)


@jax.jit
def _shares(mixture: Mixture, point: np.ndarray) -> Array:
    return jax.nn.softmax(mixture.log_terms(jnp.asarray(point)))
