"""Stationary moments against closed forms, quadrature and simulation."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import pplx
from pplx import immigration, kernels, marks
from pplx.kernels import Exponential

LAGS = np.array([0.0, 0.03, 0.4, 1.0, 3.0, 9.0])
EXAMPLE = pplx.ARMA(0.5, Exponential(mass=3.0, scale=2.0), Exponential(mass=0.5, scale=0.25))


def test_the_worked_example():
    expected = 10.5 * np.exp(-2 * LAGS) + 7.875 * np.exp(-LAGS / 2)
    assert pplx.mean_rate(EXAMPLE) == pytest.approx(4.0)
    np.testing.assert_allclose(pplx.covariance(EXAMPLE, -LAGS), expected, rtol=1e-12)
    np.testing.assert_allclose(pplx.palm_intensity(EXAMPLE, LAGS), 4 + expected / 4, rtol=1e-12)
    transform = 4 + 10.5 * 4 / (4 + LAGS**2) + 7.875 / (0.25 + LAGS**2)
    np.testing.assert_allclose(pplx.spectrum(EXAMPLE, LAGS), transform, rtol=1e-12)


def test_results_have_the_shape_of_their_argument():
    assert np.ndim(pplx.covariance(EXAMPLE, 1.0)) == 0
    assert pplx.spectrum(EXAMPLE, np.ones((2, 3))).shape == (2, 3)
    assert pplx.palm_intensity(EXAMPLE, []).shape == (0,)
    np.testing.assert_array_equal(pplx.covariance(pplx.Poisson(2.0), LAGS), 0.0)
    np.testing.assert_array_equal(pplx.spectrum(pplx.Poisson(2.0), LAGS), 2.0)


@given(st.floats(0.01, 0.99), st.floats(-8, 8))
def test_hawkes_in_any_unit_of_time(mass, log_scale):
    scale = 10**log_scale
    model = pplx.Hawkes(1 / scale, Exponential(mass=mass, scale=scale))
    height = mass * (2 - mass) / (2 * (1 - mass) ** 2 * scale**2)
    expected = height * np.exp(-(1 - mass) * LAGS)
    np.testing.assert_allclose(pplx.covariance(model, LAGS * scale), expected, rtol=1e-9)


@pytest.mark.parametrize("ma_scale", [2.0, 0.5], ids=["distinct decays", "coinciding decays"])
@pytest.mark.parametrize(
    "options",
    [{}, {"ma_marks": marks.Gamma(shape=0.5), "ar_marks": marks.Exponential(), "hidden": True}],
)
def test_the_numerical_transform_agrees_with_the_closed_form(ma_scale, options):
    def build(kernel, **shape):
        ma, ar = kernel(mass=3.0, scale=ma_scale, **shape), kernel(mass=0.5, scale=0.25, **shape)
        return pplx.ARMA(0.5, ma, ar, **options)

    closed, numerical = build(Exponential), build(kernels.Weibull, shape=1.0)
    for verb in (pplx.covariance, pplx.spectrum):
        np.testing.assert_allclose(verb(numerical, LAGS), verb(closed, LAGS), 1e-8, 1e-8)


@pytest.mark.parametrize("shape", [0.7, 3.0])
def test_shot_noise_is_the_kernel_against_itself(shape):
    ma = kernels.Weibull(mass=2.0, shape=shape, scale=1.5)
    model = pplx.NeymanScott(0.3, ma, marks.Gamma(shape=4.0), hidden=True)
    pdf = stats.weibull_min(shape, scale=1.5).pdf
    lags = LAGS[[0, 2, 3]]
    # The substitution removes the singularity at zero.
    root = np.linspace(0, 3, 3001)[1:, None]
    overlap = np.sum(pdf(root**5) * pdf(root**5 + lags) * 5 * root**4, axis=0) / 1000
    np.testing.assert_allclose(pplx.covariance(model, lags), 0.3 * 1.25 * 4 * overlap, rtol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "density", "reach"),
    [
        (kernels.Omori(mass=0.6, tail=1.5), lambda u: 0.9 / (1 + u) ** 2.5, 1e4),
        (kernels.Histogram([0, 1, 2], [0.4, 0.2]), lambda u: np.where(u < 1, 0.4, 0.2), 2.0),
    ],
)
def test_a_hawkes_covariance_solves_the_wiener_hopf_equation(kernel, density, reach):
    model, lag = pplx.Hawkes(0.4, kernel), 0.5
    edges = np.append([0, 0.5, 1, 1.5], np.geomspace(2, reach, 12))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (nodes + 1)).ravel()
    values = pplx.covariance(model, np.append(lag, lag - u))
    convolved = np.sum((half * weights).ravel() * density(u) * values[1:])
    assert values[0] == pytest.approx(density(lag) + convolved, rel=1e-6)


def test_a_renewal_process_has_its_renewal_density():
    model = pplx.Renewal(immigration.GammaRenewal(shape=2.0, scale=0.5))
    np.testing.assert_allclose(pplx.palm_intensity(model, LAGS), -np.expm1(-4 * LAGS), atol=1e-7)
    np.testing.assert_allclose(pplx.spectrum(model, LAGS), 1 - 8 / (16 + LAGS**2), rtol=1e-7)


def test_one_magnitude_on_both_kernels():
    """The variance of a long count is the immigrants' rate times the mean square of a cluster."""
    on_ma, on_ar = (marks.GutenbergRichter(alpha=alpha, beta=3.0) for alpha in (1.0, 0.5))
    model = pplx.ARMA(0.5, Exponential(mass=2.0), Exponential(mass=0.4), on_ma, on_ar)

    def mean_square(children, size, square):
        def given_magnitude(m):
            return 3 * np.exp(-3 * m) * ((1 + children(m) * size) ** 2 + children(m) * square)

        return integrate.quad(given_magnitude, 0, 60)[0]

    branching = 0.4 * 3 / 2.5
    size = 1 / (1 - branching)
    square = mean_square(lambda m: 0.4 * np.exp(m / 2), size, 0.0) / (1 - branching)
    cluster = mean_square(lambda m: 0.4 * np.exp(m / 2) + 2 * np.exp(m), size, square)
    assert pplx.spectrum(model, 0.0) == pytest.approx(0.5 * cluster, rel=1e-8)


