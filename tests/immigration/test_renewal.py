"""Hazards, against SciPy's distributions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import stats

import pplx
from pplx import immigration


class LogLogistic(pplx.RenewalImmigration):
    scale: Any = pplx.param(constraints.positive, default=2.0, time=1)

    def intensity(self, wait):
        return 3 * wait**2 / (self.scale**3 + wait**3)


HAZARDS = [
    (immigration.WeibullRenewal(1.6, 2.0), stats.weibull_min(1.6, scale=2.0)),
    (immigration.GammaRenewal(2.4, 0.5), stats.gamma(2.4, scale=0.5)),
    (immigration.LogNormalRenewal(2.0, 0.7), stats.lognorm(0.7, scale=2.0)),
    (LogLogistic(), stats.fisk(3, scale=2.0)),
]
WAITS = np.array([0.02, 0.5, 3.0, 90.0])


@pytest.mark.parametrize(("part", "law"), HAZARDS)
def test_hazard_survival_sampler_and_mean(part, law):
    values = -law.logsf(WAITS)

    @eqx.filter_jit
    def everything(p):
        return p.intensity_at(WAITS), p.integral_to(WAITS), p.inverse(values), p.mean_wait()

    hazard, cumulative, waits, mean = everything(part)
    assert_allclose(hazard, np.exp(law.logpdf(WAITS) + values), rtol=1e-9)
    assert_allclose(cumulative, values, rtol=1e-9)
    assert_allclose(waits, WAITS, rtol=1e-9)
    assert_allclose(mean, law.mean(), rtol=1e-9)


@pytest.mark.parametrize("part", [part for part, _ in HAZARDS])
def test_gradients_survive_a_wait_of_zero(part):
    waits = np.append(0.0, WAITS)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def total(p):
        return jnp.sum(p.intensity_at(waits) - p.integral_to(waits))

    above, below = (total(jax.tree.map(lambda x, h=h: x + h, part))[0] for h in (1e-6, -1e-6))
    assert_allclose(sum(jax.tree.leaves(total(part)[1])), (above - below) / 2e-6, rtol=1e-6)


def test_a_matched_hazard_has_waits_of_the_right_order():
    matched = immigration.WeibullRenewal(shape=2.0).matched_to(1e-4, 0.0, 1.0)
    assert_allclose(matched.scale, 1e4)
