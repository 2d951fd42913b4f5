"""Masks in `fixed`, and `shared`, against fits that are written in the fewer parameters."""

import numpy as np
import pairwise
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from specimens import DOZEN

import pplx
from pplx import MultivariateHawkes
from pplx.immigration import PiecewiseConstant
from pplx.inference._structure import checked_fixed
from pplx.kernels import Exponential

LINKS = np.array([[0, 1, 1], [1, 0, 0], [0, 1, 0]])
TRUTH = MultivariateHawkes([0.3, 0.2, 0.4], Exponential(0.35 * LINKS, 0.5), types=["c", "a", "b"])
STEPS = pplx.Poisson(PiecewiseConstant([0, 1, 2, 4], [1.0, 1.0, 1.0]))
COUNTED = pplx.Events(
    np.r_[np.linspace(0.1, 0.9, 20), np.linspace(1.1, 1.9, 50), np.linspace(2.1, 3.9, 70)], end=4.0
)
OUTER = {"immigration.rates": [7, 3, 7]}


@pytest.fixture(scope="module")
def events():
    return pplx.simulate(TRUTH, n=300, key=0)


@pytest.mark.parametrize(
    "labels", [LINKS, LINKS * [[1], [2], [3]]], ids=["one weight", "one for each target"]
)
def test_a_known_network_is_the_fit_in_its_weights(labels, events):
    coded = pplx.Events(events.times, types=events.type_codes(TRUTH.labels))

    def value(x):
        masses = np.append(0.0, x[3:-1])[labels]
        return pairwise.log_likelihood(coded, x[:3], [(masses, stats.expon(scale=x[-1]))])

    peer = np.exp(optimize.minimize(lambda x: -value(np.exp(x)), np.full(4 + labels.max(), -1.0)).x)
    fit = pplx.fit(TRUTH, events, fixed={"ar.mass": LINKS == 0}, shared={"ar.mass": labels})
    errors = np.sqrt(np.diag(np.linalg.inv(-pairwise.central_differences(value, peer, 1e-3)[1])))
    assert fit.converged and fit.df == len(peer)
    assert fit.log_likelihood == pytest.approx(value(peer), abs=1e-5)
    assert_allclose(fit.params["ar.mass"], np.append(0.0, peer[3:-1])[labels], 1e-3)
    assert_allclose(fit.stderr["ar.mass"], np.append(np.nan, errors[3:-1])[labels], 2e-3)
    assert fit.covariance[4, 5] == pytest.approx(errors[3] ** 2, 5e-3)
    assert fit.shared[0][:2] == ("ar.mass[c,a]", "ar.mass[c,b]") and "ar.mass[c,c]" in fit.fixed


def test_tables_go_by_their_labels(events, tmp_path):
    links = pplx.network(TRUTH).loc[["a", "b", "c"], ["b", "c", "a"]] > 0
    fit = pplx.fit(TRUTH, events, fixed={"ar.mass": ~links}, shared={"ar.mass": 0 * links})
    assert_allclose(fit.params["ar.mass"], fit.params["ar.mass"][0, 1] * LINKS)
    fit.save(tmp_path / "fit.json")
    loaded = pplx.load(tmp_path / "fit.json")
    assert loaded.shared == fit.shared
    ends = pplx.confidence_intervals(loaded, "ar.mass")
    assert len(ends) == 4 and len(ends.drop_duplicates()) == 1
    assert_allclose(ends.iloc[0, 1:], fit.summary().loc["ar.mass[a,c]"].iloc[2:], 0.03)
    with pytest.raises(pplx.PplxError, match="to_numpy"):
        pplx.fit(TRUTH, events, fixed={"ar.mass": links.rename(index={"a": "z"})})


def test_shared_rates_are_pooled_by_every_verb():
    fit = pplx.fit(STEPS, COUNTED, shared=OUTER)
    for each in (fit, pplx.fit_each(STEPS, [COUNTED], shared=OUTER)[0]):
        assert_allclose(each.params["immigration.rates"], [30, 50, 30], 1e-4)
        assert_allclose(each.stderr["immigration.rates"], np.sqrt([10, 50, 10]), 1e-3)
    test = pplx.likelihood_ratio_test(fit, pplx.fit(STEPS, COUNTED), replications=0)
    assert test.df == 1 and test.statistic == pytest.approx(
        2 * (20 * np.log(2 / 3) + 70 * np.log(7 / 6)), 1e-4
    )
    ends = pplx.confidence_intervals(fit, method="bootstrap", replications=39)
    assert list(ends.iloc[0]) == list(ends.iloc[2])
    table = pplx.study(fit, fit=STEPS, shared=OUTER, replications=3, end=4.0, key=0)
    estimates = table["estimate"].to_numpy().reshape(3, 3)
    assert_allclose(estimates[:, 0], estimates[:, 2])


