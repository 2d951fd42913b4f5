"""Fits of surveillance's models: to published values, to plain maxima, and to the truth."""

import numpy as np
import pandas as pd
import plain_counts as plain
import pytest
from scipy import optimize
from specimens import z_scores

import pplx
from pplx import INARMA, INGARCH, Counts, EndemicEpidemic, PplxWarning, kernels
from pplx.surveillance import LogLinear, Matrix, Neighbours

pytestmark = pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
WEEKLY = [11, 17, 21, 17, 29, 28, 39, 32, 46, 43, 33, 33, 34, 41, 51]
WEEKLY += [32, 23, 22, 34, 33, 22, 23, 40, 41, 33, 24, 17, 12, 24, 19]


def codes(fit):
    return {each.code for each in fit.diagnostics}


def test_hhh4_on_the_measles(shared):
    path = str(shared / "surveillance" / "measlesWeserEms_{}.csv")
    counts = pplx.read_counts(path.format("counts"), count="*", header=True, start=1)
    people, orders = (
        pd.read_csv(path.format(x)) for x in ("population_fraction", "neighbour_order")
    )
    parts = LogLinear(trend=True, period=52, exposure=people), 0.5, Neighbours(orders)
    fit = pplx.fit(EndemicEpidemic(*parts, noise="negative-binomial"), counts)
    assert (fit.log_likelihood, fit.aic) == pytest.approx((-971.7209, 1957.44), abs=2e-3)
    found = fit.params
    cosine, sine = found["endemic.cosines"][0], found["endemic.sines"][0]
    np.testing.assert_allclose(
        [found[x] for x in ("own.rate", "spread.strength.rate", "endemic.rate", "dispersion")]
        + [np.exp(found["endemic.trend"]), np.hypot(cosine, sine), np.arctan2(cosine, sine)],
        [0.64540, 0.01581, 1.08025, 2.01384, 1.00119, 1.16423, -0.63436],
        atol=2e-5,
    )
    poisson = pplx.fit(EndemicEpidemic(*parts), counts)
    assert round(poisson.aic) == 2479 and "overdispersed" in codes(poisson) - codes(fit)


@pytest.mark.parametrize("noise", ["poisson", "negative-binomial"])
def test_ingarch_on_campy_is_the_maximum_of_a_plain_likelihood(shared, noise):
    counts = pd.read_csv(shared / "campy.csv")[["count"]].to_numpy()
    fit = pplx.fit(INGARCH.order(1, 1, noise=noise), Counts(counts[:, 0], start=1))

    def loss(logs):
        rate, ar, feedback, dispersion = np.append(np.exp(logs), 0.0)[:4]
        means = plain.means(counts, rate, ar, feedback=[feedback])
        return -plain.law(means, dispersion).logpmf(counts)[1:].sum()

    best = optimize.minimize(loss, np.log([2, 0.5, 0.3, 0.1])[: fit.df])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6) and -best.fun > -431.97
    np.testing.assert_allclose(fit.summary()["estimate"], np.exp(best.x), rtol=1e-3)
    assert codes(fit) == ({"overdispersed"} if noise == "poisson" else set())


@pytest.mark.slow
def test_a_known_serial_interval_is_fitted_by_moments_and_stays_so(tmp_path):
    counts, model = (
        Counts(WEEKLY, 7 * np.arange(31)),
        pplx.Hawkes(ar=kernels.Gamma(shape=1.25, scale=4.0)),
    )
    with pytest.warns(PplxWarning, match="each quarter of a bin"):
        pplx.fit(model, counts, fixed=["ar.shape", "ar.scale"]).save(tmp_path / "fit.json")
    fit = pplx.load(tmp_path / "fit.json")
    assert fit.method == "moments" and fit.params["ar.mass"] == pytest.approx(0.72, abs=0.01)
    assert pplx.log_likelihood(fit, counts) == pytest.approx(fit.log_likelihood)


def test_large_counts_with_innovations_are_fitted_by_moments():
    truth = INARMA(300.0, [2.0], [0.4], dispersion=0.01)
    fit = pplx.fit(
        INARMA.order(1, 1, noise="negative-binomial"), pplx.simulate(truth, n=500, key=0)
    )
    assert (fit.method, fit.converged, codes(fit)) == ("moments", True, {"approximate"})
    assert np.abs(z_scores(fit, truth)).max() < 3.3


