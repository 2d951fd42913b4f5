"""One run of Monte Carlo EM from one start.

EM alone is slow where much information is missing, so each M-step is lengthened by the ratio of the
complete to the observed information. Near the maximum the steps of the latest iterations are
averaged, until the spread between chains shows that the Monte Carlo error is small.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from pplx._progress import ProgressBar
from pplx.inference._mcem import louis
from pplx.inference._optimize.information import information
from pplx.inference._optimize.step import maximize_objective
from pplx.inference._problem import Problem
from pplx.models._base.ensemble import Ensemble

_DRAWS = 4
_WIDEST_SPACING = 32
_LONGEST_EXTRAPOLATION = 0.5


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
        expected = louis.SampledExpectation(problem.size, coordinates, problem.likelihood, sample)
        value, gradient = expected.value_and_grad(point)
        added, subtracted = expected.scores(point, self.ensemble.dependence(model))
        if self.measured > 50_000:
            complete, missing = self.information()
        else:
            complete = information(expected.value_and_grad, point, coordinates.free, gradient)
            missing = louis.covariance(added) - louis.covariance(subtracted)
            self.measured += added[..., 0].size
        if louis.autocorrelation(added, complete) > 0.6:
            self.spacing = min(2 * self.spacing, _WIDEST_SPACING)
        inverse = louis.inverses(complete, missing, coordinates.free, 0.0).complete
        steps = 300 if problem.optimizer else 2 if len(self.rounds) > 1 else 12
        found = maximize_objective(
            expected, point, 1e-3, problem.upper, inverse * problem.size, problem.optimizer, steps
        )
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
        inverse = louis.inverses(new.complete, new.missing, free, 0.9).observed
        # Far from the maximum, earlier iterations say nothing about where it is.
        allowed = (1.0 if len(self.rounds) < 3 else 3.0) * (0.3 + 4 * self._noise([new], inverse))
        if new.gradient @ inverse @ new.gradient / 2 > allowed:
            self.rounds, self.measured = [], 0
        self.rounds.append(new)
        latest = self._latest()
        most = 0.9 if len(latest) < 3 else 0.98
        inverses = louis.inverses(*self.information(), free, most)
        gradient = np.mean([r.gradient for r in latest], axis=0)
        extra = (inverses.observed - inverses.complete) @ gradient
        extra /= max(1.0, np.abs(extra).max() / _LONGEST_EXTRAPOLATION)
        self.point = np.mean([r.maximum for r in latest], axis=0) + extra
        self.point = np.minimum(self.point, self.problem.upper)
        self.error = self._noise(latest, inverses.observed)
        self.remaining = float(gradient @ inverses.observed @ gradient / 2)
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
