"""The multivariate Hawkes process against emhawkes, a double loop and simulation."""

import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import pplx
from pplx import MultivariateHawkes, immigration, kernels

MASS = np.array([[0.1, 0.6], [0.0, 0.3]])
RNG = np.random.default_rng(0)
TIMES, TYPES = np.sort(RNG.uniform(-2, 10, 20)), RNG.integers(0, 2, 20)
EVENTS = pplx.Events(TIMES, types=TYPES, end=11.0)


@pytest.fixture(scope="module")
def trades(shared):
    frame = pd.read_csv(shared / "mtgox_trades.csv")
    return pplx.Events(frame["time_jittered"], types=frame["side"])


@pytest.mark.parametrize(
    ("name", "scale"), [("maximum", [1.0, 1.0]), ("maximum_with_common_beta", 1.0)]
)
def test_emhawkes(name, scale, trades, references):
    case = references["mtgox_hawkes_bivariate"]
    for point in (case["fixed_point"], case[name]):
        p = point["parameters"]
        decay = np.array([p["beta_1"], p["beta_2"]])
        jumps = np.array([[p[f"alpha_{i}{j}"] for j in "12"] for i in "12"])
        kernel = kernels.Exponential(jumps / decay[:, None], 1 / decay)
        found = pplx.log_likelihood(MultivariateHawkes([p["mu_1"], p["mu_2"]], kernel), trades)
        assert found == pytest.approx(point["log_likelihood"], abs=1e-6)
    for unit in (1.0, 1e9):
        events = pplx.Events(trades.times * unit, types=trades.types)
        fit = pplx.fit(MultivariateHawkes(ar=kernels.Exponential(scale=scale)), events)
        assert fit.converged
        assert fit.log_likelihood + 5000 * np.log(unit) > case[name]["log_likelihood"] - 1e-3
    assert "ar.mass[buy,sell]" in fit.summary().index


def test_standard_errors_are_those_of_the_hessian(trades):
    fit = pplx.fit(MultivariateHawkes(), trades)
    values, structure = ravel_pytree(fit.model)

    def value(move):
        return float(pplx.log_likelihood(structure(values + move), trades))

    steps = np.diag(values * 1e-3)
    bends = [
        [value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps] for b in steps
    ]
    covariance = steps @ np.linalg.inv(-np.array(bends) / 4) @ steps
    np.testing.assert_allclose(fit.summary()["stderr"], np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_fixed_entries_and_the_penalty(trades):
    start = MultivariateHawkes(ar=kernels.Exponential([[0.1, 0.0], [0.1, 0.1]], 2.0))
    fit = pplx.fit(start, trades, fixed=["ar.mass[0,1]", "ar.scale"])
    assert (fit.params["ar.mass"][0, 1], fit.params["ar.scale"], fit.df) == (0.0, 2.0, 5)
    assert fit.converged

    with pytest.warns(pplx.PplxWarning, match="boundary"):
        sparse = pplx.fit(MultivariateHawkes(penalty=3e4), trades)
    mass = sparse.params["ar.mass"]
    assert sparse.df == 3 + np.sum(mass > 1e-9) < 7

    def value(mass):
        kernel = kernels.Exponential(mass, sparse.params["ar.scale"])
        return pplx.log_likelihood(MultivariateHawkes(sparse.model.immigration, kernel), trades)

    # At a penalised maximum the slope equals the penalty, or is below it where the mass is zero.
    for step in 1e-8 * np.eye(4).reshape(4, 2, 2):
        slope = (value(mass + step) - value(mass)) / 1e-8
        assert slope == pytest.approx(3e4, rel=1e-3) if np.sum(mass * step) > 1e-17 else slope < 3e4


def looped(rate, area, kernel):
    """The log-likelihood of `EVENTS`, with `kernel(target, source)` a mass and a distribution."""
    value = -sum(area(k) for k in range(2))
    for time, own in zip(TIMES, TYPES, strict=True):
        for target in range(2):
            mass, law = kernel(target, own)
            value -= mass * (law.cdf(11 - time) - law.cdf(-time))
        if time > 0:
            earlier = [
                (kernel(own, j), time - s) for s, j in zip(TIMES, TYPES, strict=True) if s < time
            ]
            value += np.log(rate(own, time) + sum(m * law.pdf(lag) for (m, law), lag in earlier))
    return value


SCALES, SHAPES = np.array([[1.0, 0.2], [3.0, 0.5]]), [0.8, 2.0]


@pytest.mark.parametrize(
    ("kernel", "by_pair"),
    [
        (
            kernels.Weibull(MASS, SHAPES, SCALES),
            lambda i, j: (MASS[i, j], stats.weibull_min(SHAPES[i], scale=SCALES[i, j])),
        ),
        (kernels.Omori(MASS, 0.5, 1.5), lambda i, j: (MASS[i, j], stats.lomax(1.5, scale=0.5))),
        (kernels.Histogram([0, 1, 3], [0.2, 0.4]), lambda i, j: (0.3, stats.uniform(0, 3))),
    ],
)
def test_any_kernel_against_a_double_loop(kernel, by_pair):
    model = MultivariateHawkes([immigration.PiecewiseConstant([0, 4, 11], [1.0, 2.0]), 0.5], kernel)
    expected = looped(
        lambda k, t: 0.5 if k else 1.0 + (t > 4), lambda k: 5.5 if k else 18.0, by_pair
    )
    assert pplx.log_likelihood(model, EVENTS) == pytest.approx(expected, abs=1e-6)


def test_the_first_index_is_the_target():
    model = MultivariateHawkes(
        [0.0, 1.0], kernels.Exponential([[0, 0.5], [0, 0]]), types=["b", "a"]
    )
    events = pplx.Events([1.0], types=["a"], end=2.0)
    np.testing.assert_allclose(pplx.intensity(model, events, 2.0), [0.5 / np.e, 1.0])
    assert (model.kernel(0, 1).mass, model.mass_matrix()[0, 1], model.type_labels) == (
        0.5,
        0.5,
        ("b", "a"),
    )


@pytest.mark.parametrize("method", ["cluster", "inversion", "thinning"])
def test_simulation_has_the_stationary_rates_and_exponential_residuals(method):
    model = MultivariateHawkes([0.2, 1.0], kernels.Exponential(MASS, SCALES), types=["b", "a"])
    past = pplx.Events([1.0, 1.5], types=["a", "b"], end=2.0)
    events = pplx.simulate(model, n=3000, key=0, method=method, history=past)
    gain = np.linalg.inv(np.eye(2) - MASS)
    expected = gain @ [0.2, 1.0] * (events.end - events.start)
    counts = np.array([np.sum(events.types == label) for label in "ba"])
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(gain**2 @ expected))
    residuals = pplx.residuals(model, events)
    assert [len(residuals.by_type[label].gaps) for label in "ba"] == list(counts)
    assert min(each.ks_pvalue for each in residuals.by_type.values()) > 1e-3


