"""What no result may hang on, and what must hold under the true model, for every family.

The tests of one family run together, so that they share its compiled code.
"""

import numpy as np
import pytest
from families import END, FAMILIES, LABELS, PER_DAY, date, drawn, fitted, record
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pplx

# Small records give warnings of their own, which are not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
UNITS, ORIGINS = st.sampled_from(list(PER_DAY)), st.floats(-400, 400)
# With some 100 statistical tests here, all pass by chance 99 times in 100.
LEVEL = 1e-4


def marks(name):
    return [pytest.mark.xdist_group(name), *[pytest.mark.slow] * (not FAMILIES[name].quick)]


@pytest.fixture(scope="module", params=[pytest.param(name, marks=marks(name)) for name in FAMILIES])
def name(request):
    return request.param


def test_every_model_class_has_a_family():
    classes = [getattr(pplx.models, each) for each in pplx.models.__all__]
    models = {c for c in classes if isinstance(c, type) and issubclass(c, pplx.extend.Model)}
    tested = {base for family in FAMILIES.values() for base in type(family.truth).__mro__}
    assert models <= tested


def results(fit, data):
    """What each verb says of a record. Times are given as dates, and come back as days."""
    day, ahead = (
        PER_DAY[data.unit],
        pplx.forecast(fit, data, horizon=date(END + 4), paths=49, key=1),
    )
    later = pplx.simulate(fit, history=data, end=date(END + 4), paths=49, key=1)[0]
    found = {
        "log_likelihood": pplx.log_likelihood(fit, data),
        "in a list": pplx.log_likelihood(fit, [data]),
        "residuals": pplx.residuals(fit, data).gaps,
        "forecast": ahead.cumulative(date(END + np.arange(1, 5))),
        "horizon": (ahead.end - data.start) / day,
        "simulated": np.asarray(getattr(later, "times", getattr(later, "edges", None))),
    }
    found["simulated"] = (found["simulated"] - data.start) / day
    if isinstance(data, pplx.Events):
        at = date([0.37, 41.2, END])
        found["intensity"] = pplx.intensity(fit, data, at)
        found["compensator"] = pplx.compensator(fit, data, data.start + day * np.array([3.3, 70]))
        found["palm"] = pplx.empirical_palm_intensity(data, day * np.array([0, 0.1, 1])) * day
        if hasattr(fit.model, "hidden") or isinstance(fit.model, pplx.MultivariateHawkes):
            found["decluster"] = pplx.decluster(fit, data).immigrant
    return found


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for verb, values in expected.items():
        assert_allclose(found[verb], values, rtol=1e-7, atol=1e-7, err_msg=verb)


@settings(max_examples=5)
@given(unit=UNITS, origin=ORIGINS, order=st.integers(0, 99))
def test_no_verb_hangs_on_the_clock_or_the_order_of_rows(name, unit, origin, order):
    fit = fitted(name)
    assert_same(results(fit, record(name, unit, origin, order)), results(fit, record(name)))


def test_no_verb_changes_with_saving(name, tmp_path):
    fit, data = fitted(name), record(name, "h", 3.25)
    fit.save(tmp_path / "fit.json")
    loaded = pplx.load(tmp_path / "fit.json")
    assert (loaded.unit, loaded.origin, loaded.width) == (fit.unit, fit.origin, fit.width)
    assert_same(results(loaded, data), results(fit, data))
    assert len(pplx.compare(fit, loaded)) == 2


def assert_same_fit(found, fit, day=1.0):
    """Each event's density is in the fit's unit."""
    jacobian = 0 if isinstance(fit.data, pplx.Counts) else fit.observations * np.log(day)
    assert found.log_likelihood + jacobian == pytest.approx(fit.log_likelihood, abs=2e-3)
    assert found.df == fit.df
    for quantity, value in fit.derived.items():
        power = {"mean_wait": 1, "growth_rate": -1}.get(quantity, 0)
        assert found.derived[quantity] == pytest.approx(value * day**power, rel=0.03)


@pytest.fixture
def blank(name):
    return FAMILIES[name].blank or pytest.skip("this family is not searched")


@pytest.fixture(scope="module")
def exact(name):
    return FAMILIES[name].exact or pytest.skip("this family's likelihood is from particles")


@pytest.mark.parametrize(("unit", "origin", "names"), [("s", -300.4, (2, 1)), ("w", 17.7, "yx")])
def test_a_fit_hangs_on_no_clock_order_or_name(name, blank, unit, origin, names):
    found = pplx.fit(blank(PER_DAY[unit]), record(name, unit, origin, 5, names))
    assert_same_fit(found, fitted(name), PER_DAY[unit])
    if isinstance(found.model, pplx.MultivariateHawkes):
        row, same = ("ar.mass[{},{}]".format(*each) for each in (names, LABELS))
        expected = fitted(name).summary().loc[same]
        assert_allclose(found.summary().loc[row], expected, rtol=0.01)


