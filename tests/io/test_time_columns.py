"""Times that are spread over several columns, padded, compact or longer than a day."""

import ast
import datetime as dt
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import counts, dates, events, table

from pplx import Events, PplxError, PplxWarning

MOMENTS = pd.DatetimeIndex(["2019-01-05 01:25:05", "2019-05-02 12:04:37", "2019-12-22 23:05:10"])
MARKS = [4.5, 4.7, 5.0]
FORMS = [
    ("date,hour,minute,second", "%Y-%m-%d,%-H,%-M,%-S"),
    ("second,minute,hour,date", "%S,%M,%H,%d/%m/%Y"),
    ("Date,HH,MM,SS", "%Y%m%d,%H,%M,%S"),
    ("date,h,m,s", "%Y-%m-%d,%H,%M,%S.0"),
    ("origin_date,origin_hour,origin_minute,origin_second", "%Y-%m-%d,%H,%M,%S"),
    ("date,time", "%Y-%m-%d,%H:%_M:%_S"),
    ("date,time_orig", "%Y-%_m-%_d,%_H:%_M:%_S.00"),
    ("time", "%Y/%_m/%_d %_H:%_M:%_S"),
    ("date,time", "%Y%m%d,%H%M%S"),
    ("date,time", "%Y%m%d,%-H%M%S"),
    ("date,time", "%Y-%m-%d,%H%M%S.00"),
    ("Date,Time", "%Y%m%d,%-H%M%S000"),
    ("yyyymmdd,hhmmss", "%Y%m%d,%H%M%S"),
    ("<DATE>,<TIME>", "%Y%m%d,%H%M%S"),
    ("date,time", "%Y-%m-%d 00:00:00,%H:%M:%S"),
    ("date,time", "%d.%m.%Y,%H.%M.%S"),
    ("date,time", "%Y-%m-%d,1899-12-31 %H:%M:%S"),
    ("Time,Date", "12/30/1899 %I:%M:%S %p,%Y-%m-%d"),
    ("date,UTC", "%Y-%m-%d,%H%M%S"),
    ("date,time,sec", "%Y-%m-%d,%H:%M,%S"),
    ("DATE,HRMN,SEC", "%Y%m%d,%H%M,%S.00"),
    ("Year,Month,Day,OT_h,OT_m,OT_s", "%Y,%m,%d,%H,%M,%S"),
    ("iyr,imon,iday,ihr,imin,sec", "%Y,%m,%d,%H,%M,%S"),
    ("año,mes,dia,hora,min,seg", "%Y,%m,%d,%H,%M,%S"),
    ("", "%Y,%m,%d,%H:%M:%S"),
    ("", "%-d,%b,%Y,%H:%M:%S"),
    ("", "%b,%-d,%Y,%H:%M:%S"),
    ("", "%Y%m%d,%H%M%S00"),
    ("", "%Y%m%d %H%M%S 0000000"),
    ("date,time,ampm", "%m/%d/%Y,%I:%M:%S,%p"),
    ("date,hour,minute,second,am/pm", "%m/%d/%Y,%-I,%M,%S,%p"),
    ("date,time,zone", "%Y-%m-%d,%H:%M:%S,UTC"),
    ("date,time", "%Y-%m-%d,%H:%M:%SZ"),
    ("Year,Mo,Da,Ho,Mi,Se", "%Y,%-m,%-d,%-H,%-M,%-S"),
    ("YY,MM,DD,HH,MM,SS", "%y,%m,%d,%H,%M,%S"),
    ("Y,M,D,h,m,s", "%Y,%m,%d,%H,%M,%S"),
    ("YYYY,MM,DD,hh,mm,ss.ss", "%Y,%m,%d,%H,%M,%S.00"),
    ("year,mm,dd,hour,min,sec", "%Y,%m,%d,%H,%M,%S"),
    ("day,month,year,hour,minute,second", "%d,%b,%Y,%H,%M,%S"),
    ("Anno,Mese,Giorno,Ora,Minuti,Secondi", "%Y,%m,%d,%H,%M,%S"),
    ("year,month,day,time", "%Y,%B,%d,%H:%M:%S"),
    ("year,month,day,time", "%Y,%m,%d,%H%M%S"),
    ("year,jday,hour,min,sec", "%Y,%j,%H,%M,%S"),
    ("date,hour,min,sec,msec", "%Y-%m-%d,%H,%M,%S,0"),
    ("", "%Y,%m,%d,%H,%M,%S"),
    ("", "%Y%m%d,%H%M%S"),
    ("", "%Y-%m-%d,%H:%M:%S"),
    *(
        (header, form)
        for header in ("", "time")
        for form in (
            *("%Y%m%d %H%M%S", "%Y%m%d %H%M%S000", "%Y%m%d%H%M%S000", "%Y%m%d-%H:%M:%S.000"),
            *("%Y%m%d_%H%M%S", "%Y-%m-%dT%H%M%S", "%Y-%jT%H:%M:%S", "%d%b%Y:%H:%M:%S"),
            *("%Y.%m.%dD%H:%M:%S.000000000", "%Y-%m-%d %H:%M:%S:000"),
        )
    ),
]


