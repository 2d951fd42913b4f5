"""A user's own estimator, the codes of diagnostics, and verbs that name a missing capability."""

import dataclasses

import numpy as np
import pytest
from specimens import DOZEN

import pplx
from pplx.extend import Diagnostic, Estimate, Method, with_values


class MeanRate(Method):
    def __init__(self, factor=1.0):
        self.factor = factor

    def estimate(self, problem):
        (events,) = problem.data
        rate = self.factor * len(events) / events.end
        return Estimate(pplx.Poisson(rate), True, [[rate / events.end]])


@dataclasses.dataclass
class Returns(Method):
    value: object

    def estimate(self, problem):
        return self.value


def test_a_method_serves_fit_study_and_the_bootstrap(tmp_path):
    fit = pplx.fit(pplx.Poisson(), DOZEN, method=MeanRate(3.0))
    assert (fit.method, fit.params["immigration.rate"], fit.df) == ("MeanRate", 6.0, 1)
    assert fit.log_likelihood == pytest.approx(12 * np.log(6.0) - 36)
    # Each replication is fitted by the same settings, which treble the rate once more.
    low, high = pplx.confidence_intervals(fit, method="bootstrap", replications=39).iloc[0, 1:]
    assert 7 < low < 18 < high
    with pytest.warns(pplx.PplxWarning, match="leaves out the estimate.*bootstrap"):
        pplx.confidence_intervals(fit)
    options = {"fit": MeanRate(), "replications": 3, "end": 5.0, "key": 0}
    table = pplx.study(pplx.Poisson(2.0), **options, checkpoint=tmp_path / "study")
    assert table["estimate"].tolist() == (table["observations"] / 5).tolist()
    with pytest.raises(pplx.PplxError, match="other settings"):
        pplx.study(
            pplx.Poisson(2.0), **options | {"fit": MeanRate(2)}, checkpoint=tmp_path / "study"
        )
    fit.save(tmp_path / "fit.json")
    with pytest.raises(pplx.PplxError, match="only the name"):
        pplx.confidence_intervals(pplx.load(tmp_path / "fit.json"), method="bootstrap")


@pytest.mark.parametrize(
    "value, message",
    [
        (pplx.Poisson(), "must return"),
        (Estimate(pplx.Hawkes(), True), "the same model"),
        (Estimate(pplx.Poisson(2.0), True), "which is fixed"),
        (Estimate(pplx.Poisson(), True, np.eye(2)), "covariance"),
        (Estimate(pplx.Poisson(), True, None, ["plain text"]), "Diagnostic"),
    ],
)
def test_an_estimate_that_misses_the_problem_is_refused(value, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.fit(pplx.Poisson(), DOZEN, method=Returns(value), fixed="immigration")


def test_an_estimate_outside_its_constraint_is_refused():
    negative = Estimate(with_values(pplx.Hawkes(), {"ar.mass": -0.001}), True)
    with pytest.raises(pplx.PplxError, match=r"estimated ar\.mass as -0\.001"):
        pplx.fit(pplx.Hawkes(), DOZEN, method=Returns(negative))


def test_diagnostics_become_warnings_and_are_saved(tmp_path):
    own = Diagnostic("guess", "It is a guess.", ("ar.mass",))
    explosive = pplx.Hawkes(ar=pplx.kernels.Exponential(2.0))
    with pytest.warns(pplx.PplxWarning):
        fit = pplx.fit(pplx.Hawkes(), DOZEN, method=Returns(Estimate(explosive, True, None, [own])))
    assert [(d.code, d.paths) for d in fit.diagnostics] == [own[::2], ("not-stationary", ("ar",))]
    assert fit.warnings == [each.text for each in fit.diagnostics]
    fit.save(tmp_path / "fit.json")
    assert pplx.load(tmp_path / "fit.json").diagnostics == fit.diagnostics


@pytest.mark.parametrize(
    "call, capability",
    [
        (lambda model: pplx.fit(model, DOZEN, method="em"), "BranchingModel"),
        (lambda model: pplx.decluster(model, DOZEN), "BranchingModel"),
        (lambda model: pplx.monte_carlo_pvalue(model, DOZEN), "BranchingModel"),
        (lambda model: pplx.fit(model, DOZEN, method="mcem"), "LatentModel"),
        (pplx.mean_rate, "StationaryModel"),
    ],
)
def test_a_verb_names_the_capability_that_is_missing(call, capability):
    with pytest.raises(pplx.PplxError, match=rf"pplx\.extend\.{capability}"):
        call(pplx.SelfCorrecting())
