"""What events carry, from `Events` through filters and simulation to a saved fit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from specimens import TIMES

import pplx

COLUMNS = {"load": TIMES**2, "place": np.outer(TIMES, [1, -1]), "end": list("abcdefghijkl")}
LOADED = pplx.Events(TIMES, end=6.0, columns=COLUMNS)


class Steps(pplx.extend.Marks):
    """A random walk in the plane."""

    column, event_shape = "place", (2,)
    spread: jax.Array = pplx.param(dist.constraints.positive, default=0.5)

    def distribution(self, t, past):
        return dist.Normal(past.recent(1, "place"), self.spread)


class Walker(pplx.IntensityModel):
    """Its state is the square distance of the last place."""

    rate: jax.Array = pplx.param(dist.constraints.positive, time=-1)
    steps: Steps = Steps()

    def first_state(self):
        return 0.0

    def next_state(self, t, past):
        return jnp.sum(past.current("place") ** 2)

    def intensity(self, t, past):
        return self.rate * (1 + 1 / (1 + past.state))

    def integral(self, low, high, past):
        return self.intensity(high, past) * (high - low)


@given(st.permutations(range(12)), st.floats(0.1, 5.9))
def test_columns_follow_their_events(order, cut):
    shuffled = {name: np.asarray(column)[order] for name, column in COLUMNS.items()}
    for part in pplx.Events(TIMES[order], end=6.0, columns=shuffled).split(cut):
        rows = np.searchsorted(TIMES, part.times)
        assert part.columns.keys() == COLUMNS.keys()
        for name, column in COLUMNS.items():
            assert_array_equal(part.columns[name], np.asarray(column)[rows])


@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
@pytest.mark.parametrize("ties", ["merge", "keep", "jitter"])
def test_columns_follow_tied_events(ties):
    rows = [0, 2] if ties == "merge" else [0, 1, 2]
    events = pplx.Events([1.0, 1.0, 2.0], ties=ties, columns={"place": COLUMNS["place"][:3]})
    assert_array_equal(events.columns["place"], COLUMNS["place"][rows])


def test_an_added_column_is_a_copy_with_a_row_for_every_event():
    late, values = LOADED.window(start=2.0), TIMES.copy()
    extended = late.with_columns({"again": values})
    values[:] = 0
    assert_array_equal(extended.columns["again"], late.times)
    assert not extended.columns["again"].flags.writeable and "again" not in late.columns
    with pytest.raises(pplx.PplxError, match="the history too"):
        late.with_columns({"again": late.times})


def test_an_intensity_reads_a_column_of_the_past_and_its_history():
    class Loaded(pplx.IntensityModel):
        def intensity(self, t, past):
            return 1 + past.sum(lambda time, load: load * jnp.exp(time - t), "load")

    at = np.array([2.0, 3.1, 6.0])
    expected = 1 + ((at[:, None] > TIMES) * TIMES**2 * np.exp(TIMES - at[:, None])).sum(axis=1)
    assert_allclose(pplx.intensity(Loaded(), LOADED.window(start=2.0), at), expected)
    with pytest.raises(pplx.PplxError, match="column 'load'"):
        pplx.simulate(Loaded(), n=3, key=0)


def test_marks_of_ones_own_are_scored_fitted_and_saved(tmp_path):
    places = np.vstack([[0, 0], COLUMNS["place"]])
    shape, steps = 1 + 1 / (1 + np.sum(places**2, axis=1)), np.diff(places, axis=0)
    gaps = np.diff(TIMES, prepend=0.0, append=6.0)
    table = pplx.pointwise_log_likelihood(Walker(), LOADED)
    assert_allclose(table["temporal"], (np.log(shape) - shape * gaps)[:-1])
    assert_allclose(table["mark"], stats.norm.logpdf(steps, scale=0.5).sum(axis=1))
    fit = pplx.fit(Walker(), LOADED)
    assert_allclose(
        list(fit.params.values()), [12 / (shape @ gaps), np.mean(steps**2) ** 0.5], 1e-4
    )
    assert fit.df == 1
    fit.save(tmp_path / "fit.json")
    for name, column in pplx.load(tmp_path / "fit.json").data.columns.items():
        assert_array_equal(column, COLUMNS[name])


def test_a_simulation_goes_on_from_the_columns_of_its_history():
    paths = pplx.simulate(Walker(), history=LOADED, n=2, paths=2000, key=0)
    places = np.asarray(paths.columns["place"][:, :2])
    steps = np.diff(places, axis=1, prepend=np.tile(COLUMNS["place"][-1], (2000, 1, 1)))
    assert stats.kstest(steps.ravel() / 0.5, "norm").pvalue > 1e-3
    waits = np.diff(paths.times[:, :2])[:, 0] * (1 + 1 / (1 + np.sum(places[:, 0] ** 2, axis=1)))
    assert stats.kstest(waits, "expon").pvalue > 1e-3
    assert_array_equal(paths[3].columns["place"], places[3])


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"load": TIMES[1:]}, "one value for each"),
        ({"times": TIMES}, "Rename"),
        ({"load": TIMES}, "each event's 'place'"),
        ({"place": TIMES}, r"shape \(2,\)"),
        ({"place": COLUMNS["place"] * np.nan}, "none missing"),
    ],
)
def test_refusals(columns, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.log_likelihood(Walker(), pplx.Events(TIMES, columns=columns))
