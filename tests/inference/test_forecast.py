"""Forecasts against closed forms, and against the simulated futures that they should foresee."""

import types

import numpy as np
import pytest
from scipy import stats
from specimens import DOZEN, TABLE_2, TIMES, hawkes

import pplx
from pplx import immigration, kernels, marks

RENEWAL = pplx.Hawkes(immigration.WeibullRenewal(3.0, 4.0), kernels.Exponential(0.6, 0.2))


def assert_share(found, exact, paths):
    assert found == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / paths))


@pytest.fixture(scope="module")
def ahead():
    return pplx.forecast(hawkes(0.5, 0.6, 1.5), DOZEN, horizon=4.0, paths=20_000, key=0)


def test_the_hawkes_mean_is_the_closed_form(ahead):
    """The mean intensity relaxes to the stationary rate at the speed `(1 - mass) / scale`."""
    now, steady, speed = 0.5 + 0.4 * np.exp((TIMES - 6) / 1.5).sum(), 0.5 / 0.4, 0.4 / 1.5
    lags = np.array([0.5, 2.0, 4.0])
    exact = steady * lags - (now - steady) * np.expm1(-speed * lags) / speed
    counts = ahead.cumulative(6 + lags)
    assert np.all(np.abs(counts.mean(axis=0) - exact) < 4 * stats.sem(counts))
    assert ahead.mean == counts[:, -1].mean()
    assert ahead.mean_error == pytest.approx(stats.sem(counts[:, -1]))


def test_the_wait_follows_the_compensator(ahead):
    spent = 0.5 * 1.0 - 0.6 * np.exp((TIMES - 6) / 1.5).sum() * np.expm1(-1.0 / 1.5)
    assert_share(ahead.probability(end=7.0), -np.expm1(-spent), 20_000)
    assert np.mean(ahead.time_to_next() <= 1.0) == ahead.probability(end=7.0)


def test_paths_are_records_with_the_past_as_history(ahead):
    path = ahead.paths[3]
    assert (path.start, path.end, len(path)) == (6.0, 10.0, ahead.counts[3])
    np.testing.assert_array_equal(path.history, TIMES)
    assert ahead.count(7.0, 9.0)[3] == np.sum((path.times > 7) & (path.times <= 9))


def ranks(model, after_burst, horizon, records=200):
    """Where each true future lies among its forecast's paths: uniform, if they are alike."""
    found, generator = [], np.random.default_rng(0)
    for key, path in enumerate(pplx.simulate(model, n=128, paths=records, key=1)):
        # Both cuts are stopping times: they hang on the past alone.
        bursts = 3 + np.flatnonzero(path.times[3:25] - path.times[:22] < 0.5)
        cut = path.times[bursts[0] if after_burst and bursts.size else 24] + 0.1 * (not after_burst)
        if len(past := path.window(end=cut)) > 28 or cut + horizon > path.end:
            continue
        counts = pplx.forecast(model, past, horizon=horizon, paths=99, key=key).counts
        truth = np.sum((path.times > cut) & (path.times <= cut + horizon))
        found.append(
            (np.sum(counts < truth) + generator.random() * (1 + np.sum(counts == truth))) / 100
        )
    assert len(found) > 0.9 * records
    return np.array(found)


@pytest.mark.parametrize("after_burst", [False, True])
@pytest.mark.parametrize("model", [TABLE_2, RENEWAL], ids=["arma", "renewal"])
def test_forecasts_are_calibrated(model, after_burst):
    found = ranks(model, after_burst, horizon=2.0)
    assert stats.kstest(found, "uniform").pvalue > 0.001
    assert_share(np.mean(np.abs(found - 0.5) < 0.45), 0.9, len(found))


@pytest.mark.parametrize("model", [TABLE_2, RENEWAL], ids=["arma", "renewal"])
def test_the_chance_of_calm_is_a_ratio_of_likelihoods(model):
    now, later = (pplx.Events(TIMES, end=end) for end in (5.1, 7.1))
    calm = np.exp(pplx.log_likelihood(model, later) - pplx.log_likelihood(model, now))
    keys = range(100, 200)  # at the shape that is compiled already
    shares = [pplx.forecast(model, now, horizon=2.0, paths=99, key=k).probability() for k in keys]
    assert_share(1 - np.mean(shares), calm, 9900)


def test_the_probability_above_a_magnitude():
    model = pplx.Hawkes(2.0, kernels.Exponential(0.0), marks.GutenbergRichter(1.0, 2.0, 3.0))
    events = pplx.Events(TIMES, end=6.0, marks=np.full(12, 3.5))
    ahead = pplx.forecast(model, events, horizon=3.0, paths=5000, key=0)
    assert_share(ahead.probability(above=4.0), -np.expm1(-6 * np.exp(-2.0)), 5000)
    assert ahead.summary(above=[4.0]).loc["mark >= 4", "probability"] == ahead.probability(above=4)


