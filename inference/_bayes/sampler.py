"""What every sampler does: warm up, tuning as it goes, and then draw with nothing changing."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pplx._keys import generator
from pplx.inference._bayes.density import Density, Prior
from pplx.inference._bayes.moves import BLOCK, Tuning
from pplx.inference._optimize.information import floored_inverse, information
from pplx.inference._problem import Problem

# The shares of the warm-up after which the metric is renewed.
_WINDOWS = (0.1, 0.3, 0.7)


class Draws(NamedTuple):
    """What the chains did, with the axes [chains, draws]."""

    points: np.ndarray
    diverged: np.ndarray


def local_covariance(density: Density, point: np.ndarray) -> np.ndarray:
    """The inverse curvature, made positive definite."""
    function = density.value_and_grad
    matrix = information(function, point, np.ones(len(point), bool), function(point)[1])
    return floored_inverse(np.nan_to_num(matrix), 1e-12)


class Sampler(abc.ABC):
    """Chains that are carried on by `advance`."""

    name: ClassVar[str]
    points: list[np.ndarray]
    tuning: Tuning

    def __init__(self, problem: Problem, prior: Prior) -> None:
        self.problem, self.prior, self.warnings = problem, prior, list[str]()
        self.random = generator(problem.key)

    @abc.abstractmethod
    def advance(self, chain: int, iterations: int) -> tuple[Any, Any]:
        """Move one chain by at most a block. Gives its points, and which of them diverged."""

    @abc.abstractmethod
    def renew(self, points: np.ndarray) -> None:
        """Adapt to a window of the warm-up."""

    def holds(self, points: np.ndarray) -> bool:
        """Whether the likelihood was right at these draws. If not, it will be from now on."""
        return True

    def modes(self, points: np.ndarray) -> np.ndarray:
        """The mode to which each draw belongs."""
        return np.zeros(len(points), int)

    def _advance_all(self, iterations: int, bar: Any) -> Draws:
        blocks = []
        for done in range(0, iterations, BLOCK):
            count = min(BLOCK, iterations - done)
            each = [self.advance(chain, count) for chain in range(len(self.points))]
            blocks.append([np.array(column) for column in zip(*each, strict=True)])
            bar.update(count)
        return Draws(*(np.concatenate(column, axis=1) for column in zip(*blocks, strict=True)))

    def run(self, warmup: int, draws: int, bar: Any) -> Draws:
        """Warm up and draw. Draws that outgrew the likelihood's sizes are made again."""
        size = len(self.points[0])
        ends = np.round(warmup * np.array([0.0, *_WINDOWS, 1.0])).astype(int)
        for window, length in enumerate(np.diff(ends)):
            if length:
                points = self._advance_all(length, bar).points.reshape(-1, size)
                if window < len(_WINDOWS):
                    self.renew(points)
                    self.tuning = Tuning(self.tuning.steps, np.minimum(self.tuning.updates, 10))
        self.tuning = Tuning(self.tuning.steps, np.inf + self.tuning.updates)
        while True:
            found = self._advance_all(draws, bar)
            if self.holds(found.points.reshape(-1, size)):
                return found
            bar.reset(warmup // 5 + 1 + draws)
            self._advance_all(warmup // 5 + 1, bar)
