"""Declustering and the samplers behind MCEM, against enumeration and the exact filters."""

import numpy as np
import pytest
from enumeration import enumerate_labels, exponential
from scipy import stats
from specimens import DOZEN, TIMES, Rayleigh, arma, hawkes

import pplx
from pplx import immigration, kernels, marks

AR = exponential(0.4, 0.3)
ENUMERATED = enumerate_labels(TIMES, 6.0, exponential(2, 0.8), AR, 0.5)


def assert_agree(found, expected):
    """`error` is the typical standard error; one event's may be twice that."""
    assert found.error < 0.003
    for origin in ("immigrant", "ma", "ar"):
        np.testing.assert_allclose(
            getattr(found, origin), expected[origin], atol=1e-9 + 7 * found.error
        )


@pytest.mark.parametrize("method", ["auto", "sweep", "birth-death"])
def test_the_filter_and_both_samplers_reproduce_enumeration(method):
    found = pplx.decluster(arma(), DOZEN, method=method)
    assert (found.error == 0) == (method == "auto")
    assert_agree(found, ENUMERATED)


@pytest.mark.parametrize(
    "kernel, law",
    [
        (kernels.Gamma(2.0, 2.0, 0.4), stats.gamma(2, scale=0.4)),
        (Rayleigh(2.0, 0.6), stats.rayleigh(scale=0.6)),
    ],
    ids=["gamma", "own"],
)
def test_any_ma_kernel_reproduces_enumeration(kernel, law):
    assert_agree(
        pplx.decluster(arma(ma=kernel), DOZEN), enumerate_labels(TIMES, 6, (2, law), AR, 0.5)
    )


def test_renewal_immigrants_reproduce_enumeration():
    waits, law = immigration.WeibullRenewal(0.7, 1.0), stats.weibull_min(0.7)
    found = pplx.decluster(pplx.Hawkes(waits, kernels.Exponential(0.4, 0.3)), DOZEN)
    assert_agree(found, enumerate_labels(TIMES, 6.0, None, AR, waits=law))
    found = pplx.decluster(arma(waits), DOZEN)
    assert_agree(found, enumerate_labels(TIMES, 6.0, exponential(2, 0.8), AR, waits=law))


@pytest.mark.parametrize(
    "model",
    [
        arma(ma_marks=marks.Exponential()),
        arma(hidden=True, ma_marks=marks.Exponential(), background=0.2),
        pplx.Hawkes(0.5, kernels.Exponential(0.8, 0.3), marks.Exponential()),
    ],
    ids=["ma marks", "hidden", "ar marks"],
)
@pytest.mark.slow
def test_chains_over_marks_and_hidden_immigrants_agree_with_the_exact_filter(model):
    events = DOZEN.window(start=1.0)
    exact = pplx.decluster(model, events)
    np.testing.assert_allclose(exact.immigrant + exact.ma + exact.ar + exact.background, 1.0)
    assert_agree(pplx.decluster(model, events, method="sweep"), vars(exact))


def test_parents_and_sampled_trees_follow_enumeration():
    found, expected = pplx.decluster(arma(), DOZEN), ENUMERATED["parents"]
    np.testing.assert_allclose(found.parent_probability, expected.max(axis=1), atol=0.02)
    assert found.parent[0] == -1
    np.testing.assert_allclose(
        expected[np.arange(12), found.parent], expected.max(axis=1), atol=0.02
    )
    trees = [found.sample(key) for key in range(300)]
    frequencies = np.mean([tree.parent[:, None] == np.arange(12) for tree in trees], axis=0)
    assert np.all(
        np.abs(frequencies - expected) <= 4 * np.sqrt((expected * (1 - expected) + 0.003) / 300)
    )
    assert all(tree.immigrant[tree.parent[tree.origin == "ma"]].all() for tree in trees)


def test_hawkes_parents_are_exact():
    expected = enumerate_labels(TIMES, 6.0, None, exponential(0.5, 1.0), 0.5)
    found = pplx.decluster(hawkes(), DOZEN)
    assert_agree(found, expected)
    np.testing.assert_allclose(
        found.parent_probability, expected["parents"].max(axis=1), atol=1e-12
    )
    assert list(found.parent) == list(range(-1, 11))
    assert list(found.summary()["ar"]) == list(found.ar)
