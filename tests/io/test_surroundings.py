"""What lies around and between the rows of a table, and headers that look like data."""

import bz2
from pathlib import Path

import pytest
from reading import V, counts, dates, days, events, table

from pplx import PplxError, PplxWarning

LAYOUTS = Path(__file__).parent / "layouts"
TIMES, MARKS = (
    ["2001-03-04 09:02:05", "2001-03-04 13:40:30", "2001-03-06 22:10:20"],
    [1.5, 2.6, 1.3],
)


@pytest.mark.parametrize("sep", [",", ";", "\t", "|", " "])
@pytest.mark.parametrize(
    ("above", "below"),
    [
        ("<PRE>\n", "</PRE>\n"),
        (
            "<html><body><h1>Search 2 of 3</h1>\n<pre>",
            "</pre><p>3 events, 2 pages</p></body></html>",
        ),
        ("Results &amp; notes\n<PRE>\n", "\n# Number of events: 3\n</PRE>\n<HR>\n"),
        ("", "</PRE>\n</BODY></HTML>\n"),
        ("", "\nSTOP\n"),
        ("", "END\n"),
        ("<html><body>\n", "</body></html>\n"),
        ("", "Number of events: 3\n"),
        ("", "(3 rows)\n"),
        ("", "\n3 rows selected.\n"),
        ("", "Source: a survey, 2021\nDownloaded on 2024-01-01 12:00\n"),
        ("", "\n\nThe data are provisional, and may change.\n* Revised in 2020\n"),
        (
            "",
            '"---"\n"Dataset: 1999-2020"\n"Query Date: Jan 5, 2024"\n"1. Note well."\n',
        ),
        ("", "------------------\n"),
        ("A title\nwith 2 lines\n\n", "\nEnd of the list\n"),
    ],
)
def test_titles_and_footers(above, below, sep):
    text = above + table(sep.join(["time", "mag", "net"]), TIMES, MARKS, "abc", sep=sep) + below
    record = events(text, mark="mag")
    assert (dates(record), record.marks.tolist()) == (TIMES, MARKS)


def test_footers_of_counts_and_of_single_columns():
    text = table("date,cases", days(), V) + "Total,60\n,\nSource: the ministry,\n"
    assert (record := counts(text)).counts.tolist() == V
    assert "from line 16: 'Source: the ministry'" in " ".join(record.notes)
    assert len(events("0.5\n1.5\n\nfinished\n")) == len(events("time\n0.5\n1.5\nSTOP\n")) == 2


@pytest.mark.parametrize(
    "last", ["oops,3,a", "2001-03-0,3,a", ",3,a", "2001-03-07 10:00,x,a", "2001-03-0", "unknown,,"]
)
def test_a_spoilt_last_row_is_no_footer(last):
    with pytest.raises(PplxError, match="line 5"):
        events(table("time,mag,net", TIMES, MARKS, "abc") + last, mark="mag")


def test_a_table_in_a_web_page():
    rows = "".join(
        f"<tr><td><a href=x>{t}</a><td>{m}&nbsp;" for t, m in zip(TIMES, MARKS, strict=True)
    )
    page = f"<!DOCTYPE html><table><tr><td>Menu</table><table><tr><th>Time<th>Mag{rows}</table>"
    assert events(page, mark="mag").marks.tolist() == MARKS
    page = "<table><tr><th>Day<th>Time<th>M<tr><td rowspan=2>2001-03-04<td>09:00<td>1"
    page += "<tr><td>21:00<td>2"
    assert events(page, mark="M").times.tolist() == [0, 0.5]
    with pytest.raises(PplxError, match="several blocks"):
        events(f"<pre>{TIMES[0]}\n{TIMES[1]}</pre><pre>{TIMES[2]}</pre>")


