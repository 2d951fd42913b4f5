import contextlib
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pplx import Counts, Events, PplxError, read_counts, read_events

ORIGIN = pd.Timestamp("2021-03-25 07:00")
TIMES = {
    "numbers": lambda ms: ms / 1000,
    "dates": lambda ms: ORIGIN + pd.to_timedelta(ms, "ms"),
    "day first": lambda ms: TIMES["dates"](ms).strftime("%d/%m/%Y %H:%M:%S.%f"),
    "month names": lambda ms: TIMES["dates"](ms).strftime("%b %d, %Y %I:%M:%S.%f %p"),
    "zoned": lambda ms: TIMES["dates"](ms).tz_localize("UTC").tz_convert("Europe/Rome").astype(str),
    "epoch ms": lambda ms: ORIGIN.value // 10**6 + ms,
    "epoch ns": lambda ms: (ORIGIN.value + ms * 10**6).astype(str),
}


def saved(method, **options):
    def save(frame):
        file = io.BytesIO()
        getattr(frame, method)(file, index=False, **options)
        return file.getvalue()

    return save


FORMS = {
    "csv": saved("to_csv"),
    "bom": saved("to_csv", encoding="utf-8-sig", lineterminator="\r\n", quoting=1),
    "utf-16": saved("to_csv", encoding="utf-16", sep="\t"),
    "european": saved("to_csv", encoding="cp1252", sep=";", decimal=","),
    "pipes": saved("to_csv", sep="|"),
    "spaces": saved("to_csv", sep=" "),
    "gzip": saved("to_csv", compression="gzip"),
    "zip": saved("to_csv", compression="zip"),
    "xlsx": saved("to_excel", engine="openpyxl"),
    "parquet": saved("to_parquet"),
    "json": saved("to_json", orient="records", date_format="iso"),
    "json split": saved("to_json", orient="split", date_format="iso"),
    "json lines": saved("to_json", orient="records", date_format="iso", lines=True),
}
ROWS = st.lists(
    st.tuples(
        st.integers(1, 10**9),
        st.integers(-99, 99),
        st.sampled_from(["buy", "Zürich, Nord", 'a "b"; c', "NA", "#1"]),
    ),
    min_size=1,
    max_size=12,
    unique_by=lambda row: row[0],
)


@pytest.mark.parametrize("form", FORMS)
@given(ROWS, st.sampled_from(list(TIMES)), st.permutations(["time", "mag", "kind"]))
def test_events_read_back_the_same(form, rows, spelling, order):
    rows = [*rows, (0, 5, "buy")]
    ms, tenths, kinds = map(np.array, zip(*rows, strict=True))
    frame = pd.DataFrame({"time": TIMES[spelling](ms), "mag": tenths / 10, "kind": kinds})
    events = read_events(io.BytesIO(FORMS[form](frame[order])), mark="mag", type="kind", unit="s")
    expected = Events(ms / 1000, marks=tenths / 10, types=kinds)
    for name in ("times", "marks", "types", "start", "end"):
        assert_array_equal(getattr(events, name), getattr(expected, name))
    assert events.origin == (None if spelling == "numbers" else ORIGIN)


@given(
    st.lists(st.integers(0, 10**6), min_size=2, max_size=9),
    st.sampled_from(list(TIMES)),
    st.sampled_from(list(FORMS)),
)
def test_counts_read_back_the_same(values, spelling, form):
    hours = np.arange(len(values) + 1) * 3600
    frame = pd.DataFrame({"time": TIMES[spelling](hours[:-1] * 1000), "count": values})
    counts = read_counts(io.BytesIO(FORMS[form](frame)), unit="s")
    assert (counts.counts.tolist(), counts.edges.tolist()) == (values, hours.tolist())


PIECES = [
    *',;|\t \n\n\n\r"#.-:[]{}\0é120ZT',
    *("time", "count", "date", "year", "month", "day", "start", "end", "PM", "Jan", "null", "nan"),
    *("12", "1e400", "1e308", "45000", "1700000000", "9" * 20, '"t":', "sep="),
    *("2024-01-31", "01/02/03", "12:30", "20240131"),
]
SAMPLE = pd.DataFrame({"time": TIMES["dates"](np.arange(4) * 1000), "count": 2})


@st.composite
def spoilt(draw):
    data = FORMS[draw(st.sampled_from(["csv", "utf-16", "json", "parquet", "spaces"]))](SAMPLE)
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.binary(max_size=3)) + data[at + draw(st.integers(0, 30)) :]


SOUP = st.lists(st.sampled_from(PIECES), max_size=25).map(lambda pieces: "".join(pieces).encode())


@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
@settings(max_examples=600)
@given(
    st.sampled_from([b"", b"time\n", b"date,count\n", b"PK\x03\x04"]),
    st.binary() | SOUP | spoilt(),
    st.booleans(),
)
def test_any_bytes_give_a_record_or_a_refusal(head, body, packed):
    data = gzip.compress(head + body) if packed else head + body
    for reader, kind in ((read_events, Events), (read_counts, Counts)):
        with contextlib.suppress(PplxError):
            record = reader(io.BytesIO(data))
            assert isinstance(record, kind)
            assert record.start < record.end < np.inf


@given(
    st.lists(st.text('ab ,;"\n#é', max_size=6), min_size=3, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n"]),
)
def test_quoted_text_moves_no_cell(texts, sep, newline):
    times = np.arange(len(texts)) ** 2 + 0.5
    frame = pd.DataFrame({"time": times, "note": texts, "mag": times / 4})
    text = frame.to_csv(index=False, sep=sep, lineterminator=newline)
    text += sep.join(["99.5", '5" of rain', "7.5"])
    for file in (text, text[: text.rindex("99.5")]):
        events = read_events(io.StringIO(file, newline=""), mark="mag")
        assert events.marks.tolist()[: len(times)] == (times / 4).tolist()
        assert len(events) == len(times) + (file is text)


def test_a_long_date_far_below_the_sample_keeps_every_digit():
    rows = ["2024-01-01"] * 300 + ["2024-01-02T00:00:00.000000250", "2024-01-03"]
    events = read_events(io.StringIO("\n".join(rows)), unit="ns", ties="merge")
    assert events.times.tolist() == [0, 86400e9 + 250, 172800e9]
    with pytest.raises(PplxError, match="line 301"):
        read_events(io.StringIO("\n".join(rows).replace("250", "250 or so")))
