"""Models given by their intensity, against built-in models and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy import integrate, stats

import pplx
from pplx import kernels

TIMES = np.cumsum(np.random.default_rng(0).exponential(size=25) ** 2)
EVENTS = pplx.Events(TIMES, start=TIMES[3] + 0.01, end=TIMES[-1] + 1)


class SummedHawkes(pplx.IntensityModel):
    rate: jax.Array = pplx.param(constraints.positive, time=-1)
    mass: jax.Array = pplx.param(constraints.positive, default=0.5)
    scale: jax.Array = pplx.param(constraints.positive, time=1)

    def intensity(self, t, past):
        return self.rate + self.mass / self.scale * past.sum(
            lambda s: jnp.exp((s - t) / self.scale)
        )


class MarkovHawkes(SummedHawkes):
    def first_state(self):
        return 0

    def next_state(self, t, past):
        return 1 + past.state * jnp.exp((past.last - t) / self.scale)

    def intensity(self, t, past):
        return self.rate + self.mass / self.scale * (self.next_state(t, past) - 1)


class Terminating(pplx.IntensityModel):
    """A Poisson process that stops at time 1, or after three events."""

    rate: jax.Array = pplx.param(constraints.real, default=2.0)

    def intensity(self, t, past):
        return self.rate * (t <= 1) * (past.count < 3)


class Unbounded(pplx.IntensityModel):
    def intensity(self, t, past):
        return 0.5 / jnp.sqrt(t - past.recent(1))


class BadBound(pplx.IntensityModel):
    def intensity(self, t, past):
        return 1 + t

    def bound(self, low, high, past):
        return 1 + low


@pytest.mark.parametrize("scale", [1e-5, 0.3, 100.0])
def test_quadrature_gives_the_hawkes_likelihood(scale):
    expected = pplx.log_likelihood(pplx.Hawkes(0.7, kernels.Exponential(0.4, scale)), EVENTS)
    for kind in (SummedHawkes, MarkovHawkes):
        assert pplx.log_likelihood(kind(0.7, 0.4, scale), EVENTS) == pytest.approx(
            float(expected), abs=1e-7
        )


def test_a_fit_in_a_foreign_unit_is_that_of_hawkes():
    events = pplx.Events(np.sort(np.r_[TIMES[:14], TIMES[:14] + 0.002 * np.arange(1, 15)]) * 1e6)
    own, built_in = pplx.fit(MarkovHawkes(), events), pplx.fit(pplx.Hawkes(), events)
    assert own.log_likelihood == pytest.approx(built_in.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(own.summary(), built_in.summary(), rtol=5e-3)


def test_a_history_is_continued_with_its_state():
    model, past = MarkovHawkes(0.2, 0.9, 1.0), pplx.Events([1.0, 1.5, 1.9], end=2.0)
    first = np.asarray(pplx.simulate(model, n=1, paths=500, key=0, history=past).end) - 2
    spent = 0.2 * first + 0.9 * np.exp(past.times - 2).sum() * -np.expm1(-first)
    assert stats.kstest(spent, "expon").pvalue > 1e-3


def test_a_jump_and_a_pole_are_integrated():
    events = pplx.Events([0.25, 0.5], end=4.5)
    assert pplx.log_likelihood(Terminating(), events) == pytest.approx(2 * np.log(2) - 2, abs=1e-7)
    assert pplx.log_likelihood(Terminating(), pplx.Events([0.5, 2.0])) == -np.inf
    assert pplx.log_likelihood(Unbounded(), events) == pytest.approx(-3.0, abs=1e-6)


@pytest.mark.parametrize("method", ["inversion", "thinning"])
def test_a_terminating_process(method):
    paths = pplx.simulate(Terminating(), end=100.0, paths=500, key=0, method=method)
    assert np.asarray(paths.times)[np.asarray(paths.mask)].max() <= 1
    expected = 500 * np.append(stats.poisson(2).pmf([0, 1, 2]), stats.poisson(2).sf(2))
    assert stats.chisquare(np.bincount(paths.counts), expected).pvalue > 1e-3
    with pytest.raises(pplx.PplxError, match="died out"):
        pplx.simulate(Terminating(), n=4, key=0, method=method)
    with pytest.raises(pplx.PplxError, match="negative"):
        pplx.simulate(Terminating(-1.0), end=100.0, paths=500, key=0, method=method)


def test_an_exceeded_bound_is_an_error():
    with pytest.raises(pplx.PplxError, match="exceeded its thinning bound"):
        pplx.simulate(BadBound(), end=5.0, key=0, method="thinning")


def test_an_intensity_is_required():
    with pytest.raises(pplx.PplxError, match="must define intensity"):
        pplx.IntensityModel()


def test_self_correcting_likelihood():
    times, mu, alpha = np.array([0.7, 1.1, 2.9]), 0.9, 0.4

    def intensity(t):
        return np.exp(mu * t - alpha * np.sum(times < t))

    expected = sum(np.log(intensity(t)) for t in times)
    expected -= integrate.quad(intensity, 0, 4, points=times)[0]
    model = pplx.SelfCorrecting(rate=mu / alpha, correction=alpha)
    assert pplx.log_likelihood(model, pplx.Events(times, end=4.0)) == pytest.approx(expected)


def test_self_correcting_is_recovered_in_a_foreign_unit():
    truth = pplx.SelfCorrecting(rate=2e-5, correction=0.5, initial=1e-5)
    events = pplx.simulate(truth, n=1000, key=0, method="thinning")
    fit = pplx.fit(pplx.SelfCorrecting(), events)
    assert fit.converged
    for name, estimate in fit.params.items():
        assert abs(estimate - getattr(truth, name)) < 4 * fit.stderr[name]
