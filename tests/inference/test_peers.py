"""Hawkes, renewal Hawkes and ETAS on real records, against the values of R packages."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from specimens import hawkes

import pplx
from pplx import immigration, kernels, marks


def record(shared, case, column=None):
    table, window = pd.read_csv(shared / case["file"]), case["window"]
    floor = float(case.get("filter", "magnitude >= 0").split()[-1])
    magnitudes = None
    if "magnitude" in case["columns"]:
        table = table[table["magnitude"] >= floor]
        magnitudes = table["magnitude"]
    times = table[column or case["columns"][0]]
    return pplx.Events(
        times, start=window["start"], end=window["end"], marks=magnitudes, ties="keep"
    ), floor


def model_of(case, values, floor):
    if "K" in values:
        k = values["K"] * np.exp(values["alpha"] * (floor - case["reference_magnitude"]))
        kernel = kernels.OmoriUtsu(k, values["c"], values["p"])
        return pplx.ETAS(values["mu"], kernel, marks.GutenbergRichter(values["alpha"]), floor=floor)
    if "shape" in values:
        waits = immigration.WeibullRenewal(values["shape"], values["scale"])
        return pplx.Hawkes(waits, kernels.Exponential(values["eta"], values["offspring_mean"]))
    return hawkes(values["mu"], values["eta"], 1 / values["beta"])


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pplx.PplxWarning)
        return pplx.fit(*arguments, **options)


CASES = {
    "japan_hawkes_exp": lambda floor: pplx.Hawkes(),
    "mtgox_hawkes_exp": lambda floor: pplx.Hawkes(),
    "coal_hawkes_exp": lambda floor: pplx.Hawkes(),
    "japan_renewal_hawkes": lambda floor: pplx.Hawkes(immigration.WeibullRenewal()),
    **dict.fromkeys(
        ("miyagi_etas", "phuket_etas", "japan_etas"), lambda floor: pplx.ETAS(floor=floor)
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_peers_values_and_maxima_are_reproduced(shared, references, name):
    case = references[name]
    events, floor = record(shared, case)
    for point in (case["fixed_point"], case["maximum"]):
        value = pplx.log_likelihood(model_of(case, point["parameters"], floor), events)
        assert value == pytest.approx(point["log_likelihood"], abs=1e-4 if "etas" in name else 1e-6)
    fit = quiet_fit(CASES[name](floor), events)
    assert fit.converged and fit.log_likelihood == pytest.approx(point["log_likelihood"], abs=1e-3)
    if errors := case.get("default_fit", {}).get("standard_errors"):
        # The peer differences its likelihood in steps of 0.001, which rounding spoils for the
        # offspring's scale of 1,288. That one is held to differences in fitting steps.
        found = list(fit.stderr.values())
        np.testing.assert_allclose(found[:3], [errors[k] for k in ("shape", "scale", "eta")], 0.01)
        top, steps = np.array(jax.tree.leaves(fit.model)), np.diag(found) / 100

        def at(move):
            return pplx.log_likelihood(jax.tree.structure(fit.model).unflatten(top + move), events)

        bends = [[at(a - b) + at(b - a) - at(a + b) - at(-a - b) for a in steps] for b in steps]
        np.testing.assert_allclose(np.diag(np.linalg.inv(np.array(bends) / 4)), 100**2, rtol=1e-3)


def test_a_kept_tie_excites_at_lag_zero(shared, references):
    case = references["japan_etas"]
    events, floor = record(shared, case, "time")
    point = case["tied_times"]["earlier_row_excites_tied_row"]
    value = pplx.log_likelihood(model_of(case, point["parameters"], floor), events)
    assert value == pytest.approx(point["log_likelihood"], abs=1e-4)


@pytest.mark.slow
def test_magnitudes_on_both_kernels_have_one_distribution():
    law = marks.GutenbergRichter(0.5, 3.0)
    model = pplx.ARMA(0.3, kernels.Exponential(2.0, 1.0), kernels.Exponential(0.2, 0.1), law, law)
    events = pplx.simulate(model, n=200, key=0)
    fit = quiet_fit(eqx.tree_at(lambda m: m.ma_marks.beta, model, law.beta * 2), events, starts=1)
    beta, values = 1 / np.mean(events.marks), fit.params
    size = values["ma.mass"] * beta / (beta - values["ma_marks.alpha"])
    assert fit.derived["burst_size"] == pytest.approx(size, rel=1e-4)


def test_etas_estimates_the_b_value_and_can_count_the_magnitudes():
    events = pplx.datasets.load("ridgecrest")
    times, both = (quiet_fit(pplx.ETAS(floor=2.5), events, include_marks=x) for x in (False, True))
    # The magnitudes are rounded to 0.01, so they are geometric.
    beta = np.log1p(0.01 / np.mean(events.marks - 2.5)) / 0.01
    assert times.derived["b_value"] == pytest.approx(beta / np.log(10), rel=1e-4)
    assert times.stderr["ar_marks.beta"] == pytest.approx(beta / np.sqrt(829), rel=1e-3)
    density = np.sum(np.log(-np.expm1(-0.01 * beta) / 0.01) - beta * (events.marks - 2.5))
    assert both.log_likelihood - times.log_likelihood == pytest.approx(density)
    assert (times.df, both.df) == (5, 6)
    k, c, p, alpha = (times.params[name] for name in ("ar.k", "ar.c", "ar.p", "ar_marks.alpha"))
    mean = np.expm1(-0.01 * beta) / np.expm1(-0.01 * (beta - alpha))
    ratio = k * c ** (1 - p) / (p - 1) * mean if p > 1 and beta > alpha else np.inf
    assert times.derived["branching_ratio"] == pytest.approx(ratio, rel=1e-3)
