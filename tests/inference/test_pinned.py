"""Fits keep the maxima, estimates and standard errors that release e60b242 gave."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
from pinned_cases import CASES, fitted, numbers

import pplx

RELEASED = json.loads((Path(__file__).parent / "pinned" / "e60b242.json").read_text())
QUICK = ("poisson", "hawkes", "hawkes, fixed scale", "etas", "arma", "arma, history", "acd")
# The release stopped at a lower maximum.
SURPASSED = "neyman-scott"


@pytest.mark.slow
def test_the_higher_maximum_is_confirmed_by_the_exact_filter():
    fit, released = fitted(SURPASSED), RELEASED[SURPASSED]
    exact = float(pplx.log_likelihood(fit, fit.data, states=512))
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-4)
    assert exact > released["log_likelihood"] + 1.4
    rate, *kernel = released["estimates"].values()
    start = pplx.NeymanScott(rate, pplx.kernels.Exponential(*kernel))
    assert_released(numbers(pplx.fit(start, fit.data, starts=1)), released)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in CASES if n != SURPASSED],
)
def test_a_fit_gives_the_released_numbers(name):
    released = copy.deepcopy(RELEASED[name])
    if beta := released["estimates"].get("ar_marks.beta"):
        # The release took the magnitudes as exact. They are rounded to 0.01.
        released["estimates"]["ar_marks.beta"] = np.log1p(0.01 * beta) / 0.01
    assert_released(numbers(fitted(name)), released)


def assert_released(found, released):
    assert found["converged"] and released["converged"]
    assert found["log_likelihood"] == pytest.approx(released["log_likelihood"], abs=1e-4)
    assert list(found["estimates"]) == list(released["estimates"])
    for path, error in released["errors"].items():
        # A ten-thousandth of a nat is a move of 0.014 standard errors.
        within = 1e-6 if np.isnan(error) else 0.02 * error
        assert found["estimates"][path] == pytest.approx(released["estimates"][path], abs=within)
        assert found["errors"][path] == pytest.approx(error, rel=0.02, nan_ok=True)
