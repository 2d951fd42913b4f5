"""Records with several series and unobserved bins, and the files that they come from."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplx
from pplx import Counts, PplxError
from pplx._io.series_table import read_by_series
from pplx.inference._saving import decoded, encoded

TABLE = pd.DataFrame({"south": [1, 0, 4, 2], "north": [3, None, 0, 5]})
WIDE = "date,south,north\n2024-01-01,1,3\n2024-01-08,0,NA\n2024-01-15,4,0\n2024-01-22,2,5\n"


def read(text, **options):
    return pplx.read_counts(io.StringIO(text), **options)


def shown(record):
    return np.where(record.all_observed, record.all_counts, -1).tolist()


def test_a_table_keeps_its_labels_and_its_gaps():
    counts = Counts(TABLE, observed=TABLE.notna(), start=1, columns={"rain": [1, 2, 3, 4, 5]})
    assert (counts.labels, counts.total, counts.observations) == (("south", "north"), 11, 5)
    assert shown(counts.series("north")) == [3, -1, 0, 5]
    assert shown(counts.pooled()) == [4, -1, 4, 7]
    assert shown(counts.series(["north", "south"]).window(end=2)) == [[3, 1], [-1, 0]]
    assert counts.columns["rain"].tolist() == [2, 3, 4]
    back = decoded(encoded(counts, ""), {})
    assert (shown(back), repr(back)) == (shown(counts), repr(counts))
    assert back.all_columns["rain"].tolist() == [1, 2, 3, 4, 5]


@given(
    st.lists(
        st.tuples(st.floats(0, 5.99), st.sampled_from("abc")),
        min_size=1,
        unique_by=lambda x: round(x[0], 3),
    )
)
def test_binning_keeps_the_types_and_the_totals(rows):
    times, types = map(np.array, zip(*((round(t, 3) + 1e-4, k) for t, k in rows), strict=True))
    counts = pplx.Events(times, types=types, end=6.0).bin(edges := [0, 1, 2.5, 6])
    assert counts.counts.tolist() == np.histogram(times, edges)[0].tolist()
    for record in (counts, decoded(encoded(counts, ""), {})):
        assert record.labels == tuple(sorted(set(types)))
        for label, column in zip(record.labels, record.by_type.T, strict=True):
            assert column.tolist() == np.histogram(times[types == label], edges)[0].tolist()


def test_binned_events_may_lack_some_types_or_all():
    events = pplx.Events([1.5], types=["b"], end=2.0)
    binned = [events.bin([0, 1, 2]), pplx.Events([], types=[], end=2.0).bin([0, 1, 2])]
    model = pplx.EndemicEpidemic([1.0, 2.0], None, types=["b", "a"])
    assert pplx.log_likelihood(model, binned) == pytest.approx(-12)


def test_a_model_without_types_sees_all_binned_events_but_refuses_a_table():
    binned = pplx.Events([0.5, 0.7, 1.5], types=["a", "b", "a"], end=2.0).bin([0, 1, 2])
    assert pplx.fitted(pplx.INARMA(1.0, ar=[0.5]), binned).tolist() == [1, 2]
    with pytest.raises(PplxError, match=r"one series.*counts\.pooled"):
        pplx.fit(pplx.INARMA(), Counts(binned.by_type))


@pytest.mark.parametrize("cell", ["NA", "", "NaN", "n/a", "?"])
@pytest.mark.parametrize("missing", ["error", "zero"])
def test_a_cell_without_a_count_is_never_zero(cell, missing):
    text = f"date,cases\n2024-01-01,4\n2024-01-02,7\n2024-01-03,{cell}\n2024-01-04,2\n"
    assert shown(read(text, missing=missing)) == [4, 7, -1, 2]


def test_absent_rows_may_be_unobserved():
    text = "date,cases\n2024-01-04,2\n2024-01-01,4\n2024-01-02,7\n"
    assert shown(read(text, missing="unobserved", end="2024-01-06")) == [4, 7, -1, 2, -1]
    both = "start,end,count\n0,1,4\n2,3,7\n"
    assert shown(read(both, missing="unobserved")) == [4, -1, 7]


def test_the_rise_after_an_unknown_total_is_unknown_too():
    text = "day,total\n1,2\n2,5\n3,NA\n4,11\n5,12\n7,20\n8,21\n"
    assert shown(read(text, cumulative=True, missing="unobserved")) == [2, 3, -1, -1, 1, -1, -1, 1]


@given(st.permutations(range(8)))
def test_wide_and_long_files_give_one_record(order):
    wide = read(WIDE, count="*")
    assert (wide.labels, shown(wide)) == (("south", "north"), [[1, 3], [0, -1], [4, 0], [2, 5]])
    long = pd.read_csv(io.StringIO(WIDE)).melt("date", var_name="region", value_name="cases")
    long = long.assign(people=np.arange(8) + 10).iloc[list(order)]
    for text in (long.to_csv(index=False), long.dropna().to_csv(index=False)):
        found = read(text, type="region", columns="people", missing="unobserved")
        assert found.labels == ("north", "south") and found.origin == wide.origin
        assert shown(found.series(wide.labels)) == shown(wide)
        assert found.columns["people"][[0, 3]].tolist() == [[14, 10], [17, 13]]


@pytest.mark.parametrize(
    "text",
    [
        "01,02\n0,1.5\n3,0\n",
        ",01,02\n02,3,\n01,,1.5\n",
        "id;02;01;\n1;1,5;0;\n2;0;3;\n",
    ],
)
def test_a_table_of_weights_is_read_by_its_labels(text, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    spread = pplx.surveillance.Weights(read_by_series(str(tmp_path / "table.csv"), square=True))
    assert spread.in_order([1, 2], True).weights().tolist() == [[0, 1.5], [3, 0]]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Counts(TABLE), r"counts\[1, 1\] = nan.*observed=np.isfinite"),
        (lambda: Counts([1, 2], observed=[True]), "True or False for each"),
        (lambda: Counts([1, 2], observed=[0, 2]), "True or False for each"),
        (lambda: Counts([[1, 2]], types=["a", "a"]), "a label of its own"),
        (lambda: Counts([1, 2], types=["a"]), "these counts are of one"),
        (lambda: Counts([1, 2], columns={"rain": [1]}), "a row for each bin"),
        (lambda: Counts([[1, 2]]).series("x"), "no series 'x'"),
        (lambda: read(WIDE.replace("NA", "-"), count="*"), "Write 0 or NA"),
        (lambda: read("date,cases\n2024-01-01,NA\n2024-01-02,NA\n", count="cases"), "has a count"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(PplxError, match=message):
        attempt()
