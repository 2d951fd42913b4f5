"""The one search: its steps, its bounds and its pruning, and the intervals that it finds."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize
from specimens import arma, compilations

import pplx
from pplx import immigration
from pplx.inference._optimize.objective import Objective
from pplx.inference._optimize.result import Status
from pplx.inference._optimize.step import leads_to, maximize_objective

pytestmark = pytest.mark.filterwarnings("ignore::pplx.PplxWarning")


class Quadratic(Objective):
    events: np.ndarray
    root: np.ndarray
    target: np.ndarray

    def __call__(self, point):
        return -jnp.sum((self.root @ point - self.target) ** 2) / 2


@given(st.integers(0, 10**6))
@example(2)  # in these, one coordinate must leave its bound while another stays
@example(39)
def test_bounded_maxima_are_those_of_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    root, target = random.normal(size=(7, 4)), 3 * random.normal(size=7)
    upper = np.where(random.random(4) < 0.7, random.normal(size=4), np.inf)
    objective = Quadratic(np.asarray(10.0), root, target)
    found = maximize_objective(objective, random.normal(size=4), 1e-12, upper=upper)
    peer = optimize.lsq_linear(root, target, (-np.inf, upper), "bvls")
    assert found.status is Status.CONVERGED and np.all(found.point <= upper)
    assert found.value == pytest.approx(-peer.cost, abs=1e-8)


def test_a_run_ends_on_its_way_to_a_known_optimum_but_not_at_an_optimum_of_its_own():
    curvature, point = np.array([[4.0, 1.0], [1.0, 2.0]]), np.array([0.5, -0.4])
    fall, gradient = point @ curvature @ point / 2, -curvature @ point
    ways, falls = -np.array([point, point, point, point / 10]), np.array([1, 1, 2, -0.1]) * fall
    gradients = np.outer([1, 0, 1, 1], gradient)
    found = leads_to(ways, falls, gradients, np.tile(np.linalg.inv(curvature), (4, 1, 1)))
    assert found.tolist() == [True, False, False, False]


def test_a_fit_of_large_bursts_compiles_nothing_that_one_of_small_bursts_did_not():
    pplx.fit(pplx.ARMA(), pplx.simulate(arma(0.1, (3.0, 2.0), (0.5, 0.1)), n=829, key=0))
    with compilations() as names:
        fit = pplx.fit(pplx.ARMA(), pplx.datasets.load("ridgecrest"))
    assert fit.params["ma.mass"] > 150 and not {"jit(value_and_grad)", "jit(_checked)"} & set(names)


@pytest.mark.parametrize(
    "model, method",
    [
        (pplx.Hawkes(), "mle"),
        (pplx.Hawkes(), "em"),
        pytest.param(pplx.Hawkes(immigration.WeibullRenewal()), "mle", marks=pytest.mark.slow),
    ],
    ids=["hawkes", "em", "renewal"],
)
def test_a_kernel_that_imitates_a_trend_stops_at_the_window(model, method, tmp_path):
    random = np.random.default_rng(0)
    rising = pplx.Events(np.cumsum(random.exponential(size=400) / np.arange(40, 440)))
    fit = pplx.fit(model, rising, method=method)
    assert rising.end * (1 - 1e-6) < fit.params["ar.scale"] <= rising.end
    assert any("Stopped at the record's length" in w and "ar.scale" in w for w in fit.warnings)
    fit.save(tmp_path / "fit.json")
    for table in (fit.summary(), pplx.load(tmp_path / "fit.json").summary()):
        assert table.loc["ar.scale", "upper"] == table.loc["ar.mass", "upper"] == np.inf
        assert table.loc["ar.scale", "lower"] < rising.end
    assert pplx.confidence_intervals(fit, "ar.scale").iloc[0]["upper"] == np.inf


def test_a_fits_own_profile_interval_ends_where_an_independent_profile_does():
    truth = arma(0.5, (5.0, 0.5), (0.5, 0.25))
    events = pplx.simulate(truth, n=200, key=0)
    fit = pplx.fit(truth, events, starts=1, fixed=["ma.scale", "ar.scale"])
    low = fit.summary().loc["ma.mass", "lower"]
    assert low == fit.details["profile_intervals"]["ma.mass"][0]

    def loss(logs):
        rate, mass = np.exp(logs)
        return -float(pplx.log_likelihood(arma(rate, (low, 0.5), (mass, 0.25)), events))

    top = -optimize.minimize(loss, np.log([0.5, 0.5]), method="Nelder-Mead", tol=1e-4).fun
    assert fit.log_likelihood - top == pytest.approx(1.92, abs=0.05)
