"""The filters of the ARMA family, against enumeration, simulation and each other."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import enumerate_labels, exponential
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from specimens import DOZEN, TABLE_2, TIMES, Rayleigh, Swell, arma, hawkes

import pplx
from pplx import immigration, kernels, marks

positive = st.floats(0.05, 4.0)
few_times = st.lists(st.integers(1, 599), max_size=12, unique=True).map(lambda t: np.sort(t) / 100)


@given(few_times, positive, positive, positive, positive, positive)
def test_arma_equals_the_sum_over_labellings(times, rate, burst, slow, mass, fast):
    expected = enumerate_labels(times, 6.0, exponential(burst, slow), exponential(mass, fast), rate)
    value = pplx.log_likelihood(arma(rate, (burst, slow), (mass, fast)), pplx.Events(times, end=6))
    assert value == pytest.approx(expected["log_likelihood"], abs=1e-9)


@given(few_times, positive, positive, positive)
def test_hawkes_equals_the_sum_over_labellings(times, rate, mass, scale):
    expected = enumerate_labels(times, 6.0, None, exponential(mass, scale), rate)
    value = pplx.log_likelihood(hawkes(rate, mass, scale), pplx.Events(times, end=6))
    assert value == pytest.approx(expected["log_likelihood"], abs=1e-9)


@given(few_times, st.floats(0.3, 3.0), positive, positive)
def test_renewal_hawkes_equals_the_sum_over_labellings(times, shape, scale, mass):
    waits = stats.weibull_min(shape, scale=scale + 1)
    expected = enumerate_labels(times, 6.0, None, exponential(mass, 0.3), waits=waits)
    model = pplx.Hawkes(
        immigration.WeibullRenewal(shape, scale + 1), kernels.Exponential(mass, 0.3)
    )
    value = pplx.log_likelihood(model, pplx.Events(times, end=6))
    assert value == pytest.approx(expected["log_likelihood"], abs=1e-9)


def test_a_renewal_process_has_independent_waits():
    law = stats.weibull_min(0.7, scale=0.5)
    expected = law.logpdf(np.diff(TIMES, prepend=0)).sum() + law.logsf(6 - TIMES[-1])
    model = pplx.Renewal(immigration.WeibullRenewal(0.7, 0.5))
    assert pplx.log_likelihood(model, DOZEN) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("model", [arma(), hawkes()], ids=["arma", "hawkes"])
def test_the_gradient_equals_finite_differences(model):
    leaves, structure = jax.tree.flatten(model)
    gradient = jax.tree.leaves(jax.grad(pplx.log_likelihood)(model, DOZEN))

    def moved(index, step):
        values = [leaf + step * (i == index) for i, leaf in enumerate(leaves)]
        return pplx.log_likelihood(jax.tree.unflatten(structure, values), DOZEN)

    differences = [(moved(i, 1e-6) - moved(i, -1e-6)) / 2e-6 for i in range(len(leaves))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


def test_jit_and_vmap_give_the_same_values_and_nan_for_too_few_states():
    def value(mass):
        return pplx.log_likelihood(arma(ma=(mass, 0.8)), DOZEN, states=48)

    found = jax.jit(jax.vmap(value))(jnp.array([1.0, 3.0, 60.0]))
    np.testing.assert_allclose(found[:2], [value(1.0), value(3.0)], atol=1e-9)
    assert np.isnan(found[2])
    expected = enumerate_labels(TIMES, 6.0, exponential(60, 0.8), exponential(0.4, 0.3), 0.5)
    assert value(60.0) == pytest.approx(expected["log_likelihood"], abs=1e-6)


def test_a_history_is_conditioned_on_and_records_add_up():
    model = arma()
    whole, early = (pplx.log_likelihood(model, DOZEN.window(end=end)) for end in (6.0, 2.0))
    assert pplx.log_likelihood(model, DOZEN.window(start=2.0)) == pytest.approx(whole - early)
    both = pplx.log_likelihood(model, [DOZEN, DOZEN.window(end=2.0)])
    assert both == pytest.approx(whole + early)


def test_known_immigrants_are_scored_with_the_times():
    times = TIMES[:5]
    labellings = [[True, *map(int, f"{i:04b}")] for i in range(16)]
    joint = [
        pplx.log_likelihood(arma(), pplx.Events(times, end=2, immigrants=z)) for z in labellings
    ]
    marginal = pplx.log_likelihood(arma(), pplx.Events(times, end=2))
    assert jax.nn.logsumexp(np.array(joint)) == pytest.approx(float(marginal), abs=1e-10)


def test_the_intensity_is_a_ratio_of_likelihoods_and_the_compensator_its_integral():
    model, time = arma(), 2.2
    before = TIMES[time > TIMES]
    with_event, without = (pplx.Events(t, end=time) for t in (np.append(before, time), before))
    ratio = np.exp(pplx.log_likelihood(model, with_event) - pplx.log_likelihood(model, without))
    grid = np.linspace(1.6, time, 13)
    curve = pplx.intensity(model, DOZEN, grid)
    assert curve[-1] == pytest.approx(ratio)
    rise = np.diff(pplx.compensator(model, DOZEN, [1.6, time]))
    assert rise == pytest.approx(integrate.simpson(curve, x=grid), rel=1e-4)
    np.testing.assert_allclose(sum(pplx.intensity(model, DOZEN, grid, split=True).values()), curve)
    at_events = pplx.intensity(model, DOZEN, TIMES)
    value = np.log(at_events).sum() - pplx.compensator(model, DOZEN, 6.0)
    assert value == pytest.approx(pplx.log_likelihood(model, DOZEN))


@pytest.mark.parametrize(
    "kernel, law",
    [
        (kernels.Gamma(2.0, 2.0, 0.4), stats.gamma(2, scale=0.4)),
        (Rayleigh(2.0, 0.6), stats.rayleigh(scale=0.6)),
    ],
    ids=["gamma", "own"],
)
def test_particles_equal_enumeration_on_a_dozen_events(kernel, law):
    expected = enumerate_labels(TIMES, 6.0, (2.0, law), exponential(0.4, 0.3), 0.5)
    value = pplx.log_likelihood(arma(ma=kernel), DOZEN)
    assert value == pytest.approx(expected["log_likelihood"], abs=1e-7)


def test_particles_carry_renewal_immigrants():
    kernel_laws = exponential(2, 0.8), exponential(0.4, 0.3)
    expected = enumerate_labels(TIMES, 6.0, *kernel_laws, waits=stats.weibull_min(0.7))
    value = pplx.log_likelihood(arma(immigration.WeibullRenewal(0.7, 1.0)), DOZEN)
    assert value == pytest.approx(expected["log_likelihood"], abs=1e-9)


@pytest.mark.slow
def test_particles_agree_with_the_exact_filter_on_a_long_record():
    events = pplx.simulate(TABLE_2, n=1000, key=0)
    twin = arma(0.1, kernels.Sum([TABLE_2.ma]), TABLE_2.ar)
    runs = [pplx.log_likelihood(twin, events, key=key, with_error=True) for key in range(8)]
    values, errors = np.transpose(runs)
    spread = values.std(ddof=1)
    assert spread < 0.1
    assert abs(values.mean() - pplx.log_likelihood(TABLE_2, events)) < 4 * spread / np.sqrt(8)
    # An estimate of a standard deviation from eight values lies within these factors.
    assert 0.3 < spread / np.sqrt(np.mean(errors**2)) < 2.2


def swing(t):
    return 1 + 0.6 * jnp.sin(2 * t)


VARIANTS = {
    "marked": arma(ma_marks=marks.Gamma(0.7)),
    "log-normal marks": arma(ma_marks=marks.LogNormal(0.8), ar_trend=swing),
    "hidden": arma(hidden=True),
    "hidden, varying": arma(Swell(), hidden=True, ma_trend=swing, ma_marks=marks.Exponential()),
    "contagion": pplx.DynamicContagion(
        0.5, ar_marks=marks.Exponential(), background=0.3, shared_scale=True
    ),
}


def cases(names):
    return [pytest.param(n, marks=[pytest.mark.slow] * (n == "hidden, varying")) for n in names]


@pytest.mark.parametrize("name", cases(VARIANTS))
def test_likelihoods_integrate_to_simulated_frequencies(name):
    model, end, paths = VARIANTS[name], 1.5, 20_000
    nodes, weights = np.polynomial.legendre.leggauss(6)
    nodes, weights = (nodes + 1) / 2, weights / 2

    def density(*times):
        return np.exp(float(pplx.log_likelihood(model, pplx.Events(times, end=end))))

    rule = list(zip(end * nodes, end * weights, strict=True))
    one = sum(w * density(t) for t, w in rule)
    two = sum(w * v * t / end * density(s * t / end, t) for t, w in rule for s, v in rule)
    expected = np.array([density(), one, two])
    found = np.bincount(np.asarray(pplx.simulate(model, end=end, paths=paths, key=0).counts))[:3]
    assert np.all(np.abs(found / paths - expected) < 4 * np.sqrt(expected * (1 - expected) / paths))


@pytest.mark.parametrize("name", cases(["hidden, varying", "contagion"]))
def test_particles_agree_with_the_exact_filter_on_marks_and_hidden_immigrants(name):
    model = VARIANTS[name]
    if name == "contagion":
        twin = arma(0.5, model.ma, model.ar, ar_marks=model.ar_marks, background=0.3, hidden=True)
    else:
        twin = eqx.tree_at(lambda m: m.ma, model, kernels.Weibull(2.0, 1.0, 0.8))
    values = np.array([pplx.log_likelihood(twin, DOZEN, key=key) for key in range(10)])
    error = values.std(ddof=1) / np.sqrt(10)
    assert 0 < error < 0.01
    assert abs(values.mean() - pplx.log_likelihood(model, DOZEN)) < 5 * error


def test_the_states_grow_for_phuket(shared):
    times = np.loadtxt(shared / "phuket.csv", delimiter=",", skiprows=1, usecols=0)
    kernel_values = (13.7279475, 0.792974812), (0.478116747, 92.4798948)
    model = arma(0.0247052872, *kernel_values, ma_marks=marks.Exponential())
    value = pplx.log_likelihood(model, pplx.Events(times, end=1827.0))
    assert value == pytest.approx(221.5577, abs=1e-4)


def test_an_impossible_record_has_no_likelihood():
    assert pplx.log_likelihood(arma(rate=0.0), DOZEN) == -np.inf
    with pytest.raises(pplx.PplxError, match="impossible"):
        pplx.residuals(arma(rate=0.0), DOZEN)


def test_an_event_at_the_start_is_conditioned_on_where_the_intensity_is_singular():
    events = pplx.Events(TIMES - TIMES[0], end=6 - TIMES[0])
    model = pplx.Hawkes(immigration.WeibullRenewal(1.0, 2.0))
    with pytest.warns(pplx.PplxWarning, match="conditioned on"):
        value = pplx.log_likelihood(model, events)
    assert value == pytest.approx(pplx.log_likelihood(hawkes(), events) - np.log(0.5))


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: pplx.log_likelihood(pplx.Hawkes, DOZEN), "not its class"),
        (lambda: pplx.log_likelihood(DOZEN, hawkes()), "model comes first"),
        (lambda: pplx.log_likelihood(hawkes(), TIMES), "pplx.Events"),
        (lambda: pplx.log_likelihood(hawkes(), []), "empty list"),
        (lambda: pplx.log_likelihood(pplx.ETAS(floor=2), DOZEN), "record has none"),
        (lambda: pplx.intensity(hawkes(), DOZEN, [7.0]), "outside the window"),
        (lambda: pplx.Hawkes(ar=0.5), "must be a kernel"),
        (lambda: hawkes(mass=-1.0), "mass must be"),
        (lambda: pplx.ETAS(), "least magnitude"),
        (lambda: arma(immigration.WeibullRenewal(), hidden=True), "Poisson process"),
        (lambda: arma(ma_marks=marks.Observed(), hidden=True), "not in the record"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(pplx.PplxError, match=cause):
        call()