@pytest.mark.parametrize("sep", [",", ";", "\t", " "])
@pytest.mark.parametrize(("header", "form"), FORMS)
def test_the_parts_are_joined(header, form, sep):
    cells = [moment.to_pydatetime().strftime(form) for moment in MOMENTS]
    if sep == " " and (" " in form or "%_" in form):
        cells = [",".join(f'"{part}"' for part in cell.split(",")) for cell in cells]
    text = table(header and f"{header},mag", cells, MARKS).replace(",", sep)
    record = events(text, mark="mag" if header else form.count(",") + 1)
    assert (dates(record), record.marks.tolist()) == (list(map(str, MOMENTS)), MARKS)


@given(st.lists(st.integers(0, 10**12), min_size=2, max_size=8, unique=True))
def test_columns_give_what_one_column_gives(milliseconds):
    moments = pd.Timestamp("1995-01-01") + pd.to_timedelta(sorted(milliseconds), "ms")
    parts = {name: getattr(moments, name) for name in ("year", "month", "day", "hour", "minute")}
    frame = pd.DataFrame(parts | {"second": moments.second + moments.microsecond / 1e6})
    expected = Events(moments).times.tolist()
    assert events(frame.to_csv(index=False)).times.tolist() == expected
    assert Events.from_frame(frame, time=list(frame)).times.tolist() == expected
    frame = pd.DataFrame({"date": moments.normalize(), "time": moments - moments.normalize()})
    assert Events.from_frame(frame).times.tolist() == expected


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,hour,minute\n2019-07-06,3,19\n2019-07-07,13,47\n", {"time": "date"}),
        ("a,b,c\n2019-07-06,3,19\n2019-07-07,13,47\n", {"time": ["a", "b", "c"]}),
        ("date,time\n2019-07-06,319\n2019-07-07,1347\n", {}),
        ("date,hour\n2019-07-06,0319\n2019-07-07,1347\n", {}),
        ("date,time\n2019-07-06,03h19\n2019-07-07,13h47\n", {}),
        (
            "date,time\n2019-07-06,11940\n2019-07-07,49620\n",
            {"time": ["date", "time"], "clock": "s"},
        ),
        ("date,time_min\n2019-07-06,199\n2019-07-07,827\n", {"time": [0, 1]}),
        ("date,time\n2019-07-06,03.19\n2019-07-07,13.47\n", {"time": [0, 1], "clock": "hhmm"}),
        ("2019 7 6 3 19 4.3\n2019 7 7 13 47 2.6\n", {"mark": 5}),
        ("ym,day,hhmm\n201907,6,319\n201907,7,1347\n", {"time": [0, 1, 2]}),
        ("2019/07/06 03:19: 0 4.5\n2019/07/ 7 13:47: 0 4.7\n", {}),
        ("2019-07-06 3:19 AM 4.5\n2019-07-07 1:47 PM 4.7\n", {}),
        ("2019-07-06 04:19 +0100 4.5\n2019-07-07 08:47 -0500 4.7\n", {}),
        (
            "onset_date,report_date,report_time,onset_time\n"
            "2019-07-06,2019-08-01,09:00,03:19\n2019-07-07,2019-08-02,10:00,13:47\n",
            {"time": "onset_date"},
        ),
    ],
)
def test_other_ways_to_a_minute(text, options):
    assert dates(events(text, **options)) == ["2019-07-06 03:19:00", "2019-07-07 13:47:00"]


