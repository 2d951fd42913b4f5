"""The routes that keep memory small with many types, against sums over all pairs."""

import pickle

import jax
import numpy as np
import pairwise
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import pplx
from pplx import MultivariateARMA, MultivariateHawkes
from pplx.inference._optimize import rows
from pplx.kernels import Exponential, Gamma, Omori

pytestmark = pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
TYPES = 45
RNG = np.random.default_rng(0)
RATES, MASSES = RNG.uniform(0.01, 0.03, TYPES), pairwise.sparse_masses(TYPES)
KERNEL = Omori(MASSES, 0.5, 1.5) + Exponential(MASSES.T / 4, 3.0)
TERMS = [(MASSES, stats.lomax(1.5, scale=0.5)), (MASSES.T / 4, stats.expon(scale=3.0))]
MODEL = MultivariateHawkes(RATES, KERNEL)


def random_record(seed, events, first=-3.0, end=20.0):
    rng = np.random.default_rng(seed)
    return pplx.Events(
        rng.uniform(first, end, events), types=rng.integers(0, TYPES, events), end=end
    )


def test_every_quantity_is_that_of_a_sum_over_pairs():
    events, at = random_record(0, 400), np.array([0.0, 3.3, 20.0])
    expected = pairwise.log_likelihood(events, RATES, TERMS)
    assert pplx.log_likelihood(MODEL, events) == pytest.approx(expected, abs=1e-6)
    for verb, slow in (
        (pplx.intensity, pairwise.intensities),
        (pplx.compensator, pairwise.compensators),
    ):
        assert_allclose(verb(MODEL, events, at), slow(events, RATES, TERMS, at), 1e-7, 1e-9)
    spent = pairwise.compensators(events, RATES, TERMS, np.append(events.times, 20.0))
    found = pplx.residuals(MODEL, events)
    assert_allclose(found.gaps, np.diff(spent[:-1].sum(axis=1), prepend=0), 1e-6, 1e-9)
    for k, own in found.by_type.items():
        gaps = np.diff(spent[np.append(events.types == k, True), k], prepend=0)
        assert_allclose([*own.gaps, own.censored], gaps, 1e-6, 1e-8)


def test_a_scale_for_each_target_is_that_of_a_sum_over_pairs():
    events, scales = random_record(1, 200), np.linspace(0.2, 4.0, TYPES)
    model = MultivariateHawkes(RATES, Exponential(MASSES, scales))
    terms = [
        (MASSES * (np.arange(TYPES) == k)[:, None], stats.expon(scale=s))
        for k, s in enumerate(scales)
    ]
    records = [events, random_record(2, 30, 0.0, 5.0)]
    expected = sum(pairwise.log_likelihood(each, RATES, terms) for each in records)
    assert pplx.log_likelihood(model, records) == pytest.approx(expected, abs=1e-8)
    assert_allclose(
        pplx.compensator(model, events, [7.0]), pairwise.compensators(events, RATES, terms, [7.0])
    )


@given(
    st.lists(
        st.tuples(st.integers(0, 99), st.integers(0, 6), st.booleans(), st.floats(0.5, 30)),
        min_size=6,
        max_size=12,
    )
)
def test_joined_records_sum_to_their_own_likelihoods(shapes):
    records = [random_record(seed, n, -2.0 * past, end) for seed, n, past, end in shapes]
    records.append(pplx.Events([0.0, 1.0], types=[0, 1]))  # events on both bounds
    for model, terms in ((MODEL, TERMS), (MultivariateHawkes(RATES, KERNEL.terms[1]), TERMS[1:])):
        expected = sum(pairwise.log_likelihood(each, RATES, terms) for each in records)
        assert pplx.log_likelihood(model, records) == pytest.approx(expected, abs=1e-6)


def test_the_gradient_in_chunks_is_that_of_differences():
    records = [random_record(3, 150), random_record(4, 60)]

    def slow(scale, factor):
        terms = [(factor * MASSES, stats.lomax(1.5, scale=scale)), TERMS[1]]
        return sum(pairwise.log_likelihood(each, RATES, terms) for each in records)

    found = jax.grad(pplx.log_likelihood)(MODEL, records).ar.terms[0]
    expected = pairwise.central_differences(lambda x: slow(*x), np.array([0.5, 1.0]))[0]
    assert_allclose([found.scale, np.sum(found.mass * MASSES)], expected, rtol=1e-6)


