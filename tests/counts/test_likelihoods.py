"""Overdispersion, earlier means, several series and unobserved bins, against plain sums."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain_counts as plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions import constraints
from scipy import stats
from specimens import hawkes

import pplx
from pplx import INARMA, INGARCH, Counts, EndemicEpidemic, PplxError, PplxWarning, kernels
from pplx._numerics.count_laws import NegativeBinomial
from pplx.models._filter.counts import by_moments
from pplx.surveillance import LogLinear, Matrix, Neighbours, PowerLaw, Weights

ORDERS = np.array([[0, 1, 2], [1, 0, 1], [2, 1, 0]])
TABLE = np.random.default_rng(0).poisson([2, 5, 1], (12, 3))


def record(counts, **options):
    return Counts(counts, observed=np.greater_equal(counts, 0), **options)


def value(model, counts):
    return float(pplx.log_likelihood(model, counts))


@jax.jit
def _logs(count, mean, dispersion):
    law = NegativeBinomial(mean, dispersion)
    return law.log_pmf(count), law.log_at_least(count)


@given(st.integers(0, 3000), st.floats(0.01, 3000), st.floats(-6, 1.5))
def test_the_negative_binomial_is_scipy_s(count, mean, power):
    exactly, at_least = _logs(count, mean, dispersion := 10.0**power)
    law = plain.law(mean, dispersion)
    assert exactly == pytest.approx(law.logpmf(count), rel=1e-9, abs=1e-7)
    if (tail := law.sf(count - 1)) > 1e-250:
        assert at_least == pytest.approx(np.log(tail), rel=1e-6, abs=1e-6)


def test_a_vast_mean_keeps_its_digits():
    assert _logs(20, 1e20, 0.5)[0] == pytest.approx(plain.law(1e20, 0.5).logpmf(20))


def test_it_is_smooth_down_to_poisson():
    np.testing.assert_allclose(
        _logs(7, 3.0, 0.0), [stats.poisson.logpmf(7, 3), stats.poisson.logsf(6, 3)], atol=1e-5
    )
    slope = jax.jit(jax.grad(lambda x: NegativeBinomial(3.0, x).log_pmf(7)))(1e-14)
    assert slope == pytest.approx(((7 - 3) ** 2 - 7) / 2)


@given(
    st.floats(0.2, 2),
    st.floats(0, 0.6),
    st.floats(0, 0.3),
    st.floats(0.001, 0.2),
    st.permutations(range(7)),
)
def test_two_unobserved_counts_are_summed_out_of_ingarch(rate, ar, feedback, dispersion, order):
    counts = np.array([3, 0, 5, 1, 2, -1, -1])[list(order)]
    model = INGARCH(rate, [ar], [feedback], dispersion=dispersion)
    expected = plain.ingarch(counts, rate, [ar], [feedback], dispersion)
    assert value(model, record(counts)) == pytest.approx(np.log(expected), abs=1e-6)


def test_only_the_unobserved_counts_within_memory_are_kept():
    counts, model = [2, -1, -1, 4, 1, -1, 3], INARMA(1.0, ar=[0.3, 0.2])
    assert model.filter_for(record(counts)).slots == 2
    expected = plain.ingarch(counts, 1.0, [0.3, 0.2], most=25)
    assert value(model, record(counts)) == pytest.approx(np.log(expected), abs=1e-8)


def test_the_values_of_an_unobserved_count_grow_until_they_hold_it():
    counts, model = [2, -1, 3], INARMA(1.0, ar=[12.0], dispersion=0.5)
    expected = plain.ingarch(counts, 1.0, [12.0], dispersion=0.5, most=2000)
    assert value(model, record(counts)) == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize("counts", [[1, 0, 3, 2, 5], [1, 2, -1, 2, 0]])
def test_inarma_with_one_gamma_factor_for_each_bin(counts):
    expected = plain.inarma(counts, 0.7, 0.8, 0.3, 0.1)
    model = INARMA(0.7, [0.8], [0.3], dispersion=0.1)
    assert value(model, record(counts)) == pytest.approx(np.log(expected), abs=1e-6)


def test_a_poisson_rate_leaves_the_unobserved_bin_out():
    fit = pplx.fit(pplx.Poisson(), record([4, 7, -1, 2, 3]))
    assert (fit.params["immigration.rate"], fit.observations) == (pytest.approx(4), 4)
    assert fit.stderr["immigration.rate"] == pytest.approx(1, rel=1e-4)


def test_an_unobserved_bin_of_a_hawkes_process_is_the_sum_over_its_counts():
    model, edges = hawkes(0.5, 0.4, 1.0), [0, 1.5, 2, 4, 5]
    each = [np.exp(value(model, Counts([2, n, 1, 0], edges))) for n in range(21)]
    assert value(model, record([2, -1, 1, 0], edges=edges)) == pytest.approx(
        np.log(sum(each)), abs=1e-6
    )
    # Two of different widths are one that spans both.
    split = record([2, -1, -1, 1, 0], edges=[0, 1.5, 1.6, 2, 4, 5])
    assert value(model, split) == pytest.approx(np.log(sum(each)), abs=1e-6)
    ahead = np.array(
        [np.exp(value(model, record([2, -1, n], edges=[0, 1.5, 2, 2.5]))) for n in range(21)]
    )
    found = pplx.fitted(model, record([2, -1, 9], edges=[0, 1.5, 2, 2.5]))
    assert found[2] == pytest.approx(ahead @ np.arange(21) / ahead.sum(), rel=1e-5)


def test_every_part_of_the_mean_of_several_series():
    rain, people = np.linspace(-1, 2, 12), np.array([1.0, 3.0, 0.5])
    endemic = LogLinear(
        [1, 2, 3],
        trend=0.05,
        period=5.5,
        cosines=[0.3],
        sines=[-0.2],
        exposure=people,
        covariates={"rain": rain},
        coefficients=[0.4],
    )
    model = EndemicEpidemic(
        endemic,
        [0.2, 0.3, 0.4],
        PowerLaw(ORDERS, 0.25, 1.5),
        serial_interval=[0, 0.7, 0.3],
        feedback=[0.1],
        dispersion=[0.1, 0.2, 0.3],
    )
    t = np.arange(12)[:, None]
    season = 0.3 * np.cos(2 * np.pi * t / 5.5) - 0.2 * np.sin(2 * np.pi * t / 5.5)
    outside = people * [1, 2, 3] * np.exp(0.05 * t + season + 0.4 * rain[:, None])
    weights = np.where(ORDERS > 0, np.maximum(ORDERS, 1) ** -1.5, 0)
    masses = np.diag([0.2, 0.3, 0.4]) + 0.25 * weights / weights.sum(axis=0)
    means = plain.means(TABLE, outside, masses, [0.7, 0.3], [0.1])
    expected = plain.law(means, np.array([0.1, 0.2, 0.3])).logpmf(TABLE)[2:].sum()
    # The bins are numbered from the first, wherever time 0 lies.
    counts = Counts(TABLE, 100 + 7 * np.arange(13), start=114)
    assert value(model, counts) == pytest.approx(expected, abs=1e-9)
    parts = pplx.fitted(model, counts, split=True)
    np.testing.assert_allclose(sum(parts.values()), means[2:])
    np.testing.assert_allclose(parts["endemic"], outside[2:])
    others = plain.means(TABLE, 0, masses * (1 - np.eye(3)), [0.7, 0.3])
    np.testing.assert_allclose(parts["neighbours"], others[2:])
    # With nothing hidden, the filter of moments has nothing to approximate.
    gap = np.vstack([TABLE, [-1, -1, -1]])
    later = EndemicEpidemic(LogLinear([1, 2, 3]), 0.3, model.spread, feedback=[0.1], dispersion=0.2)
    with pytest.warns(PplxWarning, match="approximate"):
        assert value(later, record(gap)) == pytest.approx(value(later, Counts(TABLE)), abs=1e-8)


@given(st.permutations(range(3)), st.permutations(range(3)), st.permutations(range(3)))
def test_labelled_tables_are_aligned(series, pairs, people):
    labels, weights = np.array(["03401", "b", "$c$"]), np.arange(9.0).reshape(3, 3)
    table = pd.DataFrame(weights, labels, labels).iloc[list(people), list(pairs)]
    exposure = pd.Series([1.0, 2.0, 3.0], labels).iloc[list(people)]
    model = EndemicEpidemic(LogLinear(exposure=exposure), 0.5, Weights(table, 0.01))
    found = pplx.fitted(model, Counts(pd.DataFrame(TABLE, columns=labels).iloc[:, list(series)]))
    masses = 0.5 * np.eye(3) + 0.01 * weights * (1 - np.eye(3))
    np.testing.assert_allclose(found, plain.means(TABLE, [1, 2, 3], masses)[:, list(series)])


@given(st.permutations(range(3)), st.permutations(range(3)))
def test_so_are_labelled_parameters(series, given):
    labels, values = np.array(["c", "a", "b"]), np.array([0.1, 0.2, 0.3])
    own = pd.Series(values, labels).iloc[list(given)]
    model = EndemicEpidemic(LogLinear(10 * own[::-1]), own, dispersion=own.sort_index())
    counts = Counts(pd.DataFrame(TABLE, columns=labels).iloc[:, list(series)])
    expected = plain.law(plain.means(TABLE, 10 * values, np.diag(values)), values).logpmf(TABLE)
    assert value(model, counts) == pytest.approx(expected.sum())


@settings(max_examples=8)
@given(st.permutations(range(9)), st.integers(0, 6))
def test_dated_rows_go_to_the_bins_that_hold_their_dates(order, day):
    weeks = pd.date_range("2020-01-06", periods=9, freq="7D")
    people = pd.Series(np.arange(1.0, 10), weeks + pd.Timedelta(days=day)).iloc[list(order)]
    counts = Counts([1, 1, 1], weeks[4:8], columns={"people": people})
    for exposure in (people, "people"):
        assert pplx.fitted(INARMA(LogLinear(exposure=exposure)), counts).tolist() == [5, 6, 7]
    with pytest.warns(PplxWarning, match="the counts have none"):
        pplx.fitted(INARMA(LogLinear(exposure=people)), Counts([1, 1, 1]))
    with pytest.warns(PplxWarning, match="from_frame"):
        Counts(people.sort_index().iloc[[0, 1, 3]])


def test_dated_and_labelled_parts_are_differentiable():
    weeks, labels = pd.date_range("2020-01-06", periods=13, freq="7D"), ["c", "a", "b"]
    rain = pd.DataFrame(np.arange(39.0).reshape(13, 3) / 39, weeks, labels).iloc[::-1, ::-1]
    endemic = LogLinear(pd.Series([2.0, 1.0, 3.0], sorted(labels)), covariates={"rain": rain})
    counts = Counts(TABLE, weeks, types=labels)
    model = EndemicEpidemic(endemic, None).bind_to([counts])
    slope = eqx.filter_jit(eqx.filter_grad(pplx.log_likelihood))(model, counts).endemic.coefficients
    assert slope[0] == pytest.approx(
        np.sum((TABLE - [3, 2, 1]) * np.arange(36).reshape(12, 3) / 39)
    )


def test_an_exposure_that_is_not_known_stays_as_it_was():
    model = INARMA(LogLinear(exposure=[np.nan, 2, np.nan, 2, 5]))
    assert pplx.fitted(model, Counts([1] * 5)).tolist() == [2, 2, 2, 2, 5]
    with pytest.warns(PplxWarning, match="over 5%"):
        pplx.fitted(INARMA(LogLinear(exposure=[2, 2, 2, np.nan, 5])), Counts([1] * 5))


def test_moments_sum_out_unobserved_counts_of_several_series():
    masses, counts = (
        np.array([[0.4, 0.2], [0.3, 0.3]]),
        np.array([[6, 9], [-1, 7], [8, 5], [5, -1], [7, 6]]),
    )
    model = EndemicEpidemic(3.0, np.diag(masses), Matrix(masses), dispersion=0.1)
    filled = plain.completions(counts, 60)
    means = plain.means(filled, 3.0, masses)
    chances = plain.law(means, 0.1).pmf(filled).prod(axis=2)
    with pytest.warns(PplxWarning, match="only the mean and the variance"):
        found, fitted = value(model, record(counts)), pplx.fitted(model, record(counts))
    assert found == pytest.approx(np.log(chances.prod(axis=1).sum()), abs=0.03)
    np.testing.assert_allclose(fitted[2], np.average(means[:, 2], 0, chances[:, :2].prod(axis=1)))


def test_moments_of_inarma_are_near_its_exact_likelihood():
    model = INARMA(6.0, [1.0], [0.3], dispersion=0.03)
    counts = pplx.simulate(model, n=200, key=0)
    exact, rough = (
        pplx.pointwise_log_likelihood(model, x)["temporal"] for x in (counts, by_moments(counts))
    )
    # A term is about -3. The linear update ignores that an innovation's variance follows its count.
    assert np.abs(exact - rough).mean() < 0.05 and abs(np.mean(exact - rough)) < 0.01
    ratios = pplx.fitted(model, by_moments(counts)) / pplx.fitted(model, counts)
    assert np.abs(ratios - 1).mean() < 0.01


class Decay(pplx.Kernel):
    """An exponential kernel that pplx does not know for one."""

    mass: jax.Array = pplx.param(constraints.nonnegative)
    scale: jax.Array = pplx.param(constraints.positive, time=1)

    def integral(self, lag):
        return -self.mass * jnp.expm1(-lag / self.scale)


@pytest.mark.parametrize(
    ("build", "widths"),
    [
        (lambda k: pplx.Hawkes(8.0, k(0.6, 1.0)), [1.0]),
        (lambda k: pplx.Hawkes(8.0, k(0.6, 9.0), ar_marks=pplx.marks.Gamma(2.0)), [1.0, 0.6, 1.5]),
        pytest.param(
            lambda k: pplx.ARMA(3.0, k(2.0, 1.5), k(0.4, 0.7)), [1.0], marks=pytest.mark.slow
        ),
        pytest.param(
            lambda k: pplx.ARMA(3.0, k(4.0, 1.5), k(0.4, 0.7), hidden=True, background=2.0),
            [1.0],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_sub_bins_agree_with_the_filter_in_continuous_time(build, widths):
    counts = np.random.default_rng(0).poisson(18 * (widths := np.resize(widths, 40)))
    counts[[5, 20, 21]] = -1
    counts = by_moments(record(counts, edges=np.cumsum([0, *widths])))
    found, expected = (
        pplx.rolling_forecast(build(k), counts).table for k in (Decay, kernels.Exponential)
    )
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=0.01)
    np.testing.assert_allclose(found["log_score"], expected["log_score"], atol=0.03)


def test_types_that_do_not_excite_each_other_are_scored_apart():
    model = pplx.MultivariateHawkes([2.0, 3.0, 1.0], Decay(np.diag([0.3, 0.5, 0.1]), 1.0))
    alone = [
        value(pplx.Hawkes(*x), by_moments(Counts(column)))
        for column, x in zip(
            TABLE.T,
            [(2.0, Decay(0.3, 1.0)), (3.0, Decay(0.5, 1.0)), (1.0, Decay(0.1, 1.0))],
            strict=True,
        )
    ]
    assert value(model, by_moments(Counts(TABLE))) == pytest.approx(sum(alone), abs=1e-9)


def test_the_bins_in_memory_grow_with_the_kernel():
    counts = by_moments(Counts(np.full(5000, 2)))
    found = pplx.fitted(pplx.Hawkes(1.0, Decay(0.5, 15.0)), counts)
    assert found[-1] == pytest.approx(2.0, abs=1e-4)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: INARMA.order(1, noise="nb"), "'poisson' or 'negative-binomial'"),
        (lambda: INGARCH(noise="poisson", dispersion=1.0), "no dispersion"),
        (lambda: INARMA(ar=[0.9], dispersion=1.0).acf(), "variance is infinite"),
        (lambda: EndemicEpidemic(serial_interval=[0.6, 0.4]), "put a 0 first"),
        (lambda: EndemicEpidemic(serial_interval=[0, 2, 1]), "sum to 1"),
        (lambda: EndemicEpidemic(spread=ORDERS), "Neighbours"),
        (lambda: EndemicEpidemic([1, 2], spread=Neighbours(ORDERS)), "Make them agree"),
        (lambda: Neighbours(ORDERS * 40), "use Weights"),
        (lambda: PowerLaw(ORDERS == 1), "positive distance"),
        (lambda: LogLinear(harmonics=2), "needs a period"),
        (lambda: value(EndemicEpidemic(spread=Matrix()), Counts([1, 2])), "a column for each"),
        (lambda: value(INARMA(LogLinear(exposure=[1, 2])), Counts([1, 2, 3])), "a row for each"),
        (lambda: value(INARMA(LogLinear(exposure="people")), Counts([1])), "columns='people'"),
        (
            lambda: value(INARMA(LogLinear(covariates={"x": [1, np.nan]})), Counts([1, 2])),
            "not known in",
        ),
        (
            lambda: value(EndemicEpidemic(LogLinear(exposure=[1, 2])), Counts(TABLE[:2, :2])),
            "by either",
        ),
        (lambda: value(pplx.Renewal(), record([1, -1, 2])), "Poisson immigration"),
        (lambda: pplx.fit(INARMA.order(1, 1), record([1, -1, 2]), method="mcem"), "Leave method"),
        (lambda: pplx.fit(pplx.Hawkes(), record([1, -1, 2]), method="risc"), "Leave method"),
    ],
)
@pytest.mark.filterwarnings("ignore:The likelihood is approximate")
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(PplxError, match=message):
        attempt()


def test_a_filter_that_knows_nothing_of_gaps_is_not_given_any():
    class Unaware(pplx.extend.CountFilter):
        def run(self, model, padded, sizes, key):
            return pplx.extend.Predicted(-1.0 * padded.counts, 0.0 * padded.counts)

    class Own(INARMA):
        def filter_for(self, record):
            return Unaware()

    assert value(Own(), Counts([1, 2])) == -3
    with pytest.raises(PplxError, match="cannot sum them out"):
        value(Own(), record([1, -1]))
