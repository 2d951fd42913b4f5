"""Whether rows are events or bins, and how many records or series they hold."""

import numpy as np
import pandas as pd
import pytest
from reading import V, counts, dates, days, events, table

import pplx
from pplx import Counts, Events, PplxError, PplxWarning
from pplx._io.readers import read_either

W = [n + 1 for n in V]
LONG = [f"{day},{region}" for day in days() for region in ("North", "South")]
BOTH = [n for pair in zip(V, W, strict=True) for n in pair]


def either(tmp_path, text, **options):
    (tmp_path / "file.csv").write_text(text)
    return read_either(tmp_path / "file.csv", options)


@pytest.mark.parametrize(
    "text",
    [
        table("date,admitted", days(), V),
        table("date,admitted", days()[::-1], V[::-1]),
        table("", days(), V),
        table("", days(form="%Y%m%d"), V),
        table("date,region,cases", days(), ["North"] * 12, V),
        table("id,date,value,temperature", range(12), days(step=7), V, np.linspace(3, 9, 12) + 0.1),
        table(",dates,I", range(12), np.arange(14361.0, 14373), np.array(V, float)),
        table("day,ill", range(1, 13), V),
        table("t,y", range(12), V),
        table("date,deaths,population", days(), V, [81000] * 12),
        table("timestamp,arrivals", pd.date_range("2024-01-01", periods=12, freq="h"), V),
        table("year,week,flu", [2021] * 12, range(1, 13), V),
        table("year_week,flu", [f"2020-{week}" for week in range(30, 42)], V),
        table("month,claims", pd.period_range("2020-07", periods=12, freq="M"), V),
        table("year,storms", range(2001, 2013), V),
        table("cases", V),
        table("date,flu", pd.date_range("2020-07-01", periods=12, freq="MS").shift(14, "D"), V),
        table(",0", days(), V),
        table("area,date,newCasesBySpecimenDate", "A" * 12, days(), V),
        table(
            "Start Date,End Date,MMWR Week,Deaths",
            days(step=7),
            days("2020-03-07", 7),
            range(10, 22),
            V,
        ),
        table("region," + ",".join(days(form="X%Y.%m.%d")), ["North," + ",".join(map(str, V))]),
        table("place," + ",".join(days()), ["North," + ",".join(map(str, V))]),
    ],
)
def test_bins_are_not_taken_for_events(text, tmp_path):
    assert either(tmp_path, text).counts.tolist() == counts(text).counts.tolist() == V
    with pytest.raises((PplxError, PplxWarning), match="read_counts"):
        events(text)


@pytest.mark.parametrize(
    ("text", "choices"),
    [
        (table("date,North,South", days(), V, W), "count='North' or count='South'"),
        (table("date,North,South", *np.delete([days(), V, W], [3, 7], 1)), "count='North'"),
        (table("North,South", V, W), "count='North' or count='South'"),
        (table("date,region,cases", LONG, BOTH), "'region' has 'North', 'South'"),
        (table("date,region,value", LONG, BOTH), "'region' has 'North', 'South'"),
        (table("date,region,cases", LONG[5:], BOTH[5:]), "'region' has 'South', 'North'"),
        (table("date,fips,cases", days() * 2, [36] * 12 + [6] * 12, V + W), "'36', '6'"),
        (table("week,region,n", [*range(1, 13)] * 2, "N" * 12 + "S" * 12, V + W), "'N', 'S'"),
        (table("date,incidence", days(), np.array(V) / 7), "not a whole number"),
        (table("date", days()), "look like bins|read as bins"),
    ],
)
def test_tables_that_leave_a_choice_name_it(text, choices, tmp_path):
    with pytest.raises(PplxError, match=choices):
        either(tmp_path, text)
    with pytest.raises((PplxError, PplxWarning), match="read_counts"):
        events(text)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-03-01 12:00", periods=6),
        pd.date_range("2020-03-27", periods=6, tz="Europe/Rome"),
    ],
)
def test_days_need_not_begin_at_midnight_in_utc(times):
    with pytest.raises(PplxError, match="look like bins"):
        events(table("time,value", times, V[:6]))


