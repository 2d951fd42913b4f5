"""Intervals cover, or the fit says that they will not."""

import numpy as np
import pytest
from specimens import TIMES

import pplx
from pplx import PplxWarning, immigration


def test_a_penalised_fit_says_so():
    events = pplx.Events(TIMES, types=np.arange(12) % 2, end=6.0)
    with pytest.warns(PplxWarning) as said:
        pplx.fit(pplx.MultivariateHawkes(penalty=0.5), events)
    assert any("intervals will not cover" in str(each.message) for each in said)


def test_a_smoother_alone_is_a_model():
    fit = pplx.fit(pplx.Poisson(immigration.KernelSmoothed()), pplx.datasets.load("coal"))
    assert pplx.compensator(fit, fit.data, 112.0) == pytest.approx(191) and fit.summary().empty
