"""The nonlinear Hawkes process against quadrature, the linear process, and a spike train."""

import itertools

import jax
import numpy as np
import pairwise
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pplx
from pplx import NonlinearHawkes, immigration
from pplx.kernels import Exponential, Gamma, Omori, Signed

FAST, SLOW = np.array([[-2.0, 0.3], [-0.8, -0.5]]), np.array([[0.6, -0.4], [0.2, 0.3]])
KERNEL = Signed(FAST, Exponential(scale=0.2)) + Signed(SLOW, Omori(scale=1.0, tail=2.0))
TERMS = [(FAST, stats.expon(scale=0.2)), (SLOW, stats.lomax(2.0))]
EVENTS = pplx.Events([-0.5, 0.8, 2.0, 2.9, 4.5, 9.0], types=[0, 0, 1, 0, 1, 1], end=30.0)
LINKS = {
    "softplus": lambda r, x: 0.3 * np.log1p(np.expm1(r / 0.3) * np.exp(x / 0.3)),
    "exponential": lambda r, x: r * np.exp(x),
    "relu": lambda r, x: np.maximum(r + x, 0),
}


def model_of(link, rates=(1.0, 0.7), kernel=KERNEL):
    return NonlinearHawkes(list(rates), kernel, link, softness=0.3 if link == "softplus" else None)


@pytest.mark.parametrize("link", LINKS)
def test_the_likelihood_is_that_of_quadrature(link):
    def rates(t):
        sums = pairwise.intensities(EVENTS, 0.0, TERMS, t)
        return LINKS[link](np.array([1.0 + (t > 4), 0.7]), sums)

    edges = np.sort([0.0, 4.0, *EVENTS.times, 30.0])
    spent = sum(
        integrate.quad_vec(rates, *ends, epsabs=1e-8)[0] for ends in itertools.pairwise(edges)
    )
    logs = sum(np.log(rates(t)[k]) for t, k in zip(EVENTS.times, EVENTS.types, strict=True))
    model = model_of(link, [immigration.PiecewiseConstant([0, 4, 30], [1.0, 2.0]), 0.7])
    assert pplx.log_likelihood(model, EVENTS) == pytest.approx(logs - spent.sum(), abs=1e-5)
    if link == "relu":
        assert_allclose(pplx.compensator(model, EVENTS, 30.0), spent, atol=1e-5)
        assert_allclose(
            pplx.intensity(model, EVENTS, [0.81, 5.0]), [rates(0.81), rates(5.0)], atol=1e-7
        )


def test_a_relu_of_positive_kernels_is_the_linear_process():
    kernel = Exponential(np.abs(SLOW), [0.5, 2.0])
    linear, linked = pplx.MultivariateHawkes([1.0, 0.7], kernel), model_of("relu", kernel=kernel)
    assert pplx.log_likelihood(linked, EVENTS) == pytest.approx(
        float(pplx.log_likelihood(linear, EVENTS)), abs=1e-6
    )


def test_derivatives_see_a_relu_s_zero_move():
    """After one event the compensator has a closed form, with its root at `log(-mass)`."""
    events = pplx.Events([0.0], end=40.0)

    def value(mass):
        return pplx.log_likelihood(NonlinearHawkes(1.0, Signed(mass), "relu"), events)

    assert value(-3.0) == pytest.approx(np.log(3) + 1 - 40, abs=1e-6)
    assert jax.grad(value)(-3.0) == pytest.approx(-1 / 3, abs=1e-6)
    assert jax.grad(jax.grad(value))(-3.0) == pytest.approx(-1 / 9, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("link", "method"), [("relu", "thinning"), ("exponential", "inversion")])
def test_simulation_has_exponential_residuals(link, method):
    model = model_of(link, kernel=Signed(FAST, Exponential(scale=0.2)) + Signed(SLOW / 2))
    events = pplx.simulate(model, n=3000, key=0, method=method, history=EVENTS.window(end=4.6))
    for each in pplx.residuals(model, events).by_type.values():
        assert each.ks_pvalue > 1e-3 and abs(each.gaps.mean() - 1) < 4 / np.sqrt(len(each.gaps))


@pytest.mark.slow
def test_signs_and_sizes_are_recovered():
    link = "softplus"
    truth = model_of(link, kernel=Signed(SLOW * [[-1, 1], [1, 0]], Exponential(scale=0.5)))
    fit = pplx.fit(NonlinearHawkes(link=link), pplx.simulate(truth, n=2000, key=0))
    table, values = (
        fit.summary(),
        np.concatenate([np.ravel(p.value) for p in pplx.extend.parameters(truth).values()]),
    )
    assert fit.converged and np.max(np.abs(table["estimate"] - values) / table["stderr"]) < 4
    found = pplx.edges(fit, fdr=0.01)
    assert sorted(zip(found["target"], found["source"], np.sign(found["mass"]), strict=True)) == [
        (0, 0, -1),
        (0, 1, -1),
        (1, 0, 1),
    ]


@pytest.mark.slow
def test_a_receptor_is_refractory(shared):
    spikes = pplx.read_events(shared / "as_saved" / "grasshopper_spike_times.txt", unit="us")
    fit = pplx.fit(NonlinearHawkes(immigration.Spline(df=3), link="exponential"), spikes)
    found, gaps = pplx.residuals(fit, spikes), np.sort(np.diff(spikes.times))
    assert fit.converged and min(found.ks_pvalue, found.ljung_box_pvalue) > 0.05
    # The period is the 1% quantile of the gaps, so it lies between these order statistics.
    low, high = stats.binom.interval(0.999, len(gaps), 0.01)
    assert gaps[int(low) - 1] < fit.derived["refractory_period"] < gaps[int(high)]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: NonlinearHawkes(link="logit"), "link must be one of"),
        (lambda: NonlinearHawkes(link="relu", softness=1.0), "softplus"),
        (lambda: NonlinearHawkes(ar=Gamma()), "Exponential or Omori"),
        (
            lambda: NonlinearHawkes(ar=Signed(FAST, Exponential(scale=np.ones((2, 2))))),
            "each target",
        ),
        (lambda: pplx.Hawkes(ar=Exponential() + Signed()), "NonlinearHawkes"),
        (lambda: pplx.MultivariateHawkes(ar=Signed()), "NonlinearHawkes"),
        (lambda: pplx.decluster(NonlinearHawkes(), EVENTS), "no family tree"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(pplx.PplxError, match=message):
        build()
