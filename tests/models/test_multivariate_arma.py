"""The multivariate ARMA process against enumeration, its two special cases, and simulation."""

import itertools

import jax
import numpy as np
import pairwise
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pplx
from pplx import MultivariateARMA, MultivariateHawkes
from pplx.kernels import Exponential, Omori

RATES, BURST, MASSES = (
    np.array([0.3, 0.1]),
    np.array([0.5, 1.5]),
    np.array([[0.3, 0.05], [0.2, 0.1]]),
)
BACKGROUND, AR = np.array([0.05, 0.2]), Exponential(MASSES, 0.3)
MODEL = MultivariateARMA(RATES, Exponential(BURST, 1.2), AR, background=BACKGROUND)
TIMES, KINDS = (
    np.array([0.4, 0.9, 1.0, 2.2, 2.3, 3.1, 5.0, 5.2]),
    np.array([0, 1, 1, 0, 1, 1, 0, 0]),
)
EVENTS = pplx.Events(TIMES, types=KINDS, end=6.0)


def enumerated(times, kinds, end):
    """The likelihood, and each labelling with its probability and its pairs' probabilities."""
    events, terms = pplx.Events(times, types=kinds, end=end), [(MASSES, stats.expon(scale=0.3))]
    lags, wait = times[:, None] - times, stats.expon(scale=1.2)
    ma = (lags > 0) * BURST[kinds, None] * wait.pdf(np.abs(lags))
    ar = (lags > 0) * MASSES[np.ix_(kinds, kinds)] * terms[0][1].pdf(np.abs(lags))
    labels = np.array(list(itertools.product([0, 1], repeat=len(times)))).reshape(
        2 ** len(times), -1
    )
    others = BACKGROUND[kinds] + ar.sum(axis=1) + labels @ ma.T
    spent = pairwise.compensators(events, RATES + BACKGROUND, terms, [end]).sum()
    spent = spent + BURST.sum() * labels @ wait.cdf(end - times)
    weights = np.where(labels, RATES[kinds], others).prod(axis=1) * np.exp(-spent)
    unit = (weights / weights.sum())[:, None] * (1 - labels) / others
    return (
        weights.sum(),
        weights @ labels / weights.sum(),
        ma * (unit.T @ labels),
        ar * unit.sum(axis=0)[:, None],
    )


def test_the_likelihood_is_the_sum_over_labellings():
    expected = np.log(enumerated(TIMES, KINDS, 6.0)[0])
    assert pplx.log_likelihood(MODEL, EVENTS) == pytest.approx(expected, abs=1e-8)
    on_grid = pplx.fit(MODEL, EVENTS, fixed=list(pplx.extend.parameters(MODEL)), starts=1)
    assert on_grid.log_likelihood == pytest.approx(expected, abs=1e-5)
    later = expected - np.log(enumerated(TIMES[:3], KINDS[:3], 2.0)[0])
    assert pplx.log_likelihood(MODEL, EVENTS.window(start=2.0)) == pytest.approx(later, abs=1e-8)


def test_each_type_s_intensity_is_a_ratio_of_likelihoods():
    def ratio(kind, time):
        past = time > TIMES
        longer = enumerated(np.append(TIMES[past], time), np.append(KINDS[past], kind), time)[0]
        return longer / enumerated(TIMES[past], KINDS[past], time)[0]

    assert_allclose(pplx.intensity(MODEL, EVENTS, 4.0), [ratio(0, 4.0), ratio(1, 4.0)], 1e-8)
    spent = np.diff(pplx.compensator(MODEL, EVENTS, [1.0, 2.2]), axis=0)[0]
    expected = [integrate.quad(lambda t, k=k: ratio(k, t), 1.0, 2.2)[0] for k in range(2)]
    assert_allclose(spent, expected, 1e-7)
    gaps = np.diff(pplx.compensator(MODEL, EVENTS, TIMES[KINDS == 1])[:, 1], prepend=0)
    assert_allclose(pplx.residuals(MODEL, EVENTS).by_type[1].gaps, gaps, 1e-8)


