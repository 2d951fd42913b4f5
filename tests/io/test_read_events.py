import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

from pplx import PplxError, PplxWarning, read_events
from pplx._data import checks
from pplx._io.files import source


def read(text, **options):
    return read_events(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n12\n1234.25",
        "time,mag\ns,Mw\n0.5,3\n12,4\n1234.25,5\n",
        "days,mag\n0.5,3\n12,4\n1234.25,5\n",
        "time\n0,5\n12\n1234,25\n",
        "# unit: s\n# rate = 3\n\n0.5\n12\n# pause\n1234.25\n\n",
        "# time mag\n0.5 3\n12   4\n1234.25 5\n",
        "Catalogue 2019\n\nTime ;Mag\n0,5;3\n\n12;4\n1.234,25;5\n;\n",
        "Exported,2019-02-03\ntime,mag\n(s),-\n0.5,3\n12,4\n1234.25,5\nTotal,12\n",
        'sep=|\nid|t\n#1|0.5\n#2|12\n#3|"1,234.25"\n',
        "name,time\nTotal,0.5\nb,12\nTotal,1234.25\n",
        "name,time\na,0.5\nb,12\nc,1234.25\nTotal,1246.75\n",
        'time,note\r0.5,"two\rlines"\r12,\r1234.25,\r',
        '"Time of\nevent",mag\n0.5,3\n12,4\n1234.25,5\n',
        "time,1,2\n0.5,3,3\n12,4,4\n1234.25,5,5\n",
        ",time\n0,1234.25\n1,12\n2,0.5\n",
        "time mag place\n0.5 3 San Andreas\n12 4 Napa\n1234.25 5 Napa\n",
        "a,0.5\nb,12\nc,1234.25\n",
        "[0.5, 12, 1234.25]",
        '{"times": [0.5, 12, 1234.25], "name": "x"}',
        '{"features": [{"properties": {"time": 0.5}}, {"properties": {"time": 12}},'
        '{"properties": {"time": 1234.25}}]}',
        '// note\n{"t": 0.5}\r{"t": 12}\r\r{"t": 1234.25}',
    ],
)
def test_layouts(text):
    assert read(text).times.tolist() == [0.5, 12, 1234.25]


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31T18:30\n2024-02-01T00:00:01.5",
        "2024-01-31T19:30:00+01:00\n2024-01-31T19:00:01.5-0500",
        "time\n31/01/2024 18:30\n1/2/2024 0:00:01,5",
        "1/31/24 6:30 PM\n2/1/24 12:00:01.5 AM",
        "time\n31 Jan 2024 18:30\n1-FEB-2024 00:00:01.5",
        "Wed, 31 Jan 2024 18:30:00 GMT\nThu Feb  1 00:00:01.5 +0000 2024",
        "January 31, 2024 18:30\nFebruary 1st, 2024 00:00:01.5",
        "20240131183000\n20240201000001.5",
        "20240131T183000Z\n20240201T000001.5Z",
        "Date,Time\n2024/01/31,18:30\n2024/02/01,00:00:01.5",
        "date time mag\n2024-01-31 18:30:00 3\n2024-02-01 00:00:01.5 4",
        "time mag\n2024-01-31 18:30:00 3\n2024-02-01 00:00:01.5 4",
        "2024-01-31 18:30:00 3\n2024-02-01 00:00:01.5 4",
        "date,time\n20240131,18:30:00\n20240201,00:00:01.5",
        "year,month,day,hour,min,sec\n2024,1,31,18,30,0\n2024,2,1,0,0,1.5",
        "temp,when\n12.5,2024-01-31 18:30\n13,2024-02-01 00:00:01.5",
        "1706725800\n1706745601.5",
        "31 Jan 2024 18:30:00,3\n1 Feb 2024 00:00:01.5,4",
        "2024-01-31 18:30\t4 km N\n2024-02-01 00:00:01.5\tNapa",
        "7,1706725800000\n8.5,1706745601500",
        "ts\n1.7067258e15\n1706745601500000",
        "date\n45322.7708333333\n45323.0000173611",
    ],
)
def test_spellings_of_dates(text):
    events = read(text, unit="s")
    assert events.times.tolist() == [0, 19801.5]
    assert events.origin == np.datetime64("2024-01-31T18:30")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("time,mag\n", "no rows"),
        ("a,b\n1,2\n3,4\n", r"'a' \('1'\), 'b' \('2'\). Pass time="),
        ("begun,ended\n2024-01-01,2024-01-02\n", "'begun' or 'ended'"),
        ("date,time\n2024-01-01,50.5\n2024-01-02,20.5\n", "'time' or 'date'"),
        ("duration\n3\n1\n", "Add up gaps"),
        ("time\n\n1\n# c\nx\n", "line 5, column 'time': 'x'"),
        ("time\nx\n1\n2\n", "line 2"),
        ("NaN\n1\n2\n", "line 1"),
        ("n/a\n1\n2\n", "line 1"),
        ("about 0.5\n1\n2\n", "line 1"),
        ("time,m\n1,2\n#N/A,3\n4,5\n", "line 3"),
        ("time,m\n1,2\n,3\n", "line 3.*empty"),
        ("time,m\n1,2\n1,5,3\n4,5\n6,7\n", "line 3 has 3 cells"),
        ("time,m\n1,5,3\n2,5,4\n", "line 1 names 2 columns"),
        ("time,m\n1.5,2\n3.5,4\n5", "line 4 has 1 cells"),
        ('time,p\n1,"a\nb"\n2,"c\n3,d\n4,e\n', "line 4: a quote"),
        ("time,m\n1,2\ntime,m\n3,4\n", "line 3"),
        ("01/02/2024\n03/02/2024\n", "dayfirst=True"),
        ("01.02.2024\n03.02.2024\n", "dayfirst=True"),
        ("24/01/13\n24/02/14\n", "the year first"),
        ("13/02/2024\n02/14/2024\n", "line 2.*month first.*line 1"),
        ("time\n2024-01-31 10:00 EST\n2024-07-31 10:00 EDT\n", "line 2.*or a date such"),
        ("2021-W52\n2021-W53\n", "line 2.*calendar"),
        ("2023-02-28\n2023-02-29\n", "line 2.*calendar"),
        ("2023-02-28 10:00\n2023-02-28 25:00\n", "line 2.*impossible"),
        ("2024-01-01T00:00Z\n2024-01-02T00:00\n", "line 2.*tz="),
        ("23:58:00\n23:59:00\n00:01:00\n00:02:00\n", "line 3.*midnight"),
        ("time;m\n1.234;3\n2.345;4\n", "decimal="),
        ("0,5\n12,25\n", "decimal=','"),
        ("2024-01-31 09:30:01,250\n2024-01-31 09:30:02,125\n", "decimal=','"),
        ("time\n1700000000\n0\n1700000005\n1700000009\n", "line 3.*out of scale"),
        ('{"t": 1}\n{"t": }\n', "line 2 is not valid JSON"),
        ('{"t": 1}\n\n{"u": 2}\n', "line 3, column 't'"),
        ("<!DOCTYPE html><p>404", "web page"),
        (b"\x1f\x8b\x08\x00\x00", "cut short"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(PplxError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("01/02/2024\n03/02/2024\n", {"dayfirst": True}, [0, 2]),
        ("01/02/2024\n03/02/2024\n", {"dayfirst": False}, [0, 60]),
        ("time;m\n1.234;3\n2.345;4\n", {"decimal": ","}, [1234, 2345]),
        ("0,5\n12,25\n", {"decimal": ","}, [0.5, 12.25]),
        ("0,5\n12,25\n", {"time": 1}, [5, 25]),
        ("Origin Time (UTC),b\n1,2\n3,4\n", {"time": "origin_time"}, [1, 3]),
        ("1700000000\n1700000002\n", {"epoch": False}, [1.7e9, 1.7e9 + 2]),
        ("1700000000\n1700000002\n", {"start": 1699999990}, [10, 12]),
        ("-86400000\n0\n", {"epoch": "ms", "unit": "h"}, [0, 24]),
        ("1700000000.000000001\n1700000000.000000004\n", {"unit": "ns"}, [0, 3]),
        ("[1700000000000000001, 1700000000000000004]", {"unit": "ns"}, [0, 3]),
        ("date,time\n2024-01-31,09:00\n2024-02-01,08:00\n", {"time": "time", "unit": "h"}, [0, 23]),
        ("date,time\n2024-01-31,09:00\n2024-02-01,08:00\n", {"time": ["date"]}, [0, 1]),
        ("2024-01-31 10:00 +0100 3\n2024-01-31 10:00 -0500 4\n", {"unit": "h"}, [0, 6]),
        ("time_ms\n500\n2000\n", {"unit": "s"}, [0.5, 2]),
        ("time\n45322.5\n45323\n", {"epoch": "excel", "unit": "h"}, [0, 12]),
        ("09:30:00.5\n09:31:00\n", {"start": "09:30"}, [34200.5, 34260]),
        ("2024-03-31 01:00\n2024-03-31 03:00\n", {"tz": "Europe/Rome", "unit": "h"}, [0, 1]),
        (
            "2024-10-27 02:15\n2024-10-27 02:45\n2024-10-27 02:30\n",
            {"tz": "Europe/Rome", "unit": "min"},
            [0, 30, 75],
        ),
    ],
)
def test_options_settle_it(text, options, times):
    assert read(text, **options).times.tolist() == times


