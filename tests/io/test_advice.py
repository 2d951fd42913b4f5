"""Every option that a reader's error or warning names is passed, and the record is checked."""

import ast
import dataclasses
import io
import re
import shlex
import warnings
from pathlib import Path

import pandas as pd
import pytest
from reading import V, counts, days, events, table

import pplx
from pplx import Counts, PplxError
from pplx._cli import main, records
from pplx._cli.messages import in_flags
from pplx._io.options import CountOptions, EventOptions, FileOptions
from pplx._io.readers import read_either

NAMES = "|".join(
    f.name for c in (CountOptions, EventOptions, FileOptions) for f in dataclasses.fields(c)
)
OPTION = re.compile(rf"\b({NAMES})=")
NORTH_SOUTH = "date,region,cases\n" + "".join(
    f"{d},North Sea,{n}\n{d},South,{n + 1}\n" for d, n in zip(days(n=3), V, strict=False)
)
AGES = table(
    "date,place,age,n",
    [f"{d},{p},{a}" for d in days(n=2) for p in "AB" for a in ("young", "old")],
    V[:8],
)
PLACES = "time,longitude,latitude\n1,10,40\n2,11,41\n"
GAP = "date,cases\n2024-01-01,4\n2024-01-02,7\n2024-01-04,2\n"
LATE_SOUTH = "t,k,cases\n0,N,1\n1,N,4\n1,S,3\n2,N,2\n2,S,5\n"
UNEVEN = "time,n\n0,1\n2,2\n5,3\n7,1\n"
TRIALS = "trial,time\n1,0.1\n1,0.7\n2,0.2\n2,0.5\n"
DAYS = "day,time\n1,09:00\n1,15:00\n2,08:00\n2,10:00\n"
NUMBERED = "0;1;2\n4;5;1\n3;2;2\n"
SERIALS = "time\n39937.4583564815\n39937.4583796296\n39937.4584490741\n"
CLOCKS = "date,time\n2024-01-01,1800.5\n2024-01-02,900\n"


def workbook():
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as book:
        for name, times in {"a": [1, 2], "b": [3, 4]}.items():
            pd.DataFrame({"time": times}).to_excel(book, sheet_name=name, index=False)
    return file.getvalue()


