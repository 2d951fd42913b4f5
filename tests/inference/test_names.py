"""A name means the same in every verb, and terms and types are matched by what they are."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pplx
from pplx import PplxError, PplxWarning, kernels
from pplx.inference._study.plan import true_values
from pplx.kernels import Exponential
from pplx.models._base.model import ordered

SAVED = Path(__file__).parent / "saved"
TRUTH = pplx.MultivariateHawkes([0.6, 0.3], Exponential([[0.3, 0.1], [0.4, 0.2]]), types=[2, 1])
EVENTS = pplx.simulate(TRUTH, n=240, key=0)
MODEL = pplx.MultivariateHawkes(ar=Exponential(np.full((2, 2), 0.125)))
pytestmark = pytest.mark.filterwarnings("ignore:On the boundary")


def held(table):
    return list(table.index[table["estimate"] == 0.125])


def test_fixed_names_the_row_that_is_shown(tmp_path):
    fit = pplx.fit(MODEL, EVENTS, fixed=["ar.mass[1,1]"])
    assert held(fit.summary()) == list(fit.fixed) == ["ar.mass[1,1]"]
    assert fit.params["ar.mass"][0, 0] == 0.125
    assert set(fit.trace["ar.mass[1,1]"]) == {0.125}
    fit.save(tmp_path / "fit.json")
    again = pplx.load(tmp_path / "fit.json")
    assert held(pplx.fit(again, EVENTS, fixed=again.fixed).summary()) == ["ar.mass[1,1]"]
    each = pplx.fit_each(MODEL, [EVENTS], fixed=["ar.mass[1,1]"]).summary()
    assert held(each.set_index("parameter")) == ["ar.mass[1,1]"]
    wanted = ["ar.mass[1,1]", "ar.mass[2,2]"]
    assert list(pplx.confidence_intervals(again, wanted).index) == ["ar.mass[2,2]"]


def test_names_that_can_only_be_positions_still_are():
    with pytest.warns(PplxWarning, match="taken as positions"):
        fit = pplx.fit(MODEL, EVENTS, fixed=["ar.mass[0,1]", "ar.mass[1,1]"])
    assert held(fit.summary()) == ["ar.mass[1,2]", "ar.mass[2,2]"]


def test_compare_takes_renamed_types_and_refuses_other_ones():
    def fit(types):
        return pplx.fit(pplx.MultivariateHawkes(), pplx.Events(EVENTS.times, types=types))

    renamed = np.where(EVENTS.types == 1, "z", "a")
    assert pplx.compare(fit(EVENTS.types), fit(renamed))["delta_aic"].max() < 1e-4
    with pytest.raises(PplxError, match="different data"):
        pplx.compare(fit(EVENTS.types), fit(np.roll(EVENTS.types, 1)))


def test_a_study_matches_types_by_label(tmp_path):
    table = pplx.study(
        TRUTH, fit=pplx.MultivariateHawkes(), replications=1, n=240, key=0, checkpoint=tmp_path
    )
    table = table.set_index("parameter")
    assert table["truth"][["immigration.rate[1]", "ar.mass[1,2]"]].tolist() == [0.3, 0.4]
    fit = pplx.fit(pplx.MultivariateHawkes(), EVENTS)
    assert table["estimate"].to_dict() == pytest.approx(fit.summary()["estimate"].to_dict())


def test_a_study_matches_terms_by_kind_and_speed():
    slow, fast, peak = Exponential(0.1, 10.0), Exponential(0.2, 0.1), kernels.Gamma(0.3)

    def masses(truth, fitted, ordered=True):
        found = true_values(pplx.Hawkes(ar=truth), pplx.Hawkes(ar=fitted), ordered)
        return [value for name, value in found.items() if name.endswith("mass")]

    assert masses(slow + fast, slow + fast) == [0.2, 0.1]
    assert masses(slow + fast, slow + fast, ordered=False) == [0.1, 0.2]
    assert masses(slow + peak + fast, peak + slow + slow) == [0.3, 0.2, 0.1]
    assert masses(slow + fast + peak, slow + fast) == []
    found = ordered(pplx.Hawkes(ar=slow + peak + fast))
    assert [float(term.mass) for term in found.ar.terms] == [0.2, 0.3, 0.1]


@pytest.mark.parametrize("file", ["version_1_types.json", "version_2.json"])
@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
def test_a_saved_fit_opens_with_labels_and_takes_its_window_anew(file):
    fit = pplx.load(SAVED / file)
    assert held(fit.summary()) == ["ar.mass[2,2]"] and fit.fixed == ("ar.mass[2,2]", "ar.scale")
    assert pplx.log_likelihood(fit, fit.data) == pytest.approx(fit.log_likelihood)
    assert (len(set(fit.data.recorded_times)) < 40) == (file == "version_2.json")
    again = pplx.fit(fit, fit.data.window(end=20.0), fixed=fit.fixed)
    assert again.model.immigration[0].window.tolist() == [0, 20]


@pytest.mark.parametrize("folder", ["study_version_1_types", "study_version_2"])
def test_a_checkpoint_opens_with_labels_and_goes_on(folder, tmp_path):
    options = {"fit": pplx.MultivariateHawkes(types=2), "replications": 1, "n": 240, "key": 0}
    fresh = pplx.study(TRUTH, **options)
    assert list(pplx.load_study(SAVED / folder)["parameter"]) == list(fresh["parameter"])
    resumed = pplx.study(
        TRUTH, **options, checkpoint=shutil.copytree(SAVED / folder, tmp_path / "s")
    )
    assert_allclose(*(x[["truth", "estimate"]] for x in (resumed, fresh)), rtol=1e-4, atol=1e-6)


def test_a_mass_under_other_magnitudes_has_no_true_value():
    def marked(floor):
        return pplx.Hawkes(ar_marks=pplx.marks.GutenbergRichter(floor=floor))

    found = [true_values(marked(3.0), model) for model in (marked(3.0), marked(2.0), pplx.Hawkes())]
    assert ["ar.mass" in each for each in found] == [True, False, False]
    assert all("ar.scale" in each for each in found)