@pytest.mark.parametrize("date", ["2024-03-31 02:30", "2024-10-27 02:30"])
def test_times_lost_in_a_change_of_clocks_are_refused(date):
    with pytest.raises(PplxError, match=r"line 2.*clocks change"):
        read(f"2024-01-01 00:00\n{date}\n", tz="Europe/Rome")


def test_filters_are_explicit_and_reported():
    text = "time,mag,kind\n1,5,quake\n2,2,quake\n3,,blast\n4,6,quake\n9,7,quake\n"
    events = read(text, mark="mag", type="kind", floor=3, only="quake", start=1.5, end=8)
    assert (events.history.tolist(), events.times.tolist(), events.end) == ([1], [4], 8)
    assert sum("1 of 5 rows" in note for note in events.notes) == 3
    with pytest.raises(PplxError, match="blast"):
        read(text, type="kind", only="Quakes")
    with pytest.raises(PplxError, match="needs mark="):
        read(text, floor=3)


def test_guesses_are_reported():
    notes = " ".join(read("id,ts\n1,1700000001000\n2,1700000000000\n").notes)
    for guess in ("column 'ts'", "ms since 1970", "s since 2023-11-14", "window", "newest first"):
        assert guess in notes


def test_other_code_pages_are_asked_for():
    data = "time,kind\n1,взрыв\n".encode("cp1251")
    with pytest.raises(PplxError, match="encoding="):
        read(data, type="kind")
    assert read(data, type="kind", encoding="cp1251").types.tolist() == ["взрыв"]


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, times in {"a": [1, 2], "b": [3, 4]}.items():
            pd.DataFrame({"time": times}).to_excel(book, sheet_name=name, index=False)
    assert read_events(tmp_path / "book.xlsx", sheet="B").times.tolist() == [3, 4]
    with pytest.raises(PplxError, match="sheet="):
        read_events(tmp_path / "book.xlsx")


