"""Fits come back from their files as they were."""

import dataclasses
import json
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpyro.distributions import constraints

import pplx
from pplx import immigration, kernels, marks, spatial
from pplx._cli import main
from pplx._parameters import Part, map_parameters
from pplx.inference._entries import entries
from pplx.inference._saving import decoded, encoded

VERSION_1 = Path(__file__).parent / "saved" / "version_1.json"
TIMES = [0.3, 0.5, 0.55, 1.4, 1.5, 1.52, 2.9, 3.0, 3.3, 4.4, 4.45, 5.1]
EVENTS = pplx.Events(
    TIMES, end=6.0, marks=np.linspace(3, 4, 12), types=list("abc") * 4, covariates={"age": 2}
)
COUNTS = EVENTS.bin(np.arange(7.0))


class Bump(pplx.Kernel):
    mass: jax.Array = pplx.param(constraints.positive, default=0.5)
    power: int = eqx.field(static=True, default=2)

    def integral(self, lag):
        return -self.mass * jnp.expm1(-(lag**self.power))


def every_part():
    """A model for each exported class, so that a new one is tested as soon as it is exported."""
    needed = {
        kernels.Histogram: {"edges": [0, 1, 3]},
        kernels.Spline: {"edges": [0, 1, 3]},
        kernels.Sum: {"terms": [kernels.Exponential(), Bump(power=3)]},
        immigration.Periodic: {"period": 2.0, "harmonics": 2},
        immigration.Covariates: {"times": [0, 3], "values": [[1, 2], [0, 1]]},
        immigration.Spline: {"df": 4},
        immigration.RecordCovariates: {"covariates": ["age"]},
        marks.GutenbergRichter: {"floor": 3.0, "largest": 9.0},
        pplx.ETAS: {"floor": 3.0},
        pplx.SpaceTimeETAS: {
            "floor": marks.Completeness([3.0, 2.5], [2.0], after=5.0, day=1),
            "terms": 2,
        },
        pplx.SpaceTimeHawkes: {"background": spatial.Uniform()},
        pplx.SpaceTimeARMA: {"model": pplx.SpaceTimeETAS(floor=3.0)},
    }
    abstract = (pplx.Kernel, pplx.Immigration, pplx.RenewalImmigration, pplx.IntensityModel)
    abstract += (marks.Completeness, pplx.Triggering)  # these are within SpaceTimeETAS
    homes = {kernels: "ar", immigration: "immigration", marks: "ar_marks", pplx.models: None}
    for module, field in homes.items():
        for kind in (getattr(module, name) for name in module.__all__):
            if isinstance(kind, type) and issubclass(kind, Part) and kind not in abstract:
                part = kind(**needed.get(kind, {}))
                holder = pplx.NonlinearHawkes if kind is kernels.Signed else pplx.Hawkes
                model = holder(**{field: part}) if field else part
                yield pytest.param(model, id=f"{field or 'model'}-{kind.__name__}")


@pytest.fixture(scope="module")
def fit():
    return pplx.load(VERSION_1)


def holding(fit, model, data=EVENTS):
    """A fit of any model, without the time that fitting takes."""
    return dataclasses.replace(fit, model=model, data=data, covariance=np.eye(len(entries(model))))


def again(fit, folder, **options):
    fit.save(folder / "fit.json")
    return pplx.load(folder / "fit.json", **options)


@pytest.mark.parametrize("model", list(every_part()))
def test_every_model_and_part_comes_back(model, fit, tmp_path):
    data = COUNTS if model.process_traits().per_bin else EVENTS
    if isinstance(model, pplx.extend.SpatialModel):
        data = data.with_columns(
            {"locations": np.arange(2.0 * len(data.all_columns["times"])).reshape(-1, 2)}
        )
    model = map_parameters(lambda _, p: np.asarray(p.value) * np.pi / 3.2, model.bind_to([data]))
    model = jax.device_put(model)
    back = again(holding(fit, model, data), tmp_path)
    assert eqx.tree_equal(back.model, model, typematch=True)


