"""Checks that take minutes each: pytest experiments/long_checks.py."""

import numpy as np
import pairwise
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats
from specimens import z_scores

import pplx
from pplx import immigration, kernels

CYCLE = pplx.Hawkes(immigration.Periodic(200.0, sines=[0.9], rate=0.8))


def test_bursts_of_thousands_are_fitted_checked_declustered_and_continued():
    truth = pplx.ARMA(0.02, kernels.Exponential(3000.0, 2.0), kernels.Exponential(0.3, 0.05))
    events, tree = pplx.simulate(truth, end=150.0, key=0, tree=True)
    fit = pplx.fit(pplx.ARMA(), events)
    assert fit.converged and np.abs(z_scores(fit, truth)).max() < 4
    # The forward filter shares nothing with the backward one but the rows' terms.
    logs = np.log(pplx.intensity(fit, events, events.times)).sum()
    assert logs - pplx.compensator(fit, events, events.end) == pytest.approx(
        fit.log_likelihood, abs=0.05
    )
    assert pplx.residuals(truth, events).ks_pvalue > 1e-3
    immigrants = np.asarray(tree.origin) == "immigrant"
    assert pplx.decluster(fit, events).immigrant.sum() == pytest.approx(immigrants.sum(), abs=0.5)
    # Half a scale into a burst, what is left of it is Poisson, and each event has AR offspring.
    past = events.window(end=events.times[immigrants][0] + 1.0)
    ahead = pplx.forecast(truth, past, horizon=30.0, paths=21, key=0)
    assert ahead.quantile(0.25) == pytest.approx(3000 * np.exp(-0.5) / 0.7, rel=0.1)


def test_intervals_cover_where_clusters_overlap_and_no_scale_outlasts_its_window():
    truth = pplx.ARMA(2.0, kernels.Exponential(5.0, 0.5), kernels.Exponential(0.5, 0.25))
    paths = pplx.simulate(truth, n=500, paths=40, key=0)
    with pytest.warns(pplx.PplxWarning, match="fits have warnings"):  # most are poorly identified
        table = pplx.fit_each(pplx.ARMA(), paths).summary()
    values = np.tile([2.0, 5.0, 0.5, 0.5, 0.25], 40)
    covered = (table["lower"] <= values) & (values <= table["upper"])
    for count in covered.groupby(table["parameter"]).sum():
        assert stats.binomtest(count, 40, 0.95, alternative="less").pvalue > 1e-3
    scales = table[table["parameter"].str.endswith("scale")].groupby("record")["estimate"].max()
    assert all(scales <= [events.end for events in paths])


@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
@pytest.mark.parametrize(("bandwidth", "records"), [(20.0, 24), (None, 6)])
def test_a_smoothed_immigration_leaves_the_branching_ratio_and_widens_its_error(bandwidth, records):
    model = pplx.Hawkes(immigration.KernelSmoothed(bandwidth))
    fits = [pplx.fit(model, each) for each in pplx.simulate(CYCLE, end=400.0, paths=records, key=0)]
    masses, errors = np.array([(fit.params["ar.mass"], fit.stderr["ar.mass"]) for fit in fits]).T
    for fit, missed in zip(fits, np.abs(masses - 0.5) > 3 * errors, strict=True):
        assert not missed or any("cover less often" in text for text in fit.warnings)
    assert abs(masses.mean() - 0.5) < 0.15
    if bandwidth:
        assert abs(np.log(masses.std(ddof=1) / errors.mean())) < 3 / np.sqrt(2 * records)


@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
def test_the_edges_and_errors_of_a_model_with_shared_shocks():
    own = kernels.Exponential(0.3 * np.eye(2), 0.2)
    truth = pplx.MultivariateARMA([0.05, 0.05], kernels.Exponential([2.0, 2.0]), own)
    events = pplx.simulate(truth, n=4000, key=0)
    fit = pplx.fit(pplx.MultivariateARMA(types=2), events)
    found, errors = pplx.edges(fit), fit.summary()["stderr"]
    assert len(found) == 2 and (found["source"] == found["target"]).all()
    (values, structure), known = ravel_pytree(fit.model), errors.notna().to_numpy()

    def value(moved):
        return float(pplx.log_likelihood(structure(values.at[known].set(moved)), events))

    hessian = pairwise.central_differences(value, np.asarray(values)[known], 1e-3)[1]
    expected = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert errors[known].to_numpy() == pytest.approx(expected, rel=0.01)
