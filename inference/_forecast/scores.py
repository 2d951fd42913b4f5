"""Quantiles and proper scores of predictive distributions of counts (Czado and others, 2009)."""

from typing import Protocol

import numpy as np

# A score sums over the counts between these tail probabilities; if they are many, in cells.
_TAIL, _CELLS = 1e-10, 4096


class Distribution(Protocol):
    """SciPy's, with an array of parameters."""

    def cdf(self, x: np.ndarray, /) -> np.ndarray: ...
    def ppf(self, q: float, /) -> np.ndarray: ...


def matching(mean: np.ndarray, variance: np.ndarray) -> Distribution:
    """The negative binomial distributions with these moments, which may be all but Poisson."""
    from scipy import stats

    mean = np.maximum(mean, 1e-200)
    success = 1 / np.maximum(variance / mean, 1 + 1e-9)
    return stats.nbinom(mean * success / (1 - success), success)


def ranked_probability(mean: np.ndarray, variance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`sum((F(k) - (count <= k))**2 for k >= 0)`, for flat arrays."""
    law, scores = matching(mean, variance), np.zeros(len(counts))
    low, high = law.ppf(_TAIL), law.ppf(1 - _TAIL) + 1
    # Beyond those ends each term is 0 or 1.
    scores += np.maximum(low - counts, 0) + np.maximum(counts - high, 0)
    inside = np.clip(counts, low, high)
    cells = np.minimum(2 ** np.ceil(np.log2(high - low)), _CELLS).astype(int)
    for size in np.unique(cells):
        same = np.flatnonzero(cells == size)
        for rows in np.array_split(same, 1 + len(same) * size // 2**20):
            own, steps = matching(mean[rows], variance[rows]), np.arange(size + 1)[:, None] / size
            for first, last, step in ((low[rows], inside[rows], 0), (inside[rows], high[rows], 1)):
                edges = first + np.floor(steps * (last - first))
                middles = (edges[1:] + edges[:-1] - 1) / 2
                heights = (own.cdf(np.floor(middles)) + own.cdf(np.ceil(middles))) / 2
                scores[rows] += np.sum(np.diff(edges, axis=0) * (heights - step) ** 2, axis=0)
    return scores


def pit_histogram(below: np.ndarray, up_to: np.ndarray, bins: int) -> np.ndarray:
    """The heights of the mean of uniform densities, each from `P(X < x)` to `P(X <= x)`."""
    inner = np.arange(1, bins)[:, None] / bins
    reached = np.clip((inner - below) / np.maximum(up_to - below, 1e-300), 0, 1).mean(axis=1)
    return bins * np.diff(reached, prepend=0.0, append=1.0)
