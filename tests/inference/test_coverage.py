"""Intervals cover, or the fit says that they will not."""

import numpy as np
import pytest
from specimens import TIMES

import pplx
from pplx import PplxWarning, immigration

CYCLE = pplx.Hawkes(immigration.Periodic(200.0, sines=[0.9], rate=0.8))


def test_a_penalised_fit_says_so():
    events = pplx.Events(TIMES, types=np.arange(12) % 2, end=6.0)
    with pytest.warns(PplxWarning) as said:
        pplx.fit(pplx.MultivariateHawkes(penalty=0.5), events)
    assert any("intervals will not cover" in str(each.message) for each in said)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
@pytest.mark.parametrize(("bandwidth", "records"), [(20.0, 24), (None, 6)])
def test_a_smoothed_immigration_leaves_the_branching_ratio_and_widens_its_error(bandwidth, records):
    model = pplx.Hawkes(immigration.KernelSmoothed(bandwidth))
    fits = [pplx.fit(model, each) for each in pplx.simulate(CYCLE, end=400.0, paths=records, key=0)]
    masses, errors = np.array([(fit.params["ar.mass"], fit.stderr["ar.mass"]) for fit in fits]).T
    for fit, missed in zip(fits, np.abs(masses - 0.5) > 3 * errors, strict=True):
        assert not missed or any("cover less often" in text for text in fit.warnings)
    assert abs(masses.mean() - 0.5) < 0.15
    if bandwidth:
        assert abs(np.log(masses.std(ddof=1) / errors.mean())) < 3 / np.sqrt(2 * records)


def test_a_smoother_alone_is_a_model():
    fit = pplx.fit(pplx.Poisson(immigration.KernelSmoothed()), pplx.datasets.load("coal"))
    assert pplx.compensator(fit, fit.data, 112.0) == pytest.approx(191) and fit.summary().empty
