"""The simulators, against theory and against the filters."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from specimens import TABLE_2, Rayleigh, arma, hawkes

import pplx
from pplx import immigration, kernels, marks
from pplx.models._arma.simulation.markov import MarkovSimulator
from pplx.models._simulation.cluster import ClusterSimulator


def test_counts_have_the_stationary_mean_and_variance():
    # The covariance density of this model is 10.5 exp(-2 u) + 7.875 exp(-u / 2), at a rate of 4.
    model, end, paths = arma(0.5, (3.0, 2.0), (0.5, 0.25)), 20.0, 4000
    variance = 4 * end + sum(
        2 * height * (end / rate - (1 - np.exp(-rate * end)) / rate**2)
        for height, rate in ((10.5, 2.0), (7.875, 0.5))
    )
    counts = np.asarray(pplx.simulate(model, end=end, paths=paths, burn_in=30.0, key=0).counts)
    assert abs(counts.mean() - 4 * end) < 4 * np.sqrt(variance / paths)
    squares = (counts - 4 * end) ** 2
    assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(paths)


def test_residuals_of_the_true_model_fail_the_tests_at_their_nominal_rate():
    paths = pplx.simulate(TABLE_2, n=200, paths=300, key=0)
    checks = [pplx.residuals(TABLE_2, events) for events in paths]
    for name in ("ks_pvalue", "ljung_box_pvalue"):
        rejected = sum(getattr(check, name) < 0.05 for check in checks)
        assert stats.binomtest(rejected, len(paths), 0.05).pvalue > 1e-3
    assert pplx.residuals(hawkes(), paths[0]).ks_pvalue < 1e-3


@pytest.mark.parametrize(
    "model",
    [
        pplx.Hawkes(0.5, Rayleigh()),
        pplx.Hawkes(immigration.GammaRenewal(0.6, 2.0)),
        pplx.ETAS(0.5, kernels.OmoriUtsu(0.03, 0.01, 0.9), floor=3.0, largest=6.0),
        hawkes(mass=1.3),
    ],
    ids=["own kernel", "renewal", "infinite mass", "explosive"],
)
def test_paths_of_n_events_have_unit_exponential_residuals(model):
    paths = pplx.simulate(model, n=25, paths=200, key=0)
    assert all(len(events) == 25 and events.end == events.times[-1] for events in paths)
    gaps = np.concatenate([pplx.residuals(model, events).gaps for events in paths])
    assert stats.kstest(gaps, "expon").pvalue > 1e-3


BOTH = pytest.mark.parametrize(
    "method, kind", [("cluster", ClusterSimulator), ("markov", MarkovSimulator)]
)


def cramp(monkeypatch, kind):
    guess = kind.sizes
    monkeypatch.setattr(kind, "sizes", lambda *a: guess(*a).but(capacity=384))


@BOTH
def test_the_key_decides_the_record_and_the_buffer_does_not(monkeypatch, method, kind):
    draw = partial(pplx.simulate, hawkes(), end=600.0, method=method)
    first, again, other = (draw(key=key) for key in (0, 0, 1))
    assert np.array_equal(first.times, again.times) and first.times[0] != other.times[0]
    cramp(monkeypatch, kind)
    assert np.array_equal(draw(key=0).times, first.times)


@BOTH
def test_only_the_paths_that_overflow_are_drawn_again(monkeypatch, method, kind):
    draw = partial(pplx.simulate, hawkes(), end=380.0, paths=20, key=0, method=method)
    roomy = draw()
    assert np.min(roomy.counts) < 384 < np.max(roomy.counts)
    cramp(monkeypatch, kind)
    cramped = draw()
    assert all(np.array_equal(a.times, b.times) for a, b in zip(roomy, cramped, strict=True))
    assert np.array_equal(cramped.mask.sum(axis=1), roomy.counts)


def test_event_by_event_paths_have_the_stationary_mean_and_variance():
    # The covariance density is height * exp(-0.8 u), at a rate of 1.25.
    model, end, paths = hawkes(0.5, 0.6, 0.5), 20.0, 8000
    height = 1.25 * 0.6 * 2 * (2 - 0.6) / (2 * (1 - 0.6))
    variance = 1.25 * end + 2 * height * (end / 0.8 - (1 - np.exp(-0.8 * end)) / 0.8**2)
    drawn = pplx.simulate(model, end=end, paths=paths, burn_in=30.0, key=0, method="markov")
    errors = np.asarray(drawn.counts) - 1.25 * end
    assert abs(errors.mean()) < 4 * np.sqrt(variance / paths)
    assert abs(np.mean(errors**2) - variance) < 4 * np.std(errors**2) / np.sqrt(paths)
    gaps = pplx.residuals(model, pplx.simulate(model, n=30_000, key=0, method="markov")).gaps
    assert stats.kstest(gaps, "expon").pvalue > 1e-3


def test_a_batch_indexes_and_iterates_as_events():
    paths = pplx.simulate(hawkes(), start=1.7e9, end=1.7e9 + 20, paths=200, key=0)
    assert [len(events) for events in paths] == list(paths.counts) == list(paths.mask.sum(axis=1))
    assert np.array_equal(paths[-1].times, paths[190:][9].times)
    assert (paths[0].start, paths[0].end) == (1.7e9, 1.7e9 + 20)


def test_the_true_tree_has_the_models_shares_and_lags():
    model = arma(0.1, (5.0, 2.0), (0.5, 0.1), ma_marks=marks.Exponential())
    events, tree = pplx.simulate(model, end=5000.0, tree=True, key=0)
    children = tree.parent >= 0
    assert np.array_equal(children, ~tree.immigrant)
    assert np.array_equal(events.times[tree.parent[children]], tree.parent_time[children])
    assert tree.immigrant[tree.parent[tree.origin == "ma"]].all()
    for origin, scale in (("ma", 2.0), ("ar", 0.1)):
        lags = (events.times - tree.parent_time)[tree.origin == origin]
        assert stats.kstest(lags / scale, "expon").pvalue > 1e-3
    bursts = np.bincount(tree.parent[tree.origin == "ma"], minlength=len(events))[tree.immigrant]
    assert stats.binomtest(np.sum(bursts == 0), len(bursts), 1 / 6).pvalue > 1e-3


def test_an_explosive_model_stops_at_the_limit():
    with pytest.raises(pplx.PplxError, match=r"limit of 700 events.*branching ratio is 2"):
        pplx.simulate(hawkes(mass=2.0), end=600.0, key=0, max_events=700)


def test_a_process_that_dies_out_cannot_give_n_events():
    assert len(pplx.simulate(hawkes(rate=0.0), end=10.0, key=0)) == 0
    with pytest.raises(pplx.PplxError, match="died out after 0"):
        pplx.simulate(hawkes(rate=0.0), n=25, key=0)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({}, "either end"),
        ({"end": 1.0, "n": 3}, "either end"),
        ({"end": -1.0}, "after the start"),
        ({"n": 2.5}, "whole number"),
        ({"n": 3, "paths": 0}, "paths"),
        ({"n": 3, "burn_in": -1}, "burn_in"),
        ({"n": 3, "method": "magic"}, "Choose from"),
        ({"n": 3, "key": "seed"}, "key must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(pplx.PplxError, match=cause):
        pplx.simulate(hawkes(), **({"key": 0} | arguments))
