"""Covariates of a record, against a Poisson regression and records that are scored one by one."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pplx
from pplx.immigration import RecordCovariates
from pplx.kernels import Exponential, Signed

RNG = np.random.default_rng(0)
AGES, INCOMES, SPANS = RNG.uniform(20, 80, 60), RNG.uniform(1e4, 9e4, 60), RNG.uniform(1, 3, 60)
DESIGN = np.column_stack([np.ones(60), AGES, INCOMES])
COUNTS = RNG.poisson(SPANS * np.exp(DESIGN @ [-1.0, 0.03, -1e-5]))
PATIENTS = [
    pplx.Events(
        RNG.uniform(0, end, n),
        types=RNG.integers(0, 2, n),
        end=end,
        covariates={"age": age, "income": income},
    )
    for n, end, age, income in zip(COUNTS, SPANS, AGES, INCOMES, strict=True)
]
NAMES, MASSES = ["age", "income"], np.array([[0.2, 0.1], [0.0, 0.3]])


def regression(counts):
    """The coefficients of a Poisson regression by Newton's method, and their errors."""
    coefficients = np.zeros(3)
    for _ in range(30):
        means = SPANS * np.exp(DESIGN @ coefficients)
        covariance = np.linalg.inv(DESIGN.T * means @ DESIGN)
        coefficients += covariance @ DESIGN.T @ (counts - means)
    return coefficients, np.sqrt(np.diag(covariance))


def test_without_excitation_it_is_a_poisson_regression():
    assert 0 in COUNTS
    typed = pplx.MultivariateHawkes(RecordCovariates(NAMES), Exponential(0.0))
    fits = (
        pplx.fit(pplx.Poisson(RecordCovariates(NAMES)), PATIENTS),
        pplx.fit(typed, PATIENTS, fixed="ar"),
    )
    coefficients, errors = regression(COUNTS)
    for fit in fits:
        table = fit.summary().loc[
            ["immigration.coefficients[age]", "immigration.coefficients[income]"]
        ]
        assert_allclose(table[["estimate", "stderr"]].T, [coefficients[1:], errors[1:]], 1e-3)
        assert np.sum(fit.params["immigration.rate"]) == pytest.approx(
            np.exp(coefficients[0]), 1e-3
        )


def test_each_type_may_have_its_own_coefficients():
    model = pplx.MultivariateHawkes(
        RecordCovariates(NAMES, coefficients=np.zeros((2, 2))), Exponential(0.0), types=[1, 0]
    )
    table = pplx.fit(model, PATIENTS, fixed="ar").summary()
    coefficients, errors = regression(np.array([np.sum(each.types == 1) for each in PATIENTS]))
    assert_allclose(
        table.loc["immigration.coefficients[1,age]"].iloc[:2], [coefficients[1], errors[1]], 1e-3
    )


@pytest.mark.parametrize(
    ("build", "rate"),
    [
        (lambda part: pplx.ARMA(part), 0.4),
        (lambda part: pplx.MultivariateHawkes(part, Exponential(MASSES)), np.array([0.4, 0.2])),
        (lambda part: pplx.MultivariateARMA(part, ar=Exponential(MASSES)), np.array([0.4, 0.2])),
        (
            lambda part: pplx.NonlinearHawkes(part, Signed(-MASSES), "exponential"),
            np.array([0.4, 0.2]),
        ),
    ],
    ids=["arma", "types", "shocks", "inhibition"],
)
def test_each_record_has_its_own_rate(build, rate):
    model, records = build(RecordCovariates(["age"], rate, [0.01])), PATIENTS[:6]
    each = (
        pplx.log_likelihood(build(rate * np.exp(0.01 * age)), x)
        for age, x in zip(AGES, records, strict=False)
    )
    assert pplx.log_likelihood(model, records) == pytest.approx(float(sum(each)), abs=1e-8)


def test_covariates_reach_simulations_forecasts_and_files(tmp_path):
    fit = pplx.fit(pplx.Poisson(RecordCovariates(NAMES)), PATIENTS)
    fit.save(tmp_path / "fit.json")
    fit, given = pplx.load(tmp_path / "fit.json"), PATIENTS[0].covariates
    assert fit.data[0].covariates == given == fit.data[0].window(end=0.5).covariates
    rate = np.exp(DESIGN[0] @ regression(COUNTS)[0])
    paths = pplx.simulate(fit, end=10.0, paths=400, key=0, covariates=given)
    ahead = pplx.forecast(fit, PATIENTS[0], horizon=10.0, paths=400, key=1)
    for counts in (paths.counts, ahead.counts):
        assert abs(np.mean(counts) - 10 * rate) < 4 * np.sqrt(10 * rate / 400)
    assert paths[0].covariates == given
    assert pplx.intensity(fit, PATIENTS[0], 0.5) == pytest.approx(rate, 1e-3)
    assert len(pplx.residuals(fit, PATIENTS).gaps) == COUNTS.sum()
    with pytest.raises(pplx.PplxError, match="covariates= to simulate"):
        pplx.simulate(fit, end=1.0, key=0)


def test_a_file_gives_each_record_its_covariates():
    text = "id,t,age\na,1,40\nb,1.5,\na,2,40\nb,3,71\n"
    records = pplx.read_events(io.StringIO(text), time="t", by="id", covariates="age")
    assert [each.covariates for each in records] == [{"age": 40}, {"age": 71}]
    with pytest.raises(pplx.PplxError, match=r"'age' has the values 40.* and 41"):
        pplx.read_events(io.StringIO(text + "a,4,41\n"), time="t", by="id", covariates="age")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pplx.Events([1.0], covariates={"sex": "f"}), "0 or 1 for each level"),
        (lambda: pplx.Events([1.0], covariates={"age": np.nan}), "finite"),
        (lambda: pplx.Events([1.0], covariates=[63]), "dict by name"),
        (lambda: RecordCovariates({"age": 63}), "names"),
        (lambda: RecordCovariates(["age"], coefficients=[1.0, 2.0]), "one for each"),
        (
            lambda: pplx.fit(pplx.Poisson(RecordCovariates("sex")), PATIENTS),
            "Record 0 has no covariate 'sex'",
        ),
        (
            lambda: pplx.log_likelihood(pplx.ARMA(RecordCovariates("age"), hidden=True), PATIENTS),
            "not hidden",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pplx.PplxError, match=message):
        call()