def test_weeks_that_are_off_by_a_day_are_still_bins():
    with pytest.raises(PplxError, match="look like bins"):
        events(table("date,flu", days(step=7), V).replace("03-15", "03-16"))
    sparse = events(table("date,flu", np.array(days(n=40))[[0, 9, 11, 30]], V[:4]))
    assert "If column 'flu' counts them" in " ".join(sparse.notes)


def test_a_series_is_zero_wherever_the_table_has_no_row_for_it():
    rows = [(1, "S", 1), (2, "S", 2), (2, "N", 3), (4, "N", 2), (5, "E", 4)]
    expected = [[1, 2, 0, 0, 0], [0, 3, 0, 2, 0], [0, 0, 0, 0, 4]]
    for header, form in (("date", "2021-03-0{}"), ("year,week", "2021,{}"), ("week", "{}")):
        text = table(f"{header},region,n", [f"{form.format(t)},{r},{n}" for t, r, n in rows])
        assert [c.counts.tolist() for c in counts(text, by="region", missing="zero")] == expected
        assert counts(text, type="region", only="N", missing="zero").counts.tolist() == expected[1]
    text = table("date,n", days(n=2), V[:2])
    wider = counts(text, missing="zero", start="2020-02-28", end="2020-03-04")
    assert wider.counts.tolist() == [0, 0, 3, 5, 0]


def test_totals_for_the_year_to_date():
    totals = np.append(np.cumsum(V * 2), np.cumsum(V))
    weeks = [f"2021,{week}" for week in range(29, 53)] + [f"2022,{week}" for week in range(1, 13)]
    text = table("year,week,cases", weeks, totals)
    with pytest.warns(PplxWarning, match="cumulative=True"):
        counts(text)
    assert counts(text, cumulative=True).counts.tolist() == V * 3


def test_months_along_the_header(tmp_path):
    months = ",".join(pd.date_range("2020-01-01", periods=12, freq="MS").strftime("%b"))
    record = either(tmp_path, table(f"Year,{months}", [2020, 2021], *zip(V, W, strict=True)))
    assert (record.counts.tolist(), dates(record)[0]) == (V + W, "2020-01-01")
    text = table(
        "Week ended," + ",".join(days("2020-11-28", 7)), ["Deaths," + ",".join(map(str, V))]
    )
    assert dates(counts(text))[0] == "2020-11-22"


def test_merged_years_and_subtotals():
    text = "Year,Month,n\nTotal,,18\n2020,Nov,3\n,Dec,5\n2020 Total,,8\n2021,Jan,2\n,Feb,8\n"
    assert (counts(text).counts.tolist(), dates(counts(text))[0]) == (V[:4], "2020-11-01")


def test_a_trial_without_a_time_is_an_empty_record():
    records = events("trial,time\n1,0.1\n1,0.7\n2,NA\n3,0.3\n", by="trial", dropna=True, end=1)
    assert list(map(len, records)) == [2, 0, 1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("# trial 1\n0.1\n0.7\n\n# trial 2\n0.2\n0.5\n", {}),
        (
            table("bird,trial,time", "aaaabbbb", "11221122", [1, 5, 2, 6, 3, 7, 4, 8]),
            {"by": "trial"},
        ),
    ],
)
def test_small_files_restart_too(text, options):
    with pytest.warns(PplxWarning, match="restarts"):
        events(text, **options)


def test_naming_columns_does_not_pass_bins_for_events(tmp_path):
    text = table("date,cases", days(), V)
    for options in ({"time": "date"}, {"mark": "cases"}):
        with pytest.warns(PplxWarning, match="look like bins"):
            assert "look like bins" in events(text, **options).warnings[0]
    with pytest.raises(PplxError, match="Leave out mark="):
        either(tmp_path, text, mark="cases")
    with pytest.raises(PplxError, match="look like bins"):
        Events.from_frame(pd.Series(V, pd.to_datetime(days()), name="ill"))