@given(st.integers(0, 1000), st.integers(1, 60), st.sampled_from([4, 50]))
def test_the_solver_of_a_row_is_no_worse_than_scipy(seed, events, columns):
    rng = np.random.default_rng(seed)
    features, offset = rng.exponential(size=(columns, events)) ** 3, np.full(events, 1e-3)
    row = rows.Row(0, np.arange(columns), rng.uniform(0.5, 2, columns), features, offset, 0.0)

    def slopes(weights):
        return row.totals - features @ (1 / (offset + weights @ features))

    peer = optimize.minimize(
        lambda x: -row.value(x), np.ones(columns), jac=slopes, bounds=[(0, None)] * columns
    )
    weights = row.solved(np.zeros(columns))
    assert weights.min() >= 0 and -row.value(weights) < peer.fun + 1e-7


@pytest.fixture(scope="module")
def fit():
    """In several batches, and with more entries than a plain covariance has."""
    truth = MultivariateHawkes(RATES, Exponential(MASSES, 1.0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "_BATCH", 2**15)
        return pplx.fit(MultivariateHawkes(), list(pplx.simulate(truth, n=150, paths=14, key=0)))


def test_the_fit_is_a_maximum_with_the_errors_of_the_whole_hessian(fit):
    rates, masses, scale = fit.params.values()
    weights = np.column_stack([rates, masses])
    active, kinds = weights > 1e-9, np.concatenate([each.types for each in fit.data])

    def design(scale):
        law = stats.expon(scale=scale)
        sums = [pairwise.source_sums(x, TYPES, x.times, law.pdf) for x in fit.data]
        totals = sum(
            np.append(x.end, pairwise.source_sums(x, TYPES, x.end, law.cdf)) for x in fit.data
        )
        return np.insert(np.vstack(sums), 0, 1.0, axis=1), totals

    def value_and_slopes(scale):
        features, totals = design(scale)
        own = np.sum(features * weights[kinds], axis=1)
        value = np.log(own).sum() - np.sum(weights * totals)
        return (
            value,
            np.eye(TYPES)[kinds].T @ (features / own[:, None]) - totals,
            features / own[:, None],
        )

    (below, slopes_below, _), (value, slopes, shares), (above, slopes_above, _) = map(
        value_and_slopes, scale + np.array([-1e-3, 0, 1e-3])
    )
    assert fit.converged and fit.log_likelihood == pytest.approx(value, abs=1e-6)
    assert np.abs(slopes[active]).max() < 1e-2 and slopes.max() < 1e-2 and abs(above - below) < 1e-4
    targets, columns = np.nonzero(active)
    design_of = shares[:, columns] * (kinds[:, None] == targets)
    mixed = (slopes_below - slopes_above)[active] / 2e-3
    information = np.block(
        [[design_of.T @ design_of, mixed[:, None]], [mixed, (2 * value - above - below) / 1e-6]]
    )
    positions = np.append(
        np.where(columns, TYPES * (1 + targets) + columns - 1, targets), TYPES * (TYPES + 1)
    )
    expected = np.linalg.inv(information)
    errors = np.sqrt(np.diag(expected))
    assert_allclose(fit.summary()["stderr"].iloc[positions], errors, rtol=1e-3)
    assert fit.summary()["stderr"].notna().sum() == len(positions)
    found = fit.covariance[np.ix_(positions, positions)]
    assert_allclose(
        found / np.outer(errors, errors), expected / np.outer(errors, errors), atol=2e-3
    )
    assert "many-parameters" in [each.code for each in fit.diagnostics]


def test_a_large_covariance_acts_as_an_array_also_when_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    whole = np.asarray(fit.covariance)
    assert not isinstance(fit.covariance, np.ndarray) and whole.shape == fit.covariance.shape
    for copy in (pplx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.covariance[-50:, 100], whole[-50:, 100], rtol=1e-9)
        assert_allclose(np.diag(copy.covariance), np.diag(whole), rtol=1e-9)
    assert_allclose(2 * fit.covariance.T, 2 * whole, rtol=1e-9)


def test_a_large_fit_prints_and_plots_in_brief(fit):
    assert len(repr(fit).splitlines()) < 50 and fit._repr_html_().count("<tr") < 30
    assert "the 10 largest of 2,025" in repr(fit)
    lines = pplx.plot.kernels(fit).get_lines()
    target, source = np.unravel_index(fit.params["ar.mass"].argmax(), (TYPES, TYPES))
    assert len(lines) == 6 and lines[0].get_label() == f"ar[{target},{source}]"
    assert_allclose(
        lines[0].get_ydata(), fit.model.kernel(target, source).intensity(lines[0].get_xdata())
    )
    masses = np.zeros((500, 500))
    masses[499, 7] = 0.5
    cells = pplx.plot.matrix(MultivariateHawkes(ar=Exponential(masses))).images[0].get_array()
    assert cells.shape == (100, 100) and cells[99, 1] == cells.sum() == 0.5


def test_declustering_is_in_proportion_to_the_pairs():
    events = random_record(5, 120)
    times, kinds = events.all_columns["times"], events.all_columns["types"]
    lags = events.times[:, None] - times
    pairs = (lags > 0) * sum(
        m[np.ix_(events.types, kinds)] * law.pdf(np.abs(lags)) for m, law in TERMS
    )
    total, found = RATES[events.types] + pairs.sum(axis=1), pplx.decluster(MODEL, events)
    assert_allclose(found.immigrant, RATES[events.types] / total, 1e-7)
    assert_allclose(found.parent_probability, pairs.max(axis=1) / total, 1e-7)
    parents = np.where(
        pairs.any(axis=1), np.maximum(pairs.argmax(axis=1) - len(events.history), -1), -1
    )
    assert list(found.parent) == list(parents)
    chosen = found.parent >= 0
    hits = np.array([found.sample(key).parent == found.parent for key in range(40)])[:, chosen]
    chances = found.parent_probability[chosen]
    assert abs(hits.sum() - 40 * chances.sum()) < 4 * np.sqrt(40 * chances @ (1 - chances))


SMALL = np.array([[0.3, 0.0], [0.4, 0.2]])
SHOCK = Exponential([1.5, 0.5], 2.0)


@pytest.mark.parametrize("scale", [0.7, [0.3, 1.0], [[0.3, 1.0]], [[0.3, 1.0], [2.0, 0.5]]])
def test_both_routes_to_the_covariance_agree(scale):
    """A gamma kernel of shape 1 is exponential, but goes through the Fourier transform."""
    lags = np.array([-3.0, -0.2, 0.0, 0.5, 6.0])
    closed, general = (
        MultivariateARMA([0.2, 0.1], SHOCK, x)
        for x in (Exponential(SMALL, scale), Gamma(SMALL, 1.0, scale))
    )
    assert_allclose(
        pplx.covariance(general, lags)[lags != 0],
        pplx.covariance(closed, lags)[lags != 0],
        1e-6,
        1e-9,
    )
    assert_allclose(pplx.spectrum(general, lags), pplx.spectrum(closed, lags), 1e-9)


def test_the_spectrum_is_the_transform_of_the_covariance():
    model = MultivariateHawkes([0.2, 0.1], Exponential(SMALL, [0.3, 1.0]))
    lags, omega = np.linspace(1e-12, 40, 4001), np.array([0.0, -1.3])
    both = [
        pplx.covariance(model, sign * lags)
        * np.exp(-1j * sign * np.outer(omega, lags))[..., None, None]
        for sign in (1, -1)
    ]
    expected = np.diag(pplx.mean_rate(model)) + integrate.simpson(sum(both), x=lags, axis=1)
    assert_allclose(pplx.spectrum(model, omega), expected, 1e-6, 1e-9)


@pytest.mark.parametrize("hidden", [False, True])
def test_the_palm_intensity_is_that_of_a_simulation(hidden):
    model = MultivariateARMA(
        0.1, SHOCK, Omori(SMALL, 0.5, 3.0), hidden=hidden, background=[0.1, 0.0]
    )
    edges, counts = np.array([0.0, 0.3, 2.0]), []
    for path in pplx.simulate(model, end=3000.0, burn_in=100.0, paths=40, key=0):
        each = [path.times[path.types == k] for k in range(2)]
        counts.append(
            [
                [np.diff(np.searchsorted(i, j[:, None] + edges, "right").sum(axis=0)) for j in each]
                for i in each
            ]
        )
    lags = np.linspace(edges[:-1], edges[1:], 21).T
    pairs = (
        pplx.palm_intensity(model, lags) * pplx.mean_rate(model) * (3000 - lags[..., None, None])
    )
    expected = integrate.simpson(pairs, x=lags[..., None, None] + 0 * pairs, axis=1).transpose(
        1, 2, 0
    )
    assert np.all(np.abs(np.mean(counts, axis=0) - expected) < 4 * stats.sem(counts))
