"""The ARMA process in space and time, against the sum over all labellings of a dozen events."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pplx
from pplx import PplxError, spatial
from pplx._cli import specs
from pplx._cli.options import Parts
from pplx.extend import parameters, with_values
from pplx.kernels import Exponential

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("space-time-arma")]
SIDE, RATE, END = 10.0, 0.5, 6.0
SQUARE = pplx.Region.box(0, SIDE, 0, SIDE, planar=True)
# mass, scale, variance
AR, MA = (0.4, 0.3, 0.3), (1.5, 1.2, 0.8)


def arma(ar=AR, ma=MA, rate=RATE, region=SQUARE):
    kernels = Exponential(*ar[:2]), spatial.Gaussian(ar[2])
    hawkes = pplx.SpaceTimeHawkes(rate, *kernels, spatial.Uniform(), region=region)
    return pplx.SpaceTimeARMA(hawkes, Exponential(*ma[:2]), spatial.Gaussian(ma[2]))


MODEL, DRAWS = arma(), np.random.default_rng(0)
# Three events are history, and one lies outside.
TIMES = np.concatenate([[-1.5, -0.7, -0.2], np.sort(DRAWS.uniform(0, END, 9))])
PLACES = np.abs(DRAWS.normal((1.5, 5.0), 0.9, (12, 2)))
PLACES[6] = -0.3, 5.0
EVENTS = pplx.Events(TIMES, start=0.0, end=END, locations=PLACES, region=SQUARE)
INSIDE = PLACES[:, 0] > 0
SCORED = INSIDE & (TIMES > 0)


def at_place(term, time, place):
    """What each event adds, if it is a parent."""
    (mass, scale, variance), lags = term, time - TIMES
    density = stats.norm.pdf(place, PLACES, variance**0.5).prod(axis=1)
    return (lags > 0) * mass * stats.expon.pdf(lags, scale=scale) * density


def offspring(term, time, box=((0, 0), (SIDE, SIDE))):
    """Each event's expected children in a box up to a time."""
    low, high = (stats.norm.cdf(corner, PLACES, term[2] ** 0.5) for corner in box)
    return term[0] * stats.expon.cdf(time - TIMES, scale=term[1]) * (high - low).prod(axis=1)


@functools.cache
def enumerated(time, ma=MA):
    """Every labelling of the events before a time, and its log-likelihood."""
    seen = INSIDE & (time > TIMES)
    labels = np.array(list(itertools.product(*[(0, 1) if x else (0,) for x in seen])))
    logs = -RATE * (time - TIMES[0]) - offspring(AR, time).sum() - labels @ offspring(ma, time)
    for row in np.flatnonzero(seen):
        event = TIMES[row], PLACES[row]
        rate = at_place(AR, *event).sum() + labels @ at_place(ma, *event)
        with np.errstate(divide="ignore"):
            logs += np.log(np.where(labels[:, row], RATE / SIDE**2, rate))
    return labels, logs


def log_likelihood(ma=MA):
    return special.logsumexp(enumerated(END, ma)[1]) - special.logsumexp(enumerated(0.0, ma)[1])


def immigrants(time):
    labels, logs = enumerated(time)
    return special.softmax(logs) @ labels


def test_the_likelihood_and_the_intensity_given_the_past():
    found = [pplx.log_likelihood(MODEL, EVENTS, key=key, with_error=True) for key in range(30)]
    values, errors = np.transpose(found)
    assert abs(values.mean() - log_likelihood()) < 4.5 * values.std() / np.sqrt(30) < 0.05
    assert 0.6 < values.std() / np.sqrt(np.mean(errors**2)) < 1.6
    times, place = np.array([END, 0.0, 2.5, 2.5]), np.array([1.0, 5.5])
    causes = pplx.intensity(MODEL, EVENTS, times, locations=place, split=True)
    # A label's mean over 2,048 particles has an error of about 0.01.
    for time, ma, ar in zip(times, causes["ma"], causes["ar"], strict=True):
        each = at_place(MA, time, place)
        assert abs(ma - immigrants(time) @ each) < 0.05 * np.linalg.norm(each)
        assert ar == pytest.approx(at_place(AR, time, place).sum())
    each = (offspring(MA, 2.5 + 1e-6) - offspring(MA, 2.5)) / 1e-6
    rate = pplx.intensity(MODEL, EVENTS, 2.5, split=True)["ma"]
    assert abs(rate - immigrants(2.5) @ each) < 0.05 * np.linalg.norm(each)


