import io

import pandas as pd
import pytest

from pplx import PplxError, PplxWarning, read_counts, read_events


def read(text, **options):
    return read_counts(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("5\n0\n1078\n", [0, 1, 2, 3]),
        ("t,n\n10,5\n12,0\n14,1078.0\n", [10, 12, 14, 16]),
        ("date,admitted\n2024-01-15,1078\n2024-01-08,0\n2024-01-01,5\n", [0, 7, 14, 21]),
        ("month;cases\n2024-01;5\n2024-02;0\n2024-03;1.078\n", [0, 31, 60, 91]),
        ('2024-01-01,5\n2024-01-02,0\n2024-01-03,"1,078"\n', [0, 1, 2, 3]),
        ("year,week,count\n2024,1,1078\n2023,52,0\n2023,51,5\n", [0, 1, 2, 3]),
        ("week,count\n2021-W01,1078\n2020-W53,0\n2020-W52,5\n", [0, 7, 14, 21]),
        ('"date","n"\n"2024-01-01",5\n"2024-01-02",0\n"2024-01-03",1078\n', [0, 1, 2, 3]),
        ("day,n\n2.0,1078\n1.5,0\n1.0,5\n", [1, 1.5, 2, 2.5]),
        ("year,count\n2001,5\n2002,0\n2003,1078\n", [2001, 2002, 2003, 2004]),
        ("start,end,count\n0,1,5\n1,4,0\n4,4.5,1078\n", [0, 1, 4, 4.5]),
        ("time,count\n09:00,5\n09:01,0\n09:02,1078\n", [32400, 32460, 32520, 32580]),
    ],
)
def test_layouts(text, edges):
    counts = read(text)
    assert (counts.counts.tolist(), counts.edges.tolist()) == ([5, 0, 1078], edges)


def test_counts_that_are_read_as_events_give_a_warning():
    text = "date,cases\n2024-01-01,4\n2024-01-08,7\n"
    with pytest.warns(PplxWarning, match="Use read_counts"):
        read_events(io.StringIO(text))
    assert len(read_events(io.StringIO(text), time="date")) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a,b\n2024-01-01,1,2\n2024-01-02,1,2\n", "Pass count="),
        ("date,count\n2024-01-01,1\n2024-01-02,-3\n", "line 3.*negative"),
        ("date,count\n2024-01-01,1\n2024-01-02,0.5\n", "line 3.*not a whole"),
        ("date,count\n2024-01-01,1\n2024-01-01,2\n", "line 3.*repeats"),
        ("date\tcount\n2024-01-01\t7\n2024-01-02\t1.000\n", "line 3.*decimal="),
        ("date,count\n2024-01-01,1\n", "only bin"),
        ("start,end,count\n0,1,5\n2,3,0\n", "line 3.*adjoin"),
        ("year,week,count\n2024,1,5\n2024,2,5\n2024,4,5\n", "line 4.*gap"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(PplxError, match=message):
        read(text)


def test_absent_rows_need_a_decision():
    text = "date,count\n2024-01-01,1\n2024-01-02,2\n2024-01-05,3\n"
    with pytest.raises(PplxError, match=r"line 4.*missing='zero'"):
        read(text)
    assert read(text, missing="zero").counts.tolist() == [1, 2, 0, 0, 3]
    assert read(text, missing="widen").widths.tolist() == [1, 3, 1]
    narrow = read(text, missing="zero", start="2024-01-02", end="2024-01-04")
    assert (narrow.history.tolist(), narrow.edges.tolist()) == ([1], [0, 1, 2])


def test_iso_weeks_begin_on_their_monday():
    assert read("week,n\n2020-W01,1\n2020-W02,1\n").origin == pd.Timestamp.fromisocalendar(
        2020, 1, 1
    )


def test_doubtful_bins_warn():
    with pytest.warns(PplxWarning, match="unevenly"):
        assert read("time,count\n0,1\n2,2\n5,3\n").widths.tolist() == [2, 3, 3]
    with pytest.warns(PplxWarning, match="empty lines"):
        read("count\n1\n\n2\n")
