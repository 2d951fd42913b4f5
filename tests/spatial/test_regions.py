"""Regions, and records with places: areas, the date line, outside events and shared places."""

import io
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pplx
from pplx import Events, PplxError, PplxWarning, Region
from pplx._cli import records, specs
from pplx._cli.options import Parts, Source
from pplx.spatial import _geometry as geometry

BOX = Region.box(10, 12, 40, 41)
FIJI = Region([178.0, -179.0, -178.5, 179.5, 179.0], [-20.0, -19.5, -17.0, -19.0, -17.5])
PLACES = [[11, 40.5], [13, 40.5], [10.5, 40.2], [9, 40], [12, 41]]


def record(**options):
    given = {"end": 4.0, "marks": [1, 2, 3, 4, 5], "locations": PLACES, "region": BOX} | options
    return Events([-1.0, -0.5, 1.0, 2.0, 3.0], **given)


def test_areas_match_closed_forms_and_pyproj():
    sines = np.diff(np.sin(np.radians([40, 41])))[0]
    assert BOX.area == pytest.approx(6371.0088**2 * np.radians(2) * sines)
    assert Region.box(-180, 180, -90, 90).area == pytest.approx(4 * np.pi * 6371.0088**2)
    assert Region([0, 4, 0], [0, 0, 300], planar=True).area == 600
    sphere = pytest.importorskip("pyproj").Geod(a=6371008.8, f=0)
    expected = sphere.geometry_area_perimeter(FIJI.polygon.segmentize(0.01))[0] / 1e6
    assert FIJI.area == pytest.approx(expected, rel=1e-6)


@given(st.floats(-360, 360), st.booleans(), st.integers(0, 4))
def test_a_turn_of_the_earth_changes_no_area_and_no_membership(turn, backwards, first):
    def turned(x):
        return (np.asarray(x) + turn + 180) % 360 - 180

    order = np.roll(np.arange(5), first)[:: -1 if backwards else 1]
    region = Region(turned(FIJI.longitudes)[order], np.array(FIJI.latitudes)[order])
    x, y = np.random.default_rng(0).uniform((177, -21), (183, -16), (200, 2)).T
    inside, places = FIJI.contains(np.column_stack([x, y])), np.column_stack([turned(x), y])
    assert region.area == pytest.approx(FIJI.area) and 20 < inside.sum() < 60
    assert_array_equal(region.contains(places), inside)
    assert_array_equal(geometry.contains(region, jnp.asarray(places)), inside)


def test_boxes_cross_the_date_line_and_may_be_wide():
    assert Region.box(170, -170, 0, 1) == Region([190, 190, 170, 170], [0, 1, 1, 0])
    assert Region.box(-100, 100, 0, 1).contains([[0, 0.5], [180, 0.5]]).tolist() == [True, False]
    with pytest.warns(PplxWarning, match="pass east=410"):
        assert Region.box(100, 50, 0, 1) == Region.box(100, 410, 0, 1)
    assert Region.box(100, 410, 0, 1).area == pytest.approx(310 * Region.box(0, 1, 0, 1).area)
    around = Region.around([[179.5, 0], [-179.5, 1], [180, 0.5]])
    assert around.contains([[179.5, 0], [-179.5, 1], [0, 0.5]]).tolist() == [True, True, False]


