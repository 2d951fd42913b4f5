"""Fits to counts by their likelihood, and what can be done with them."""

import json

import numpy as np
import pytest
from scipy import stats
from specimens import hawkes, z_scores

import pplx
from pplx import INARMA, kernels
from pplx._cli import main
from pplx._numerics.truncation import TruncationExceeded
from pplx.inference._binned.posterior import Quadrature

TRUTH = hawkes(0.4, 0.5, 1.0)


@pytest.fixture(scope="module")
def events():
    return pplx.simulate(TRUTH, end=600.0, key=0)


@pytest.fixture(scope="module")
def daily(events):
    return pplx.fit(pplx.Hawkes(), events.bin(np.linspace(0, 600, 1001)))


def test_narrow_bins_give_the_maximum_with_standard_errors(daily):
    assert (daily.method, daily.converged, daily.warnings) == ("mle", True, [])
    assert np.abs(z_scores(daily, TRUTH)).max() < 3
    assert daily.aic == pytest.approx(6 - 2 * float(pplx.log_likelihood(daily, daily.data)))
    assert pplx.residuals(daily, daily.data).ks_pvalue > 0.01


@pytest.mark.slow
def test_the_fit_tends_to_that_of_the_times_as_the_bins_shrink():
    events = pplx.simulate(TRUTH, end=300.0, key=0)
    exact = pplx.fit(pplx.Hawkes(), events)
    fine = pplx.fit(exact, events.bin(np.linspace(0, 300, 30_001)), starts=1)
    for name, value in exact.params.items():
        assert abs(fine.params[name] - value) < 0.05 * exact.stderr[name]
        assert fine.stderr[name] == pytest.approx(exact.stderr[name], rel=0.02)


def test_wide_bins_give_an_interval_and_no_runaway_number():
    counts = pplx.simulate(hawkes(0.4, 0.5, 0.05), end=600.0, key=0).bin(np.linspace(0, 600, 31))
    with pytest.warns(pplx.PplxWarning, match="too wide to show the time scale"):
        fit = pplx.fit(pplx.Hawkes(), counts)
    low, high = fit.details["intervals"]["ar.scale"]
    assert fit.method == "posterior-mean" and low == 0 and 0.05 < fit.params["ar.scale"] < high
    # The interval ends where the profile likelihood has fallen by 1.92.
    with pytest.warns(pplx.PplxWarning) as caught:
        top = pplx.fit(fit, counts, method="mle", starts=1)
    assert any("too wide" in str(warning.message) for warning in caught)
    inner, outer = (
        pplx.fit(hawkes(0.4, 0.5, f * high), counts, fixed="ar.scale", starts=1).log_likelihood
        for f in (0.95, 1.05)
    )
    assert outer < top.log_likelihood - 1.92 < inner


@pytest.mark.slow
@pytest.mark.parametrize("key", [4057, 4067])
def test_a_scale_at_which_a_count_is_all_but_impossible_does_not_stop_the_fit(key):
    truth = pplx.Hawkes(0.1, kernels.Exponential(0.9, 1 / 1.5))
    counts = pplx.simulate(truth, end=1000.0, key=key).bin(np.arange(0, 1001, 20))
    with pytest.warns(pplx.PplxWarning, match="too wide"):
        fit = pplx.fit(pplx.Hawkes(), counts)
    assert fit.method == "posterior-mean"
    assert fit.converged and abs(fit.params["ar.mass"] - 0.9) < 4 * fit.stderr["ar.mass"] < 0.2


@pytest.mark.slow
def test_the_posterior_mean_equals_importance_sampling():
    counts = pplx.simulate(TRUTH, end=200.0, key=3).bin(np.linspace(0, 200, 41))
    found = Quadrature(pplx.Hawkes(), [counts]).posterior()
    proposal = stats.multivariate_t(found.mean, 1.5 * found.covariance, df=4, seed=0)
    points = proposal.rvs(400)
    points = points[(points > 0).all(axis=1) & (points[:, 1] < 1) & (points[:, 2] < found.bound)]
    logs = np.array([pplx.log_likelihood(hawkes(*point), counts) for point in points])
    weights = np.exp(logs - logs.max() - proposal.logpdf(points))
    weights /= weights.sum()
    mean = weights @ points
    errors = np.sqrt(weights**2 @ (points - mean) ** 2)
    assert np.all(np.abs(found.mean - mean) < 4 * errors)
    spread = np.sqrt(weights @ (points - mean) ** 2)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), spread, rtol=0.25)


@pytest.mark.slow
def test_mcem_over_the_times_reaches_the_exact_maximum(daily):
    method = pplx.MCEM(chains=8, tolerance=0.03)
    fit = pplx.fit(TRUTH, daily.data, method=method, starts=1)
    assert fit.converged and fit.log_likelihood > daily.log_likelihood - 0.15


@pytest.mark.slow
def test_inarma_is_recovered_by_mle_and_by_mcem():
    truth = INARMA(0.5, ma=[1.2], ar=[0.3])
    counts = pplx.simulate(truth, n=1000, key=0)
    exact = pplx.fit(INARMA.order(1, 1), counts)
    assert exact.converged and np.abs(z_scores(exact, truth)).max() < 3
    sampled = pplx.fit(INARMA.order(1, 1), counts, method="mcem", starts=1)
    assert sampled.converged and sampled.log_likelihood > exact.log_likelihood - 0.1


