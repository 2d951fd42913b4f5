"""A fit's clock, its windows, and what it takes anew from each record."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from specimens import DOZEN, TIMES, hawkes

import pplx
from pplx import Counts, Events, PplxError, PplxWarning, immigration, kernels, marks
from pplx.inference._entries import entry_values

DATES = np.datetime64("2024-01-01T06") + np.arange(20) * np.timedelta64(12, "h")
DAYS, HOURS = (Events(DATES, start="2024-01-01", end="2024-01-11", unit=unit) for unit in "dh")
COAL = pplx.datasets.load("coal")
quiet = pytest.mark.filterwarnings("ignore::pplx.PplxWarning")


def test_times_stay_on_the_records_clock_and_rates_in_the_fits_unit():
    fit = pplx.fit(pplx.Poisson(), DAYS)
    assert (fit.unit, fit.origin, fit.width) == ("d", np.datetime64("2024-01-01"), None)
    for horizon in (168.0, "2024-01-18", datetime.timedelta(days=7)):
        ahead = pplx.forecast(fit, HOURS, horizon=horizon, key=0)
        assert (ahead.start, ahead.end, ahead.paths[0].unit) == (240, 408, "h")
        assert abs(ahead.mean - 14) < 4 * ahead.mean_error
    assert pplx.intensity(fit, HOURS, "2024-01-05") == pytest.approx(2)
    assert_allclose(pplx.compensator(fit, HOURS, [[24.0], [48.0]]), [[2], [4]])
    drawn = pplx.simulate(fit, start="2024-02-01", end="2024-02-08", key=0)
    assert (drawn.start, drawn.end, drawn.origin) == (31, 38, fit.origin)
    assert pplx.fit(fit, HOURS).params["immigration.rate"] == pytest.approx(2 / 24)
    held = pplx.fit(fit, HOURS, fixed="immigration")
    assert (held.unit, held.log_likelihood) == ("d", pytest.approx(fit.log_likelihood))
    with pytest.raises(PplxError, match="different units"):
        pplx.fit(pplx.Poisson(), [DAYS, HOURS])
    with pytest.raises(PplxError, match="different data"):
        pplx.compare(fit, pplx.fit(pplx.Poisson(), HOURS))


def test_the_date_of_an_event_is_its_time():
    events = Events(TIMES * np.pi, end=20.0, unit="d", origin="2024-01-01")
    at = events.to_dates(events.times)
    assert_allclose(*(pplx.intensity(hawkes(), events, x) for x in (at, events.times)), rtol=1e-12)


def test_records_with_origins_of_their_own_share_a_daily_cycle():
    model, origin = pplx.Poisson(immigration.Periodic(1.0)), np.datetime64("2024-01-01", "us")
    truth = pplx.Poisson(immigration.Periodic(1.0, rate=5.0, cosines=[1.0]))
    plain = [pplx.simulate(truth, start=s, end=s + 20, key=int(s)) for s in (0.0, 30.5)]
    dated = [
        Events(*(origin + (x * 86400e6).astype("m8[us]") for x in [r.times]), start=start, end=end)
        for r, start, end in zip(
            plain,
            ["2024-01-01", "2024-01-31 12:00"],
            ["2024-01-21", "2024-02-20 12:00"],
            strict=True,
        )
    ]
    fit = pplx.fit(model, dated[::-1])
    assert_allclose(fit.summary(), pplx.fit(model, plain).summary(), rtol=1e-3, atol=1e-4)
    assert pplx.compare(pplx.fit(pplx.Poisson(), dated), fit)["df"].tolist() == [3, 1]


def test_dates_without_a_zone_are_in_that_of_the_fit():
    local = pd.DatetimeIndex(DATES).tz_localize("Asia/Tokyo")
    model = pplx.Poisson(immigration.Periodic(1.0, sines=[1.0]))
    fit = pplx.fit(model, Events(local, start="2024-01-01", end="2024-01-11"), fixed="immigration")
    assert pplx.log_likelihood(fit, HOURS) == pytest.approx(fit.log_likelihood)


def test_numpy_dates_on_a_record_with_a_zone():
    events = Events(pd.date_range("2024-01-01", periods=240, freq="h", tz="Asia/Kolkata"))
    days = np.datetime64("2024-01-03") + np.arange(3)
    assert events.bin(days).edges.tolist() == [2, 3, 4] and events.split(days[0])[0].end == 2
    assert events.bin(events.to_dates([2.0, 3.5])).edges.tolist() == [2, 3.5]
    assert events.window(end=events.to_dates(2.0)).end == 2
    assert pplx.compensator(pplx.Poisson(), events, events.to_dates(2.0)) == pytest.approx(2)


def test_inarma_keeps_its_width():
    counts = pplx.simulate(pplx.INARMA(2.0, ar=[0.5]), n=140, key=0).counts
    fit = pplx.fit(pplx.INARMA.order(1, 0), Counts(counts, 7 * np.arange(141), unit="d"))
    assert pplx.simulate(fit, end=21.0, key=0).widths.tolist() == [7, 7, 7]
    assert pplx.log_likelihood(fit, Counts(counts, unit="w")) == pytest.approx(fit.log_likelihood)
    for verb in (pplx.log_likelihood, lambda *given: pplx.forecast(*given, horizon=7, key=0)):
        with pytest.raises(PplxError, match="fitted to bins of width 7 d"):
            verb(fit, Counts(counts, unit="d"))
    with pytest.warns(PplxWarning, match="no unit"):
        pplx.log_likelihood(fit, Counts(counts))
    assert pplx.fit(fit, Counts(counts, unit="d")).width == 1
    table = pplx.study(fit, fit=pplx.Poisson(), replications=1, end=70.0, key=0)
    assert table["observations"].tolist() == [10]


@quiet
def test_a_duration_fit_does_not_look_ahead():
    records = list(pplx.simulate(pplx.Poisson(1.0), n=4, paths=150, key=0))
    poisson, acd = (pplx.fit(model, records) for model in (pplx.Poisson(), pplx.ACD()))
    assert 2 * (acd.log_likelihood - poisson.log_likelihood) < stats.chi2.isf(1e-3, 2)
    assert_allclose(*(pplx.intensity(acd, DOZEN.window(end=end), 1.0) for end in (2.0, 6.0)))


@quiet
@pytest.mark.parametrize(
    "model",
    [
        pplx.Poisson(immigration.Spline()),
        pplx.Poisson(immigration.PiecewiseConstant()),
        pplx.Poisson(immigration.PiecewiseConstant(bins=2)),
        pytest.param(pplx.Hawkes(ar=kernels.Histogram()), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_a_refit_takes_windows_and_sizes_anew(model, tmp_path):
    pplx.fit(model, COAL.window(end=20.0)).save(tmp_path / "early.json")
    early, fresh = pplx.load(tmp_path / "early.json"), pplx.fit(model, COAL)
    for source in (early, early.model):
        assert_allclose(
            entry_values(pplx.fit(source, COAL).model), entry_values(fresh.model), atol=2e-3
        )
    held = pplx.fit(early, COAL, fixed=["immigration", *(["ar"] if model.ar else [])])
    assert held.log_likelihood == pytest.approx(float(pplx.log_likelihood(early, COAL)))


@quiet
def test_a_refit_keeps_a_given_window_and_takes_marks_and_types_anew():
    given = pplx.Poisson(immigration.Spline(df=2, window=(0, 20)))
    again = pplx.fit(pplx.fit(given, COAL.window(end=20.0)), COAL)
    assert again.model.immigration.window.tolist() == [0, 20]
    ones, threes = (Events(TIMES, marks=np.full(12, m), end=6.0) for m in (1.0, 3.0))
    fit = pplx.fit(pplx.fit(pplx.Hawkes(ar_marks=marks.Observed()), ones), threes)
    assert_allclose(fit.model.ar_marks.values, 3.0)
    two, three = (Events(TIMES, types=list(text * 6)[:12], end=6.0) for text in ("ab", "xyz"))
    fit = pplx.fit(pplx.fit(pplx.MultivariateHawkes(), two), three)
    assert fit.model.type_labels == ("x", "y", "z")


def test_a_part_never_shares_the_callers_array():
    arrays = [np.full(n, 0.01) for n in range(2, 60)]
    parts = [kernels.Histogram(np.arange(len(x) + 1.0), x) for x in arrays]
    for array in arrays:
        array[:] = 9.0
    assert {float(part.masses[0]) for part in parts} == {0.01}


def test_only_the_test_window_is_scored_given_all_before_it():
    fit = pplx.fit(hawkes(), DOZEN.window(end=3.0), fixed=["ar"])

    def between(start):
        whole, head = (pplx.log_likelihood(fit, DOZEN.window(end=end)) for end in (6.0, start))
        return pytest.approx(float(whole - head))

    assert pplx.held_out_log_likelihood(fit, DOZEN.window(start=4.0)) == between(4.0)
    alone = Events(TIMES[TIMES > 3], start=3.0, end=6.0)
    assert pplx.held_out_log_likelihood(fit, alone) == between(3.0)
    with pytest.warns(PplxWarning, match="Neither record covers the time from 3 to 4"):
        pplx.held_out_log_likelihood(fit, Events(TIMES[TIMES > 4], start=4.0, end=6.0))
    model, counts = pplx.INARMA(2.0, ar=[0.5]), [1, 4, 5, 2, 0, 3]
    fit = pplx.fit(model, Counts(counts[:4]), fixed=["rate", "ar"])
    found = pplx.held_out_log_likelihood(fit, Counts(counts[4:], [4, 5, 6]))
    assert found == pytest.approx(stats.poisson.logpmf([0, 3], [3, 2]).sum())


def test_every_censored_gap_counts():
    records = [Events([1.0], end=3.0), Events([], end=4.0), Events([0.5, 1.0], end=2.0)]
    found = pplx.residuals(pplx.Poisson(1.0), records)
    assert (found.gaps.tolist(), found.censored) == ([1, 6.5, 0.5], 1)
    assert pplx.residuals(pplx.Poisson(1.0), Events([1.0, 1.5, 3.0], end=60.0)).ks_pvalue < 1e-20


@quiet
def test_history_takes_the_first_row_of_covariates():
    model = pplx.Hawkes(immigration.Covariates([0.0, 2.0], [0.0, 1.0]))
    events = Events([-1.0, 1.0, 2.0], end=4.0)
    assert pplx.log_likelihood(model, events) == pytest.approx(-4.8329, abs=1e-4)
    fit = pplx.fit(model, events, fixed=["ar", "immigration.coefficients"])
    table = pplx.confidence_intervals(fit, method="bootstrap", level=0.5, replications=5)
    assert np.isfinite(table.to_numpy()).all()


def test_a_history_of_the_fitted_events_begins_where_those_did():
    model = pplx.SelfCorrecting(2.0, 0.5)
    fit = pplx.fit(model, DOZEN.window(end=3.1), fixed=["rate", "correction", "initial"])
    built, cut = Events(TIMES, start=3.1, end=6.0), DOZEN.window(start=3.1)
    assert pplx.log_likelihood(fit, built) == pytest.approx(pplx.log_likelihood(model, cut))


def test_bins_of_another_width_are_refused_whatever_the_order_of_the_records():
    weeks = pplx.Counts([3, 5, 2, 6, 4, 5], 7.0 * np.arange(7), unit="d")
    fit = pplx.fit(pplx.INARMA(), weeks)
    records = [pplx.Counts([1, 2]), pplx.Counts([1, 2], unit="d")]
    for each in (records, records[::-1]):
        with pytest.raises(pplx.PplxError, match="Use bins of that width"):
            pplx.log_likelihood(fit, each)