# The reader, the file, the first call's options, the advice, and the times or counts that it gives.
# Advice in a pair is the message's words and a user's own value for them.
CASES = [
    (counts, GAP, {}, "missing='zero'", [4, 7, 0, 2]),
    (counts, GAP, {}, "missing='widen'", [4, 7, 2]),
    (counts, GAP, {}, "missing='unobserved'", [4, 7, 0, 2]),
    (counts, "t,flu,rsv\n0,1,2\n1,4,3\n", {}, "count='*'", [[1, 2], [4, 3]]),
    (counts, NORTH_SOUTH, {}, "type='region'", [[n, n + 1] for n in V[:3]]),
    (counts, LATE_SOUTH, {"type": "k"}, ("missing='zero'",) * 2, [[1, 0], [4, 3], [2, 5]]),
    (
        counts,
        "t,k,a,b\n0,x,1,2\n0,y,3,4\n1,x,0,6\n1,y,7,8\n",
        {"type": "k", "count": ["a", "b"]},
        ("Use one", "count='b'"),
        [[2, 4], [6, 8]],
    ),
    (counts, UNEVEN, {}, "missing='widen'", [1, 2, 3, 1]),
    (counts, UNEVEN, {"missing": "zero"}, "missing='widen'", [1, 2, 3, 1]),
    (counts, "time,n\n0,1\n1,2\n4,3\n6,1\n", {}, "missing='zero'", [1, 2, 0, 0, 3, 0, 1]),
    (counts, "start,end,n\n0,1,5\n3,4,2\n", {}, "missing='zero'", [5, 0, 0, 2]),
    (counts, "year,week,n\n2020,52,1\n2021,1,2\n", {}, "missing='zero'", [1, 0, 2]),
    (counts, "month,n\n2020-12,1\n2020-13,2\n", {}, "calendar='iso'", [1, 2]),
    (counts, table("date,A,B", days(n=3), V[:3], V[3:6]), {}, "count='B'", V[3:6]),
    (counts, "age,id\n4,1\n2,5\n", {}, ("count=", "count='id'"), [1, 5]),
    (counts, "n,n\n4,1\n2,5\n", {"count": "n"}, "count=1", [1, 5]),
    (counts, NORTH_SOUTH, {}, "type='region' and only='North Sea'", V[:3]),
    (counts, NORTH_SOUTH, {}, "by='region'", [V[:3], [4, 6, 3]]),
    (counts, NORTH_SOUTH, {"by": "restart"}, ("by= names", "by='region'"), [V[:3], [4, 6, 3]]),
    (counts, NORTH_SOUTH, {"only": "South"}, ("needs type=", "type='region'"), [4, 6, 3]),
    (counts, NORTH_SOUTH, {"type": 1, "only": "S"}, ("Choose only=", "only='South'"), [4, 6, 3]),
    (counts, AGES, {}, "only={'place': 'A', 'age': 'young'}", [3, 13]),
    (counts, AGES, {}, "by=['place', 'age']", [[3, 13], [5, 9], [2, 4], [8, 6]]),
    (counts, AGES, {"type": "place", "only": "B"}, "only={'place': 'B', 'age': 'young'}", [2, 4]),
    (counts, table("cum", [3, 8, 10]), {}, "cumulative=True", V[:3]),
    (counts, table("cum", [3, 8, 10]), {}, "cumulative=False", [3, 8, 10]),
    (counts, "step,n\n4,8\n3,2\n2,5\n1,3\n", {}, "time='step'", V[:4]),
    (counts, NUMBERED, {"count": 1}, "header=True", [5, 2]),
    (counts, NUMBERED, {"count": 1}, "header=False", [1, 5, 2]),
    (counts, "date,n\n2024-01-01,1\n,9\n2024-01-02,2\n", {}, "dropna=True", [1, 2]),
    (counts, "time,n\n23:00,1\n01:00,2\n12:00,5\n", {}, "by=False", [2, 5, 1]),
    (events, table("date,size", days(n=4), V[:4]), {}, "rows='events'", [0, 1, 2, 3]),
    (events, TRIALS, {}, "by='trial'", [[0.1, 0.7], [0.2, 0.5]]),
    (
        events,
        "trial,time,age\n1,1,30\n2,2,40\n",
        {"time": "time", "covariates": "age"},
        ("Pass by=", "by='trial'"),
        [[1], [2]],
    ),
    (events, TRIALS, {}, "by=False", [0.1, 0.2, 0.5, 0.7]),
    (events, "1\n4\n8\n2\n3\n9\n", {}, "by='restart'", [[1, 4, 8], [2, 3, 9]]),
    (events, "1\n4\n8\n2\n3\n9\n", {}, "by=False", [1, 2, 3, 4, 8, 9]),
    (events, "1 4 8\n2 3\n", {}, "by='line'", [[1, 4, 8], [2, 3]]),
    (events, DAYS, {"unit": "h"}, "by='day'", [[9, 15], [8, 10]]),
    (events, DAYS, {"unit": "h"}, "time=['day', 'time']", [33, 39, 56, 58]),
    (events, "20:00\n23:00\n01:00\n", {"unit": "h"}, "by=False", [1, 20, 23]),
    (events, "id,onset_date\n1,2020-03-02\n2,\n3,2020-03-05\n", {}, "dropna=True", [0, 3]),
    (events, "t,m\n1,4\n2,\n5,3\n", {"mark": "m"}, "dropna=True", [1, 5]),
    (events, "t,k\n1,a\n2,\n5,b\n", {"type": "k"}, "dropna=True", [1, 5]),
    (events, "t,m\n1,4\n2,2\n5,3\n", {"floor": 3}, ("needs mark=", "mark='m'"), [1, 5]),
    (events, "t,m\n1,4\n2,2\n", {"time": "x"}, ("is not a column", "time='t'"), [1, 2]),
    (events, "t,m\n1,4\n2,2\n", {"time": [0] * 9}, ("time= takes", "time='t'"), [1, 2]),
    (events, "a,b\n1.5,9\n3,4\n4,7\n", {}, "time='a'", [1.5, 3, 4]),
    (events, "a,b\n3.5,9\n1,4\n4,7\n", {}, ("Pass time=", "time='a'"), [1, 3.5, 4]),
    (events, "a,day\n1,9\n2,4\n1,7\n", {}, "time='day'", [4, 7, 9]),
    (events, "6 7 2019 01:00\n6 7 2019 02:00\n", {}, "time=[3]", [3600, 7200]),
    (events, "wait\n1\n3\n", {}, "time='wait'", [1, 3]),
    (
        events,
        "begun,ended\n2024-01-01,2024-01-02\n2024-01-04,2024-01-09\n",
        {},
        "time='ended'",
        [0, 7],
    ),
    (events, CLOCKS, {"time": ["date", "time"], "unit": "s"}, "clock='s'", [0, 85499.5]),
    (events, CLOCKS, {"time": ["date", "time"], "unit": "s"}, "clock='hhmmss'", [0, 85859.5]),
    (
        events,
        CLOCKS,
        {"time": [0, 1], "unit": "s", "clock": "h"},
        ("Check clock=", "clock='s'"),
        [0, 85499.5],
    ),
    (events, "date,time\n2024-01-01,43299\n2024-01-02,99\n", {}, "time=['date', 'time']", [0, 0.5]),
    (events, "date,time\n2024-01-01,5\n2024-01-02,99\n", {}, "time='time'", [5, 99]),
    (
        events,
        "date,local_hour\n2024-01-01,6\n2024-01-03,18\n",
        {},
        "time=['date', 'local_hour']",
        [0, 2.5],
    ),
    (events, "date,local_hour\n2024-01-01,6\n2024-01-03,18\n", {}, "time=['date']", [0, 2]),
    (events, "01/02/2024\n03/02/2024\n", {}, "dayfirst=True", [0, 2]),
    (events, "01/02/2024\n03/02/2024\n", {}, "dayfirst=False", [0, 60]),
    (events, "01/02/24\n03/02/24\n", {}, "dayfirst=True", [0, 2]),
    (events, "time;m\n1.234;3\n2.345;4\n", {}, "decimal=','", [1234, 2345]),
    (events, "time;m\n1.234;3\n2.345;4\n", {}, "decimal='.'", [1.234, 2.345]),
    (
        events,
        PLACES,
        {"region": pplx.Region.box(0, 20, 0, 50)},
        ("needs location=", "location=(1, 2)"),
        [1, 2],
    ),
    (events, PLACES, {"location": ["lon"]}, ("location=('longitude', 'latitude')",) * 2, [1, 2]),
    (
        events,
        PLACES,
        {"location": (2, 1)},
        ("location= names", "location=('longitude', 'latitude')"),
        [1, 2],
    ),
    (events, "0,5\n12,25\n", {}, "decimal=','", [0.5, 12.25]),
    (events, "0,5\n12,25\n", {}, "sep=',' and time=0", [0, 12]),
    (events, "2024-01-01T00:00Z\n2024-01-02T12:00\n", {}, "tz='UTC'", [0, 1.5]),
    (
        events,
        "1600-01-01\n1600-01-03\n",
        {"tz": "Europe/Rome"},
        ("Leave out tz=", "tz=None"),
        [0, 2],
    ),
    (
        events,
        "t\n1700000000\n0\n1700000005\n1700000009\n",
        {},
        "epoch=False",
        [0, 1.7e9, 1.7e9 + 5, 1.7e9 + 9],
    ),
    (
        events,
        "t\n1700000000\n1700000005\n",
        {"epoch": "excel"},
        ("Check epoch=", "epoch='s'"),
        [0, 5],
    ),
    (
        events,
        "t\n1700000000000\n1700000005000\n",
        {"epoch": "s"},
        ("Check epoch=", "epoch='ms'"),
        [0, 5],
    ),
    (events, "date,time\n9505,06:00\n9507,18:00\n", {}, "epoch='excel'", [0, 2.5]),
    (events, SERIALS, {"unit": "s"}, "epoch='excel'", [0, 2, 8]),
    (events, SERIALS, {}, "epoch=False", [39937.4583564815, 39937.4583796296, 39937.4584490741]),
    (
        events,
        "p,date\na,2024-01-02\nb,\n",
        {"by": "p", "dropna": True, "end": "2024-02-01"},
        ("Pass start= and end=", "start='2024-01-01'"),
        [[1], []],
    ),
    (events, "2024-01-01\n", {}, ("Pass end=", "end='2024-02-01'"), [0]),
    (events, "t,k\n1,взрыв\n".encode("cp1251"), {"type": "k"}, "encoding='cp1251'", [1]),
    (
        events,
        "t\n1\n".encode("utf-16"),
        {"encoding": "utf-8"},
        ("Check encoding=", "encoding='utf-16'"),
        [1],
    ),
    (events, "t\n1\n", {"encoding": "x"}, ("encoding='x' is unknown", "encoding='utf-8'"), [1]),
    (events, workbook(), {}, ("as sheet=", "sheet='b'"), [3, 4]),
    (events, "t,x,x\n1,2,3\n", {"columns": "x"}, ("or columns=2", "columns=2"), [1]),
]


