"""Slow, obvious references: sums over every labelling of a few events."""

import itertools

import numpy as np
from scipy import stats


def exponential(mass, scale):
    return mass, stats.expon(scale=scale)


def enumerate_labels(times, end, ma=None, ar=None, rate=None, waits=None, background=0.0):
    """The log-likelihood on [0, end], the origins' probabilities, and those of each parent.

    A kernel is a mass and a SciPy distribution; immigrants come at `rate`, or after `waits`.
    """
    times = np.asarray(times)
    lags = times[:, None] - times
    earlier = np.tri(len(times), k=-1, dtype=bool)

    def tables(kernel):
        if kernel is None:
            return np.zeros_like(lags), np.zeros_like(times)
        mass, law = kernel
        return mass * earlier * law.pdf(np.abs(lags) + ~earlier), mass * law.cdf(end - times)

    (theta, theta_spent), (phi, phi_spent) = tables(ma), tables(ar)
    labels = np.array(list(itertools.product([False, True], repeat=len(times))), dtype=bool)
    rates = background + labels @ theta.T + phi.sum(axis=1)
    if waits is None:
        prior = rate ** labels.sum(axis=1) * np.exp(-rate * end)
    else:
        points = np.append(0.0, times)
        density = waits.pdf(np.abs(points[:, None] - points) + np.eye(len(points)))
        survival = waits.sf(end - points)
        chains = [np.append(0, 1 + np.flatnonzero(row)) for row in labels]
        prior = np.array([density[c[1:], c[:-1]].prod() * survival[c[-1]] for c in chains])
    spent = labels @ theta_spent + phi_spent.sum() + background * end
    weights = prior * np.where(labels, 1.0, rates).prod(axis=1) * np.exp(-spent)
    posterior = weights / weights.sum()
    unit = posterior[:, None] * ~labels / np.where(rates > 0, rates, 1.0)
    ma_parents, ar_parents = theta * (unit.T @ labels), phi * unit.sum(axis=0)[:, None]
    return {
        "log_likelihood": np.log(weights.sum()),
        "immigrant": posterior @ labels,
        "ma": ma_parents.sum(axis=1),
        "ar": ar_parents.sum(axis=1),
        "parents": ma_parents + ar_parents,
    }