def test_only_local_files_and_standard_input_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"1\n2\n")))
    assert len(read_events("-")) == 2
    (tmp_path / "a.csv").write_text("1\n2\n")
    for path, message in (
        ((tmp_path / "a.csv").as_uri(), "only local files"),
        (tmp_path / "b.csv", "No such file"),
        (tmp_path, "directory"),
    ):
        with pytest.raises(PplxError, match=message):
            read_events(path)


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "MAX_EVENTS", 10)
    with pytest.raises(PplxError, match="lines, and the limit"):
        read("1\n" * 600)
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    for name in ("big.csv", "big.csv.gz", "big.csv.zip"):
        pd.Series(np.ones(1000)).to_csv(tmp_path / name, index=False)
        with pytest.raises(PplxError, match="limit of 1,000 bytes"):
            read_events(tmp_path / name)


def test_files_as_saved(shared):
    cases = json.loads((shared / "references.json").read_text())["as_saved"]
    assert len(cases) == len(list((shared / "as_saved").iterdir()))
    for case in cases:
        options = {"time": 0} if case["id"].startswith("lobster") else {}
        events = read_events(shared / case["file"], ties="keep", **options)
        assert len(events) == case["n_events"]
        assert (np.diff(events.times) == 0).sum() == case["n_ties"]
        ends = [case["first_time"], case["last_time"]]
        if events.origin is None:
            assert events.times[[0, -1]].tolist() == ends
        else:
            dates = [np.datetime64(e.rstrip("Z") if isinstance(e, str) else e, "ms") for e in ends]
            errors = events.to_dates(events.times[[0, -1]]) - np.array(dates)
            assert np.abs(errors).max() < np.timedelta64(100, "ns")


def test_trades_in_whole_seconds_warn(shared):
    with pytest.warns(PplxWarning, match="2697 of 5000.*resolution of 1.*Fit counts"):
        events = read_events(shared / "mtgox_trades.csv", time="time")
    assert np.diff(events.times).min() > 0