@pytest.mark.parametrize(
    ("case", "p"), [("campy_inarch1_poisson", 1), ("measles_inarch2_poisson", 2)]
)
def test_tscount_is_reproduced(shared, references, case, p):
    case = references[case]
    counts = pplx.Counts(pplx.read_counts(shared / case["file"]).counts, start=p)
    rate, *ar = case["fixed_point"]["parameters"].values()
    value = pplx.log_likelihood(INARMA(rate, ar=ar), counts)
    assert value == pytest.approx(case["fixed_point"]["log_likelihood"], abs=1e-8)
    with pytest.warns(pplx.PplxWarning, match="overdispersed"):
        fit, best = pplx.fit(INARMA.order(p, 0), counts), case["numpy_maximum"]
    assert fit.log_likelihood == pytest.approx(best["log_likelihood"], abs=1e-6)
    found = [fit.params["rate"], *fit.params["ar"]]
    np.testing.assert_allclose(found, list(best["parameters"].values()), rtol=1e-3)


def test_large_counts_are_fitted_and_forecast_by_their_moments():
    truth = hawkes(100.0, 0.7, 1.0)
    counts = pplx.simulate(truth, end=260.0, key=0).bin(np.arange(261))
    with pytest.warns(pplx.PplxWarning, match="approximate"):
        fit = pplx.fit(pplx.Hawkes(), counts)
        ahead = pplx.forecast(truth, counts, horizon=20, paths=1000, key=0)
    assert fit.method == "moments" and np.abs(z_scores(fit, truth)).max() < 3.5
    # By then the record is forgotten, and the last four bins have their stationary moments.
    last, lags = ahead.count(start=276), np.linspace(0, 4, 201)
    variance = 4 * 1000 / 3 + 2 * np.trapezoid((4 - lags) * pplx.covariance(truth, lags), lags)
    assert abs(last.mean() - 4 * 1000 / 3) < 4 * np.sqrt(variance / 1000)
    assert last.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000))


def test_a_fit_turns_to_moments_where_the_exact_likelihood_is_too_costly(daily, monkeypatch):
    def too_costly(self):
        raise TruncationExceeded("Too many offspring are pending.")

    monkeypatch.setattr(Quadrature, "posterior", too_costly)
    with pytest.warns(pplx.PplxWarning, match="too costly"):
        fit = pplx.fit(pplx.Hawkes(), daily.data)
    # Its log-likelihood is still the exact one, so lies below the maximum, and not far.
    assert fit.method == "moments" and 0 < daily.log_likelihood - fit.log_likelihood < 3


def test_covid_is_fitted_with_a_warning_that_the_model_misfits(shared):
    with pytest.warns(pplx.PplxWarning):
        fit = pplx.fit(pplx.Hawkes(), pplx.read_counts(shared / "covid_italy.csv"))
    assert fit.converged and any("suits these counts badly" in text for text in fit.warnings)


def test_a_forecast_of_counts_has_the_filter_s_probabilities():
    seen, edges = pplx.Counts([1, 5], [0, 1, 3]), [0, 1, 3, 5, 7]
    ahead = pplx.forecast(TRUTH, seen, horizon=4, paths=8000, key=0)
    assert ahead.edges.tolist() == [3, 5, 7] and ahead.paths[0].history.tolist() == [1, 5]
    for future in ([0, 0], [1, 0], [0, 1], [2, 1]):
        value = pplx.log_likelihood(TRUTH, pplx.Counts([1, 5, *future], edges, start=3))
        expected, found = 8000 * np.exp(value), np.all(ahead.paths.bins == np.array(future), axis=1)
        assert abs(found.sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.filterwarnings("ignore:The model suits these counts badly")
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_a_fit_is_compared_saved_and_drawn(daily, tmp_path):
    poisson = pplx.fit(pplx.Poisson(), daily.data)
    assert poisson.params["immigration.rate"] == pytest.approx(daily.data.counts.sum() / 600, 1e-4)
    daily.save(tmp_path / "fit.json")
    loaded = pplx.load(tmp_path / "fit.json")
    assert (loaded.params, loaded.details) == (daily.params, daily.details)
    assert list(pplx.compare(poisson, loaded)["model"]) == ["Hawkes", "Poisson"]
    assert all(axes.has_data() for axes in loaded.plot().axes)


def test_the_command_line_tells_counts_from_events(daily, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pplx._cli.cache._folder", lambda: None)
    rows = zip(daily.data.edges, daily.data.counts, strict=False)
    (file := tmp_path / "bins.csv").write_text(
        "time,cases\n" + "".join(f"{t},{n}\n" for t, n in rows)
    )

    def fitted(*options):
        assert main(["fit", str(file), "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    assert fitted("--model", "hawkes")["params"] == pytest.approx(daily.params)
    assert fitted("--model", "poisson", "--events")["events"] == 1000
    assert len(fitted("--model", "inarma:p=2")["params"]["ar"]) == 2


@pytest.mark.parametrize(
    ("model", "counts", "method", "message"),
    [
        (pplx.Hawkes(), [0, 0, 0], "auto", "no events"),
        (pplx.Hawkes(), [7], "auto", "single bin"),
        (pplx.Hawkes(), [1, -2], "auto", "negative"),
        (pplx.Hawkes(), [1, 2.5], "auto", "whole number"),
        (pplx.ARMA(), [1, 2], "posterior-mean", "takes pplx.Hawkes"),
        (pplx.Hawkes(ar=kernels.Gamma()), [1, 2], "mle", "mcem"),
        (pplx.Hawkes(), [10**6, 10**6], "mcem", "too many events"),
        (pplx.SelfCorrecting(), [1, 2], "auto", "Events"),
    ],
)
def test_hopeless_input_gets_a_clear_message(model, counts, method, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.fit(model, pplx.Counts(counts), method=method)