@pytest.mark.slow
def test_the_posterior_of_a_shared_rate_is_conjugate():
    from numpyro.distributions import Gamma

    found = pplx.posterior(
        STEPS, COUNTED, shared=OUTER, priors={"immigration.rates": Gamma(2.0, 1.0)}, key=0
    )
    draws, row = found.samples["immigration.rates"], found.summary().iloc[0]
    assert np.array_equal(draws[:, 0], draws[:, 2])
    assert abs(row["mean"] - 92 / 4) < 4 * np.sqrt(92) / 4 / np.sqrt(row["ess"])


@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
def test_single_numbers_are_shared_by_name_or_by_label():
    model = pplx.Hawkes(ar=Exponential() + Exponential())
    paths = ["ar.terms[0].scale", "ar.terms[1].scale"]
    events = pplx.simulate(pplx.Hawkes(), n=200, key=0)
    for shared in ([paths], dict.fromkeys(paths, "scale")):
        fit = pplx.fit(model, events, shared=shared)
        assert fit.params[paths[0]] == fit.params[paths[1]] and fit.df == 4
        assert fit.log_likelihood == pytest.approx(
            pplx.fit(pplx.Hawkes(), events).log_likelihood, abs=1e-4
        )


def test_a_method_of_one_s_own_must_keep_to_shared():
    class Apart(pplx.extend.Method):
        def estimate(self, problem):
            model = pplx.extend.with_values(problem.model, {"immigration.rates": [1.0, 2.0, 3.0]})
            return pplx.extend.Estimate(model, True)

    with pytest.raises(pplx.PplxError, match="leave shared out"):
        pplx.fit(STEPS, COUNTED, method=Apart(), shared=OUTER)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"ar.scale": 2.0}}, "True or False"),
        ({"fixed": {"ar.scale": 1}}, "values that the model was built with"),
        ({"fixed": {"ar.mass": [True, False]}}, "shape"),
        ({"fixed": {"ar.mas": [True]}}, "Did you mean 'ar.mass'"),
        ({"shared": {"ar.scale": "ma.scale"}}, "with nothing"),
        ({"shared": ["ar.mass", "ar.scale"]}, "list of groups"),
        ({"shared": [["ar.mass", "ar.scale"]]}, "differ in their unit"),
        ({"shared": [["ar.mass", "ma.mass"], ["ma.mass"]]}, "two groups"),
        ({"shared": {"ar.mass": pd.DataFrame(np.eye(2))}}, "shape"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.fit(pplx.ARMA(), DOZEN, **options)


def test_nan_among_text_labels_shares_nothing():
    steps = pplx.fit(STEPS, COUNTED, shared={"immigration.rates": [np.nan, "x", np.nan]})
    assert_allclose(steps.params["immigration.rates"], [20, 50, 35], 1e-4)


def test_labelled_values_are_aligned_or_warned_of():
    rates = pd.Series([0.1, 0.2, 0.3], ["a", "b", "c"])
    model = MultivariateHawkes(rates, types=["c", "a", "b"])
    assert_allclose(model.immigration.rate, [0.3, 0.1, 0.2])
    for values in (pd.Series({"sex": 0.4, "age": 0.1}), pd.DataFrame({"sex": [0.4], "age": [0.1]})):
        part = pplx.immigration.RecordCovariates(["age", "sex"], coefficients=values)
        assert_allclose(np.ravel(part.coefficients), [0.1, 0.4])
    mask = {"immigration.coefficients": pd.Series({"sex": True, "age": False})}
    model = pplx.Poisson(pplx.immigration.RecordCovariates(["age", "sex"]))
    assert checked_fixed(model, mask) == ("immigration.coefficients[1]",)
    with pytest.warns(pplx.PplxWarning, match="read by position"):
        Exponential(pplx.network(TRUTH))
    with pytest.warns(pplx.PplxWarning, match="at their default of 0.1667"):
        checked_fixed(MultivariateHawkes(types=3), {"ar.mass": LINKS == 0})
