"""Weights on the events' terms of the log-likelihood."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from specimens import DOZEN, TIMES, arma, hawkes

import pplx

WEIGHTS = np.linspace(0.0, 2.2, 12)


def by_hand(rate, mass, scale, times, weights, start, end):
    lags = times[:, None] - times
    rates = rate + np.where(lags > 0, np.exp(-np.abs(lags) / scale), 0.0).sum(1) * mass / scale
    offspring = np.exp(-np.maximum(start - times, 0) / scale) - np.exp(-(end - times) / scale)
    return weights @ np.log(rates[times >= start]) - rate * (end - start) - mass * offspring.sum()


@given(st.lists(st.floats(0, 5), min_size=12, max_size=12), st.sampled_from([0.0, 1.0, 2.95]))
def test_weights_multiply_the_log_intensities(weights, start):
    events = DOZEN.window(start=start)
    weights = np.array(weights[: len(events)])
    found = pplx.log_likelihood(hawkes(), events, weights=weights)
    assert found == pytest.approx(by_hand(0.5, 0.5, 1.0, TIMES, weights, start, 6.0))


def test_the_derivative_by_a_weight_is_the_log_intensity_given_the_observed_past():
    slopes = jax.grad(lambda w: pplx.log_likelihood(arma(), DOZEN, weights=w))(WEIGHTS + 0.1)
    assert_allclose(slopes, np.log(pplx.intensity(arma(), DOZEN, TIMES)), atol=1e-6)


def test_a_column_of_weights_follows_its_events():
    shuffled = pplx.Events(TIMES[::-1], end=6.0, columns={"w": WEIGHTS[::-1]})
    found = pplx.log_likelihood(hawkes(), [shuffled, shuffled], weights="w")
    assert found == pytest.approx(2 * by_hand(0.5, 0.5, 1.0, TIMES, WEIGHTS, 0.0, 6.0))


def test_a_weighted_rate_and_its_error_have_closed_forms(tmp_path):
    fit = pplx.fit(pplx.Poisson(), DOZEN, weights=WEIGHTS)
    assert fit.params["immigration.rate"] == pytest.approx(WEIGHTS.sum() / 6)
    assert fit.stderr["immigration.rate"] == pytest.approx(WEIGHTS.sum() ** 0.5 / 6, rel=1e-4)
    assert pplx.log_likelihood(fit, DOZEN, weights=fit.weights) == pytest.approx(fit.log_likelihood)
    fit.save(tmp_path / "fit.json")
    low, high = pplx.confidence_intervals(pplx.load(tmp_path / "fit.json")).iloc[0, 1:]
    for ratio in np.array([low, high]) * 6 / WEIGHTS.sum():
        assert WEIGHTS.sum() * (ratio - 1 - np.log(ratio)) == pytest.approx(1.9207, abs=0.02)
    with pytest.raises(pplx.PplxError, match="weights"):
        pplx.compare(fit, pplx.fit(pplx.Poisson(), DOZEN))
    with pytest.raises(pplx.PplxError, match="no bootstrap"):
        pplx.confidence_intervals(fit, method="bootstrap")


def test_a_weighted_fit_is_the_maximum():
    events = pplx.simulate(hawkes(), n=200, key=0)
    weights = np.random.default_rng(0).uniform(0.2, 1.0, 200)
    given = (events.times, weights, 0.0, events.end)
    best = optimize.minimize(lambda x: -by_hand(*np.exp(x), *given), np.log([0.3, 0.3, 1.0]))
    fit = pplx.fit(pplx.Hawkes(), events, weights=weights)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weights": WEIGHTS[1:]}, "one for each"),
        ({"weights": -WEIGHTS}, "0 or more"),
        ({"weights": WEIGHTS * np.nan}, "weights"),
        ({"weights": 0 * WEIGHTS}, "All weights are zero"),
        ({"weights": "size"}, "column 'size'"),
        ({"weights": WEIGHTS, "method": "em"}, "takes no weights"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.fit(pplx.Hawkes(), DOZEN, **options)
