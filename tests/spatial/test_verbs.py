"""Simulation, fits, forecasts and files of space-time models, against their truth and peers."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
import space_time_cases as cases
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from numpyro import distributions
from scipy import stats
from space_time_cases import FIRST, RATE, REGION, SECOND, catalogue, etas

import pplx
from pplx import kernels, spatial

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("space-time")]
ROOT = Path(__file__).resolve().parents[2]
TRIANGLE = pplx.Region([0, 40, 30], [0, 0, 25], planar=True)
HAWKES = pplx.SpaceTimeHawkes(
    1.0, kernels.Exponential(0.7, 0.5), spatial.Gaussian(4.0), spatial.Uniform(), region=TRIANGLE
)


@pytest.fixture(scope="module")
def ahead():
    return pplx.forecast(etas(2), catalogue().window(end=9.0), horizon=2.0, paths=4000, key=0)


def test_the_first_generation_of_a_forecast_matches_quadrature(ahead):
    """Until a future's first event, its intensity is that of the record."""
    past = ahead.data
    seen = len(past.all_columns["times"])
    expected = 2 * RATE + sum(
        cases.offspring(past, x, 9, 11) @ cases.masses(x)[:seen] for x in (FIRST, SECOND)
    )
    chance = np.exp(-expected)
    assert abs(np.mean(ahead.counts == 0) - chance) < 4.5 * np.sqrt(chance / 4000)
    assert REGION.contains(np.asarray(ahead.paths.locations)[np.asarray(ahead.paths.mask)]).all()
    assert ahead.branching_ratio_in_horizon < ahead.branching_ratio < 1


