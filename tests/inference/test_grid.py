"""Every verb on a grid of parts.

Parts that take one path through the code form a class, and the rows hold every pair of classes.
Within a class the members take turns. Set PPLX_FULL_GRID=1 to pair up the members themselves, which
takes hours. Rows with chains take up to minutes, so without PPLX_ALL_ROWS=1 only one with hidden
immigrants runs, and two others.
"""

import itertools
import os
import warnings

import numpy as np
import pytest
from scipy import stats
from specimens import DOZEN, Rayleigh, Swell

import pplx
from pplx import immigration, kernels, marks

END = 12.0


def kernel_classes(mass):
    return {
        "exponential": [kernels.Exponential(mass, 0.4)],
        "mixture": [
            kernels.Omori(mass, 0.4, 1.5),
            kernels.Exponential(mass / 2, 0.1) + kernels.Exponential(mass / 2, 0.8),
            kernels.OmoriUtsu(mass / 5, 0.2, 1.8),
        ],
        "band": [
            Rayleigh(mass, 0.4),
            kernels.Histogram([0, 0.3, 1.0], [mass / 2] * 2),
            kernels.Weibull(mass, 1.5, 0.4),
            kernels.LogNormal(mass, 0.3, 0.6),
            kernels.Spline([0, 0.5, 1.2], [mass / 4] * 4),
            kernels.Gamma(mass, 2.0, 0.2),
        ],
    }


CLASSES = {
    "immigration": {
        "constant": [immigration.Constant(0.5)],
        "varying": [
            Swell(),
            immigration.PiecewiseConstant([0, 5, END], [0.3, 0.7]),
            immigration.Spline(3, 0.5, [0.3, -0.3], window=(0, END)),
            immigration.Periodic(5.0, rate=0.5, sines=[0.5]),
            immigration.Covariates([0, 4, 8], [[0.0], [1.0], [-1.0]], [0.3], rate=0.5),
        ],
    },
    "ma": kernel_classes(1.2),
    "ar": kernel_classes(0.3),
    "marks": {
        "none": [{}],
        "unobserved": [
            {"ma_marks": marks.Exponential()},
            {"ar_marks": marks.LogNormal(0.5)},
            {"ma_marks": marks.Gamma(2.0), "ar_marks": marks.Exponential()},
        ],
        "observed": [
            {"ar_marks": marks.GutenbergRichter(0.5, floor=2.0)},
            {"ar_marks": marks.Observed([0.5, 1.5])},
        ],
    },
    "hidden": {False: [False], True: [True]},
}


def covering(sizes):
    """Rows of indices that hold every pair of choices, found greedily."""

    def pairs(row):
        return set(itertools.combinations(enumerate(row), 2))

    rows = {row: pairs(row) for row in itertools.product(*map(range, sizes))}
    missing, chosen = set().union(*rows.values()), []
    while missing:
        chosen.append(max(rows, key=lambda row: len(rows[row] & missing)))
        missing -= rows[chosen[-1]]
    return chosen


def grid():
    factors = [list(classes.values()) for classes in CLASSES.values()]
    if os.environ.get("PPLX_FULL_GRID"):
        factors = [[[member] for members in factor for member in members] for factor in factors]
    # The two kernels go through a class in opposite orders, so that more members are met.
    turns = [
        [itertools.cycle(members[:: -1 if name == "ar" else 1]) for members in factor]
        for name, factor in zip(CLASSES, factors, strict=True)
    ]
    every_row = os.environ.keys() & {"PPLX_ALL_ROWS", "PPLX_FULL_GRID"}
    left = {True: 1, False: 2}
    for row in covering([len(factor) for factor in factors]):
        part, ma, ar, marked, hidden = (next(turn[i]) for turn, i in zip(turns, row, strict=True))
        model = pplx.ARMA(part, ma, ar, hidden=hidden, **marked)
        # Each row compiles everything anew, and those with chains take about a minute.
        sampled = hidden or not model.filter_for(DOZEN).exact
        left[hidden] -= sampled
        if sampled and left[hidden] < 0 and not every_row:
            continue
        yield pytest.param(model, marks=[pytest.mark.slow] * sampled, id=model.display_name())


@pytest.mark.parametrize("model", list(grid()))
def test_every_verb_works(model):
    paths = pplx.simulate(model, end=END, paths=40, key=0)
    short = [events for events in paths if 5 < len(events) <= 27]
    events = short[0]
    value = pplx.log_likelihood(model, events)
    # Stopping a path after five events keeps the gaps exactly unit exponential.
    first = [e.window(end=e.times[4]) if len(e) > 4 else e for e in paths[:12]]
    spent = sum(pplx.residuals(model, e).gaps.sum() for e in first if len(e) == 5)
    complete = 5 * sum(len(e) == 5 for e in first)
    assert 1e-4 < stats.gamma(complete).cdf(spent) < 1 - 1e-4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pplx.PplxWarning)
        exact = model.filter_for(events).exact
        method = "auto" if exact else pplx.MCEM(chains=256, max_iterations=2)
        fit = pplx.fit(model, events, method=method, starts=1)
        found = pplx.decluster(model, events)
    assert np.isfinite(value) and fit.log_likelihood > value - 4 * fit.log_likelihood_error
    np.testing.assert_allclose(found.immigrant + found.ma + found.ar, 1.0, atol=1e-6)
    assert np.all(found.immigrant == 0) if model.hidden else found.immigrant[0] > 0.999
