"""ACD, Log-ACD and ACI against ACDm, SciPy's distributions and plain loops."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pplx
from pplx import immigration

PEERS = {
    "acd_exponential": (pplx.ACD, {}, {}),
    "acd_weibull": (pplx.ACD, {"errors": "weibull"}, {}),
    "acd_burr": (pplx.ACD, {"errors": "burr"}, {"kappa": "shape"}),
    "acd_gengamma": (pplx.ACD, {"errors": "gengamma"}, {"gamma": "shape"}),
    "lacd1_exponential": (pplx.LogACD, {"type": 1}, {}),
    "lacd2_exponential": (pplx.LogACD, {"type": 2}, {}),
}
DURATIONS = np.random.default_rng(0).exponential(size=12)


# The generalised gamma's likelihood is nearly flat on the way to its log-normal limit.
@pytest.mark.filterwarnings("ignore:.*kappa:pplx.PplxWarning")
@pytest.mark.filterwarnings("ignore:Another maximum.*shape:pplx.PplxWarning")
@pytest.mark.parametrize("name", PEERS)
def test_acdm(name, shared, references):
    case, (kind, options, renamed) = references[f"durations_{name}"], PEERS[name]
    events = pplx.Events(pd.read_csv(shared / case["file"])["adjusted_duration"].cumsum())
    best = case.get("maximum") or case["last_iterate"]
    for point in (case["fixed_point"], best, case["default_fit"]):
        values = {renamed.get(key, key): value for key, value in point["parameters"].items()}
        found = pplx.log_likelihood(kind(**options, **values), events)
        assert found == pytest.approx(point["log_likelihood"], abs=1e-6)
    fit = pplx.fit(kind(**options), events)
    assert fit.converged
    assert fit.log_likelihood > best["log_likelihood"] - 1e-3


def test_a_fit_does_not_depend_on_the_unit(shared):
    times = pd.read_csv(shared / "acd_durations.csv")["adjusted_duration"].cumsum()
    for model in (pplx.ACD(), pplx.LogACD()):
        values = [
            pplx.fit(model, pplx.Events(times * unit)).log_likelihood + len(times) * np.log(unit)
            for unit in (1e-6, 1.0, 1e9)
        ]
        assert np.ptp(values) < 1e-3


def test_higher_orders_with_a_history_and_a_censored_end():
    alpha, beta, errors = (
        [0.2, 0.1],
        [0.3, 0.2],
        stats.weibull_min(0.7, scale=1 / special.gamma(1 + 1 / 0.7)),
    )
    x, psi = DURATIONS, [DURATIONS.mean()] * 2
    for i in range(2, 13):
        psi.append(0.3 + np.dot(alpha, [x[i - 1], x[i - 2]]) + np.dot(beta, [psi[-1], psi[-2]]))
    psi, times = np.array(psi), np.cumsum(x)
    gaps = -errors.logsf(x / psi[:12])[3:]
    gaps[0] += errors.logsf(x[3] / 2 / psi[3])
    expected = np.sum((errors.logpdf(x / psi[:12]) - np.log(psi[:12]))[3:])
    expected += errors.logsf(0.8 / psi[12]) - errors.logsf(x[3] / 2 / psi[3])
    model = pplx.ACD(omega=0.3, alpha=alpha, beta=beta, errors="weibull", shape=0.7)
    # The first event of a history only starts the clock.
    events = pplx.Events([0, *times], start=times[3] - x[3] / 2, end=times[-1] + 0.8)
    assert pplx.log_likelihood(model, events) == pytest.approx(expected)
    np.testing.assert_allclose(pplx.residuals(model, events).gaps, gaps)


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"errors": "burr", "shape": 1.5, "sigma2": 0.5}, lambda s: stats.burr12(1.5, 2, scale=s)),
        (
            {"errors": "gengamma", "shape": 0.6, "kappa": 3},
            lambda s: stats.gengamma(3, 0.6, scale=s),
        ),
        ({"errors": "lognormal", "sigma2": 0.25}, lambda s: stats.lognorm(0.5, scale=s)),
    ],
)
def test_hazards(options, law):
    errors, at = law(2 / law(1).mean()), np.array([0.1, 1.0, 7.0])
    found = pplx.intensity(pplx.ACD(initial=2.0, **options), pplx.Events([], end=8.0), at)
    np.testing.assert_allclose(found, errors.pdf(at) / errors.sf(at))


def test_time_of_day_is_a_change_of_clock():
    scales = immigration.PiecewiseConstant([0, 4, 20], [1.0, 3.0])
    times = np.cumsum(DURATIONS)
    adjusted = pplx.Events(np.minimum(times, 4) + 3 * np.maximum(times - 4, 0))
    expected = pplx.log_likelihood(pplx.ACD(), adjusted) + np.log(3) * np.sum(times > 4)
    found = pplx.log_likelihood(pplx.ACD(time_of_day=scales), pplx.Events(times))
    assert found == pytest.approx(expected)


def test_simulated_durations_have_the_right_errors():
    model = pplx.ACD(omega=0.2, alpha=0.3, beta=0.5, errors="weibull", shape=0.7, initial=1.0)
    x = np.diff(pplx.simulate(model, n=2000, key=0, method="thinning").times, prepend=0.0)
    psi = [1.0]
    for duration in x[:-1]:
        psi.append(0.2 + 0.3 * duration + 0.5 * psi[-1])
    errors = stats.weibull_min(0.7, scale=1 / special.gamma(1 + 1 / 0.7))
    assert stats.kstest(x / psi, errors.cdf).pvalue > 1e-3


def test_an_event_at_the_start_only_starts_the_clock():
    times = np.cumsum(DURATIONS)
    with pytest.warns(pplx.PplxWarning, match="conditioned on"):
        found = pplx.log_likelihood(pplx.ACD(), pplx.Events(np.append(0.0, times)))
    assert found == pytest.approx(pplx.log_likelihood(pplx.ACD(), pplx.Events(times)))


@given(st.lists(st.floats(-0.4, 0.4), min_size=8, max_size=8), st.integers(0, 2**12 - 1))
def test_aci_against_a_loop(numbers, pattern):
    (alpha, beta), rate = np.reshape(numbers, (2, 2, 2)), np.array([0.3, 0.8])
    types = [pattern >> i & 1 for i in range(12)]
    phi, spent, expected = np.zeros(2), np.zeros(2), 0.0
    for gap, k in zip(DURATIONS, types, strict=True):
        intensity = rate * np.exp(phi)
        expected += np.log(intensity[k]) - gap * intensity.sum()
        spent += gap * intensity
        phi, spent[k] = alpha[:, k] * (1 - spent[k]) + beta @ phi, 0.0
    events = pplx.Events(np.cumsum(DURATIONS), types=types)
    model = pplx.ACI(rate=rate, alpha=alpha, beta=beta)
    assert pplx.log_likelihood(model, events) == pytest.approx(expected)


def test_diagonal_aci_is_recovered_in_a_foreign_unit():
    alpha = [[0.2, -0.1], [0.0, 0.1]]
    truth = pplx.ACI(["buy", "sell"], rate=[1e-4, 3e-4], alpha=alpha, beta=[0.9, 0.7])
    fit = pplx.fit(pplx.ACI(diagonal=True), pplx.simulate(truth, n=4000, key=0))
    assert "alpha[buy,sell]" in fit.summary().index
    for name, estimate in fit.params.items():
        assert np.all(np.abs(estimate - getattr(truth, name)) < 4 * fit.stderr[name])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pplx.ACD(errors="normal"), "errors must be one of"),
        (lambda: pplx.ACD(shape=2.0), "have no shape"),
        (lambda: pplx.ACD(2, alpha=0.1), "disagree on p"),
        (lambda: pplx.ACD(alpha=-0.1), "zero or more"),
        (lambda: pplx.ACD(errors="burr", shape=0.5, sigma2=1.0), "have a mean only if"),
        (lambda: pplx.LogACD(type=3), "1 or 2"),
        (lambda: pplx.ACI(3, rate=[1.0, 2.0]), "number of types"),
        (lambda: pplx.ACI(beta=np.eye(2), diagonal=True), "one for each type"),
        (lambda: pplx.fit(pplx.ACD(), pplx.Events([1.0, 1.0], ties="keep")), "tied times"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(pplx.PplxError, match=message):
        build()
