"""Every real record reads as pandas reads it when told the layout, also once it is saved again."""

import io

import numpy as np
import pandas as pd
import pytest

from pplx import Counts, PplxWarning, read_counts, read_events
from pplx._io.readers import read_either

pytestmark = pytest.mark.filterwarnings("ignore:.*tie with the one before")
COUNTS = {
    **dict.fromkeys(("campy", "ecoli", "covid_italy", "measles_tokyo"), "count"),
    "surveillance/flu2009_incidence": "I",
}
NUMBERS = ("coal", "iran", "japan_quakes", "miyagi", "mtgox_trades", "phuket")
DATES = {
    "acd_durations": ["timestamp"],
    **{f"earthquakes/{n}": ["time"] for n in ("ComCat_rebuilt", "SanJac_catalog", "WHITE_rebuilt")},
    **{f"earthquakes/r_etas_{n}": ["date", "time"] for n in ("iran", "italy", "japan")},
}
SAVED = (
    {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
    {"sep": "\t", "encoding": "utf-16"},
    {"quoting": 2, "encoding": "utf-8-sig"},
)


def forms(path):
    """The file as it is, and its first rows as Windows, a spreadsheet and R would save them."""
    frame = pd.read_csv(path)
    yield path, frame
    for options in SAVED:
        frame[:500].to_csv(file := io.BytesIO(), index=False, **options)
        yield io.BytesIO(file.getvalue()), frame[:500]


@pytest.mark.parametrize(("name", "column"), COUNTS.items())
def test_counts(shared, name, column):
    for file, frame in forms(shared / f"{name}.csv"):
        record = read_either(file, {})
        assert isinstance(record, Counts) and record.counts.tolist() == frame[column].tolist()
        assert len(set(record.widths)) == 1


@pytest.mark.parametrize("name", ["influMen_counts", "measlesWeserEms_counts"])
def test_each_series_of_a_wide_table(shared, name):
    frame = pd.read_csv(path := shared / "surveillance" / f"{name}.csv")
    for position, column in enumerate(frame):
        for count in (position, column):
            assert read_counts(path, count=count).counts.tolist() == frame[column].tolist()


@pytest.mark.parametrize("name", NUMBERS)
def test_events_in_numbers(shared, name):
    for file, frame in forms(shared / f"{name}.csv"):
        times = read_either(file, {}).recorded_times
        np.testing.assert_allclose(times, sorted(frame["time"]), rtol=1e-13)


@pytest.mark.parametrize(("name", "columns"), DATES.items())
def test_events_with_dates(shared, name, columns):
    for file, frame in forms(shared / f"{name}.csv"):
        texts = (
            frame[columns[0]].str.cat(frame[columns[1:]], sep=" ")
            if columns[1:]
            else frame[columns[0]]
        )
        moments = pd.to_datetime(texts, format="ISO8601").sort_values()
        seconds = (moments - moments.iloc[0]).dt.total_seconds()
        record = read_either(file, {"unit": "s"})
        assert record.origin == moments.iloc[0]
        np.testing.assert_allclose(record.recorded_times, seconds, rtol=0, atol=1e-6)


def test_ties_in_nanoseconds_are_jittered(shared):
    with pytest.warns(PplxWarning, match="458 of 5000.*resolution of 1e-09"):
        events = read_events(shared / "as_saved/lobster_AMZN_2012-06-21_message_1.csv", time=0)
    assert len(events) == 5000 and np.diff(events.times).min() > 0
    assert np.abs(events.times - events.recorded_times).max() < 1e-9
