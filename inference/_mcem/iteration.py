"""One run of Monte Carlo EM from one start, with the observed information by Louis' identity.

That is `observed = complete - missing`, where `complete` is minus the mean Hessian of the
complete-data log-likelihood and `missing` is the covariance of its score, both given the record.

EM alone is slow where much information is missing, so each M-step is lengthened by the ratio of the
complete to the observed information. Near the maximum the steps of the latest iterations are
averaged, until the spread between chains shows that the Monte Carlo error is small.
"""

from collections import defaultdict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.diagnostics import split_gelman_rubin

from pplx._compiled import compiled
from pplx._progress import ProgressBar
from pplx.inference._coordinates import Point
from pplx.inference._optimize import maximize_objective
from pplx.inference._optimize.information import floored_inverse, information
from pplx.inference._optimize.objective import ModelObjective
from pplx.inference._problem import Problem
from pplx.models._base import Ensemble, Sample

_STEP = 1e-6
Scores = Float[np.ndarray, "draws chains blocks coordinates"]
_DRAWS = 4
_WIDEST_SPACING = 32
_LONGEST_EXTRAPOLATION = 0.5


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


def inverses(
    complete: np.ndarray, missing: np.ndarray, free: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of the complete and the observed information; no direction misses over the share `most`."""
    inverse = floored_inverse(complete, 1e-3) * np.outer(free, free)
    values, vectors = np.linalg.eigh(inverse)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    shares, vectors = np.linalg.eigh(root.T @ missing @ root)
    axes = root @ vectors
    return inverse, (axes / (1 - np.clip(shares, 0.0, most))) @ axes.T


class _Round(NamedTuple):
    point: np.ndarray
    maximum: np.ndarray  # of the M-step
    gradient: np.ndarray
    deviations: np.ndarray  # of each draw's score from the gradient: [draws, chains, coordinates]
    complete: np.ndarray
    missing: np.ndarray


class MCEMRun:
    """The state of a run, which `step` moves on by one iteration."""

    def __init__(self, problem: Problem, ensemble: Ensemble, point: np.ndarray) -> None:
        self.problem, self.ensemble, self.point = problem, ensemble, point
        self.spacing, self.rounds = 2, list[_Round]()
        self.error = self.remaining = self.r_hat = np.inf
        self.points, self.trace = list[np.ndarray](), defaultdict[str, list[float]](list)
        self.measured = 0  # blocks of draws behind the information, since the averaging began

    def _round(self) -> tuple[_Round, float]:
        problem, point, coordinates = self.problem, self.point, self.problem.coordinates
        model = coordinates.unpack(point)
        burn_in = (2 if self.points else 8) * self.spacing if len(self.rounds) < 3 else 0
        sample = self.ensemble.draw(model, burn_in, _DRAWS, self.spacing)
        expected = SampledExpectation(problem.size, coordinates, problem.likelihood, sample)
        value, gradient = expected.value_and_grad(point)
        added, subtracted = expected.scores(point, self.ensemble.dependence(model))
        if self.measured > 50_000:
            complete, missing = self.information()
        else:
            complete = information(expected.value_and_grad, point, coordinates.free, gradient)
            missing = covariance(added) - covariance(subtracted)
            self.measured += added[..., 0].size
        if autocorrelation(added, complete) > 0.6:
            self.spacing = min(2 * self.spacing, _WIDEST_SPACING)
        inverse, _ = inverses(complete, missing, coordinates.free, 0.0)
        steps = 300 if problem.optimizer else 2 if len(self.rounds) > 1 else 12
        settings = (1e-3, problem.upper, inverse * problem.size, problem.optimizer, steps)
        found = maximize_objective(expected, point, *settings)
        deviations = (added + subtracted).sum(axis=2)
        return _Round(point, found.point, gradient, deviations, complete, missing), float(value)

    def _latest(self) -> list[_Round]:
        return self.rounds[len(self.rounds) // 4 :]

    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """The complete and the missing information, averaged over the latest iterations."""
        latest = self._latest()
        return np.mean([r.complete for r in latest], 0), np.mean([r.missing for r in latest], 0)

    def _noise(self, rounds: list[_Round], inverse: np.ndarray) -> float:
        """The nats that Monte Carlo error costs an average over these iterations."""
        by_chain = np.mean([r.deviations for r in rounds], axis=(0, 1))
        chains = len(by_chain)
        return float(np.sum(by_chain @ inverse * by_chain) / (2 * chains * (chains - 1)))

    def step(self) -> None:
        """An E-step and an M-step."""
        new, value = self._round()
        free = self.problem.coordinates.free
        if not all(np.isfinite(field).all() for field in new):
            raise FloatingPointError
        _, inverse = inverses(new.complete, new.missing, free, 0.9)
        # Far from the maximum, earlier iterations say nothing about where it is.
        allowed = (1.0 if len(self.rounds) < 3 else 3.0) * (0.3 + 4 * self._noise([new], inverse))
        if new.gradient @ inverse @ new.gradient / 2 > allowed:
            self.rounds, self.measured = [], 0
        self.rounds.append(new)
        latest = self._latest()
        most = 0.9 if len(latest) < 3 else 0.98
        complete_inverse, inverse = inverses(*self.information(), free, most)
        gradient = np.mean([r.gradient for r in latest], axis=0)
        extra = (inverse - complete_inverse) @ gradient
        extra /= max(1.0, np.abs(extra).max() / _LONGEST_EXTRAPOLATION)
        self.point = np.mean([r.maximum for r in latest], axis=0) + extra
        self.point = np.minimum(self.point, self.problem.upper)
        self.error = self._noise(latest, inverse)
        self.remaining = float(gradient @ inverse @ gradient / 2)
        draws = np.concatenate([r.deviations for r in latest]).swapaxes(0, 1)
        varying = draws.std(axis=(0, 1)) > 1e-3
        with np.errstate(all="ignore"):
            self.r_hat = float(np.max(split_gelman_rubin(draws[..., varying]), initial=1.0))
        self.points.append(self.point)
        self.trace["expected_log_likelihood"].append(value)
        self.trace["monte_carlo_error"].append(self.error)
        self.trace["r_hat"].append(self.r_hat)
        self.trace["draws_averaged"].append(draws[..., 0].size)
        self.trace["spacing"].append(self.spacing)

    def converged(self, tolerance: float) -> bool:
        """Whether the averaged steps are at the maximum, to within the tolerance."""
        steady = self.error < tolerance and self.remaining < 3 * tolerance
        return len(self.rounds) >= 5 and steady and self.r_hat < 1.1

    def advance(self, iterations: int, tolerance: float, bar: ProgressBar) -> bool:
        """Step until the run converges or has had its iterations. False if it broke down."""
        while len(self.points) < iterations and not self.converged(tolerance):
            try:
                self.step()
            except FloatingPointError:
                return False
            self.problem.reached(self.point)
            status = f"error {self.error:.2g} nats, R-hat {self.r_hat:.2f}"
            bar.set_postfix_str(status, refresh=False)
            bar.update()
        return True
