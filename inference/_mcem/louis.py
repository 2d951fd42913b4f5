"""The observed information from complete-data scores, by Louis' identity.

`observed = complete - missing`, where `complete` is minus the mean Hessian of the complete-data
log-likelihood and `missing` is the covariance of its score, both given the record.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx.inference._coordinates import Point
from pplx.inference._optimize.information import floored_inverse
from pplx.inference._optimize.objective import ModelObjective
from pplx.models._base.ensemble import Sample

_STEP = 1e-6
Scores = Float[np.ndarray, "draws chains blocks coordinates"]


class SampledExpectation(ModelObjective):
    """The ensemble's mean of the complete-data log-likelihood."""

    sample: Sample

    def __call__(self, point: Point) -> Array:
        model = self.coordinates.model_at(point)
        shared, blocks = self.sample.terms(model)
        return shared + jnp.mean(jnp.sum(blocks, axis=2)) + self.likelihood.beyond_times(model)

    @compiled
    def _blocks(self, points: np.ndarray) -> Array:
        return lax.map(lambda x: self.sample.terms(self.coordinates.model_at(x))[1], points)

    def scores(self, point: np.ndarray, dependence: float) -> Scores:
        """Each draw's score less the mean, in blocks so long that only neighbours are dependent.

        A first axis separates the likelihoods that are added from those that are subtracted.
        """
        free = np.flatnonzero(self.coordinates.free)
        moved = point + _STEP * np.eye(len(point))[free]
        blocks = np.asarray(self._blocks(np.vstack([point, moved])))
        gradients = np.moveaxis(blocks[1:] - blocks[0], 0, -1) / _STEP
        scores = np.zeros((*gradients.shape[:-1], len(point)))
        scores[..., free] = gradients - gradients.mean(axis=(0, 1))
        signs = np.broadcast_to(self.sample.signs(), scores.shape[2])
        starts = np.arange(0, len(signs), int(min(np.ceil(dependence), len(signs))))
        by_sign = [scores * (signs == sign)[:, None] for sign in (1, -1)]
        return np.stack([np.add.reduceat(each, starts, axis=2) for each in by_sign])


def covariance(scores: Scores) -> np.ndarray:
    """The covariance of the whole score. Leaving out distant pairs of blocks removes most noise."""
    flat = scores.reshape(-1, *scores.shape[2:])
    padded = np.pad(flat, ((0, 0), (1, 1), (0, 0)))
    near = flat + padded[:, 2:] + padded[:, :-2]
    return np.tensordot(flat, near, axes=((0, 1), (0, 1))) / (len(flat) - 1)


def autocorrelation(scores: Scores, complete: np.ndarray) -> float:
    """The largest correlation between a chain's successive draws, among scores that matter."""
    total = np.diag(covariance(scores))
    changes = np.diag(covariance(np.diff(scores, axis=0))) / 2
    matters = total > 0.05 * np.abs(np.diag(complete)) + 1e-9
    return float(np.max(1 - changes[matters] / total[matters], initial=0.0))


class Inverses(NamedTuple):
    """The inverses of the complete-data information and of the observed."""

    complete: np.ndarray
    observed: np.ndarray


def inverses(complete: np.ndarray, missing: np.ndarray, free: np.ndarray, most: float) -> Inverses:
    """Both inverses; in no direction is over the share `most` of the information missing."""
    inverse = floored_inverse(complete, 1e-3) * np.outer(free, free)
    values, vectors = np.linalg.eigh(inverse)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    shares, vectors = np.linalg.eigh(root.T @ missing @ root)
    axes = root @ vectors
    return Inverses(inverse, (axes / (1 - np.clip(shares, 0.0, most))) @ axes.T)