def test_the_probability_of_a_type():
    masses = [[0.0, 0.0], [0.5, 0.0]]
    model = pplx.MultivariateHawkes([1e-12, 0.1], kernels.Exponential(masses), types=["a", "b"])
    events = pplx.Events([1.0, 2.0], types=["b", "a"])
    ahead = pplx.forecast(model, events, horizon=3.0, paths=5000, key=0)
    assert ahead.probability(type="a") == 0
    assert_share(ahead.probability(type="b"), -np.expm1(-0.3 + 0.5 * np.expm1(-3.0)), 5000)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda ahead: ahead.probability(end=2.0), "outside the forecast"),
        (lambda ahead: ahead.probability(above=3.0), "draws marks"),
        (lambda ahead: ahead.quantile(95), "between 0 and 1"),
        (lambda _: pplx.forecast(hawkes(), DOZEN, horizon=0.0, key=0), "reach past"),
        (lambda _: pplx.forecast(hawkes(), [DOZEN], horizon=1.0, key=0), "one record"),
    ],
)
def test_bad_questions_are_refused(ahead, call, message):
    with pytest.raises(pplx.PplxError, match=message):
        call(ahead)


def test_futures_that_explode_are_censored_and_the_others_unchanged():
    law = pplx.marks.GutenbergRichter(2.0, 2.3)
    model = pplx.ETAS(3.0, pplx.kernels.OmoriUtsu(0.03, 0.01, 0.9), law, floor=3.0)
    events = pplx.Events([0.5, 0.9], end=1.0, marks=[3.0, 5.0])
    options = {"horizon": 2.0, "paths": 200, "key": 0}
    with pytest.warns(pplx.PplxWarning, match="censored at the cap of 100 events.*largest="):
        low = pplx.forecast(model, events, cap=100, **options)
    with pytest.warns(pplx.PplxWarning, match="cap of 256 events"):
        high = pplx.forecast(model, events, cap=256, **options)
    np.testing.assert_array_equal(low.counts, np.minimum(high.counts, 100))
    np.testing.assert_array_equal(low.censored, high.counts > 100)
    assert 0 < high.censored.sum() < low.censored.sum() < 100 and "at least" in repr(low)
    bounds = low.summary(above=5.5).iloc[1]
    assert (
        bounds["probability"]
        <= high.summary(above=5.5).iloc[1]["probability"]
        <= bounds["probability_at_most"]
    )
    with pytest.warns(pplx.PplxWarning, match="lies between 0, which is returned"):
        low.probability(at_least=150)
    within = 0.03 * (2.01**0.1 - 0.01**0.1) / 0.1 * 2.3 / 0.3
    assert (low.branching_ratio, low.branching_ratio_in_horizon) == (np.inf, pytest.approx(within))
    with pytest.raises(pplx.PplxError, match="limit of 100 events"):
        pplx.forecast(model, events, max_events=100, **options)
    bounded = pplx.forecast(model, events, largest=4.5, **options)
    assert bounded.cap is None and bounded.probability(above=4.51) == 0
    with pytest.warns(pplx.PplxWarning, match="under the model's floor"):
        assert bounded.count(above=2.5).tolist() == bounded.counts.tolist()
    larger = pplx.Events(np.arange(1.0, 41), marks=4 + np.linspace(0, 1, 40) ** 2)
    with pytest.warns(pplx.PplxWarning, match="none below 4.*floor=3"):
        pplx.forecast(
            types.SimpleNamespace(model=model, data=events), larger, largest=4.5, **options
        )


def test_a_fits_uncertainty_widens_the_forecast_as_a_mixture_does():
    events = pplx.Events(np.arange(1.0, 26), end=25.0)
    fit = pplx.fit(pplx.Poisson(), events)
    counts = pplx.forecast(fit, events, horizon=100.0, paths=250, key=0, uncertainty=True).counts
    mean = 100 * np.exp(0.02)  # the log of the rate has the variance 1 / 25
    variance = mean + mean**2 * np.expm1(0.04)
    assert abs(counts.mean() - mean) < 4 * np.sqrt(variance / 250)
    assert counts.var() == pytest.approx(variance, rel=4 * np.sqrt(2.7 / 250))
    with pytest.raises(pplx.PplxError, match="needs a Fit"):
        pplx.forecast(fit.model, events, horizon=1.0, key=0, uncertainty=True)
