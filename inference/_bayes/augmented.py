"""The sampler for a likelihood that is not exact: the hidden state and the parameters in turn."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import random

from pplx.inference._bayes.density import Density, Prior
from pplx.inference._bayes.mixture import Mixture
from pplx.inference._bayes.moves import Tuning, nuts
from pplx.inference._bayes.sampler import Sampler, local_covariance
from pplx.inference._mcem.method import log_likelihoods_at
from pplx.inference._optimize.multistart import is_nested, starting_points
from pplx.inference._optimize.step import maximize_objective
from pplx.inference._problem import Problem
from pplx.models._base.capabilities import LatentModel, as_capable
from pplx.models._base.ensemble import SAMPLERS

_SWEEPS, _BURN_IN = 2, 20
_FAR_BELOW = 10.0


def _starts(problem: Problem) -> list[np.ndarray]:
    """The starts that are about as likely as the best. The hidden state ties a chain to one."""
    points = starting_points(problem)
    points = [point for point in points if not is_nested(problem, point)] or points
    heights = log_likelihoods_at(problem, points)
    return [points[i] for i in np.argsort(-heights) if not heights[i] < heights.max() - _FAR_BELOW]


class Augmented(Sampler):
    """Gibbs sampling: the chains of Monte Carlo EM for the hidden state, and NUTS given that."""

    name: ClassVar[str] = "NUTS in turn with sweeps over the hidden state"

    def __init__(self, problem: Problem, prior: Prior, chains: int) -> None:
        super().__init__(problem, prior)
        starts = [problem.coordinates.unpack(point) for point in _starts(problem)]
        self.points = [np.asarray(prior.pack(starts[i % len(starts)])) for i in range(chains)]
        verb, remedy = "a posterior without an exact likelihood", "Give the model an exact filter."
        models = [as_capable(prior.unpack(x), LatentModel, verb, remedy) for x in self.points]
        self.ensembles = [
            model.latent_chains(problem.data, 1, SAMPLERS[0], random.fold_in(problem.key, chain))
            for chain, model in enumerate(models)
        ]
        for chain in range(chains):
            # NUTS is slow to climb from far away.
            density = self._given_hidden(chain, _BURN_IN)
            self.points[chain] = maximize_objective(density, self.points[chain], 0.1).point
        self.renew(np.array(self.points))
        self.tuning = Tuning.first(1, len(self.points[0]))
        if any(len(record.history) > hasattr(record, "times") for record in problem.data):
            self.warnings.append(
                "The hidden state of the history is sampled apart from the window's, so this "
                "posterior is approximate, and too wide if the history is long."
            )

    def _given_hidden(self, chain: int, sweeps: int) -> Density:
        ensemble = self.ensembles[chain]
        assert ensemble is not None
        sample = ensemble.draw(self.prior.unpack(self.points[chain]), 0, 1, sweeps)
        return Density(self.problem.size, self.prior, self.problem.likelihood, None, sample)

    def advance(self, chain: int, iterations: int) -> tuple[Any, Any]:
        points, diverged = [], []
        for seed in self.random.integers(2**63, size=iterations):
            given = (self._given_hidden(chain, _SWEEPS), self.metrics[chain], self.points[chain])
            here, self.tuning = jax.device_get(nuts(*given, self.tuning, np.asarray(seed)))
            self.points[chain] = here.point
            points.append(here.point)
            diverged.append(here.diverged)
        return points, diverged

    def renew(self, points: np.ndarray) -> None:
        self.metrics = [
            Mixture.of(
                np.ones(1), point[None], local_covariance(self._given_hidden(chain, 1), point)[None]
            )
            for chain, point in enumerate(self.points)
        ]
