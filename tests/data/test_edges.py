"""Bins, windows, floors and kernels go by the times as given, and by one rule at an edge."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pplx
from pplx import Events, PplxWarning, immigration, kernels
from pplx._cli import main

TICKS = st.lists(st.integers(0, 29), min_size=1, max_size=25)
STEPS = st.sampled_from([0.1, 0.7, 1 / 24, 1e-3])
DAYS = np.datetime64("2024-03-01") + np.repeat(np.arange(7), [1, 0, 8, 0, 6, 1, 2])
quiet = pytest.mark.filterwarnings("ignore::pplx.PplxWarning")


@quiet
@given(TICKS, STEPS, st.sampled_from([0.0, 1851.0, 1.7e9]), st.integers(1, 28))
def test_bins_and_windows_count_the_ticks(ticks, step, start, cut):
    ticks = np.array(ticks)
    events = Events(start + ticks * step, start=start, end=start + 30 * step)
    assert_allclose(np.sort(events.recorded_times), np.sort(start + ticks * step), rtol=0)
    edges = np.linspace(start, start + 30 * step, 31)
    assert events.bin(edges).counts.tolist() == np.bincount(ticks, minlength=30).tolist()
    assert events.bin(edges[: cut + 1]).counts.sum() == np.sum(ticks < cut)
    for at, before in (
        (start + cut * step, ticks < cut),
        (start + (cut + 0.2) * step, ticks <= cut),
    ):
        early, late = events.split(at)
        assert (len(early), len(late), len(late.history)) == (
            *np.bincount(~before, minlength=2),
            len(early),
        )
        for part in (early, late):
            assert np.all(np.diff(np.concatenate([part.history, part.times])) > 0)
            assert np.all((part.start <= part.times) & (part.times <= part.end))
        assert late.bin(edges[cut + 1 :]).counts.sum() == np.sum(ticks > cut)


def test_a_window_holds_both_bounds_and_says_if_two_share_an_event():
    events = Events([0.1, 3 * 0.1, 0.7, 0.9], end=1.0)
    assert (len(events.window(end=0.3)), len(events.window(start=7 * 0.1))) == (2, 2)
    with pytest.warns(PplxWarning, match="both in the window.*split"):
        assert len(events.window(start=0.3)) == 3
    assert len(Events([3 * 0.1], end=0.3)) == 1
    assert len(Events([np.pi, 4.0]).window(start=np.nextafter(np.pi, 4))) == 1


def test_the_last_day_is_a_whole_bin(tmp_path, capsys):
    with pytest.warns(PplxWarning, match="jittered"):
        events = Events(DAYS)
    assert events.end == 6
    assert events.bin(range(8)).counts.tolist() == [1, 0, 8, 0, 6, 1, 2]
    with pytest.warns(PplxWarning, match="2 events lie on the last edge"):
        assert events.bin(range(7)).counts.tolist() == [1, 0, 8, 0, 6, 1]
    assert pplx.decluster(pplx.Poisson(), events).summary()["time"].tolist() == [
        float(day) for day in (DAYS - DAYS[0]).astype(int)
    ]
    file, saved = tmp_path / "cases.csv", str(tmp_path / "fit.json")
    file.write_text("\n".join(["onset_date", *DAYS.astype(str)]))
    assert not main(["fit", str(file), "--bin", "1", "--model", "poisson", "--save", saved])
    assert pplx.load(saved).data.counts.tolist() == [1, 0, 8, 0, 6, 1, 2]


@quiet
@pytest.mark.parametrize("first", ["2024-03-25", "2024-10-21"])
def test_local_dates_keep_their_days_when_the_clocks_change(first):
    events = Events(pd.date_range(first, periods=14, tz="Europe/Rome").repeat(3))
    counts = events.bin(range(15))
    assert counts.counts.tolist() == [3] * 14 and not counts.warnings


def test_a_list_of_months_has_a_whole_last_month():
    months = np.arange("2023-01", "2023-06", dtype="M8[M]")
    assert Events(months[:-1]).bin(months).counts.tolist() == [1] * 4


@quiet
def test_recorded_times_last_through_saving_and_forecasts(tmp_path):
    fit = pplx.fit(pplx.Poisson(), Events(DAYS, end="2024-03-08"))
    fit.save(tmp_path / "fit.json")
    future = pplx.forecast(fit, fit.data, horizon=1.0, paths=2, key=0).paths[0]
    assert pplx.load(tmp_path / "fit.json").data.bin(range(8)).counts.tolist()[2] == 8
    assert future.bin(range(9)).history.tolist() == [1, 0, 8, 0, 6, 1, 2]


@given(st.integers(-10, 70), st.sampled_from(["float32", "float64"]))
def test_a_floor_keeps_its_own_class(tenths, kind):
    marks = (np.array([tenths - 1, tenths, tenths + 1]) / 10).astype(kind).astype(float)
    frame, floor = (
        pd.DataFrame({"time": [1, 2, 3], "mag": marks}),
        np.arange(-1, 8, 0.1)[tenths + 10],
    )
    events = Events.from_frame(frame, mark="mag", floor=floor)
    assert len(events) == 2
    pplx.marks.GutenbergRichter(floor=floor).check(events.marks)


def test_float32_decimals_are_those_decimals():
    assert Events(np.float32([0.3, 0.7])).times.tolist() == [0.3, 0.7]
    assert Events(np.float32([np.pi])).times[0] == np.float32(np.pi)


@given(TICKS, STEPS, st.sampled_from([0.0, 1.7e9]))
def test_lags_on_a_grid_fall_as_they_do_in_whole_ticks(ticks, step, start):
    def results(step, start):
        times = start + step * (1 + np.unique(ticks))
        events = Events(times, start=start, end=start + 31 * step)
        rates = immigration.PiecewiseConstant(step * np.array([0, 7, 31]), np.array([1, 3]) / step)
        kernel = kernels.Histogram(step * np.array([0, 2, 3, 7]), [0.4, 0.1, 0.2])
        model = pplx.Hawkes(1 / step if start else rates, kernel)
        palm = pplx.empirical_palm_intensity(events, np.asarray(kernel.edges))
        return step * np.append(pplx.intensity(model, events, times), palm)

    assert_allclose(results(step, start), results(1.0, start), rtol=1e-3 if start else 1e-9)


def test_a_kernel_by_itself_follows_the_rule():
    kernel = kernels.Histogram([0, 0.2, 0.4], [0.4, 0.1])
    assert kernel.intensity(np.array([0.3 - 0.1, 0.7 - 0.3])).tolist() == [0.5, 0.0]


def test_sums_over_pairs_follow_the_rule_far_from_time_0():
    def parents(start):
        model = pplx.Hawkes(1.0, kernels.Histogram([0, 0.2, 0.7, 1.0], [0.4, 0.1, 0.2]))
        events = Events(start + 0.1 * np.array([2, 4, 9, 11, 14, 21]), start=start, end=start + 3)
        return pplx.decluster(model, events).parent_probability

    assert_allclose(parents(1.7e9), parents(0.0), rtol=1e-6)
