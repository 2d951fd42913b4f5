"""Slow, obvious references for models with types: sums over all pairs of events."""

import numpy as np


def sparse_masses(types, seed=0, parents=3, low=0.1, high=0.25):
    rng, masses = np.random.default_rng(seed), np.zeros((types, types))
    for row in masses:
        row[rng.choice(types, parents, replace=False)] = rng.uniform(low, high, parents)
    return masses


def source_sums(events, types, at, curve):
    """For each time in `at`, the sum of `curve(lag)` over the earlier events of each type."""
    lags = np.subtract.outer(at, events.all_columns["times"])
    values = np.where(lags > 0, curve(np.abs(lags)), 0.0)
    return values @ np.eye(types)[events.all_columns["types"]]


def intensities(events, rates, terms, at):
    """Of each type. A term is a matrix of masses and a SciPy distribution."""
    return rates + sum(source_sums(events, len(m), at, law.pdf) @ m.T for m, law in terms)


def compensators(events, rates, terms, at):
    at = np.append(at, events.start)
    sums = sum(source_sums(events, len(m), at, law.cdf) @ m.T for m, law in terms)
    return np.outer(at - events.start, rates)[:-1] + sums[:-1] - sums[-1]


def log_likelihood(events, rates, terms):
    own = intensities(events, rates, terms, events.times)[np.arange(len(events)), events.types]
    return np.log(own).sum() - compensators(events, rates, terms, [events.end]).sum()


def central_differences(function, values, step=1e-4):
    """The gradient and the Hessian, with steps in proportion to the values."""
    moves = np.diag(step * np.abs(values))
    slopes = [function(values + a) - function(values - a) for a in moves]
    corners = ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))
    bends = [
        [sum(sign * function(values + i * a + j * b) for i, j, sign in corners) for a in moves]
        for b in moves
    ]
    sizes = 2 * np.diag(moves)
    return slopes / sizes, bends / np.outer(sizes, sizes)