@pytest.mark.parametrize(
    "text",
    [
        "time,type,mag\n1,mb,4.5\n2,mb,4.9,MS,4.4\n3,mb,4.1\n",
        "time,type,mag\n1,mb,4.5,MS,4.4\n2,mb,4.9,MS,4.4\n3,mb,4.1\n",
        "time,type,mag\n1,mb,4.5,MS,4.4\n2,mb,4.9,MS,4.4,Mw,5\n3,mb,4.1,MS,4.4\n",
        "time,mag,note\n1,4.5,felt, widely\n2,4.9\n3,4.1\n",
        "time,mag,depth,note\n1,4.5,10,a\n2,4.9\n3,4.1,8,b\n",
        "time,mag\n1,4.5,\n2,4.9,,\n3,4.1\n",
        "time;mag\n1;4,5\n2;4,9;7\n3;4,1\n",
        "time mag place\n1 4.5 Napa\n2 4.9 Napa, 5 km N\n3 4.1\n",
    ],
)
def test_ragged_rows_that_move_nothing(text):
    record = events(text, mark="mag")
    assert (record.times.tolist(), record.marks.tolist()) == ([1, 2, 3], [4.5, 4.9, 4.1])


@pytest.mark.parametrize(
    "text",
    [
        "time,mag\n1,4.5\n2,4,9\n3,4.1\n",
        "time,paid,mag\n1,300,4.5\n2,1,200,4.9\n3,20,4.1\n",
        "time,place,mag\n1,Napa,4.5\n2,Napa, CA,4.9\n3,Napa,4.1\n",
        "time;depth;mag\n1;10;4.5\n2;;10;4.9\n3;8;4.1\n",
        "time depth mag rms\n1 10 4.5 0.1\n2 4.9 0.2\n3 8 4.1 0.1\n",
    ],
)
def test_ragged_rows_that_may_have_moved_a_cell(text):
    with pytest.raises(PplxError, match="line 3 has"):
        events(text, mark="mag")


@pytest.mark.parametrize(
    "cells",
    [
        ("$1,200.50", "$300.00", "-$15,000.00"),
        ("$ 1,200.50", "$300", "($15,000)"),
        ("£1,200.50", "£300", "£-15,000"),
        ("1.200,50 €", "300,00 €", "-15.000,00 €"),
        ("€1200.5", "300", "€ -15000"),
        ("USD 1,200.50", "USD 300", "USD -15,000"),
        ("CHF 1'200.50", "CHF 300", "CHF -15'000"),
        ("1 200,50 kr", "300 kr", "-15 000 kr"),
    ],
)
def test_currency_signs(cells):
    text = table("time,paid", [0.5, 2, 7], [f'"{cell}"' for cell in cells])
    assert events(text, mark="paid").marks.tolist() == [1200.5, 300, -15000]


def test_amounts_in_two_currencies_are_refused():
    assert events('t,m\n1,"$1,200"\n3,$5\n', mark="m").marks.tolist() == [1200, 5]
    with pytest.raises(PplxError, match="decimal="):
        events("t,m\n1,€4.300\n3,€950\n", mark="m")
    with pytest.raises(PplxError, match=r"line 3.*one currency"):
        events("t,m\n1,$4\n3,€5\n", mark="m")


@pytest.mark.parametrize("level", range(1, 10))
def test_every_level_of_bzip2(level):
    assert events(bz2.compress(b"0.5\n2\n", level)).times.tolist() == [0.5, 2]