@pytest.mark.parametrize(
    "model",
    [
        pplx.Hawkes(immigration.PiecewiseConstant([0, 2, 6], [1, 2]), Bump(), marks.Observed()),
        pplx.MultivariateHawkes(types=["c", "a", "b"], immigration=[0.1, 0.2, 0.3]),
        pplx.ACD(errors="weibull", shape=0.8),
    ],
)
def test_the_likelihood_comes_back(model, fit, tmp_path):
    data = EVENTS.window(start=0.4, end=5.5)
    back = again(holding(fit, model.bind_to([data]), data), tmp_path)
    assert pplx.log_likelihood(back, back.data) == pplx.log_likelihood(model, data)


def test_a_real_fit_comes_back_whole(tmp_path):
    coal = pplx.datasets.load("coal")
    fit = pplx.fit(pplx.Hawkes(), coal, fixed=["ar.scale"])
    back = again(fit, tmp_path)
    assert repr(back) == repr(fit) and back.fixed == ("ar.scale",) and back.details == fit.details
    pd.testing.assert_frame_equal(back.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(back.trace, fit.trace, check_exact=True)
    assert list(pplx.compare(back, fit)["delta_aic"]) == [0, 0]
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)


def test_version_1_stays_readable(fit):
    assert fit.model.display_name() == "ARMA(ar_marks=GutenbergRichter)" and len(fit.data) == 100
    assert fit.data.origin == pplx.datasets.load("ridgecrest").origin
    assert pplx.log_likelihood(fit, fit.data) == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_records_keep_their_history_clock_and_doubts(fit, tmp_path):
    dates = pd.to_datetime(["2024-03-01 06:00"] * 2 + ["2024-04-02 00:00"]).tz_localize(
        "Asia/Tokyo"
    )
    with pytest.warns(pplx.PplxWarning, match="tie"):
        whole = pplx.Events(dates, start="2024-02-01", unit="h", immigrants=[1, 0, 1])
    records = [whole.window(start="2024-03-15"), pplx.Events([], end=1.0)]
    back = again(holding(fit, pplx.Poisson(), records), tmp_path).data
    for new, old in zip(back, records, strict=True):
        assert (repr(new), new.warnings, new.onset) == (repr(old), old.warnings, old.onset)
        assert eqx.tree_equal(new.all_columns, old.all_columns) and new.start == old.start
    assert back[0].window(end="2024-03-20").end == whole.window(end="2024-03-20").end
    counts = decoded(encoded(COUNTS.window(start=2), ""), {})
    assert eqx.tree_equal(*((c.history, c.counts, c.edges) for c in (counts, COUNTS.window(2))))


@given(
    arrays.arrays(st.sampled_from([float, int, bool]), arrays.array_shapes(min_dims=0, min_side=0))
)
def test_arrays_keep_every_digit(array):
    back = decoded(json.loads(json.dumps(encoded(array, ""), allow_nan=False)), {})
    np.testing.assert_array_equal(back, array, strict=True)


def test_a_plain_function_is_given_again(fit, tmp_path):
    saved = holding(fit, pplx.Hawkes(ar_trend=jnp.exp))
    with pytest.raises(pplx.PplxError, match=r"functions=\{'ar_trend'"):
        again(saved, tmp_path)
    assert eqx.tree_equal(
        again(saved, tmp_path, functions={"ar_trend": jnp.exp}).model, saved.model
    )


def edited(folder, old, new):
    text = VERSION_1.read_text()
    assert old in text
    (folder / "edited.json").write_text(text.replace(old, new, 1))
    return folder / "edited.json"


def test_a_class_is_found_once_defined_and_never_imported(tmp_path, monkeypatch):
    (tmp_path / "my_parts.py").write_text(
        "import pplx\nclass Mine(pplx.kernels.Exponential):\n    pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    path = edited(
        tmp_path, '"Exponential", "module": "pplx.kernels"', '"Mine", "module": "my_parts"'
    )
    with pytest.raises(pplx.PplxError, match="'Mine' of 'my_parts', which is not defined"):
        pplx.load(path)
    assert "my_parts" not in sys.modules
    import my_parts

    assert type(pplx.load(path).model.ma) is my_parts.Mine


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"version": 1', '"version": 7', "version 7.*Upgrade"),
        ('"pplx fit"', '"table"', "not a saved fit"),
        ('"class": "ARMA"', '"class": "Path"', "has no 'pplx.models.Path'"),
        ('"rate": {"array": ', '"rate": {"array": -', "rate must be finite and zero or more"),
        ('"rate": ', '"pace": ', r"differ in the fields \['pace', 'rate'\]"),
        ('"dtype": "float"', '"dtype": "object"', "damaged"),
        ('"log_likelihood": ', '"likelihood": ', "damaged"),
    ],
)
def test_a_wrong_file_is_refused(old, new, message, tmp_path):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.load(edited(tmp_path, old, new))