def test_a_forecasts_rates_are_those_of_its_futures(ahead):
    rates, grid = ahead.rates(0.25), REGION.grid(0.25)
    counts = np.array([grid.count(path.locations) for path in ahead.paths])
    error = np.sqrt((counts.var(axis=0) + rates["rate"]) / len(counts))
    assert np.abs((counts.mean(axis=0) - rates["rate"]) / error).max() < 4.5
    assert_allclose(ahead.rates(0.25, above=4.0)["rate"] / rates["rate"], np.exp(-2.3), rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_pycsep_reads_both_formats(ahead, tmp_path):
    csep = pytest.importorskip("csep")
    ahead.save_catalogs(tmp_path / "futures.csv")
    ahead.save_rates(tmp_path / "rates.dat")
    gridded = csep.load_gridded_forecast(str(tmp_path / "rates.dat"))
    rates = ahead.rates(0.1, above=4.0)
    assert gridded.event_count == pytest.approx(ahead.mean)
    found = gridded.get_rates(rates["longitude"], rates["latitude"], np.full(len(rates), 4.05))
    assert_allclose(found, rates["rate"] * -np.expm1(-0.23), rtol=2e-3)
    futures = list(csep.load_catalog_forecast(str(tmp_path / "futures.csv"), region=gridded.region))
    assert [each.event_count for each in futures] == ahead.counts.tolist()
    longest = int(ahead.counts.argmax())
    read, path = futures[longest], ahead.paths[longest]
    assert_allclose(read.get_magnitudes(), path.marks)
    assert_allclose(read.get_latitudes(), path.locations[:, 1], atol=1e-5)
    assert_allclose(
        read.get_epoch_times(),
        path.to_dates(path.times).astype("M8[ms]").astype(float),
        atol=1,
        rtol=0,
    )
    assert read.spatial_counts().sum() == len(path)


def test_residuals_in_space_accept_the_truth_and_refuse_a_wrong_width():
    truth = HAWKES
    events, tree = pplx.simulate(truth, end=700.0, key=0, tree=True)
    found = pplx.residuals(truth, events)
    assert min(found.ks_pvalue, found.spatial.ks_pvalue) > 1e-3
    assert abs(tree.immigrant.sum() - 700) < 4.5 * np.sqrt(700)
    wrong = pplx.extend.with_values(truth, {"spatial.d": 8.0})
    assert pplx.residuals(wrong, events).spatial.ks_pvalue < 1e-6


def test_a_posterior_and_a_profile_match_the_exact_likelihood_on_a_grid():
    events, widths = pplx.simulate(HAWKES, end=60.0, key=1), np.linspace(2, 8, 200)
    each = (pplx.extend.with_values(HAWKES, {"spatial.d": d}) for d in widths)
    logs = np.array([pplx.log_likelihood(model, events) for model in each])
    options = {"fixed": ["immigration", "ar"], "key": 0}
    interval = pplx.confidence_intervals(pplx.fit(HAWKES, events, **options)).iloc[0]
    within = widths[logs > logs.max() - 1.9207]
    assert_allclose(interval, [widths[logs.argmax()], within[0], within[-1]], atol=0.06)
    priors = {"spatial.d": distributions.Uniform(2, 8)}
    draws = pplx.posterior(HAWKES, events, priors=priors, draws=400, warmup=150, **options)
    mean = np.average(widths, weights=np.exp(logs - logs.max()))
    row = draws.summary().loc["spatial.d"]
    assert abs(row["mean"] - mean) < 4 * row["sd"] / np.sqrt(row["ess"])


@pytest.fixture(scope="module")
def fitted():
    fault = spatial.Smoothed.of(REGION, np.linspace([179.3, -39.8], [180.4, -39.2], 8), 6.0)
    truth = etas(background=fault)
    events = pplx.simulate(truth, end=1200.0, key=0)
    return truth, pplx.fit(pplx.SpaceTimeETAS(floor=3.0), events)


def test_the_default_fit_gives_back_the_truth_and_no_second_term(fitted):
    truth, fit = fitted
    assert fit.converged and fit.model.second is None and fit.model.region == REGION
    for path, true in pplx.extend.parameters(truth).items():
        scale = (
            np.log if path in ("ar.c", "ar.taper") else lambda x, path=path: x / fit.params[path]
        )
        error = scale(fit.params[path]) - scale(true.value)
        assert abs(error) < 4 * fit.stderr[path] / fit.params[path], path
    assert fit.log_likelihood == pytest.approx(pplx.log_likelihood(fit, fit.data))


@pytest.mark.parametrize("seed", range(4))
def test_even_places_are_smoothed_nearly_flat(seed):
    places = np.random.default_rng(seed).uniform(0, 10, (60, 2))
    square, part = pplx.Region.box(0, 10, 0, 10, planar=True), spatial.Smoothed()
    near = part.neighbourhoods(square, places, np.arange(60) // 6)
    densities = part.smoothed_from(near, np.ones(60), np.zeros(60))[1]
    assert np.log(densities * square.area).sum() > -3


def test_a_fitted_background_is_a_density_and_near_the_true_one(fitted):
    truth, fit = fitted
    grid = REGION.grid(0.01)
    at = {"at": 0.0, "locations": grid.centroids}
    found, true = (pplx.intensity(x, fit.data, **at) * grid.areas for x in (fit, truth))
    assert found.sum() == pytest.approx(fit.params["immigration.rate"], rel=2e-3)
    even = grid.areas / REGION.area
    assert stats.entropy(true, found) < stats.entropy(true, even) / 3


def test_a_fit_is_saved_whole_and_drawn(fitted, tmp_path):
    fit = fitted[1]
    fit.save(tmp_path / "fit.json")
    loaded = pplx.load(tmp_path / "fit.json")
    assert pplx.log_likelihood(loaded, loaded.data) == pplx.log_likelihood(fit, fit.data)
    (mesh,) = pplx.plot.background(loaded, step=0.05, ax=Figure().add_subplot()).collections
    expected = pplx.intensity(fit, fit.data, 0.0, locations=REGION.grid(0.05).centroids)
    assert_allclose(mesh.get_array().T.compressed(), expected)
    with pytest.raises(pplx.PplxError, match="different data"):
        pplx.compare(fit, pplx.fit(pplx.Poisson(), fit.data))


@pytest.fixture(scope="module")
def benchmark(shared):
    spec = importlib.util.spec_from_file_location(
        "script", ROOT / "experiments/earthquake_benchmark.py"
    )
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    return script, shared / "earthquakes"


def test_the_benchmarks_scores_at_its_parameters(benchmark):
    script, folder = benchmark
    about, events = script.benchmark_set(folder, "SanJac_10")
    found = script.scores(script.published_etas(about), events, "2016-01-01")
    assert_allclose(found, [1.1327, -5.3980], atol=1e-3)


@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
def test_the_r_packages_likelihood_of_iran(benchmark):
    events, found = benchmark[0].r_log_likelihood(benchmark[1], "iran")
    assert (len(events), found) == (695, pytest.approx(-3888.709, abs=0.01))