def test_declustering_is_that_of_the_enumeration():
    (_, immigrant, ma, ar), found = enumerated(TIMES, KINDS, 6.0), pplx.decluster(MODEL, EVENTS)
    assert_allclose(
        [found.immigrant, found.ma, found.ar], [immigrant, ma.sum(1), ar.sum(1)], atol=1e-8
    )
    # Each is a mean of 4,096 numbers between 0 and 1.
    assert_allclose(found.parent_probability, (ma + ar).max(axis=1), atol=4 * 0.5 / 64)
    drawn = found.sample_immigrants(0, 4096).mean(axis=0)
    assert np.all(np.abs(drawn - immigrant) <= 4 * np.sqrt(immigrant * (1 - immigrant) / 4096))
    for tree in map(found.sample, range(20)):
        assert tree.immigrant[tree.parent[tree.origin == "ma"]].all()
        assert list(tree.parent >= 0) == list(np.isin(tree.origin, ("ma", "ar")))


def test_without_bursts_it_is_hawkes():
    kernel = Omori(MASSES, 0.5, 1.5)
    model, hawkes = (
        MultivariateARMA(RATES, Exponential(0.0), kernel),
        MultivariateHawkes(RATES, kernel),
    )
    assert pplx.log_likelihood(model, EVENTS) == pytest.approx(
        float(pplx.log_likelihood(hawkes, EVENTS)), abs=1e-9
    )
    assert_allclose(pplx.spectrum(model, 0.7), pplx.spectrum(hawkes, 0.7))


@pytest.mark.parametrize("options", [{}, {"hidden": True, "background": 0.2}])
def test_with_one_type_it_is_arma(options):
    parts = (0.3, Exponential(2.0, 1.2), Exponential(0.4, 0.3))
    typed, plain = MultivariateARMA(*parts, types=1, **options), pplx.ARMA(*parts, **options)
    events = pplx.Events(TIMES, start=0.95, end=6.0)
    assert pplx.log_likelihood(typed, events) == pytest.approx(
        float(pplx.log_likelihood(plain, events)), abs=1e-9
    )
    assert_allclose(pplx.covariance(typed, [0.0, 1.0]).ravel(), pplx.covariance(plain, [0.0, 1.0]))


def test_hidden_shocks_have_the_likelihood_of_a_sum_over_partitions():
    """With neither AR nor background, the events are split into bursts in all ways."""
    times, kinds, end, rate, wait = TIMES[:3], KINDS[:3], 1.5, 0.7, stats.expon(scale=1.2)

    def burst(rows):
        def density(s):
            return np.prod(BURST[kinds[rows]] * wait.pdf(times[rows] - s)) * np.exp(
                -BURST.sum() * wait.cdf(end - s)
            )

        return rate * integrate.quad(density, 0, times[rows].min(initial=end))[0]

    partitions = [[[0, 1, 2]], [[0], [1, 2]], [[1], [0, 2]], [[2], [0, 1]], [[0], [1], [2]]]
    expected = (
        np.log(sum(np.prod(list(map(burst, each))) for each in partitions)) - rate * end + burst([])
    )
    model = MultivariateARMA(rate, Exponential(BURST, 1.2), Exponential(0.0), hidden=True)
    events = pplx.Events(times, types=kinds, end=end)
    assert pplx.log_likelihood(model, events) == pytest.approx(expected, abs=1e-8)
    on_grid = pplx.extend.Likelihood(model.bind_to([events]), [events]).refined(
        model, jax.random.key(0)
    )
    assert on_grid.value == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_shared_shock_is_told_from_a_network():
    own = Exponential(0.3 * np.eye(2), 0.2)
    events = pplx.simulate(
        MultivariateARMA([0.05, 0.05], Exponential([2.0, 2.0]), own), n=1000, key=0
    )
    hawkes = pplx.fit(MultivariateHawkes(), events)
    with pytest.warns(pplx.PplxWarning, match="boundary"):
        fit = pplx.fit(MultivariateARMA(types=2), events, starts=2)
    assert len(pplx.edges(hawkes)) == 4 and fit.aic < hawkes.aic - 25
    truth = np.array([0.05, 0.05, 0.3, 0, 0, 0.3, 0.2, 2, 2, 1])
    table = fit.summary()
    assert np.nanmax(np.abs(table["estimate"] - truth) / table["stderr"]) < 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ma": Omori()}, "must be an Exponential"),
        ({"ma": Exponential([1.0, 1.0], [1.0, 2.0])}, "one scale"),
        ({"ma": Exponential([1.0, 1.0]), "types": 3}, "number of types"),
        ({"immigration": [1.0, 1.0], "hidden": True}, "background="),
        ({"ar": pplx.kernels.Signed()}, "NonlinearHawkes"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pplx.PplxError, match=message):
        MultivariateARMA(**options)
