"""Log-likelihoods from their definitions, which share no code with any package that is timed."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from records import EDGES, MASS, RATE, SCALE, TYPES, load


def exponential(times: np.ndarray, rate: float, mass: float, scale: float) -> float:
    """Of an exponential Hawkes process."""
    level, total = 0.0, math.log(rate)
    for decay in np.exp(-np.diff(times) / scale).tolist():
        level = decay * (level + 1)
        total += math.log(rate + mass / scale * level)
    return total - rate * times[-1] + mass * np.expm1((times - times[-1]) / scale).sum()


def typed(folder: Path, rates: Any, masses: Any, scales: Any) -> float:
    """Of one with types, whose matrices are indexed [target, source]."""
    times, types = load(folder, "typed"), load(folder, "types")
    masses, scales = np.array(masses), np.broadcast_to(scales, (TYPES, TYPES))
    levels, total = np.zeros((TYPES, TYPES)), -sum(rates) * times[-1]
    for gap, kind in zip(np.diff(times, prepend=0), types, strict=True):
        levels *= np.exp(-gap / scales)
        total += math.log(rates[kind] + levels[kind].sum())
        levels[:, kind] += masses[:, kind] / scales[:, kind]
    return total + np.sum(masses[:, types] * np.expm1((times - times[-1]) / scales[:, types]))


def _by_pairs(times: np.ndarray, rate: float, kernel: Callable, integral: Callable) -> float:
    logs = sum(math.log(rate + kernel(time - times[:i]).sum()) for i, time in enumerate(times))
    return logs - rate * times[-1] - integral(times[-1] - times).sum()


def power_law(folder: Path, rate: float, k: Any, c: Any, p: float | None = None) -> float:
    """For the kernel `k / (lag + c)**p`; with no `p`, exponentials of mass `k` and scale `c`."""
    times = load(folder, "omori")
    if p is None:
        k, c = np.array(k), np.array(c)[:, None]
        return _by_pairs(
            times, rate, lambda x: k @ (np.exp(-x / c) / c), lambda x: -k @ np.expm1(-x / c)
        )
    return _by_pairs(
        times,
        rate,
        lambda lag: k * (lag + c) ** -p,
        lambda lag: k * (c ** (1 - p) - (lag + c) ** (1 - p)) / (p - 1),
    )


def histogram(folder: Path, rate: float, heights: Any) -> float:
    """For a kernel with these heights between `EDGES`."""
    times = load(folder, "medium")
    earlier = np.searchsorted(times, times[:, None] - EDGES)
    exposure = np.diff(np.minimum(times[-1] - times[:, None], EDGES)).sum(axis=0)
    logs = np.log(rate - np.diff(earlier) @ heights).sum()
    return logs - rate * times[-1] - exposure @ heights


def _short(folder: Path, *estimates: Any) -> float:
    pairs = zip(load(folder, "short"), estimates, strict=True)
    return float(np.mean([exponential(times, *estimate) for times, estimate in pairs]))


# The log-likelihood of each fit's result; for many records, the mean.
OF_FITS = {
    "fit": lambda folder, *estimate: exponential(load(folder, "long"), *estimate),
    "fits": _short,
    "types": typed,
    "types, decay given": typed,
    "omori": power_law,
    "histogram": histogram,
}


def is_right(folder: Path, job: str, result: float) -> bool:
    """Whether a likelihood is the true one, or a simulation has as many events as it should."""
    if job in ("likelihood", "gradient"):
        return bool(abs(result - exponential(load(folder, "long"), RATE, MASS, SCALE)) < 1e-3)
    lost = (1000 if job == "paths" else 1) * RATE * MASS * SCALE / (1 - MASS) ** 2  # to the start
    return bool(abs(result - 1e6 + lost) < 5 * 1e3 / (1 - MASS))
