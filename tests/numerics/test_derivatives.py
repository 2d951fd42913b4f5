"""Every hand-written derivative, to second order, forwards and backwards, and on the boundary."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from specimens import DOZEN, TIMES, Rayleigh, to_record

import pplx
from pplx import immigration, kernels, marks
from pplx._numerics import scans, special, xla
from pplx._numerics.truncation import Truncation
from pplx.kernels import Exponential
from pplx.models._base.likelihood import Likelihood
from pplx.models._base.preparation import prepare

TYPED = pplx.Events(TIMES, types=np.arange(12) % 2, end=6.0)
COUNTS = pplx.Counts([1, 4, 5, 2, 0, 0, 1])
EXACT = Truncation(states=32, nodes=20, exact="always", check=False)


class Decaying(pplx.IntensityModel):
    rate: jax.Array = pplx.param(constraints.positive)
    jump: jax.Array = pplx.param(constraints.nonnegative)
    scale: jax.Array = pplx.param(constraints.positive)

    def intensity(self, t, past):
        return self.rate + self.jump * jnp.exp(-(t - past.last) / self.scale)


def arma(x, **others):
    return pplx.ARMA(x[0], Exponential(x[1], x[2]), Exponential(0.3, 0.3), **others)


def two_types(x):
    masses = jnp.array([[0.2, x[1]], [0.1, 0.3]])
    return pplx.MultivariateHawkes(jnp.array([x[0], 0.4]), Exponential(masses, x[2]))


# By the file with the rule: a model of three numbers, of which the second may be zero.
MODELS = {
    "streaming": (lambda x: pplx.Hawkes(x[0], Exponential(x[1], x[2])), DOZEN),
    "markov": (two_types, TYPED),
    "band": (lambda x: pplx.Hawkes(x[0], Rayleigh(x[1], x[2])), DOZEN),
    "adaptive": (lambda x: Decaying(*x), DOZEN),
    "innovations": (lambda x: pplx.INARMA(x[0], ma=x[1:2], ar=x[1:2] * x[2]), COUNTS),
    "forward": (arma, DOZEN),
    "forward, marks": (lambda x: arma(x, ma_marks=marks.Gamma(2.0)), DOZEN),
    "forward, hidden": (lambda x: arma(x, hidden=True, background=0.4), DOZEN),
    "backward": (arma, DOZEN),
    "exact": (lambda x: pplx.Hawkes(x[0], Exponential(x[1], x[2])), COUNTS),
    "histogram": (lambda x: pplx.Hawkes(x[0], kernels.Histogram([0, 0.33, 1.01], x[1:])), DOZEN),
    "renewal": (
        lambda x: pplx.Hawkes(immigration.WeibullRenewal(x[0], x[2]), Exponential(x[1], 0.3)),
        DOZEN,
    ),
}
QUICK = ("streaming", "markov", "band", "innovations")
RECORD = to_record(DOZEN)
FUNCTIONS = {
    "xla": lambda x: xla.log(xla.split_exponent(9 * x)[0] + x),
    "scans": lambda x: scans.decayed_sums(x[0] * RECORD.gaps, x[1] * RECORD.occurred, x[2]),
    "special": lambda x: special.gamma_log_survival(3 * x[0], 20 * x[1:] ** 2),
}


def test_every_rule_is_listed():
    root = Path(pplx.__file__).parent
    files = (path for folder in ("_numerics", "models") for path in (root / folder).rglob("*.py"))
    pattern = re.compile(r"custom_(jvp|vjp)\b|with_pullback\(")
    ruled = {path.stem for path in files if pattern.search(path.read_text())}
    # These have no formula: one serves the others, and one refuses a gradient.
    assert ruled - {"pullback", "particles"} <= {*MODELS, *FUNCTIONS}


@pytest.mark.parametrize("name", ["xla", "scans", pytest.param("special", marks=pytest.mark.slow)])
def test_a_function(name):
    check_grads(jax.jit(FUNCTIONS[name]), (jnp.array([0.5, 0.4, 0.7]),), order=2)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in MODELS]
)
def test_a_function_of_a_likelihood(name):
    (build, data), inside = MODELS[name], jnp.array([0.9, 0.4, 0.7])
    likelihood = Likelihood(*prepare(build(inside), data))
    sizes = Truncation(grid=256, check=False) if name == "backward" else EXACT

    @jax.jit
    def function(x):
        # The square brings the value itself into the second derivative.
        return likelihood.score(build(x), sizes, jax.random.key(0)).value ** 2 / 20

    check_grads(function, (inside,), order=2, atol=1e-3, rtol=1e-3)
    if name == "backward":
        return  # The grid works in logs. Where a mass is zero, the exact filter gives derivatives.
    point, gradient = inside.at[1].set(0.0), jax.grad(function)

    def one_sided(f, step=1e-4):
        axes = step * np.eye(3)
        return np.array([(4 * f(point + h) - 3 * f(point) - f(point + 2 * h)) for h in axes]) / 2e-4

    first, second = one_sided(function), one_sided(gradient)
    assert_allclose(gradient(point), first, rtol=1e-3, atol=1e-3)
    for axis, slope, row in zip(np.eye(3), first, second, strict=True):
        assert jax.jvp(function, (point,), (axis,))[1] == pytest.approx(slope, rel=1e-3, abs=1e-3)
        assert_allclose(jax.jvp(gradient, (point,), (axis,))[1], row, rtol=5e-3, atol=5e-3)
        assert_allclose(jax.vjp(gradient, point)[1](axis)[0], row, rtol=5e-3, atol=5e-3)


def test_whole_jacobians_of_a_band_agree_in_every_mode():
    def function(x):
        return pplx.log_likelihood(MODELS["band"][0](x), DOZEN)

    def plain(x):
        lags, kernel = TIMES[:, None] - TIMES, Rayleigh(x[1], x[2])
        rates = x[0] + jnp.sum(jnp.where(lags > 0, kernel.intensity(jnp.abs(lags)), 0.0), axis=1)
        return jnp.log(rates).sum() - 6 * x[0] - kernel.integral(6 - TIMES).sum()

    point = jnp.array([0.9, 0.4, 0.7])
    for outer, inner in [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)]:
        assert_allclose(outer(inner(function))(point), jax.hessian(plain)(point), rtol=1e-8)


def test_the_score_of_a_coefficient_at_zero():
    # At zero the counts are the innovations, so the score is sum(x[l-1] * (x[l] / rate - 1)).
    x = COUNTS.counts
    score = jax.grad(pplx.log_likelihood)(pplx.INARMA(1.0, ma=[0.0]), COUNTS).ma[0]
    assert score == pytest.approx(x[:-1] @ (x[1:] - 1))
