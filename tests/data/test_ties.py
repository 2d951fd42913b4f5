import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplx import Events, PplxError, PplxWarning
from pplx._data.ties import resolution

TIED = [1.0, 2.0, 2.0, 5.0]


def test_policies():
    with pytest.raises(PplxError, match="1 of 4 events tie"):
        Events(TIED, ties="error")
    merged = Events(TIED, marks=[1, 2, 3, 4], ties="merge")
    assert (merged.marks.tolist(), "merged" in merged.notes[0]) == ([1, 2, 4], True)
    kept = Events(TIED, ties="keep")
    assert (kept.times.tolist(), "without bound" in kept.warnings[0]) == (TIED, True)


def test_jitter_is_seeded_and_moves_only_the_tied():
    with pytest.warns(PplxWarning, match="1 of 4 events tie.*resolution of 1"):
        first, second = Events(TIED), Events(TIED)
    assert first.times.tolist() == second.times.tolist()
    assert first.times[[0, 3]].tolist() == [1, 5]
    assert "counts" not in first.warnings[0]


def test_heavy_ties_point_to_counts():
    times = np.random.default_rng(0).integers(0, 100, 200)
    with pytest.warns(PplxWarning, match="Fit counts"):
        assert "Fit counts" in Events(times).warnings[0]
    assert "Fit counts" in Events(times, ties="keep").warnings[0]


@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
@given(st.lists(st.integers(-3, 9), min_size=2), st.sampled_from([0, 1.7e9]))
def test_jitter_parts_all_and_keeps_the_window_and_the_order(ticks, shift):
    times = np.sort(ticks) + shift
    events = Events(times, start=shift, end=shift + 9, marks=np.arange(len(times)))
    moved = np.append(events.history, events.times)
    assert (np.diff(moved) > 0).all()
    assert np.abs(moved - times).max() <= resolution(times, None, 9) / 2
    assert events.marks.tolist() == np.flatnonzero(times >= shift).tolist()
    assert moved[-1] <= events.end


@pytest.mark.parametrize("mean_gap", [0.3, 5, 3000])
@pytest.mark.parametrize(("step", "digits"), [(1, 0), (0.001, 3), (1 / 1440, 9), (1 / 86400, 9)])
def test_the_resolution_is_found_however_sparse_the_record(step, digits, mean_gap):
    ticks = np.floor(np.random.default_rng(1).exponential(mean_gap, 300).cumsum())
    assert resolution(np.round(ticks * step, digits), None, 1) == pytest.approx(step, rel=1e-3)


@pytest.mark.parametrize("step", [0.25, 300, 1 / 30_000, 7])
def test_an_instruments_own_step_is_found(step):
    ticks = np.floor(np.random.default_rng(2).exponential(20, 500).cumsum())
    assert resolution(np.round(ticks * step, 7), None, 1) == pytest.approx(step, rel=1e-3)


def test_finer_times_elsewhere_do_not_hide_the_resolution_of_the_ties():
    rng = np.random.default_rng(3)
    times = np.append(rng.integers(0, 300, 200), rng.uniform(300, 900, 400).round(3))
    assert resolution(np.sort(times), None, 1) == 1


def test_times_on_no_grid_use_the_smallest_gap():
    times = np.sort(np.random.default_rng(4).uniform(0, 100, 50))
    assert resolution(np.append(times, times[-1]), None, 1) == np.diff(times).min()


@pytest.mark.parametrize("first", [34200.0, -34260.0, 1.7e9])
def test_ties_are_parted_where_a_step_holds_few_floats(first):
    rng = np.random.default_rng(5)
    step = 1e-9 if first < 1e9 else 1e-6
    ticks = np.sort(rng.integers(0, 60 / step, 400))
    times = np.repeat(first + ticks * step, rng.integers(1, 40, 400))
    with pytest.warns(PplxWarning, match="were jittered"):
        events = Events(times, start=times[0], marks=np.arange(len(times)))
    assert (np.diff(events.times) > 0).all() and (np.diff(events.marks) == 1).all()
    assert events.start <= events.times[0] and events.times[-1] <= events.end
    assert np.abs(events.times - times).max() < 100 * step


def test_ties_that_floats_cannot_part_are_refused():
    with pytest.raises(PplxError, match="cannot part"):
        Events(1.7e18 + 256 * np.array([0, 1, 1, 1, 1, 2]), start=1.7e18)