def test_a_truncated_file_is_refused(tmp_path):
    text = VERSION_1.read_text()
    for length in (0, 10, len(text) // 2, len(text) - 2):
        (tmp_path / "cut.json").write_text(text[:length])
        with pytest.raises(pplx.PplxError, match="cut short"):
            pplx.load(tmp_path / "cut.json")


def test_a_failed_save_leaves_the_old_file(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    before = (tmp_path / "fit.json").read_bytes()
    with pytest.raises(pplx.PplxError, match=r"Cannot save ar\.power, which is a set"):
        holding(fit, pplx.Hawkes(ar=Bump(power={2}))).save(tmp_path / "fit.json")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_the_command_line_saves_and_loads(tmp_path, capsys):
    path = str(tmp_path / "fit.json")
    assert main(["fit", "--example", "coal", "--model", "poisson", "--save", path]) == 0
    assert pplx.load(path).params["immigration.rate"] == pytest.approx(191 / 112)
    capsys.readouterr()
    assert main(["forecast", "--load", path, "--horizon", "10", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["forecast"]
    assert row["mean"] == pytest.approx(1910 / 112, abs=4 * np.sqrt(1910 / 112 / 1000))
    assert main(["simulate", "--load", path, "-n", "5"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 6
    assert main(["simulate", "--load", path, "-n", "5", "-o", path]) == 2
    assert main(["decluster", "--load", path, "--model", "hawkes"]) == 2


def test_version_3_has_weights_columns_and_codes():
    fit = pplx.load(VERSION_1.with_name("version_3.json"))
    np.testing.assert_array_equal(fit.weights, [np.linspace(0.5, 1.5, 11)])
    place, station, number = (fit.data.columns[name] for name in ("place", "station", "id"))
    assert (place[-1].tolist(), station[-1], number[-1]) == ([22, 23], "c", 2**60 + 11)
    assert fit.diagnostics[-1].code == "record"
    found = pplx.log_likelihood(fit, fit.data, weights=fit.weights)
    assert found == pytest.approx(fit.log_likelihood)


def test_version_4_has_places_a_background_and_a_floor_that_changes():
    fit = pplx.load(VERSION_1.with_name("version_4.json"))
    events, model = fit.data, fit.model
    assert events.region == model.region == pplx.Region.box(179.5, -179.5, 10, 11)
    assert (events.locations != events.recorded_locations).any() and events.all_outside.sum() == 1
    assert model.ar_marks.completeness == marks.Completeness([3.2, 3.0], ["2020-01-11"], after=5.0)
    assert model.background.is_estimated
    assert pplx.log_likelihood(fit, events) == pytest.approx(fit.log_likelihood)


def test_version_5_has_covariates_shared_entries_and_a_covariance_in_blocks():
    fit = pplx.load(VERSION_1.with_name("version_5.json"))
    assert [record.covariates for record in fit.data] == [{"age": age} for age in (30, 50, 70)]
    assert fit.shared == (("ar.mass[a,b]", "ar.mass[b,a]"),) and fit.model.held_out == ()
    assert pplx.log_likelihood(fit, fit.data) == pytest.approx(fit.log_likelihood)
    assert not isinstance(fit.covariance, np.ndarray)
    again = pplx.fit(fit, fit.data, shared=fit.shared, starts=1)
    np.testing.assert_allclose(np.asarray(fit.covariance), again.covariance, 0.01, 1e-7)


@pytest.mark.filterwarnings("ignore:The likelihood is approximate")
def test_version_6_has_series_an_unobserved_count_and_dated_covariates():
    fit = pplx.load(VERSION_1.with_name("version_6.json"))
    counts, (rain,) = fit.data, fit.model.endemic.covariates
    assert (counts.labels, np.argwhere(~counts.observed).tolist()) == (("north", "south"), [[6, 1]])
    assert counts.all_columns["people"].shape == (44, 2) and rain.dates[1] == "2024-01-08"
    assert pplx.log_likelihood(fit, counts) == pytest.approx(fit.log_likelihood)