SIMULATED = {
    "example": EXAMPLE,
    "contagion": pplx.DynamicContagion(
        *(0.5, kernels.Weibull(mass=2.0, shape=2.0), Exponential(mass=0.3, scale=0.25)),
        *(marks.Exponential(), marks.Exponential(), 0.7),
    ),
    "renewal": pplx.ARMA(immigration.WeibullRenewal(shape=2.5), Exponential(mass=1.0, scale=0.2)),
}


@pytest.mark.parametrize("model", SIMULATED.values(), ids=SIMULATED)
def test_moments_match_simulation(model):
    edges, pieces = np.array([0.0, 0.1, 0.3, 0.6, 1.0, 2.0, 4.0]), 40
    events = pplx.simulate(model, end=41_000.0, key=0)
    records = [events.window(1000.0 * k, 1000.0 * (k + 1)) for k in range(1, pieces + 1)]
    found = np.array([[len(r) / 1000, *pplx.empirical_palm_intensity(r, edges)] for r in records])
    lags = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(20) + 0.5) / 20
    expected = np.append(pplx.mean_rate(model), pplx.palm_intensity(model, lags).mean(axis=1))
    error = found.std(axis=0, ddof=1) / np.sqrt(pieces)
    assert np.all(error < 0.02 * expected)
    assert np.all(np.abs(found.mean(axis=0) - expected) < 4 * error)


def test_each_type_has_its_mean_rate():
    model = pplx.MultivariateHawkes([0.1, 0.2], Exponential(mass=[[0.5, 0.0], [0.3, 0.2]]))
    np.testing.assert_allclose(pplx.mean_rate(model), [0.2, (0.2 + 0.3 * 0.2) / 0.8])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pplx.Hawkes(ar=Exponential(mass=1.0)), "not stationary.*branching ratio is 1"),
        (pplx.Hawkes(immigration.Periodic(period=2.0)), "not stationary.*immigration varies"),
        (pplx.Hawkes(ar_trend=lambda t: t), "not stationary.*ar_trend varies"),
        (pplx.NeymanScott(ma=kernels.OmoriUtsu(p=0.9)), "not stationary.*MA offspring"),
        (pplx.MultivariateHawkes(ar=Exponential(mass=np.ones((2, 2)))), "spectral radius is 2"),
        (pplx.SelfCorrecting(), "no formula"),
    ],
)
def test_a_model_without_a_mean_rate_says_why(model, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.mean_rate(model)


def test_other_refusals():
    heavy = pplx.Hawkes(ar=Exponential(mass=0.1), ar_marks=marks.GutenbergRichter(2.0, 3.0))
    assert pplx.mean_rate(heavy) == pytest.approx(1 / 0.7)
    with pytest.raises(pplx.PplxError, match="infinite variance"):
        pplx.covariance(heavy, 1.0)
    with pytest.raises(pplx.PplxError, match="lag"):
        pplx.covariance(EXAMPLE, [np.nan])
    with pytest.raises(pplx.PplxError, match="jit"):
        jax.jit(pplx.mean_rate)(EXAMPLE)