def test_fractions_of_a_second_in_a_column_of_their_own():
    for text in (
        "timestamp,ms\n2024-01-31 09:30:01,250\n2024-01-31 09:30:02,125\n",
        "date,time,millisecond\n2024-01-31,09:30:01,250\n2024-01-31,09:30:02,125\n",
        "timestamp,nanos\n1706693401,250000000\n1706693402,125000000\n",
    ):
        assert events(text, unit="ms").times.tolist() == [0, 875]
    text = "date,time_m,time_m_nano\n2024-01-31,09:30:01.000002,5\n2024-01-31,09:30:01.000002,90\n"
    assert events(text, unit="ns").times.tolist() == [0, 85]
    assert events("time,Ms\n2024-01-31 09:30:01,5\n2024-01-31 09:30:02,6\n", unit="s").end == 1


@pytest.mark.parametrize(
    "text",
    [
        "date,minute\n2019-07-06,19\n2019-07-09,47\n",
        "date,origin\n2019-07-06,03:19 approx\n2019-07-09,13:47 approx\n",
        "date,seconds\n2019-07-06,11940.5\n2019-07-09,49620.2\n",
        "date,hour,second\n2019-07-06,3,19\n2019-07-09,13,47\n",
        "date,local_hour\n2019-07-06,3\n2019-07-09,13\n",
        "year,month,day,sec\n2019,7,6,11940\n2019,7,9,49620\n",
    ],
)
def test_no_part_is_dropped_in_silence(text):
    with pytest.raises((PplxWarning, PplxError), match="time="):
        events(text)


@pytest.mark.parametrize(
    "text",
    [
        "ms_of_day,price,date\n11945000,4.3,20190706\n49630000,4.1,20190707\n",
        "date,seconds_since_midnight\n2019-07-06,11945\n2019-07-07,49630\n",
        "TradingDay,UpdateTime,UpdateMillisec\n20190706,03:19:04,999\n20190707,13:47:09,998\n",
        "13.01 42.3 2019 7 6 4.3 10 3 19 5\n13.02 42.1 2019 7 7 2.6 8 13 47 10\n",
        "13.01 42.3 2019.51 7 6 4.3 10.5 3 19 5\n13.02 42.1 2019.52 7 7 2.6 8 13 47 10\n",
        "2019 7 6 03:19 5.0 35.1\n2019 7 7 13:47 10.0 35.2\n2019 7 7 13:47 40.0 35.2\n",
        "06 07 2019 03:19:05 4.1\n07 07 2019 13:47:10 3.2\n",
        "V1,V2,V3,V4,V5,V6\n2019,7,6,3,19,5\n2019,7,7,13,47,10\n",
        "19 07 06 03 19 05.0\n19 07 07 13 47 10.0\n",
        "06,07,2019,03,19,5\n07,07,2019,13,47,10\n",
    ],
)
def test_the_advised_columns_make_the_whole_time(text):
    with pytest.raises((PplxWarning, PplxError)) as caught:
        events(text)
    record = events(text, time=ast.literal_eval(re.search(r"time=(\[.*?\])", str(caught.value))[1]))
    expected = np.array(["2019-07-06T03:19:05", "2019-07-07T13:47:10"], "M8[ms]")
    assert np.abs(record.to_dates(record.times[:2]) - expected).max() <= np.timedelta64(2, "ms")


def test_minutes_and_seconds():
    for text, options in (
        ("time (mm:ss)\n00:12\n25:45\n", {}),
        ("time\n00:12\n25:45\n", {"clock": "mmss"}),
        ("time\n0.12\n25.45\n", {"clock": "mmss"}),
        ("min,sec\n0,12\n25,45\n", {}),
    ):
        assert events(text, **options).times.tolist() == [12, 1545]