def test_a_grid_shares_out_the_area_and_the_places():
    grid = FIJI.grid(0.25)
    places = np.asarray(geometry.in_box(FIJI, pplx._keys.as_key(0), 200_000))
    expected = len(places) * grid.areas / geometry.box_area(FIJI)
    assert np.abs((grid.count(places) - expected) / np.sqrt(expected + 1)).max() < 4.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Region([0, 1], [0, 1]), "three or more"),
        (lambda: Region([0, 1, 0, 1], [0, 1, 1, 0]), "no simple polygon"),
        (lambda: Region([33, 34, 34], [-117, -117, -116]), "longitude first"),
        (lambda: Region([0, 120, -120], [70, 70, 75]), "round the Earth"),
        (lambda: Region.box(0, 1, 5, 4), "south below north"),
        (lambda: record(locations=np.ones((5, 3))), "a row for each place"),
        (lambda: record(locations=PLACES[:4]), "one value for each event"),
        (lambda: record(locations=[[np.nan, 1]] * 5), "not finite"),
        (lambda: record(locations=None), "Pass locations="),
        (lambda: record(region=[(0, 0), (1, 1), (1, 0)]), "must be pplx.Region"),
        (lambda: record(locations=[[11, 40.5]] * 5, ties="error"), "share their place"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(PplxError, match=message):
        make()


def test_events_outside_are_kept_but_not_listed():
    events = pickle.loads(pickle.dumps(record()))
    assert (len(events), events.times.tolist(), events.marks.tolist()) == (2, [1, 3], [3, 5])
    assert "1 outside the region" in repr(events)
    assert [len(part) for part in events.split(2.5)] == [1, 1]
    assert events.bin([0, 2.5, 4]).counts.tolist() == [1, 1]
    assert len(events.in_region(Region.box(0, 20, 30, 50))) == 3
    frame = pd.DataFrame(np.array(PLACES)[:, ::-1], columns=["Latitude", "Longitude"])
    assert_array_equal(record(locations=frame).locations, events.locations)
    with pytest.warns(PplxWarning, match="None of the 5 events lies in"):
        record(locations=np.array(PLACES)[:, ::-1])


def test_a_model_without_places_sees_the_region_alone():
    inside = Events([-1.0, 1.0, 3.0], end=4.0)
    assert pplx.log_likelihood(pplx.Hawkes(), record()) == pplx.log_likelihood(
        pplx.Hawkes(), inside
    )


def test_shared_places_are_spread_over_their_cell_within_the_region():
    places = np.random.default_rng(0).uniform((9.8, 39.9), (10.3, 40.3), (300, 2)).round(1)
    with pytest.warns(PplxWarning, match="cell of side 0.1.*depends on this choice"):
        events = Events(np.arange(1.0, 301), locations=places, region=BOX)
    moves = events.locations - events.recorded_locations
    assert_array_equal(events.recorded_locations, places[BOX.contains(places)])
    assert BOX.contains(events.locations).all() and 0.045 < np.abs(moves).max() <= 0.05
    assert len(np.unique(events.all_columns["locations"], axis=0)) == 300
    kept = Events(np.arange(1.0, 301), locations=places, ties="keep")
    assert_array_equal(kept.locations, places)
    assert "without bound" in kept.warnings[0]


def test_copied_places_are_spread_as_far_as_distinct_ones_lie_apart():
    draws = np.random.default_rng(1)
    sources = draws.uniform(0, 1, (100, 2)).round(6)
    with pytest.warns(PplxWarning, match="share their place"):
        events = Events(np.arange(1.0, 501), locations=draws.choice(sources, 500))
    # The median of the larger coordinate's distance to the nearest of 100 even places.
    side = 2 * np.abs(events.locations - events.recorded_locations).max()
    assert side == pytest.approx(np.sqrt(np.log(2) / 400), rel=0.3)


FILE = "time,lat,lon,mag\n2,40.5,11,3\n1,40.5,13,4\n3,,11,3\n4,40.1,10.5,2\n5,40.7,10.2,3\n"


def test_a_reader_takes_places():
    options = {"location": ("lon", "lat"), "region": BOX, "mark": "mag", "floor": 3}
    with pytest.raises(PplxError, match="dropna=True"):
        pplx.read_events(io.StringIO(FILE), **options)
    events = pplx.read_events(io.StringIO(FILE), **options, dropna=True)
    assert_allclose(events.locations, [[11, 40.5], [10.2, 40.7]])
    assert events.all_columns["times"].tolist() == [1, 2, 5]


@pytest.mark.parametrize(
    ("text", "region"),
    [
        ("10,12,40,41", BOX),
        ("10,40 12,40 12,41 10,41", BOX),
        ("plane:-10,12,40,400", Region.box(-10, 12, 40, 400, planar=True)),
    ],
)
def test_the_command_line_reads_places_and_chooses_their_model(text, region, tmp_path):
    (file := tmp_path / "file.csv").write_text(FILE)
    source = Source(str(file), mark="mag", location="lon, lat", region=text, dropna=True)
    events = records.read(source)
    parts = Parts(background="uniform", spatial="gaussian:d=2")
    (model,) = specs.models([specs.default_model(events, parts)], parts, events)
    assert events.region == region and events.locations[0].tolist() == [11, 40.5]
    assert (type(model), type(model.background)) == (pplx.SpaceTimeETAS, pplx.spatial.Uniform)
    assert (model.spatial.d, model.ar_marks.floor) == (2, 2)