@pytest.mark.filterwarnings("ignore:.*tie with the one before")
@pytest.mark.parametrize("rate", [0.1, 0.5, 1, 3, 30])
def test_line_lists_stay_events(rate, tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(10):
        onsets = np.repeat(days(n=60), rng.poisson(rate, 60))
        size = len(onsets)
        others = rng.integers(0, 5, size), rng.choice(list("FM"), size), rng.integers(0, 90, size)
        text = table("case,onset_date,deaths,sex,age", range(size), onsets, *others)
        assert len(either(tmp_path, text)) == size


def test_series_of_a_long_table():
    text = table("date,region,cases", LONG, BOTH) + "2020-03-01,Unknown,NA\n"
    assert counts(text, type="region", only="South").counts.tolist() == W
    assert counts(text, only={"region": "North"}).counts.tolist() == V
    north, south = counts(text, by="region", only={"region": ["North", "South"]})
    assert (north.counts.tolist(), south.counts.tolist()) == (V, W)
    assert "'region' is 'South'" in south.notes[0]
    frame = pd.DataFrame({"date": days() * 2, "region": [1] * 12 + [2] * 12, "n": V + W})
    assert [c.counts.tolist() for c in Counts.from_frame(frame, by="region")] == [V, W]


def test_series_along_the_rows():
    header = "Province,Country,Lat," + ",".join(days(form="%-m/%-d/%y", first="2020-03-05"))
    rows = [f",{c},1.5," + ",".join(map(str, np.cumsum(n))) for c, n in (("Chad", V), ("Peru", W))]
    record = counts(table(header, rows), type="Country", only="Peru", cumulative=True)
    assert (record.counts.tolist(), dates(record)) == (W, days("2020-03-05", n=13))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("cases", np.cumsum(V)),
        ("cum_cases", np.cumsum(V)[:3]),
        ("total_cases", np.cumsum(V)[:4]),
        ("cases", np.cumsum(V * 3) - 3 * (np.arange(36) == 9)),
    ],
)
def test_cumulative_counts_are_noticed(name, values):
    for way in (1, -1):
        with pytest.warns(PplxWarning, match="cumulative=True"):
            counts(table(f"date,{name}", days(n=len(values))[::way], values[::way]))


def test_differences_of_running_totals():
    late = counts(table("date,n", days(), 5000 + np.cumsum(V)), cumulative=True)
    assert (late.counts.tolist(), dates(late)) == (V[1:], days("2020-03-02"))
    text = table("date,n", *np.delete([days(), np.cumsum(V)], 3, 1))
    wide = counts(text, cumulative=True, missing="widen")
    assert (wide.counts[2:5].tolist(), wide.widths[2:5].tolist()) == ([2, 21, 9], [1, 2, 1])
    with pytest.raises(PplxError, match=r"line 4.*less than the total"):
        counts(table("date,n", days(n=3), [3, 8, 7]), cumulative=True)


TRIALS = [[0.012, 0.25, 0.731], [0.031, 0.244, 0.902], [0.018, 0.555]]
ROWS = [(trial, time) for trial, times in enumerate(TRIALS) for time in times]


