"""A batch of fits gives what the fits give one by one."""

import numpy as np
import pytest
from specimens import TABLE_2, hawkes

import pplx


def assert_same(batched, single):
    assert batched.log_likelihood == pytest.approx(single.log_likelihood, abs=1e-5)
    assert (batched.converged, batched.df) == (single.converged, single.df)
    assert len(batched.warnings) == len(single.warnings)
    for name, error in single.stderr.items():
        if np.isfinite(error) and not single.warnings:
            assert abs(batched.params[name] - single.params[name]) < 0.01 * error
            assert batched.stderr[name] == pytest.approx(error, rel=0.01)


@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
@pytest.mark.parametrize(
    "truth, model, options, count",
    [
        (hawkes(), pplx.Hawkes(), {}, 12),
        (hawkes(), hawkes(), {"fixed": "ar.scale", "starts": 1}, 4),
        (pplx.Poisson(2.0), pplx.Hawkes(), {}, 6),
        pytest.param(TABLE_2, pplx.ARMA(), {}, 4, marks=pytest.mark.slow),
    ],
    ids=["hawkes", "fixed", "on a boundary", "arma"],
)
def test_each_fit_is_that_of_its_record_alone(truth, model, options, count):
    paths = pplx.simulate(truth, n=200, paths=count, key=0)
    fits = pplx.fit_each(model, paths, **options)
    table = fits.summary().set_index(["record", "parameter"])
    for index, (fit, events) in enumerate(zip(fits, paths, strict=True)):
        assert_same(fit, pplx.fit(model, events, **options))
        columns = ["estimate", "stderr", "lower", "upper"]
        np.testing.assert_allclose(table.loc[index, columns], fit.summary()[columns], rtol=1e-9)
        assert table.loc[index, "aic"].iloc[0] == pytest.approx(fit.aic)


def test_records_of_any_length_and_kind_keep_their_places_and_failures_are_kept():
    records = [
        pplx.Events(np.arange(1.0, 3001), end=6000.0),
        pplx.Events([], end=5.0),
        pplx.Counts([3, 5, 4]),
        pplx.Events([1.0, 2.0, 3.0], end=4.0),
    ]
    with pytest.warns(pplx.PplxWarning, match="1 of 4 records have no fit. Record 1: .*no events"):
        fits = pplx.fit_each(pplx.Poisson(), records)
    assert fits[1] is None and list(fits.errors) == [1] and len(fits[2:]) == 2
    np.testing.assert_allclose(fits.summary()["estimate"], [0.5, np.nan, 4.0, 0.75], rtol=1e-5)


@pytest.mark.parametrize(
    "records, options, cause",
    [
        (pplx.Events([1.0, 2.0]), {}, "For one record, use fit"),
        ([], {}, "list of records"),
        ([pplx.Events([1.0, 2.0])], {"method": "magic"}, "no method"),
        ([pplx.Events([1.0, 2.0])], {"fixed": "ar.mass"}, "no parameter of this model"),
    ],
)
def test_bad_arguments_are_refused(records, options, cause):
    with pytest.raises(pplx.PplxError, match=cause):
        pplx.fit_each(pplx.Poisson(), records, **options)
