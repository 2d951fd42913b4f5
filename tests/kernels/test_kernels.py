"""Each kernel's curve, mass, memory and sampler, against SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels.examples import CASES, Fat, Hump, Rayleigh
from numpy.testing import assert_allclose

import pplx
from pplx import kernels
from pplx._numerics.truncation import Truncation

LAGS = np.array([1e-6, 0.01, 0.37, 1.1, 2.9, 8.0, 60.0])


@pytest.mark.parametrize("name", CASES)
def test_curve_mass_memory_and_sampler(name):
    kernel, density, cumulative = CASES[name]
    values = cumulative(LAGS[:4])

    @eqx.filter_jit
    def everything(k):
        return (
            k.intensity_at(LAGS),
            k.integral_to(LAGS),
            k.total_mass(),
            k.memory(),
            k.inverse(values),
        )

    rates, integrals, total, memory, lags = everything(kernel)
    assert_allclose(rates, density(LAGS), rtol=1e-9, atol=1e-15)
    assert_allclose(integrals, cumulative(LAGS), rtol=1e-8)
    assert_allclose(total, cumulative(np.inf), rtol=1e-9)
    assert_allclose(lags, LAGS[:4], rtol=1e-7)
    if np.isfinite(total):
        assert cumulative(float(memory)) >= cumulative(np.inf) * (1 - 1.01e-12)
    else:
        assert memory == np.inf


@pytest.mark.parametrize("name", ["gamma", "utsu", "intensity only", "sum"])
def test_a_matched_kernel_has_about_the_mass_and_median(name):
    matched = eqx.filter_jit(lambda k: k.matched_to(0.8, 3e4))(CASES[name].kernel)
    mass, half = eqx.filter_jit(lambda k: (k.total_mass(), k.integral(3e4)))(matched)
    assert_allclose(half, 0.4, rtol=0.3 if name == "sum" else 1e-6)
    assert name == "utsu" or mass == pytest.approx(0.8)


@pytest.mark.parametrize("name", ["exponential", "gamma", "weibull", "lognormal", "omori"])
def test_negative_and_infinite_lags(name):
    kernel, _, cumulative = CASES[name]
    lags = [-1.0, np.inf]  # a plain list will do
    rates, integrals = eqx.filter_jit(lambda k: (k.intensity(lags), k.integral(lags)))(kernel)
    assert_allclose(rates, 0, atol=1e-300)
    assert_allclose(integrals, [0, cumulative(np.inf)])


def test_a_users_heavy_tail_has_its_mass_and_an_endless_memory():
    mass, memory = jax.jit(jax.vmap(lambda p: (Fat(p=p).total_mass(), Fat(p=p).memory())))(
        np.array([0.7, 1.0, 1.05, 1.5])
    )
    assert_allclose(mass, [np.inf, np.inf, 20, 2], rtol=1e-6)
    assert np.all(memory == np.inf)


def test_the_mixture_holds_a_power_law_to_1e_8():
    powers = [0.05, 0.3, 0.9, 1 - 1e-7, 1.0, 1.001, 1.2, 2.0, 5.0, 20.0, 200.0]
    p, c, longest = (g.ravel() for g in np.meshgrid(powers, [1e-6, 0.02, 30.0], [1e-3, 10, 1e7]))

    def mixture(terms):
        def one(p, c, longest):
            kernel = kernels.Omori(scale=c, tail=p - 1)  # traced, so the tail may be negative
            amplitudes, rates, required = kernel.as_mixture(longest, Truncation(terms=terms))
            return (
                amplitudes / jnp.where(p == 1, 1, kernel.intensity(0.0)),
                rates,
                required["terms"],
            )

        return jax.device_get(jax.jit(jax.vmap(one))(p, c, longest))

    checked = np.zeros(len(p), bool)
    for terms in (80, 160, 320):
        amplitudes, rates, needed = mixture(terms)
        for i in np.flatnonzero((needed <= terms) & (p != 1)):
            lags = np.append(0, np.geomspace(1e-4 * min(c[i], longest[i]), longest[i], 300))
            exact = np.exp(-p[i] * np.log1p(lags / c[i]))
            found = np.exp(-np.outer(lags, rates[i])) @ amplitudes[i]
            assert_allclose(found, exact, rtol=1e-8, atol=1e-30, err_msg=f"{p[i], c[i], terms}")
            checked[i] = True
    assert checked[p != 1].all()


def test_the_power_law_integral_is_smooth_through_p_of_one():
    def integral(p):
        return kernels.OmoriUtsu(k=1.0, c=1.0, p=p).integral(np.e - 1)

    assert_allclose(integral(1.0), 1.0)
    assert_allclose(jax.jit(jax.grad(integral))(1.0), -1 / 2)
    assert_allclose(jax.jit(jax.hessian(integral))(1.0), 1 / 3)


def test_diagnostics_of_a_users_kernel():
    class Box(pplx.Kernel):
        def intensity(self, lag):
            return jnp.where(lag < 1.3, 1.0, 0.0)

    class Wave(pplx.Kernel):
        def intensity(self, lag):
            return jnp.cos(lag) * jnp.exp(-lag)

    assert (Hump() + Rayleigh()).numerical_diagnostics() == []
    assert "Define integral" in Box().numerical_diagnostics()[0].text
    with pytest.raises(pplx.PplxError, match="negative intensity"):
        Wave().numerical_diagnostics()


@pytest.mark.parametrize("formula", [np.tanh, lambda lag: lag if lag < 1 else 1.0])
def test_a_formula_that_is_not_in_jax_is_explained(formula):
    class Plain(pplx.Kernel):
        def integral(self, lag):
            return formula(lag)

    with pytest.raises(pplx.PplxError, match="written in JAX"):
        pplx.log_likelihood(pplx.Hawkes(ar=Plain()), pplx.Events([1.0, 2.0]))


def test_bad_kernels_are_refused():
    class Empty(pplx.Kernel):
        pass

    with pytest.raises(pplx.PplxError, match="either intensity or integral"):
        Empty()
    with pytest.raises(pplx.PplxError, match="Only a kernel"):
        kernels.Exponential() + 1.0
    with pytest.raises(pplx.PplxError, match="one or more kernels"):
        kernels.Sum([])