@pytest.mark.parametrize(
    ("name", "labels", "rows"),
    [
        ("trial", [1, 2, 3], ROWS),
        ("trial", [1, 2, 3], ROWS[::-1]),
        ("Patient ID", ["a", "b", "c"], sorted(ROWS, key=lambda row: row[1])),
        ("day", [1, 2, 3], ROWS),
        ("bird", ["x", "y", "z"], ROWS),
        ("date", days(n=3), ROWS),
    ],
)
def test_times_that_restart(name, labels, rows):
    text = table(f"{name},neuron,time", [f"{labels[trial]},1,{time}" for trial, time in rows])
    with pytest.warns(PplxWarning, match=f"restarts with each '{name}'"):
        events(text, time="time")
    records = events(text, by=name, end=1)
    assert sorted(record.times.tolist() for record in records) == sorted(TRIALS)
    assert {(record.start, record.end) for record in records} == {(0, 1)}
    assert len(events(text, time="time", by=False)) == 8
    assert events(text, time="time", only={name: labels[1]}).times.tolist() == TRIALS[1]


def test_a_list_of_records_is_fitted_as_one_sample():
    records = events(table("trial,time", *zip(*ROWS, strict=True)), by="trial", end=2)
    assert pplx.fit(pplx.Poisson(), records).params["immigration.rate"] == pytest.approx(8 / 6)


def test_a_filter_keeps_an_empty_trial_but_not_one_of_another_kind():
    text = "trial,drug,neuron,time\n1,a,x,0.1\n1,a,y,0.4\n2,a,y,0.2\n3,b,x,0.3\n"
    records = events(text, by="trial", only={"drug": "a", "neuron": "x"}, end=1)
    assert [record.times.tolist() for record in records] == [[0.1], []]


def test_dated_records_keep_their_dates():
    text = "patient,date\nA,2020-03-01\nA,2020-03-09\nB,2020-03-04\nB,2020-03-20\n"
    with pytest.warns(PplxWarning, match="restarts with each 'patient'"):
        events(text)
    first, second = events(text, by="patient", end="2020-03-15")
    assert (dates(first), dates(second)) == (["2020-03-01", "2020-03-09"], ["2020-03-04"])
    assert (first.end, second.end) == (14, 11)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table("neuron,time", *zip(*ROWS, strict=True)), {"type": "neuron"}),
        (table("trial,time", "11122233", np.sort([time for _, time in ROWS])), {}),
        (table("patient,date", "ABABAB", np.array(days())[[0, 1, 4, 6, 7, 11]]), {}),
        (table("time,side", np.random.default_rng(0).uniform(size=200), "ab" * 100), {}),
        (table("time", [*np.sqrt(np.arange(50)), 0.5]), {}),
    ],
)
def test_rows_on_one_clock_do_not_warn(text, options):
    assert (np.diff(events(text, **options).times) > 0).all()


@pytest.mark.parametrize(
    "labels",
    [("BUY", "buy"), ("New York", "New  york"), ("a b", "ab"), ("a", "a."), ("a", "\uff41")],
)
def test_types_that_differ_only_in_case_or_spaces(labels):
    text = table("time,kind", [0.5, 2, 7], [*labels, "sell"])
    for options in ({}, {"only": "sell"}):
        with pytest.warns(PplxWarning, match="differ only in case or spaces"):
            events(text, type="kind", **options)


def test_padding_is_no_part_of_a_type():
    record = events("time,kind\n0.5,buy \n2,buy\n", type="kind")
    assert record.types.tolist() == ["buy", "buy"] and "padding" in " ".join(record.notes)


def test_the_notes_say_what_was_taken():
    text = table(
        "MMWR Year,MMWR Week,region,cases", [f"2021,{w},{r}" for w in (2, 1) for r in "ab"], V[:4]
    )
    notes = " ".join(counts(text, type="region", only="a").notes)
    for said in ("column 'cases'", "'MMWR Year' and 'MMWR Week'", "MMWR weeks", "2 of 4 rows"):
        assert said in notes
    assert "2 bins of width 1 w, from 2021-01-03 until 2021-01-17" in notes
    notes = " ".join(events("1.5,3,a\n2.5,4,b\n", time=0, mark=1, type=2, start=1, end=2).notes)
    for said in ("column 0", "column 1", "column 2", "no known unit", "[1, 2]", "1 of 2 rows"):
        assert said in notes
