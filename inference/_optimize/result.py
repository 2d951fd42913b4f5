"""One run of the optimizer: its starting point, and then the local maximum that it reached."""

import enum
from typing import NamedTuple

import numpy as np

from pplx._numerics import Truncation, TruncationExceeded

# Tolerances, in nats left to gain: for any run, and for the best one.
ROUGH, FINE = 1e-3, 1e-8
# Nats by which two optima must differ to count as two.
DISTINCT = 20 * ROUGH

NeededSizes = Truncation | TruncationExceeded


class Status(enum.Enum):
    """Why a run stopped."""

    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    STEP_LIMIT = enum.auto()


class Check(NamedTuple):
    """A run's values under a larger truncation than its own, and the truncation that it needs."""

    value: float
    change: float  # by which that differs from the run's value before
    log_likelihood: tuple[float, float]  # with its error
    sizes: NeededSizes


class OptimizeResult(NamedTuple):
    """A point with what is known there. `Status.RUNNING` makes it a start."""

    point: np.ndarray
    upper: np.ndarray  # bounds on the coordinates
    problem: int = 0  # the position of its problem in the batch
    group: int = 0  # runs of one group maximize one function, so only the best of them matter
    sizes: Truncation = Truncation()
    held: int = -1  # a coordinate that stays as it is, for a profile
    arbitrary: bool = False  # a start that was not derived from the data
    status: Status = Status.RUNNING
    value: float = -np.inf
    gradient: np.ndarray | None = None
    inverse_hessian: np.ndarray | None = None  # of the loss per event, in the searched coordinates
    trace: tuple[tuple[np.ndarray, float], ...] = ()
    check: Check | None = None  # once there is one, `value` is its value

    @property
    def log_likelihood(self) -> tuple[float, float] | None:
        """With its error, if a check has found that the sizes hold."""
        return self.check.log_likelihood if self.check and self.check.sizes == self.sizes else None

    @property
    def at_bound(self) -> np.ndarray:
        return self.point > self.upper - 1e-6

    def restarted(self, point: np.ndarray | None = None) -> "OptimizeResult":
        """A start here, or at another point, which keeps the curvature and the sizes."""
        point = self.point if point is None else point
        return self._replace(point=point, status=Status.RUNNING, check=None)


Runs = list[OptimizeResult]
