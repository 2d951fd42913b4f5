"""Parameters: their checks, paths and units."""

import equinox as eqx
import jax
import numpy as np
import pytest

import pplx
from pplx import immigration, kernels
from pplx._parameters import entry_names, parameters, stretched, with_values


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, np.inf])
def test_a_value_outside_its_constraint_is_refused(value):
    with pytest.raises(pplx.PplxError, match="Exponential: scale must be finite and positive"):
        kernels.Exponential(scale=value)


def test_what_is_no_number_or_no_constraint_is_refused():
    with pytest.raises(pplx.PplxError, match="must be a number"):
        kernels.Exponential(mass="half")
    with pytest.raises(pplx.PplxError, match="NumPyro constraint"):
        pplx.param(0.5)


def test_paths_reach_into_sums():
    kernel = kernels.Exponential() + kernels.Exponential(mass=0.1)
    assert list(parameters(kernel))[1:3] == ["terms[0].scale", "terms[1].mass"]
    changed = with_values(kernel, {"terms[1].mass": 0.3})
    assert (changed.terms[1].mass, kernel.terms[1].mass) == (0.3, 0.1)
    assert list(entry_names("a", (1, 2))) == ["a[0,0]", "a[0,1]"]


def test_stretching_follows_the_units():
    assert repr(stretched(kernels.Exponential(), 60.0)) == "Exponential(mass=0.5, scale=60)"
    assert stretched(immigration.Constant(rate=3.0), 60.0).rate == pytest.approx(0.05)


def test_parameters_may_be_tracers_and_new_values_compile_nothing():
    assert jax.grad(lambda mass: kernels.Exponential(mass=mass).intensity(0.0))(0.3) == 1

    @eqx.filter_jit
    @eqx.debug.assert_max_traces(max_traces=1)
    def mass(kernel):
        return kernel.total_mass()

    assert [mass(kernels.Exponential(mass=m)) for m in (1, 0.5, np.float32(2))] == [1, 0.5, 2]
