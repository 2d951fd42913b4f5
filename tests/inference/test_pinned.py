"""Fits keep the maxima, estimates and standard errors that release e60b242 gave."""

import json
from pathlib import Path

import numpy as np
import pytest
from pinned_cases import CASES, fitted, numbers

RELEASED = json.loads((Path(__file__).parent / "pinned" / "e60b242.json").read_text())
QUICK = ("poisson", "hawkes", "hawkes, fixed scale", "etas", "arma", "arma, history", "acd")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_a_fit_gives_the_released_numbers(name):
    found, released = numbers(fitted(name)), RELEASED[name]
    assert found["converged"] and released["converged"]
    assert found["log_likelihood"] == pytest.approx(released["log_likelihood"], abs=1e-4)
    assert list(found["estimates"]) == list(released["estimates"])
    for path, error in released["errors"].items():
        # A ten-thousandth of a nat is a move of 0.014 standard errors.
        within = 1e-6 if np.isnan(error) else 0.02 * error
        assert found["estimates"][path] == pytest.approx(released["estimates"][path], abs=within)
        assert found["errors"][path] == pytest.approx(error, rel=0.02, nan_ok=True)