def test_a_frame_s_clock_on_a_day_0_joins_its_date():
    clocks = pd.to_datetime(MOMENTS.strftime("%H:%M:%S"), format="%H:%M:%S")
    frame = pd.DataFrame({"date": MOMENTS.normalize(), "time": clocks})
    frame.to_excel(file := io.BytesIO(), index=False)
    assert (
        dates(Events.from_frame(frame)) == dates(events(file.getvalue())) == list(map(str, MOMENTS))
    )


def test_zones_that_cannot_be_applied_warn():
    with pytest.warns(PplxWarning, match="several time zones"):
        events("time,tz\n2024-01-31 10:00,EST\n2024-01-31 10:30,CST\n")


def test_columns_that_only_sound_like_parts_are_left_alone():
    assert len(events("date,min,max\n2019-07-06,3,19\n2019-07-09,13,47\n")) == 2
    assert len(events("time,hour\n2019-07-06 03:19,3\n2019-07-09 13:47,13\n")) == 2
    assert dates(events("date,duration\n2019-07-06,3:19\n2019-07-09,1:47\n"))[0] == "2019-07-06"


def test_positions_count_the_file_s_own_columns():
    rows = "2001/03/04 00:34:54.97 1.30 35.26\n2001/03/04 07:05:24.52 2.16 35.30\n"
    for text, position in ((rows, 2), ("date time m lat\n" + rows, 2), ("time m lat\n" + rows, 1)):
        for sep in (None, " "):
            assert events(text, mark=position, sep=sep).marks.tolist() == [1.3, 2.16]
    assert events('"time" "m"\n"1" 0.5 3\n"2" 1.5 4\n', mark=2).times.tolist() == [0.5, 1.5]
    text = '"time" "m"\n"1" 2019-03-04 00:04:05 3\n"2" 2019-03-05 12:04:05 4\n'
    assert events(text, mark="m").times.tolist() == [0, 1.5]


@pytest.mark.parametrize("more", ["", ",3"])
@pytest.mark.parametrize(
    "cells",
    [
        ("0 days 01:00:00", "0 days 05:30:00", "5 days 02:00:00"),
        ("1:00:00", "5:30:00", '"5 days, 2:00:00"'),
        ("01:00:00", "05:30:00", "122:00:00"),
        ("1:00", "5:30", "122:00"),
        ("PT1H", "PT5H30M", "P5DT2H"),
        ("P0DT1H0M0S", "P0DT5H30M0S", "P5DT2H0M0S"),
        ("01:00:00", "05:30:00", "5.02:00:00"),
        ("01:00:00", "05:30:00", "5 02:00:00"),
        ("01:00:00", "05:30:00", "5-02:00:00"),
        ("1h 0m", "5h 30m", "5d 2h"),
    ],
)
def test_durations_may_pass_24_hours(cells, more):
    for header in ("", f"time{more and ',m'}"):
        text = table(header, [cell + more for cell in cells])
        assert events(text, unit="h").times.tolist() == [1, 5.5, 122]


def test_durations_as_python_prints_them():
    text = "1 day, 2:00:00\n2 days, 0:00:00.500000\n-1 day, 23:00:00\n"
    assert events(text, unit="s").times.tolist() == [-3600, 93600, 172800.5]
    assert events("time\n01:30.5\n02:00.0\n").times.tolist() == [90.5, 120]
    assert events("hour,minute,second\n1,0,0\n26,0,1.5\n").times.tolist() == [3600, 93601.5]


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm:ss"])
def test_durations_in_a_workbook(form):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["time"])
    for row, hours in enumerate((1, 5, 26, 130), 2):
        book.active.cell(row, 1, dt.timedelta(hours=hours)).number_format = form
    book.save(file)
    assert events(file.getvalue(), unit="h").times.tolist() == [1, 5, 26, 130]


def test_a_packed_clock_on_its_own_invents_no_bins():
    clocks = pd.date_range("2024-01-01 09:30", periods=24, freq="5min").strftime("%H%M")
    record = counts(table("time,n", clocks, np.arange(24) % 5), missing="zero", unit="min")
    assert record.edges.tolist() == list(range(570, 695, 5))
    hourly = counts("date,hour,n\n2024-01-01,23,4\n2024-01-02,0,1\n2024-01-02,1,2\n", unit="h")
    assert hourly.edges.tolist() == [0, 1, 2, 3]
