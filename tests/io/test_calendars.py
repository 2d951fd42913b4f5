"""Weeks, months and seasons. Python's own calendar gives the right dates."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import V, counts, dates, days, events, table

from pplx import Counts, PplxError, PplxWarning

WEEKS = [(2020, week) for week in range(48, 54)] + [(2021, week) for week in range(1, 7)]
MONTHS = pd.date_range("2020-07-01", periods=13, freq="MS")


def mmwr(day):
    """An MMWR week begins on Sunday, and week 1 is the first with four days in its year."""
    wednesday = day - dt.timedelta((day.weekday() + 1) % 7 - 3)
    return wednesday.year, (wednesday.timetuple().tm_yday - 1) // 7 + 1


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        *(("week", form) for form in ("{}-W{:02}", "{}W{:02}", "{}w{}", "{} W{:02}", "{}-KW{:02}")),
        *(("year_week", form) for form in ("{}-{:02}", "{}-{}", "{}{:02}", "{}/{:02}", "{}_{}")),
        *(("period", form) for form in ("{}-{:02}", "{}{:02}", "W{1} {0}", "{1:02}/{0}")),
        *(("Week", form) for form in ("Week {1} {0}", '"Week {1}, {0}"', "{} week {}", "{}.{:02}")),
        *(("date", form) for form in ("{}-{:02}", "{}-W{:02}", "{}-W{:02}-1", "{}{:02}")),
        ("yearweek", "{}{:02}.0"),
        ("", "{}-W{:02}"),
        ("", "{}-{:02}"),
        *((header, "{},{}") for header in ("year,week", "ISO_YEAR,ISO_WEEK", "Jahr,Kalenderwoche")),
        ("Meldejahr,Meldewoche", "{},{}"),
        ("year, week", "{}, {}"),
        ("year,week", '"{:,}",{:.1E}'),
        ("yr,wk", "{},{:02}"),
        ("Year,Week number", "{}.0,{}.0"),
        ("Year,Week No.", "{},W{:02}"),
        ("Year,Week", "{},Week {}"),
        ("year,week,day", "{},{},1"),
        ("week", "{}-W{:02}*"),
        ("", "{},{}"),
        ("Year,WOY", "{},{}"),
        ("season,week", "20/21,{1}"),
        ("week,year", "{1},{0}"),
        ("year,week,year_week", "{0},{1},{0}-{1:02}"),
        ("season,week", "2020/21,{1}"),
        ("season,week", "2020-2021,{1}"),
        ("Season,Week", "2020-21,{1}"),
        ("season,week", "2020,{1}"),
        ("year,week", "2020,{1}"),
        ("season,year,week", "2020/21,{},{}"),
        ("Data As Of,year,week", "2021-03-01,{},{}"),
        ("download_date,year,week", "2021-03-01,{},{}"),
    ],
)
def test_spellings_of_weeks(header, form, way):
    labels = [form.format(*week) for week in WEEKS]
    record = counts(table(header and f"{header},cases", labels[::way], V[::way]))
    assert (record.counts.tolist(), dates(record)) == (V, days("2020-11-23", 7, 13))


@given(st.dates(dt.date(1990, 1, 1), dt.date(2040, 1, 1)), st.integers(1, 120), st.booleans())
def test_weeks_are_those_of_their_calendar(day, length, iso):
    first = day - dt.timedelta((day.weekday() + (not iso)) % 7)
    starts = [first + dt.timedelta(7 * week) for week in range(length + 1)]
    weeks = [start.isocalendar()[:2] if iso else mmwr(start) for start in starts[:-1]]
    values = np.resize(V, length)
    header = "iso_year,iso_week,n" if iso else "MMWR Year,MMWR Week,n"
    record = counts(table(header, *zip(*weeks, strict=True), values))
    assert (record.counts.tolist(), dates(record)) == (values.tolist(), list(map(str, starts)))


@pytest.mark.parametrize(
    ("header", "weeks", "first"),
    [
        ("week", (201452, 201453, 201501), "2014-12-21"),  # only MMWR has this week 53
        ("week", (201551, 201552, 201601), "2015-12-20"),  # only MMWR lacks one
        ("epiweek", (201552, 201553, 201601), "2015-12-21"),
        ("epiweek", (202101, 202102, 202103), "2021-01-03"),
        ("week", (202101, 202102, 202103), "2021-01-04"),
    ],
)
def test_week_53_and_the_name_tell_the_calendar(header, weeks, first):
    assert dates(counts(table(f"{header},n", weeks, V[:3]))) == days(first, 7, 4)


@pytest.mark.parametrize("form", ["{}{:02}", "{}-W{:02}"])
def test_weeks_of_two_digit_years(form):
    text = table("week,n", [form.format(year % 100, week) for year, week in WEEKS], V)
    assert dates(counts(text, missing="zero")) == days("2020-11-23", 7, 13)


def test_a_year_and_a_week_keep_bins_of_width_1():
    text = table("year,week,n", *zip(*WEEKS, strict=True), V)
    assert counts(text).edges.tolist() == list(range(13))
    assert set(counts(text, unit="d").widths) == {7}
    assert dates(counts(text, time=["year", "week"], calendar="mmwr"))[0] == "2020-11-22"
    assert counts(text, start="2021-01-04").counts.tolist() == V[6:]


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        *(("month", f) for f in ("%Y%m", "%Y-%m", "%Y/%m", "%m/%Y", "%YM%m", "%b-%y", "%B %Y")),
        *(("period", f) for f in ("%Y%m", "%Y-%m", "%Y %b", "%Y-%b", "%m-%Y", "%b%Y", "%y-%b")),
        *((header, "%Y%m") for header in ("yyyymm", "date", "year_month", "time", "Month Code")),
        ("Month", '"%b., %Y"'),
        ("Year,Month", "%Y,%b"),
        ("month,year", "%B,%Y"),
        ("Year,Period", "%Y,M%m"),
        ("season,month", "2020/21,%b"),
        ("date", "%Y-%m-01"),
    ],
)
def test_spellings_of_months(header, form, way):
    record = counts(table(f"{header},cases", MONTHS[:-1].strftime(form)[::way], V[::way]))
    assert (record.counts.tolist(), dates(record)) == (V, list(MONTHS.strftime("%Y-%m-%d")))


def test_months_in_other_languages():
    for names in (
        ("Dezember", "Januar", "Februar"),
        ("déc.", "janv.", "févr."),
        ("dic", "ene", "feb"),
    ):
        record = counts(table("year,month,n", (2020, 2021, 2021), names, V[:3]))
        assert dates(record) == list(MONTHS[5:9].strftime("%Y-%m-%d"))


def test_a_year_and_a_numbered_month_have_width_1_until_a_unit_is_given():
    text = table("year,month,n", MONTHS.year[:-1], MONTHS.month[:-1], V)
    assert counts(text).edges.tolist() == list(range(13))
    assert counts(text, unit="d").widths.tolist() == MONTHS.days_in_month[:-1].tolist()


@pytest.mark.parametrize("form", ["{}Q{}", "{}-Q{}", "Q{1} {0}"])
def test_quarters(form):
    labels = [form.format(*pair) for pair in ((2020, 3), (2020, 4), (2021, 1))]
    expected = ["2020-07-01", "2020-10-01", "2021-01-01", "2021-04-01"]
    assert dates(counts(table("quarter,n", labels, V[:3]))) == expected


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("week", [week for _, week in WEEKS]),
        ("week", [*range(47, 53), *range(1, 7)]),
        ("Epi week", [f"W{week}" for _, week in WEEKS]),
        ("month", MONTHS.month[:-1]),
        ("month", MONTHS.strftime("%b")[:-1]),
        ("hour", [*range(18, 24), *range(6)]),
        ("day", [*range(25, 31), *range(1, 7)]),
        ("year,period", [f"{1990 + i // 5},{i % 5 + 1}" for i in range(3, 15)]),
        ("month,day", days("2021-02-22", form="%m,%d")),
        ("year,quarter", [f"{1990 + i // 4},{i % 4 + 1}" for i in range(2, 14)]),
        ("year,doy", days("2020-12-26", form="%Y,%j")),
    ],
)
def test_periods_that_begin_anew_keep_their_order(header, labels, way):
    record = counts(table(f"{header},cases", labels[::way], V[::way]), missing="zero")
    assert (record.counts.tolist(), set(record.widths)) == (V, {1})


def test_shuffled_periods_are_sorted():
    order = np.argsort([str(week) for week in range(1, 13)])
    for header in ("week", "month"):
        assert counts(table(f"{header},n", order + 1, np.array(V)[order])).counts.tolist() == V


def test_several_seasons():
    weeks = [(year, week) for year in (2017, 2018) for week in [*range(40, 53), *range(1, 40)]][
        5:-45
    ]
    values = np.resize(V, len(weeks))
    text = table("season,week,n", [f"{y}/{y + 1},{week}" for y, week in weeks], values)
    assert dates(record := counts(text)) == days("2017-11-06", 7, len(weeks) + 1)
    assert record.counts.tolist() == values.tolist()


@pytest.mark.parametrize("absent", [1, 5, 6, 9])
@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("year,week", [f"{year},{week}" for year, week in WEEKS]),
        ("week", [f"{year}{week:02}" for year, week in WEEKS]),
        ("month", MONTHS.strftime("%Y%m")[:-1]),
        ("year,month", MONTHS.strftime("%Y,%m")[:-1]),
        ("date", MONTHS.strftime("%Y%m")[:-1]),
        ("month", MONTHS.strftime("%b")[:-1]),
        ("week_ending", days("2020-11-28", 7)),
        ("from,to", [f"{a},{b}" for a, b in zip(days(step=7), days("2020-03-07", 7), strict=True)]),
    ],
)
def test_exactly_the_absent_bin_is_filled(header, labels, absent):
    text = table(f"{header},n", np.delete(labels, absent), np.delete(V, absent))
    expected = [0 if at == absent else count for at, count in enumerate(V)]
    assert counts(text, missing="zero").counts.tolist() == expected
    with pytest.raises((PplxError, PplxWarning), match="missing='zero'"):
        counts(text)


def test_weeks_that_begin_with_months_are_still_weeks():
    assert dates(counts("week,n\n2021-W05,1\n")) == ["2021-02-01", "2021-02-08"]
    assert counts("week,n\n2021-W05,1\n2021-W09,2\n", missing="zero").counts.tolist() == [
        1,
        0,
        0,
        0,
        2,
    ]


def test_sparse_days_are_filled():
    text = table("date,n", np.array(days())[[0, 1, 4, 8, 11]], V[:5])
    assert counts(text, missing="zero").counts.tolist() == [3, 5, 0, 0, 2, 0, 0, 0, 8, 0, 0, 13]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        *(
            (header, [days("2020-11-28", 7)])
            for header in ("week_ending", "Week Ending Date", "weekendingdate", "W/E", "end_date")
        ),
        ("Week ended (Saturday)", [days("2020-11-28", 7, form="%d-%b-%y")]),
        ("Date week ending", [days("2020-11-28", 7, form="%m/%d/%Y")]),
        ("cases_week_ending", [days("2020-11-28", 7)]),
        ("week,week_ending", [[week for _, week in WEEKS], days("2020-11-28", 7)]),
        ("week", [[f"Week ending {day}" for day in days("2020-11-28", 7)]]),
        ("week", [pd.period_range("2020-11-22", periods=12, freq="W-SAT")]),
        ("week_ending", [range(44163, 44247, 7)]),
        ("week_ending", [days("2020-11-28", 7, form="%Y%m%d")]),
        ("week", [days("2020-11-22", 7, form="%Y%m%d")]),
        ("SDATE,EDATE", [days("2020-11-22", 7), days("2020-11-28", 7)]),
        ("Week commencing", [days("2020-11-22", 7)]),
        ("week_start,week_end", [days("2020-11-22", 7), days("2020-11-28", 7)]),
        ("Start Date,End Date", [days("2020-11-22", 7), days("2020-11-29", 7)]),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_a_week_holds_the_day_on_which_it_ends(header, columns, way):
    record = counts(table(f"{header},count", *(column[::way] for column in (*columns, V))))
    assert (record.counts.tolist(), dates(record)) == (V, days("2020-11-22", 7, 13))


def test_other_ends_close_their_bins():
    assert counts("end,n\n10,1\n20,0\n").edges.tolist() == [0, 10, 20]
    hours = counts("hour_ending,n\n2024-01-01 01:00,1\n2024-01-01 02:00,0\n")
    assert dates(hours)[0] == "2024-01-01"
    assert dates(counts(table("date,n", days("2020-11-28", 7), V), label="end"))[0] == "2020-11-22"
    weeks = pd.Series(V, pd.period_range("2020-11-23", periods=12, freq="W"))
    assert dates(Counts.from_frame(weeks))[0] == "2020-11-23"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("month,n\n202012,1\n202013,2\n", "line 3.*not a month"),
        ("year,month,n\n2020,Jan,1\n2020,Fbe,2\n2020,Mar,1\n2020,Apr,1\n", "line 3.*'Fbe'"),
        ("week,n\n2020-52,1\n2020-60,2\n", "line 3.*not a week"),
        ("year,week,n\n2020,53,1\n2021,53,1\n2021,1,2\n2021,2,1\n2022,1,4\n", "line"),
        ("date,n\nJan-20,1\nJan-21,2\nJan-22,1\n", "month or a day"),
        ("year,week,n\n2019,20,1\n2019,21,1\n2020,20,2\n2020,21,2\n", "line 4.*gap"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(PplxError, match=message):
        counts(text)


def test_weeks_of_neither_calendar_keep_their_order_and_warn():
    with pytest.warns(PplxWarning, match="neither ISO nor MMWR"):
        record = counts("year,week,n\n2018,52,3\n2018,53,5\n2019,0,2\n2019,1,8\n")
    assert (record.counts.tolist(), record.origin) == (V[:4], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,week,n\n2021,51,1\n2022,52,1\n2022,1,4\n2022,2,2\n", "Check the dates"),
        ("week,n\n48 (late),1\n47 (late),2\n", "cannot be read as periods"),
        (table("season,week,n", [f"2018/19,{w}" for w in range(1, 53)], V * 4 + V[:4]), "begins"),
    ],
)
def test_an_order_that_cannot_be_told_warns(text, message):
    with pytest.warns(PplxWarning, match=message):
        counts(text, missing="zero")


def test_the_weeks_of_a_line_list_are_not_months():
    assert dates(events("year_week,age\n2021-02,30\n2021-09,41\n")) == ["2021-01-11", "2021-03-01"]