def test_the_origins():
    labels, logs = enumerated(END)
    weights, found = special.softmax(logs), pplx.decluster(MODEL, EVENTS)
    shares, parents = [], []
    for row in np.flatnonzero(SCORED):
        ar, ma = (at_place(x, TIMES[row], PLACES[row]) for x in (AR, MA))
        factors = weights * (1 - labels[:, row]) / (ar.sum() + labels @ ma)
        shares.append(factors @ labels @ ma)
        parents.append(factors @ (ar + labels * ma))
    assert 0 < found.error < 0.015
    assert_allclose(found.immigrant, immigrants(END)[SCORED], atol=0.05)
    assert_allclose(found.ma, shares, atol=0.05)
    assert_allclose(found.parent_probability, np.max(parents, axis=1), atol=0.05)
    drawn = found.sample_immigrants(0, 640)
    assert_allclose(drawn.mean(axis=0), immigrants(END)[SCORED], atol=4.5 * 0.5 / np.sqrt(640))
    tree = found.sample(0)
    assert tree.immigrant[tree.parent[(tree.origin == "ma") & (tree.parent >= 0)]].all()


def test_a_forecast_carries_on_the_bursts_of_the_record():
    ahead = pplx.forecast(MODEL, EVENTS, horizon=1.0, paths=4000, key=0)
    ar, ma = (offspring(x, END + 1) - offspring(x, END) for x in (AR, MA))
    labels, logs = enumerated(END)
    chance = special.softmax(logs) @ np.exp(-RATE - ar.sum() - labels @ ma)
    assert abs(np.mean(ahead.counts == 0) - chance) < 4.5 * np.sqrt(chance / 4000)
    rates, grid = ahead.rates(2.5)["rate"], SQUARE.grid(2.5)
    counts = np.array([grid.count(path.locations) for path in ahead.paths])
    error = np.sqrt((counts.var(axis=0) + rates) / len(counts))
    assert np.abs((counts.mean(axis=0) - rates) / error).max() < 4.5


def test_mcem_finds_the_maximum_given_the_history_and_its_curvature():
    free = "ma.mass"
    fit = pplx.fit(MODEL, EVENTS, fixed=[x for x in parameters(MODEL) if x != free], starts=1)
    masses = np.geomspace(0.2, 5, 80)
    logs = np.array([log_likelihood((mass, *MA[1:])) for mass in masses])
    assert fit.converged and log_likelihood((float(fit.params[free]), *MA[1:])) > logs.max() - 0.05
    curvature = np.gradient(np.gradient(logs, masses), masses)
    expected = np.interp(fit.params[free], masses, -curvature) ** -0.5
    assert fit.stderr[free] == pytest.approx(expected, rel=0.2)


def test_the_default_fit_tells_bursts_from_triggering():
    truth = arma((0.3, 0.05, 0.01), (2.0, 1.0, 0.1), 1.0)
    events, tree = pplx.simulate(truth, end=150.0, key=0, tree=True)
    assert tree.immigrant[tree.parent[tree.origin == "ma"]].all()
    found = pplx.residuals(truth, events)
    assert min(found.ks_pvalue, found.spatial.ks_pvalue) > 1e-3
    wrong = with_values(truth, {"ma_spatial.d": 0.3})
    assert pplx.residuals(wrong, events).spatial.ks_pvalue < 1e-4
    # The first start leads this record to the maximum at which the terms have each other's shapes.
    fit = pplx.fit(pplx.SpaceTimeARMA(), events)
    assert fit.converged and fit.aic < pplx.fit(pplx.SpaceTimeHawkes(), events).aic - 20
    assert fit.log_likelihood > pplx.log_likelihood(truth, events) - 5
    for path, true in parameters(truth).items():
        assert "gamma" in path or abs(fit.params[path] - true.value) < 4 * fit.stderr[path], path


def test_a_record_without_bursts_is_reported_as_one():
    events = pplx.simulate(arma((0.3, 0.05, 0.01), (0.0, 1.0, 0.1), 3.4), end=150.0, key=0)
    with pytest.warns(pplx.PplxWarning) as warned:
        fit = pplx.fit(pplx.SpaceTimeARMA(), events)
    assert "does not show bursts" in str(warned[0].message) and fit.params["ma.mass"] < 0.2


def test_the_command_line_builds_it_on_etas():
    spec = "space-time-arma:model=space-time-etas:floor=2.5,ma_spatial=power-law"
    (model,) = specs.models([spec], Parts(background="uniform", ma="gamma"))
    assert isinstance(model.background, spatial.Uniform) and "ma.shape" in parameters(model)
    assert model.ar_marks.floor == 2.5 and isinstance(model.ma_spatial, spatial.PowerLaw)


def test_known_labels_are_not_dropped_in_silence():
    with pytest.warns(pplx.PplxWarning, match="does not use the record's immigrants"):
        MODEL.bind_to([EVENTS.with_columns({"immigrants": np.ones(12, bool)})])


def test_what_it_cannot_do_is_refused():
    with pytest.raises(PplxError, match="no gradient"):
        jax.grad(lambda model: pplx.log_likelihood(model, EVENTS))(MODEL)
    with pytest.raises(PplxError, match="no floor that changes"):
        pplx.SpaceTimeARMA(pplx.SpaceTimeETAS(floor=pplx.marks.Completeness([3.0, 2.5], [2.0])))
    with pytest.raises(PplxError, match="model must be a SpaceTimeHawkes"):
        pplx.SpaceTimeARMA(pplx.Hawkes())