def test_the_default_spares_a_search_that_would_take_minutes():
    truth = INARMA(6.0, [0.8, 0.5], [0.2])
    counts = pplx.simulate(truth, n=500, key=0)
    assert truth.filter_for(counts).exact
    with pytest.warns(PplxWarning, match="For the exact one, pass method='mle'"):
        fit = pplx.fit(truth, counts)
    assert fit.method == "moments" and np.nanmax(np.abs(z_scores(fit, truth))) < 3.3


@pytest.mark.slow
def test_binned_types_give_the_masses_and_the_scale():
    truth = pplx.MultivariateHawkes(
        [0.6, 0.3], kernels.Exponential([[0.3, 0.1], [0.4, 0.2]], 1.0), types=["b", "a"]
    )
    counts = pplx.simulate(truth, end=1000.0, key=0).bin(np.arange(1001))
    fit = pplx.fit(pplx.MultivariateHawkes(types=["b", "a"]), counts, starts=1)
    assert fit.converged and np.abs(z_scores(fit, truth)).max() < 3.3
    ahead = pplx.forecast(fit, counts, horizon=1, paths=4000, key=0)
    after = Counts(np.vstack([counts.by_type, [0, 0]]), types=counts.labels)
    for label, mean in zip(counts.labels, pplx.fitted(fit, after)[-1], strict=True):
        drawn = ahead.count(type=label)
        assert abs(drawn.mean() - mean) < 4 * drawn.std() / np.sqrt(4000)


def test_a_matrix_takes_fixed_and_shared():
    masses = np.array([[0, 0.2, 0], [0.2, 0, 0], [0.1, 0.3, 0]])
    truth = EndemicEpidemic([1, 2, 3], 0.3, Matrix(masses), dispersion=0.2, types=list("abc"))
    model = EndemicEpidemic(
        spread=Matrix(masses / 2), noise="negative-binomial", separate="endemic"
    )
    shared = [["spread.masses[a,b]", "spread.masses[b,a]"]]
    counts = pplx.simulate(truth, n=500, key=0)
    fit = pplx.fit(model, counts, fixed={"spread.masses": masses == 0}, shared=shared)
    found = fit.params["spread.masses"]
    assert (fit.df, fit.warnings, found[0, 1]) == (8, [], found[1, 0])
    assert np.nanmax(np.abs(z_scores(fit, truth))) < 3.3 and not found[masses == 0].any()
    assert fit.summary().index[1] == "endemic.rate[b]"


def test_a_covariate_far_from_zero_gives_the_same_fit_and_a_warning():
    years = np.arange(240) / 52
    truth = INARMA(LogLinear(3.0, covariates={"year": years}, coefficients=[0.1]), dispersion=0.2)
    counts = pplx.simulate(truth, n=240, key=0)
    near, far = (
        pplx.fit(
            INARMA(LogLinear(covariates={"year": years + x}), noise="negative-binomial"), counts
        )
        for x in (0, 2001)
    )
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-3)
    assert "not-centred" in codes(far) - codes(near)


def test_a_series_that_was_running_already_is_pointed_out():
    counts = pplx.simulate(INARMA(20.0, ar=[0.8]), n=200, burn_in=50, key=0)
    assert "running-start" in codes(pplx.fit(INARMA.order(1), counts))
    assert not pplx.fit(INARMA.order(1), counts.window(start=1)).warnings


@pytest.mark.slow
def test_intervals_cover_with_overdispersion_and_a_tenth_missing():
    truth, fits = INARMA(60.0, ar=[0.5], dispersion=0.15), 40
    seen = np.arange(250) % 10 != 4
    paths = pplx.simulate(truth, n=250, paths=fits, key=0)
    model = INARMA.order(1, noise="negative-binomial")
    scores = np.array(
        [z_scores(pplx.fit(model, Counts(x.counts, observed=seen)), truth) for x in paths]
    )
    assert np.abs(scores.mean(axis=0)).max() < 3.5 / np.sqrt(fits)
    assert np.abs(scores.std(axis=0) - 1).max() < 3.5 / np.sqrt(2 * fits)
