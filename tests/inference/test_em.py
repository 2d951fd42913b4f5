"""EM, against the exact likelihood and its maximum; and the test that draws the immigrants."""

import numpy as np
import pytest
from enumeration import enumerate_labels, exponential
from scipy import stats
from specimens import DOZEN, TABLE_2, TIMES, hawkes

import pplx
from pplx import immigration, kernels, marks

RENEWAL = pplx.Hawkes(immigration.WeibullRenewal(0.6, 2.0), kernels.Exponential(0.5, 0.3))
ASTRAY = pplx.Hawkes(immigration.WeibullRenewal(1.3, 1.0), kernels.Exponential(0.2, 0.6))
EVENTS = pplx.simulate(RENEWAL, n=200, key=0)


def assert_climbs_to_the_maximum(model, data, method):
    fit, best = (pplx.fit(model, data, method=m, starts=1) for m in (method, "mle"))
    heights = fit.trace["log_likelihood"].to_numpy()
    assert fit.converged and fit.method == "em" and heights[-1] > heights[0] + 0.1
    assert np.diff(heights).min() > -1e-9
    assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-4)
    for path, error in best.stderr.items():
        np.testing.assert_allclose(fit.stderr[path], error, rtol=0.02)
    return fit


@pytest.mark.parametrize("missing", ["parents", "immigrants"])
def test_plain_steps_never_lower_the_renewal_likelihood(missing):
    plain, quick = (
        assert_climbs_to_the_maximum(ASTRAY, EVENTS, pplx.EM(missing, accelerate))
        for accelerate in (False, True)
    )
    assert len(quick.trace) < len(plain.trace)


def test_a_renewal_history_is_conditioned_on():
    assert_climbs_to_the_maximum(ASTRAY, EVENTS.window(start=EVENTS.times[50]), "em")


@pytest.mark.slow
def test_a_histogram_kernel_under_renewal_immigration():
    model = pplx.Hawkes(ASTRAY.immigration, kernels.Histogram([0, 0.1, 0.3, 0.8]))
    assert_climbs_to_the_maximum(model, EVENTS, pplx.EM(accelerate=False))


def test_the_first_step_for_hawkes_is_the_classic_update():
    start = hawkes(0.5, 0.5, 0.3)
    with pytest.warns(pplx.PplxWarning, match="EM did not converge"):
        fit = pplx.fit(start, EVENTS, method=pplx.EM(max_iterations=1), starts=1, fixed="ar.scale")
    lags = EVENTS.times[:, None] - EVENTS.times
    excited = np.sum((lags > 0) * 0.5 / 0.3 * np.exp(-np.abs(lags) / 0.3), axis=1)
    immigrants = np.sum(0.5 / (0.5 + excited))
    exposed = np.sum(1 - np.exp((EVENTS.times - EVENTS.end) / 0.3))
    expected = [immigrants / EVENTS.end, (200 - immigrants) / exposed]
    np.testing.assert_allclose(fit.trace.loc[1, ["immigration.rate", "ar.mass"]], expected, 1e-3)


@pytest.mark.slow
def test_known_immigrants_and_marks_on_several_records():
    truth = pplx.ARMA(
        0.1, TABLE_2.ma, TABLE_2.ar, ma_marks=marks.GutenbergRichter(0.8, floor=2.0), background=0.1
    )
    records = [
        pplx.Events(events.times, marks=events.marks, immigrants=tree.immigrant)
        for events, tree in zip(
            *pplx.simulate(truth, n=200, paths=3, tree=True, key=0), strict=True
        )
    ]
    assert_climbs_to_the_maximum(truth, records, pplx.EM(accelerate=False))


@pytest.mark.slow
def test_em_finds_the_higher_maximum_of_the_japanese_earthquakes(shared):
    table = np.genfromtxt(shared / "japan_quakes.csv", delimiter=",", names=True)
    events = pplx.Events(table["time_untied"], end=35064.0)
    fit = pplx.fit(pplx.Hawkes(immigration.WeibullRenewal()), events, method=pplx.EM("immigrants"))
    assert fit.converged and fit.log_likelihood == pytest.approx(-2252.904, abs=1e-3)


@pytest.mark.parametrize("model", [RENEWAL, hawkes(0.5, 0.5, 0.3)], ids=["renewal", "poisson"])
def test_sampled_immigrants_follow_enumeration(model):
    inflow = {"waits": stats.weibull_min(0.6, scale=2.0)} if model is RENEWAL else {"rate": 0.5}
    expected = enumerate_labels(TIMES, 6.0, None, exponential(0.5, 0.3), **inflow)["immigrant"]
    drawn = pplx.decluster(model, DOZEN).sample_immigrants(0, draws=2000)
    error = np.sqrt(np.abs(expected * (1 - expected)) / 2000)
    assert drawn.shape == (2000, 12) and np.all(
        np.abs(drawn.mean(0) - expected) <= 4 * error + 1e-9
    )


@pytest.mark.slow
def test_one_draws_pvalue_is_uniform_and_a_wrong_model_is_rejected():
    paths = pplx.simulate(RENEWAL, n=200, paths=60, key=1)
    pvalues = [pplx.monte_carlo_pvalue(RENEWAL, e, draws=1, key=i) for i, e in enumerate(paths)]
    assert stats.kstest(pvalues, "uniform").pvalue > 1e-3
    assert pplx.monte_carlo_pvalue(ASTRAY, EVENTS, draws=20) < 0.01


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: pplx.fit(pplx.ARMA(), DOZEN, method="em"), "immigrants="),
        (lambda: pplx.EM(missing="marks"), "missing must be"),
        (lambda: pplx.EM(tolerance=0), "tolerance"),
        (lambda: pplx.monte_carlo_pvalue(pplx.ARMA(hidden=True), DOZEN), "not hidden"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(pplx.PplxError, match=cause):
        call()


# YAML reads 1e-3 as text.
@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
@pytest.mark.parametrize(
    "method, model, data",
    [
        (pplx.EM, hawkes(), EVENTS),
        pytest.param(pplx.MCEM, TABLE_2, EVENTS, marks=pytest.mark.slow),
        pytest.param(pplx.RISC, hawkes(), EVENTS.bin(np.arange(100)), marks=pytest.mark.slow),
    ],
)
def test_settings_that_pass_their_checks_work_as_the_plain_numbers(method, model, data):
    settings = (
        method(tolerance="1e-3", max_iterations=4.0),
        method(tolerance=1e-3, max_iterations=4),
    )
    given, plain = (pplx.fit(model, data, method=each, starts=1) for each in settings)
    assert given.params == plain.params and len(given.trace) == len(plain.trace) > 1
