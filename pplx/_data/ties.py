"""Events that share one time."""

import numpy as np
from jaxtyping import Float

POLICIES = ("jitter", "merge", "keep", "error")


def resolution(times: Float[np.ndarray, " events"], span: float) -> float:
    """The step in which sorted times were recorded, as far as they show it."""
    gaps = np.diff(np.unique(times))
    return float(gaps.min()) if gaps.size else span


def jitter(
    times: Float[np.ndarray, " events"], start: float, end: float, step: float
) -> Float[np.ndarray, " events"]:
    """Spread tied times over their recording step, in row order and on their side of `start`."""
    same = np.diff(times) == 0
    tied = np.append(same, False) | np.append(False, same)
    centre = times[tied]
    history = centre < start
    low = np.maximum(centre - step / 2, np.where(history, -np.inf, start))
    high = np.minimum(centre + step / 2, np.where(history, start, end))
    moved = times.copy()
    moved[tied] = np.sort(np.random.default_rng(0).uniform(low, high))
    return moved
