"""Likelihoods of counts in plain NumPy and SciPy, with whatever is hidden summed by brute force."""

import itertools

import numpy as np
from scipy import stats


def law(mean, dispersion):
    if not np.any(dispersion):
        return stats.poisson(mean)
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def means(counts, endemic, masses, lags=(1.0,), feedback=()):
    """For `counts[..., bin, series]`, a loop over the bins and their lags."""
    found = np.zeros(counts.shape) + endemic
    for t in range(counts.shape[-2]):
        for k, weight in enumerate(lags[:t], 1):
            found[..., t, :] += weight * counts[..., t - k, :] @ np.atleast_2d(masses).T
        for k, weight in enumerate(feedback[:t], 1):
            found[..., t, :] += weight * found[..., t - k, :]
    return found


def completions(counts, most):
    """Every way to fill in the counts that are negative."""
    counts = np.array(counts)
    fills = np.array(list(itertools.product(range(most), repeat=np.sum(counts < 0))))
    filled = np.repeat(counts[None], len(fills), axis=0)
    filled[:, counts < 0] = fills
    return filled


def ingarch(counts, rate, ar, feedback=(), dispersion=0.0, most=70):
    """The probability of one series, whose negative counts were not observed."""
    filled = completions(counts, most)[..., None]
    return law(means(filled, rate, 1.0, ar, feedback), dispersion).pmf(filled).prod(axis=1).sum()


def inarma(counts, rate, ma, ar, dispersion=0.0, most=45):
    """The same with one MA lag. Given its count, an innovation is binomial."""
    total = 0.0
    for filled in completions(counts, most):
        weights, last = np.ones(1), 0
        for count in filled:
            mean = rate + ma * np.arange(len(weights)) + ar * last
            shares = stats.binom.pmf(np.arange(count + 1)[:, None], count, rate / mean)
            weights, last = shares @ (weights * law(mean, dispersion).pmf(count)), count
        total += weights.sum()
    return total