@pytest.mark.parametrize("blank", ["", " ", "NA", "NaT", "null", "unknown", "-", "?"])
def test_rows_without_a_time_are_left_out_on_request(blank):
    text = table("id,onset_date,place", "12345", [blank, *days(step=3, n=3), blank], "ABABA")
    record = events(text, dropna=True, type="place")
    assert (record.times.tolist(), record.types.tolist()) == ([0, 3, 6], list("BAB"))
    assert "2 of 5 rows have no time, and were left out." in record.notes
    weekly = counts(table("date,n", [*days(n=3), blank], V[:4]), dropna=True)
    assert weekly.counts.tolist() == counts(table("n", V[:3]), dropna=True).counts.tolist() == V[:3]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("09101,09102,09103", "{}"),
        ("09101,10102,11103", "{}.0"),
        ("1001,1002,1003", "{}"),
        ("8336,8337,8315", "{}"),
        ("101,205,307", "{}.0"),
        ("2018,2019,2020", "{}00"),
        ("0,1,2", "{}.0"),
    ],
)
def test_a_header_of_codes(header, form):
    text = table(header, *([form.format(n) for n in column] for column in (V[::-1], V, V)))
    expected = [int(float(form.format(n))) for n in V]
    for count in (1, header.split(",")[1]):
        assert counts(text, count=count).counts.tolist() == expected


@pytest.mark.parametrize("corner", ["date", "", "Woche", "when"])
def test_codes_beside_a_column_of_times(corner):
    text = table(f"{corner},11,12", days(), V[::-1], V)
    assert counts(text, count="12").counts.tolist() == counts(text, count=2).counts.tolist() == V


def test_a_first_row_of_data_stays_data():
    assert counts("500;4\n120;3\n80;0\n30;1\n", count=0).counts.tolist() == [500, 120, 80, 30]
    assert events("0,1\n0.5,2.5\n2,3.5\n", time=0).times.tolist() == [0, 0.5, 2]
    assert counts("08,5\n09,4\n10,2\n", time=0, count=1).counts.tolist() == [5, 4, 2]


@pytest.mark.parametrize("sep", [" ", ",", "\t", ", "])
@pytest.mark.parametrize("options", [{}, {"time": 0}])
def test_times_along_one_line(sep, options):
    times = [0.012, 0.25, 0.731, 0.902, 1.25, 1.9]
    assert events(sep.join(map(str, times)), **options).times.tolist() == times
    assert counts(sep.join(map(str, V))).counts.tolist() == V


def test_times_that_are_wrapped_over_lines():
    assert len(events("0.1 0.2 0.5 0.7\n0.9 1.4 1.5 1.9\n2.5\n")) == 9
    with pytest.warns(PplxWarning, match="by='line'"):
        events("0.1 0.2 0.5 0.7\n0.05 0.4 0.9\n")


def test_the_layouts_of_five_agencies():
    def text(name):
        return (LAYOUTS / name).read_bytes()

    flu = counts(text("cdc_ilinet.csv"), count="ILITOTAL", type="REGION", only="Ohio")
    assert (flu.counts.tolist(), dates(flu)) == ([120, 180, 90], days("2014-12-21", 7, 4))
    covid = counts(text("ecdc_daily.csv"), type="geoId", only="NA")
    assert (covid.counts.tolist(), dates(covid)) == ([5, 0, 2], days("2020-09-01", 1, 4))
    for time in ("BEGIN_DATE_TIME", [0, 1, 2]):
        hail = events(text("noaa_storm_events.csv"), time=time, mark="MAGNITUDE")
        assert (dates(hail)[0], hail.marks.tolist()) == ("2021-03-27 00:45:00", [1, 1.75, 2.5])
    quakes = events(text("kandilli.html"), mark="ML")
    assert (dates(quakes)[0], quakes.marks.tolist()) == (
        "2023-05-12 23:59:02",
        [2.7, 1.4, 3.9, 2.1],
    )
    quakes = events(text("ncedc.txt"), mark="Mag")
    assert (dates(quakes)[1], quakes.marks.tolist()) == (
        "2003-01-02 19:45:00.250000",
        [2.3, 3.1, 2.05],
    )


def test_values_along_lines_keep_the_warnings_of_their_file():
    with pytest.warns(PplxWarning, match="may number the columns"):
        trials = events("1,2,3,4,5\n0,2,5,7,9\n", by="line")
    assert len(trials) == 2 and "may number the columns" in trials[0].warnings[0]
