"""The option `columns=` of `read_events`."""

import pandas as pd
import pytest
from reading import events

from pplx import Events, PplxError

QUAKES = """time,mag,Depth (km),place,net
3,4.0,7.5,Sea,a
1,2.0,,Hill,b
2,3.0,9,,a
4,5.0,NA,7,b
"""


def carried(record):
    return {name: [c if c == c else None for c in v.tolist()] for name, v in record.columns.items()}


def test_numbers_and_text_are_sorted_with_their_events_under_the_names_as_given():
    record = events(QUAKES, columns=["depth", "PLACE", 1])
    assert carried(record) == {
        "depth": [None, 9, 7.5, None],
        "PLACE": ["Hill", "", "Sea", "7"],
        "1": [2, 3, 4, 5],
    }
    assert record.marks is None and record.notes == events(QUAKES).notes


def test_codes_keep_their_leading_zeros():
    record = events("time,zip,hour,x\n1,00123,06,0.5\n2,90210,18,00.25\n", columns=[1, 2, 3])
    assert list(carried(record).values()) == [["00123", "90210"], [6, 18], [0.5, 0.25]]


def test_identifiers_that_a_float_would_round_stay_exact():
    rows = "time,id,moment\n1,9007199254740993,1e20\n2,9007199254740992,2.5e19\n4,,3e18\n"
    assert carried(events(rows, columns=["id", "moment"])) == {
        "id": ["9007199254740993", "9007199254740992", ""],
        "moment": [1e20, 2.5e19, 3e18],
    }


@pytest.mark.parametrize(
    ("options", "places"),
    [
        ({"only": {"net": "a"}}, ["", "Sea"]),
        ({"mark": "mag", "floor": 3.5}, ["Sea", "7"]),
        ({"start": 1.5, "end": 3.5}, ["", "Sea"]),
    ],
)
def test_columns_follow_the_filters(options, places):
    assert carried(events(QUAKES, columns="place", **options))["place"] == places


def test_a_column_is_text_in_every_record_or_in_none():
    text = "trial,time,note\n1,0.7,3\n2,0.2,late\n1,0.1,4\n"
    records = events(text, by="trial", columns="note")
    assert list(map(carried, records)) == [{"note": ["4", "3"]}, {"note": ["late"]}]


def test_a_missing_cell_drops_no_row():
    record = events("time,x,y\n1,,\n,5,\n3,6,\n", columns=["x", "y"], dropna=True)
    assert carried(record) == {"x": [None, 6], "y": [None, None]}


def test_numbers_are_read_as_marks_are():
    record = events("time;x;y\n1;2,5;1,5\n2;1.234,5;deep\n", columns=["x", "y"])
    assert carried(record) == {"x": [2.5, 1234.5], "y": ["1,5", "deep"]}
    assert [note for note in record.notes if "commas" in note] == ["Column 'x' has decimal commas."]
    with pytest.raises(PplxError, match="Pass decimal="):
        events("time;x\n1;1.234\n2;2.345\n", columns="x")


def test_a_part_of_the_time_stays_one():
    text = "year,month,day,hour\n2024,1,1,6\n2024,1,3,18\n"
    record = events(text, columns="hour")
    assert record.times.tolist() == [0, 2.5] and carried(record) == {"hour": [6, 18]}


def test_a_frame_gives_its_columns():
    frame = pd.DataFrame(
        {
            "time": [2.0, 1.0],
            "x": pd.array([None, 3], "Int64"),
            "kind": pd.Categorical(["a", None]),
            "seen": pd.to_datetime(["2024-01-01", None]),
        }
    )
    found = carried(Events.from_frame(frame, time="time", columns=["x", "kind", "seen"]))
    assert found["x"] == [3, None] and found["kind"] == ["", "a"]
    assert [cell[:10] for cell in found["seen"]] == ["", "2024-01-01"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (QUAKES, {"columns": ["place", "size"]}, r"columns='size' is not a column.*'Depth \(km\)'"),
        ("time,x,x\n1,2,3\n", {"columns": "x"}, "Pass columns=1 or columns=2"),
        ("time,m,marks\n1,2,3\n", {"mark": "m", "columns": "marks"}, "'marks' is taken"),
        ("time,a,x\n1,b,2\n2,c,d,3\n3,e,4\n", {"columns": "x"}, "line 3 has 4 cells"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(PplxError, match=message):
        events(text, **options)