def test_a_refit_a_list_of_one_and_fit_each_give_the_fresh_fit(name, blank):
    data = record(name)
    early = pplx.fit(blank(1.0), data.window(end=50.0))
    assert_same_fit(pplx.fit(early, data), fitted(name))
    assert_same_fit(pplx.fit(blank(1.0), [data]), fitted(name))
    if FAMILIES[name].quick:
        assert_same_fit(pplx.fit_each(early, [data])[0], fitted(name))
    late = float(pplx.log_likelihood(early, data)) - early.log_likelihood
    for test in (data, record(name, "h", 9.0).window(start=date(50.0))):
        assert pplx.held_out_log_likelihood(early, test) == pytest.approx(late, abs=2e-4)


@settings(max_examples=4)
@given(share=st.floats(0.3, 0.9), on_event=st.booleans())
def test_adjoining_windows_sum_to_the_whole(name, exact, share, on_event):
    fit, data = fitted(name), record(name)
    cut = float(round(share * END))
    if on_event and isinstance(data, pplx.Events):
        cut = data.times[int(share * len(data))]
    parts = data.split(cut)
    whole = float(pplx.log_likelihood(fit, data))
    assert sum(map(len, parts)) == len(data)
    assert sum(pplx.log_likelihood(fit, part) for part in parts) == pytest.approx(whole, abs=1e-5)


@pytest.mark.parametrize(("end", "records"), [(END, 1), (2.0, 250)], ids=["long", "short"])
def test_residuals_of_the_true_model_are_uniform(name, end, records):
    found = pplx.residuals(FAMILIES[name].truth, drawn(name, end, records, key=2))
    for each in (found, *found.by_type.values(), *filter(None, [found.marks, found.spatial])):
        assert each.ks_pvalue > LEVEL
        assert abs(each.gaps.mean() - 1) < 4.5 / np.sqrt(len(each.gaps))


@pytest.mark.parametrize("length", ["long", "short"])
def test_forecasts_of_the_true_model_are_calibrated(name, length):
    """The rank of what came among the futures is uniform, and independent from cut to cut."""
    if length == "long":
        cases = [(record(name), float(cut)) for cut in range(20, int(END))]
    else:
        cases = [(each, 2.0) for each in drawn(name, 3.0, 100, key=3)]
    generator, ranks = np.random.default_rng(4), []
    for key, (whole, cut) in enumerate(cases):
        came = whole.window(cut, cut + 1)
        came = came.counts.sum() if FAMILIES[name].counts else len(came)
        past = whole.window(end=cut)
        futures = pplx.forecast(FAMILIES[name].truth, past, horizon=1.0, paths=49, key=key).counts
        below, equal = np.sum(futures < came), np.sum(futures == came)
        ranks.append((below + generator.random() * (equal + 1)) / 50)
    assert stats.kstest(ranks, "uniform").pvalue > LEVEL


@pytest.mark.slow
def test_the_order_of_terms_does_not_matter():
    truth, data = FAMILIES["sum"].truth, record("sum")
    swapped = pplx.Hawkes(truth.immigration, truth.ar.terms[1] + truth.ar.terms[0])
    for verb in (pplx.log_likelihood, lambda *given: pplx.residuals(*given).gaps):
        assert_allclose(verb(swapped, data), verb(truth, data), rtol=1e-10)
    tables = [pplx.fit(model, data, starts=1).summary() for model in (truth, swapped)]
    assert_allclose(*tables, rtol=0.01)


def test_pointwise_and_weighted_terms_match_the_intensity(name, exact):
    fit, data = fitted(name), record(name)
    table = pplx.pointwise_log_likelihood(fit, data)
    total = float(pplx.log_likelihood(fit, data, include_marks="mark" in table))
    assert table.to_numpy().sum() - table.attrs["censored"] == pytest.approx(total, abs=1e-3)
    if isinstance(data, pplx.Events):
        rates = pplx.intensity(fit, data, data.times).reshape(len(data), -1).sum(axis=1)
        expected = np.log(rates) - pplx.residuals(fit, data).gaps
        assert_allclose(table["temporal"], expected, atol=1e-6)
        assert ("type" in table) == (data.types is not None)
        weights, logs = np.linspace(0, 2, len(data)), np.log(rates) + table.get("type", 0.0)
        logs += table.get("spatial", 0.0)
        gain = pplx.log_likelihood(fit, data, weights=weights) - pplx.log_likelihood(fit, data)
        assert gain == pytest.approx((weights - 1) @ logs, abs=1e-3)
