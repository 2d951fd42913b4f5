"""The likelihood of counts under the ARMA family, against a slow series and against simulation."""

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from specimens import DOZEN, arma, hawkes

import pplx
from pplx import immigration, kernels, marks
from pplx.models._filter.counts import by_moments

EDGES = np.array([0.0, 1.5, 2.0, 4.0])


def by_uniformisation(rate, mass, scale, counts, edges, states=70):
    """The chain on (events in the bin, unborn offspring), as a series of positive terms."""
    unborn = np.arange(states)
    litter = stats.poisson.pmf(unborn - unborn[:, None], mass)
    event = (rate * np.eye(states) + np.diag(unborn[1:] / scale, -1)) @ litter
    leaving = rate + unborn / scale
    weights, total, clock = 1.0 * (unborn == 0), 0.0, leaving.max()
    for count, width in zip(counts, np.diff(edges), strict=True):
        table = np.vstack([weights, np.zeros((count, states))])
        ticks = np.arange(int(clock * width + 10 * np.sqrt(clock * width) + count + 40))
        weights = np.zeros(states)
        for chance in stats.poisson.pmf(ticks, clock * width):
            weights += chance * table[-1]
            moved = table[:-1] @ event / clock
            table *= 1 - leaving / clock
            table[1:] += moved
        total += np.log(weights.sum())
        weights /= weights.sum()
    return total


def simulated_counts(model, edges, paths):
    times = np.asarray(pplx.simulate(model, end=edges[-1], paths=paths, key=1).times)
    return np.diff([(times < edge).sum(axis=1) for edge in edges], axis=0).T


def probability(model, counts, edges=EDGES):
    return np.exp(pplx.log_likelihood(model, pplx.Counts(counts, edges)))


@given(
    st.tuples(st.floats(0.05, 3.0), st.floats(0.01, 1.1), st.floats(0.1, 5.0)),
    st.lists(st.tuples(st.integers(0, 5), st.floats(0.01, 4.0)), min_size=1, max_size=4),
)
def test_the_exact_likelihood_equals_the_series(values, bins):
    counts, widths = zip(*bins, strict=True)
    edges = np.cumsum([0, *widths])
    found = pplx.log_likelihood(hawkes(*values), pplx.Counts(counts, edges))
    assert found == pytest.approx(by_uniformisation(*values, counts, edges), abs=1e-6)


def test_a_count_far_below_rounding_error_keeps_its_digits():
    expected = by_uniformisation(0.5, 0.1, 1.0, [0, 26, 0], EDGES)
    assert expected < -60
    assert np.log(probability(hawkes(0.5, 0.1), [0, 26, 0])) == pytest.approx(expected, abs=1e-6)


def test_merging_two_bins_sums_over_the_splits():
    splits = sum(probability(hawkes(), [first, 5 - first, 2]) for first in range(6))
    assert splits == pytest.approx(probability(hawkes(), [5, 2], [0, 2, 4]), rel=1e-7)


def test_history_is_conditioned_on():
    given_first = pplx.log_likelihood(hawkes(), pplx.Counts([3, 0, 2], EDGES, start=1.5))
    ratio = probability(hawkes(), [3, 0, 2]) / probability(hawkes(), [3], EDGES[:2])
    assert given_first == pytest.approx(np.log(ratio), abs=1e-7)


def test_narrow_bins_give_the_density_of_the_times():
    half = 5e-6
    edges = np.sort([0, 6, *(DOZEN.times[:8] - half), *(DOZEN.times[:8] + half)])
    events = pplx.Events(DOZEN.times[:8], end=6.0)
    binned = pplx.log_likelihood(hawkes(), events.bin(edges)) - 8 * np.log(2 * half)
    assert binned == pytest.approx(float(pplx.log_likelihood(hawkes(), events)), abs=1e-4)


