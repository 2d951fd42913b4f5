"""The filters of fixed size, against enumeration and the exact filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import enumerate_labels, exponential
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from specimens import DOZEN, TABLE_2, Swell, arma

import pplx
from pplx import _compiled, kernels, marks
from pplx._numerics import blocks, xla
from pplx._numerics.truncation import Truncation
from pplx.models._arma.filters.grid import backward
from pplx.models._arma.filters.grid import filter as grid_filter
from pplx.models._base.likelihood import Likelihood
from pplx.models._base.preparation import prepare

KEY = jax.random.key(0)
RIDGECREST = pplx.datasets.load("ridgecrest")
ONE_BURST = arma(0.144, (155.0, 0.1647), (0.835, 0.582))
positive = st.floats(0.05, 4.0)
few_times = st.lists(st.integers(1, 599), max_size=12, unique=True).map(lambda t: np.sort(t) / 100)


def on_grid(model, events, sizes=None):
    """The checked value and its error."""
    model, records = prepare(model, events)
    return Likelihood(model, records).refined(model, KEY, sizes)[:2]


def with_gradient(model, likelihood, nodes):
    def value(model):
        return likelihood.score(model, Truncation(grid=nodes, check=False), KEY).value

    return jax.value_and_grad(value)(model)


@given(few_times, positive, positive, positive, positive, positive)
def test_the_grid_equals_the_sum_over_labellings(times, rate, burst, slow, mass, fast):
    expected = enumerate_labels(times, 6.0, exponential(burst, slow), exponential(mass, fast), rate)
    value, error = on_grid(arma(rate, (burst, slow), (mass, fast)), pplx.Events(times, end=6))
    assert error == 0 and value == pytest.approx(expected["log_likelihood"], abs=1e-4)


def swing(t):
    return 1 + 0.6 * jnp.sin(t / 5)


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "model, history",
    [
        pytest.param(TABLE_2, 0, id="plain"),
        pytest.param(arma(Swell(), ma_trend=swing, background=0.2), 50, id="trends and history"),
        pytest.param(arma(ma_marks=marks.Gamma(0.6)), 0, id="gamma marks"),
        pytest.param(arma(hidden=True), 50, id="hidden"),
        slow(pplx.NeymanScott(0.1, TABLE_2.ma), 0, id="no AR"),
        slow(arma(ma_marks=marks.GutenbergRichter(0.8, 2.3)), 0, id="observed marks"),
        slow(arma(ma_marks=marks.LogNormal(0.7), ma_trend=swing), 0, id="log-normal marks"),
        slow(pplx.Hawkes(0.5, ar_marks=marks.Gamma(30.0)), 50, id="AR marks"),
        slow(pplx.DynamicContagion(ar_marks=marks.Exponential(), shared_scale=True), 0, id="pool"),
    ],
)
def test_the_value_and_the_adjoint_are_those_of_the_exact_filter(model, history):
    events = pplx.simulate(model, n=200, key=0)
    events = events.window(start=events.times[history] + 1e-6) if history else events
    exact, slopes = jax.value_and_grad(pplx.log_likelihood)(model, events)
    value, gradient = _compiled.compiled(with_gradient)(model, Likelihood(model, [events]), 256)
    assert 0 < abs(value - exact) < 1e-4
    np.testing.assert_allclose(jax.tree.leaves(gradient), jax.tree.leaves(slopes), 1e-4, 1e-3)


@pytest.mark.parametrize("scale", [2.0, 500.0], ids=["short memory", "memory of all blocks"])
def test_blocks_side_by_side_give_what_one_pass_gives(monkeypatch, scale):
    model, events = arma(0.1, (5.0, scale), (0.5, 0.1)), pplx.simulate(TABLE_2, n=700, key=0)
    likelihood = Likelihood(model, [events])

    def traced_anew():
        return jax.tree.leaves(jax.jit(lambda m: with_gradient(m, likelihood, 64))(model))

    whole = traced_anew()
    monkeypatch.setattr(backward, "_TABLE", 64 * 128)
    np.testing.assert_allclose(traced_anew(), whole, rtol=1e-11)
    monkeypatch.setattr(blocks, "on_cpu", lambda: False)
    monkeypatch.setattr(backward, "on_cpu", lambda: False)
    monkeypatch.setattr(xla, "can_fuse", lambda: False)
    np.testing.assert_allclose(traced_anew(), whole, rtol=1e-8)


def test_a_grid_that_is_too_coarse_grows():
    likelihood = Likelihood(ONE_BURST, [RIDGECREST])
    value, error, sizes = likelihood.refined(ONE_BURST, KEY, Truncation(grid=64))
    assert sizes.grid > 64 and error == 0
    assert value == pytest.approx(float(pplx.log_likelihood(ONE_BURST, RIDGECREST)), abs=1e-5)


def test_an_absurd_mass_never_looks_likely_and_no_cause_is_impossible():
    likelihood = Likelihood(arma(), [DOZEN])
    for mass in (1e3, 1e6, 1e20):
        value = _compiled.compiled(with_gradient)(arma(ma=(mass, 0.8)), likelihood, 64)[0]
        assert value < -0.9 * mass
    assert on_grid(arma(rate=0.0), DOZEN)[0] == -np.inf


@pytest.mark.parametrize(
    "model", [arma(), arma(hidden=True, background=0.2)], ids=["seen", "hidden"]
)
def test_the_adjoint_declusters_as_the_exact_filter_does(monkeypatch, model):
    exact = pplx.decluster(model, DOZEN).summary()
    monkeypatch.setattr(grid_filter, "_affordable", lambda *_: False)
    monkeypatch.setattr(_compiled, "_PROGRAMS", _compiled._Programs(10**9))
    found = pplx.decluster(model, DOZEN).summary()
    assert 0 < np.abs(found - exact).max(axis=None) < 1e-3


def test_merged_points_give_the_exact_filters_intensity_and_final_state(monkeypatch):
    events = RIDGECREST.window(end=0.3)
    filter = ONE_BURST.filter_for(events)
    record, fields = filter.pad(ONE_BURST, events), ("intensity", "compensator", "state")
    exact = filter.read(ONE_BURST, record, KEY, *fields)
    monkeypatch.setattr(grid_filter, "_affordable", lambda *_: False)
    monkeypatch.setattr(_compiled, "_PROGRAMS", _compiled._Programs(10**9))
    merged = filter.read(ONE_BURST, record, KEY, *fields)
    np.testing.assert_allclose(merged[0], exact[0], rtol=1e-4)
    np.testing.assert_allclose(merged[1], exact[1], atol=1e-4)
    mixture = stats.poisson.pmf(np.arange(len(exact.state))[:, None], merged.state.pending)
    np.testing.assert_allclose(mixture @ merged.state.weights, exact.state, atol=1e-5)


@pytest.mark.parametrize(
    "law", [marks.Gamma(0.2), marks.Gamma(3.0), marks.Gamma(1e5), marks.LogNormal()]
)
def test_the_marks_quadrature_gives_their_numbers_of_offspring(law):
    values, log_weights = law.quadrature(64)
    found = stats.poisson.pmf(np.arange(32)[:, None], 4 * values) @ np.exp(log_weights)
    np.testing.assert_allclose(found, law.offspring_pmf(jnp.asarray(4.0), 32), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
def test_a_vast_burst_is_not_taken_for_a_brief_one_that_ar_offspring_draw_out():
    truth = pplx.ARMA(0.002, kernels.Exponential(3000.0, 10.0), kernels.Exponential(0.5, 0.5))
    events = pplx.simulate(truth, end=1000.0, key=7)
    assert pplx.fit(pplx.ARMA(), events).log_likelihood > pplx.log_likelihood(truth, events)
