"""RISC and the other published methods for counts."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from specimens import Rayleigh, arma, hawkes

import pplx
from pplx import kernels
from pplx._numerics.truncation import Truncation
from pplx.inference._binned.correction import correct
from pplx.inference._binned.second_order import binned_spectrum
from pplx.models._filter.counts import padded_counts

TRUTH, KEY = hawkes(0.4, 0.6, 1.0), jax.random.key(0)
DRAFT = np.array([0.4, 0.5, 2.0])


@pytest.fixture(scope="module")
def exact():
    return pplx.fit(pplx.Hawkes(), pplx.simulate(TRUTH, end=400.0, key=0))


def spent(time, events=DRAFT):
    """The compensator of `TRUTH`."""
    return 0.4 * time - 0.6 * np.expm1(-np.maximum(time - events, 0)).sum()


def corrected(draft, count, thickening="III", at_once=False, paths=400):
    """Corrections of the same events in the one bin [0, 4]."""
    bins, sizes = padded_counts(pplx.Counts([count], [0, 4])), Truncation(chunk=16, capacity=32)
    times = np.tile(np.pad(draft, (0, 32 - len(draft))), (paths, 1))
    firsts = np.tile([0] + [len(draft)] * 32, (paths, 1))
    return np.asarray(correct(TRUTH, bins, times, firsts, sizes, thickening, at_once, KEY)[0])[
        :, :count
    ]


def test_order_statistics_divide_the_compensator_evenly():
    added = np.setdiff1d(corrected(DRAFT, 6, "I")[0], DRAFT)
    np.testing.assert_allclose(list(map(spent, added)), spent(4) * np.arange(1, 4) / 4, rtol=1e-6)


def test_the_other_thickenings_fill_the_likeliest_gap():
    assert np.argmax(np.diff([spent(time) for time in (0, *DRAFT, 4)])) == 3

    def arrival(time):
        return np.expm1(spent(2) - spent(time)) / np.expm1(spent(2) - spent(4))

    def offspring(time):
        return np.expm1(0.6 * np.expm1(2 - time)) / np.expm1(0.6 * np.expm1(-2))

    mean = 2 + integrate.quad(lambda time: 1 - arrival(time), 2, 4)[0]
    np.testing.assert_allclose(corrected(DRAFT, 4, "II", True)[0], [*DRAFT, mean], atol=1e-6)
    for thickening, law in (("III", arrival), ("IV", offspring)):
        added = corrected(DRAFT, 4, thickening)[:, 3]
        assert stats.kstest([law(time) for time in added], "uniform").pvalue > 0.001


def test_thinning_removes_the_least_likely_arrivals():
    draft = np.array([1.0, 1.1, 1.24, 2.5, 2.66])

    def areas(events):
        return np.diff([spent(time, events) for time in (0, *events)])

    left = draft
    while len(left) > 3:
        left = np.delete(left, np.argmin(areas(left)))
    at_once = np.delete(draft, np.argsort(areas(draft))[:2])
    assert not np.array_equal(left, at_once)
    np.testing.assert_array_equal(corrected(draft, 3)[0], left)
    np.testing.assert_array_equal(corrected(draft, 3, "II", True)[0], at_once)


@given(
    st.lists(st.tuples(st.integers(0, 12), st.floats(0.01, 1.0)), min_size=1, max_size=8),
    st.integers(0, 1000),
)
def test_every_corrected_path_has_the_observed_counts(bins, seed):
    counts, widths = zip(*bins, strict=True)
    counts = pplx.Counts(counts, np.cumsum([0, *widths]))
    for path in pplx.RISC(paths=3)._candidates(TRUTH, counts, jax.random.key(seed)):
        np.testing.assert_array_equal(path.bin(counts.edges).counts, counts.counts)
        # None was merely pushed into its bin afterwards.
        assert np.abs(path.times[:, None] - counts.edges).min(initial=1) > 1e-12


@pytest.mark.parametrize("method", ["risc", "bh-em", "uniform"])
def test_placing_events_in_narrow_unequal_bins_gives_the_fit_of_the_times(exact, method):
    counts = exact.data.bin(np.cumsum([0, *[0.25, 0.75] * 400]))
    fit = pplx.fit(pplx.Hawkes(), counts, method=method)
    assert fit.method == method and fit.converged
    assert all(abs(fit.params[n] - exact.params[n]) < exact.stderr[n] for n in fit.params)
    np.testing.assert_array_equal(fit.details["events"].bin(counts.edges).counts, counts.counts)
    assert fit.log_likelihood == pytest.approx(float(pplx.log_likelihood(fit, counts)))


@pytest.mark.slow
def test_risc_takes_a_kernel_that_is_no_mixture_of_exponentials():
    truth = pplx.Hawkes(0.4, Rayleigh(0.5, 1.5))
    counts = pplx.simulate(truth, end=400.0, key=0).bin(np.arange(401))
    (path,) = pplx.RISC()._candidates(truth, counts, KEY)
    np.testing.assert_array_equal(path.bin(counts.edges).counts, counts.counts)
    assert pplx.residuals(truth, path).ks_pvalue > 0.001


def test_the_monotone_rule_never_lets_the_likelihood_fall(exact):
    counts = exact.data.bin(np.linspace(0, 400, 401))
    fit = pplx.fit(pplx.Hawkes(), counts, method=pplx.RISC(monotone=True, early_stopping=False))
    heights = fit.trace["log_likelihood_of_events"]
    assert len(heights) > 2 and np.all(np.diff(heights) >= 0)


@pytest.mark.slow
def test_early_stopping_keeps_the_iterate_under_which_the_counts_are_likeliest(exact):
    counts = exact.data.bin(np.linspace(0, 400, 201))
    with pytest.warns(pplx.PplxWarning, match="too wide for method='risc'"):
        pplx.fit(pplx.Hawkes(), exact.data.bin(np.linspace(0, 400, 41)), method="risc")
    fit = pplx.fit(pplx.Hawkes(), counts, method="risc")
    iterates = fit.trace[list(fit.params)].to_numpy()[1:]
    heights = [float(pplx.log_likelihood(hawkes(*values), counts)) for values in iterates]
    assert fit.details["iteration"] == np.argmax(heights) + 1 == len(heights) - 3
    assert fit.log_likelihood == pytest.approx(max(heights), abs=0.01)


def test_inar_is_least_squares_on_the_earlier_counts():
    counts = pplx.simulate(pplx.INARMA(1.0, ar=[0.4, 0.2]), n=1000, key=0)
    padded = np.pad(counts.counts, (2, 0))
    design = np.column_stack([np.ones(1000), padded[1:-1], padded[:-2]])
    fit = pplx.fit(pplx.INARMA.order(2, 0), counts, method="inar")
    expected = optimize.nnls(design, counts.counts)[0]
    np.testing.assert_allclose([fit.params["rate"], *fit.params["ar"]], expected, rtol=1e-5)


def test_inar_and_whittle_come_near_the_truth_in_narrow_bins(exact):
    counts = exact.data.bin(np.linspace(0, 400, 4001))
    for method in ("inar", "whittle"):
        fit = pplx.fit(pplx.Hawkes(), counts, method=method)
        assert all(abs(fit.params[n] - exact.params[n]) < 3 * exact.stderr[n] for n in fit.params)


@pytest.mark.parametrize("width", [0.5, 30.0])
def test_the_aliased_spectrum_has_the_covariances_of_the_counts(width):
    model, angles = arma(), np.pi * (np.arange(400) + 0.5) / 400
    spectrum = binned_spectrum(model, width, angles, None)
    lags = np.linspace(-width, width, 4001)
    for apart in (0, 1):
        density = (width - np.abs(lags)) * pplx.covariance(model, apart * width + lags)
        expected = integrate.simpson(density, x=lags) + (apart == 0) * width * pplx.mean_rate(model)
        assert np.mean(spectrum * np.cos(apart * angles)) == pytest.approx(expected, rel=1e-3)


def test_hawkesbow_is_reproduced(shared, references):
    case = references["measles_whittle_exp"]
    counts = pplx.read_counts(shared / case["file"], unit="d")
    for point, fixed in (("fixed_point", ["immigration", "ar"]), ("minimum", [])):
        rate, mass, decay = case[point]["parameters"].values()
        start = hawkes(rate, mass, 1 / decay) if fixed else pplx.Hawkes()
        fit = pplx.fit(start, counts, method=pplx.Whittle(aliases=5), fixed=fixed)
        assert fit.details["objective"] == pytest.approx(case[point]["whittle_objective"], abs=1e-7)
        np.testing.assert_allclose(list(fit.params.values()), [rate, mass, 1 / decay], rtol=1e-4)


UNEQUAL = pplx.Counts(np.arange(20) % 3, np.arange(21) ** 1.1)


@pytest.mark.parametrize(
    ("model", "data", "method", "message"),
    [
        (pplx.Hawkes(), UNEQUAL, "whittle", "equal bins"),
        (pplx.Hawkes(), UNEQUAL, "inar", "equal bins"),
        (pplx.Hawkes(), pplx.Counts([2] * 20), "whittle", "do not vary"),
        (pplx.Hawkes(), pplx.Counts([1, 2]), "whittle", "four bins"),
        (pplx.Hawkes(), pplx.Events([1.0, 2.0]), "risc", "is for Counts"),
        (pplx.Hawkes(ar=kernels.Omori()), pplx.Counts([10**5] * 3), "risc", "too many"),
        (pplx.ARMA(), UNEQUAL, "risc", "needs a Hawkes process"),
        (pplx.ARMA(), UNEQUAL, "inar", "AR part alone"),
        (pplx.INARMA(), pplx.Counts([1, 2]), "bh-em", "continuous time"),
    ],
)
def test_a_method_says_what_it_cannot_take(model, data, method, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.fit(model, data, method=method)


@pytest.mark.parametrize("option", [{"thickening": "V"}, {"thinning": "all"}, {"paths": 0}])
def test_bad_settings_are_refused(option):
    with pytest.raises(pplx.PplxError, match=next(iter(option))):
        pplx.RISC(**option)