def test_the_gradient_equals_differences_of_the_series():
    counts, at = pplx.Counts([3, 0, 2], EDGES), np.array([0.5, 0.5, 1.0])
    found = eqx.filter_grad(pplx.log_likelihood)(hawkes(*at), counts)
    heights = [
        [by_uniformisation(*(at + sign * step), counts.counts, EDGES) for sign in (-1, 1)]
        for step in 1e-5 * np.eye(3)
    ]
    slopes = [found.immigration.rate, found.ar.mass, found.ar.scale]
    np.testing.assert_allclose(slopes, np.diff(heights).ravel() / 2e-5, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        hawkes(),
        pytest.param(
            pplx.NeymanScott(0.4, kernels.Exponential(1.5, 0.7), marks.Exponential()),
            marks=pytest.mark.slow,
        ),
        arma(0.4, (1.0, 0.8), (0.3, 0.3)),
        pytest.param(
            pplx.Hawkes(immigration.WeibullRenewal(2.0, 1.5), kernels.Weibull(0.5, 1.5, 0.6)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda model: model.display_name(),
)
def test_probabilities_agree_with_simulated_frequencies(model):
    drawn = simulated_counts(model, EDGES, paths := 20_000)
    for counts in ([0, 0, 0], [1, 0, 1], [1, 1, 2], [2, 0, 0], [0, 0, 3]):
        value, error = pplx.log_likelihood(model, pplx.Counts(counts, EDGES), with_error=True)
        expected = paths * np.exp(value)
        spread = np.sqrt(expected + (expected * error) ** 2)
        assert abs(np.all(drawn == counts, axis=1).sum() - expected) < 4 * spread


def test_particles_agree_with_the_exact_filter():
    counts, model = pplx.Counts([4, 0, 6], EDGES), arma(0.5, (0.0, 1.0), (0.5, 1.0))
    value, error = pplx.log_likelihood(model, counts, with_error=True)
    assert 0 < error < 0.05
    assert value == pytest.approx(by_uniformisation(0.5, 0.5, 1.0, [4, 0, 6], EDGES), abs=0.06)


def test_residuals_lie_between_the_ends_of_each_step_of_the_distribution():
    past = probability(hawkes(), [3, 1], EDGES[:3])
    steps = np.cumsum([probability(hawkes(), [3, 1, count]) / past for count in range(5)])
    counts = pplx.Counts([3, 1, 4], EDGES)
    drawn = np.array([pplx.residuals(hawkes(), counts, key=key).uniform[2] for key in range(60)])
    shares = (drawn - steps[3]) / (steps[4] - steps[3])
    assert shares.min() > 0 and shares.max() < 1
    assert stats.kstest(shares, "uniform").pvalue > 0.001


def test_a_poisson_process_has_poisson_counts():
    trend = immigration.PiecewiseConstant([0, 1, 4], [2.0, 0.5])
    expected = stats.poisson.pmf([3, 0, 2], [2.25, 0.25, 1.0]).prod()
    assert probability(pplx.Poisson(trend), [3, 0, 2]) == pytest.approx(expected)


def test_the_kalman_filter_is_the_best_linear_prediction():
    model = arma(10.0, (1.0, 0.8), (0.4, 0.3))
    drawn = simulated_counts(model, EDGES, paths := 4000)
    counts = by_moments(pplx.Counts([45, 10, 0], EDGES))
    filter = model.filter_for(counts)
    record = filter.pad(model, counts)
    found = eqx.filter_jit(filter.predictive)(model, record, filter.sizes(model, record))
    design = np.column_stack([np.ones(paths), drawn[:, :2]])
    (weights, (squares,)), seen = np.linalg.lstsq(design, drawn[:, 2])[:2], np.array([1, 45, 10])
    error = np.sqrt(squares / paths * seen @ np.linalg.inv(design.T @ design) @ seen)
    assert abs(found.mean[2] - weights @ seen) < 4 * error
    # Its variance also follows the predicted level, which is near the mean here.
    assert found.variance[2] == pytest.approx(squares / paths, rel=0.12)


def test_observed_marks_are_refused():
    with pytest.raises(pplx.PplxError, match="counts have none"):
        pplx.log_likelihood(pplx.ETAS(floor=3.0), pplx.Counts([1, 2]))