@pytest.mark.slow
def test_ten_types_are_recovered():
    rng = np.random.default_rng(1)
    mass = rng.uniform(0.02, 0.25, (10, 10)) * (rng.random((10, 10)) < 0.5)
    truth = MultivariateHawkes(rng.uniform(0.05, 0.2, 10), kernels.Exponential(mass, 0.5))
    with pytest.warns(pplx.PplxWarning, match="boundary"):
        fit = pplx.fit(MultivariateHawkes(types=10), pplx.simulate(truth, n=100_000, key=0))
    assert fit.converged
    assert abs(fit.params["ar.scale"] - 0.5) < 4 * fit.stderr["ar.scale"]
    scores = ((fit.params["ar.mass"] - mass) / fit.stderr["ar.mass"])[mass > 0]
    assert stats.chi2(len(scores)).sf(np.sum(scores**2)) > 1e-3
    assert fit.params["ar.mass"][mass == 0].max() < 4 * np.nanmax(fit.stderr["ar.mass"])
    assert fit.derived["spectral_radius"] == pytest.approx(
        max(abs(np.linalg.eigvals(fit.params["ar.mass"])))
    )


@pytest.mark.parametrize(("count", "words"), [(0, "no events"), (1, "one event")])
def test_a_scarce_type_gives_a_fit_with_a_warning(count, words, trades):
    types = np.where(np.arange(5000) == 2500 * count - 1, "sell", "buy")
    with pytest.warns(pplx.PplxWarning) as caught:
        fit = pplx.fit(
            MultivariateHawkes(types=["buy", "sell"]), pplx.Events(trades.times, types=types)
        )
    assert any(f"'sell' has {words}" in str(warning.message) for warning in caught)
    assert np.isfinite(fit.log_likelihood)
    assert fit.stderr["ar.mass"][0, 0] < 0.05


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MultivariateHawkes([1.0, 1.0], types=3), "number of types"),
        (lambda: MultivariateHawkes(ar=kernels.Exponential(mass=[0.1, 0.2])), "square matrix"),
        (lambda: MultivariateHawkes(immigration.WeibullRenewal()), "Poisson immigration"),
        (lambda: MultivariateHawkes(types=["a", "a"]), "each label once"),
        (lambda: MultivariateHawkes(penalty=-1), "0 or more"),
        (lambda: pplx.simulate(MultivariateHawkes(), n=5, key=0), "no number of types"),
        (lambda: pplx.fit(MultivariateHawkes(), pplx.Events([1.0])), "the record has none"),
        (lambda: pplx.fit(MultivariateHawkes(types=["a", "b"]), EVENTS), "has the type 0"),
        (
            lambda: pplx.fit(MultivariateHawkes(types=2), pplx.Events([1.0], types=["a"])),
            "which is which",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(pplx.PplxError, match=message):
        build()