def said(reader, text, options):
    """The error or the warnings of a call."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            reader(text, **options)
        except PplxError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def values(record):
    if isinstance(record, list):
        return list(map(values, record))
    return (record.counts if isinstance(record, Counts) else record.times).tolist()


def options_in(advice):
    call = ast.parse(f"f({advice.replace(' and ', ', ')})", mode="eval").body
    return {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}


@pytest.mark.parametrize(
    ("reader", "text", "options", "advice", "expected"),
    CASES,
    ids=lambda v: v[:30] if isinstance(v, str) else "",
)
def test_following_the_advice_gives_the_record(reader, text, options, advice, expected):
    words, advice = advice if isinstance(advice, tuple) else (advice, advice)
    assert words in said(reader, text, options)
    assert values(reader(text, **options | options_in(advice))) == expected


@pytest.mark.parametrize(
    ("reader", "text", "options", "advice", "expected"),
    [case for case in CASES if isinstance(case[3], str)],
    ids=lambda v: v[:30] if isinstance(v, str) else "",
)
def test_and_so_does_following_it_on_the_command_line(
    reader, text, options, advice, expected, tmp_path, capsys, monkeypatch
):
    (file := tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
    read, taken = records.read, []

    def read_and_stop(*arguments, **named):
        taken.append(read(*arguments, **named))
        raise PplxError("The fit is not needed.")

    monkeypatch.setattr(records, "read", read_and_stop)
    monkeypatch.setattr("pplx._cli.cache._folder", lambda: None)
    flags = shlex.split(in_flags(" ".join(f"{name}={value!r}" for name, value in options.items())))
    flags += ["--counts"] * (reader is counts and not re.search("cases|,n\n", text))
    main(["fit", str(file), *flags])
    advice = in_flags(advice)
    assert advice in capsys.readouterr().err
    main(["fit", str(file), *flags, *shlex.split(advice.replace(" and ", " "))])
    assert values(taken[-1]) == expected and "Warning" not in capsys.readouterr().err


# Notes of what was taken also name options, and these are followed here.
NOTES = [
    (counts, "period,n\n2021-01,1\n2021-02,2\n", "calendar='iso'", [0, 7, 14]),
    (counts, "week,n\n2021-01,1\n2021-02,2\n", "calendar='mmwr'", [0, 7, 14]),
    (counts, "year,month,n\n2021,1,1\n2021,2,2\n", "unit='d'", [0, 31, 59]),
    (counts, "t,n\n10,1\n20,2\n", "label='end'", [0, 10, 20]),
    (events, "t\n00:12\n25:45\n", "clock='mmss'", [12, 1545]),
    (counts, "t,n,flu\n0,101,4\n2,99,7\n", "count='flu'", [0, 2, 4]),
    (events, "t\n45322.5\n45323\n", "epoch='excel'", [0, 0.5]),
    (events, "t\n20240131\n20240201\n", "epoch=False", [20240131, 20240201]),
]


@pytest.mark.parametrize(("reader", "text", "advice", "expected"), NOTES)
def test_following_a_note(reader, text, advice, expected):
    assert advice in " ".join(reader(text).notes)
    record = reader(text, **options_in(advice))
    assert (record.edges if reader is counts else record.times).tolist() == expected


def test_no_advice_is_left_untested():
    messages = [said(*case[:3]) for case in CASES]
    messages += [note for reader, text, *_ in NOTES for note in reader(text).notes]
    messages += events("2024-01-01 10:00\n2024-01-03 12:00\n").notes
    messages += counts("2001;2002;2003\n4;5;6\n", count=0).notes
    messages += read_either(io.StringIO(GAP.replace("04", "03")), {}).notes
    untested = []
    for path in (Path(pplx.__file__).parent / "_io").rglob("*.py"):
        tree = ast.parse(path.read_text())
        documentation = {id(n.value) for n in ast.walk(tree) if isinstance(n, ast.Expr)}
        for node in ast.walk(tree):
            text = (
                node.value
                if isinstance(node, ast.Constant) and id(node) not in documentation
                else 0
            )
            if (
                isinstance(text, str)
                and OPTION.search(text)
                and not any(text in m for m in messages)
            ):
                untested.append(text)
    assert [text for text in untested if "\\" not in text] == []  # those are patterns
