"""Sums over earlier events, against a double loop and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels.examples import CASES, mixed
from numpy.testing import assert_allclose
from scipy import stats
from specimens import to_record

import pplx
from pplx import kernels
from pplx._numerics.truncation import Truncation
from pplx._parameters import map_parameters, parameters


def awkward_record(events):
    """History, a burst, kept ties, probes (one on an event) and padding, at a late start."""
    rng = np.random.default_rng(events)
    span = events / 2
    times = np.concatenate([rng.uniform(-5, span, events), rng.uniform(7, 7.2, 40), [3.0] * 3])
    data = pplx.Events(1000 + times, start=1000, end=1000 + span, ties="keep")
    record = to_record(data, 1000 + np.array([3.0, 7.1, span - 1]))
    return record, rng.uniform(0.5, 2, len(record.times)) * np.asarray(record.occurred)


def double_loop(case, record, weights):
    times, occurred = np.asarray(record.times), np.asarray(record.occurred)
    lags = times[:, None] - times[occurred]
    earlier = np.arange(len(times))[:, None] > np.flatnonzero(occurred)
    lags = np.where(earlier, lags, 0.0)
    intensity = (earlier * case.density(lags)) @ weights[occurred]
    return intensity, np.diff(case.cumulative(lags) @ weights[occurred], prepend=0.0)


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients(name):
    case = CASES[name]
    record, weights = awkward_record(180)
    rng = np.random.default_rng(0)
    cotangents = rng.normal(size=(2, len(weights)))

    @eqx.filter_jit
    @eqx.filter_value_and_grad(has_aux=True)
    def score(inputs):
        found = inputs[0].sum_over_past(record, inputs[1], Truncation())
        return cotangents[0] @ found.intensity + cotangents[1] @ found.compensator, found

    (_, found), (d_kernel, d_weights) = score((case.kernel, weights))
    assert Truncation().suffice(found.required)
    intensity, compensator = double_loop(case, record, weights)
    assert_allclose(found.intensity, intensity, rtol=1e-8, atol=1e-10)
    assert_allclose(found.compensator, compensator, rtol=1e-8, atol=1e-10)

    change = rng.normal(size=len(weights)) * (weights > 0)
    expected = np.sum(cotangents * double_loop(case, record, change))
    assert_allclose(d_weights @ change, expected, rtol=1e-7)

    slopes = parameters(d_kernel)
    for path, slope in slopes.items():
        direction = rng.normal(size=slope.value.shape)

        def moved(step, path=path, direction=direction):
            kernel = map_parameters(
                lambda at, old: old.value + step * direction * (at == path), case.kernel
            )
            return score((kernel, weights))[0][0]

        expected = (moved(1e-6) - moved(-1e-6)) / 2e-6
        assert_allclose(np.sum(slope.value * direction), expected, rtol=2e-6, err_msg=path)


@pytest.mark.parametrize("name", ["weibull", "utsu", "histogram"])
def test_a_record_of_many_tiles_and_chunks(name):
    record, weights = awkward_record(1100)
    excite = eqx.filter_jit(lambda k: k.sum_over_past(record, weights, Truncation(terms=160))[:2])
    expected = double_loop(CASES[name], record, weights)
    assert_allclose(excite(CASES[name].kernel), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_band_under_vmap_and_its_second_derivative():
    record, weights = awkward_record(180)

    def total(shape):
        found = kernels.Gamma(0.5, shape, 0.2).sum_over_past(record, weights, Truncation())
        return jnp.sum(jnp.log1p(found.intensity) - found.compensator**2)

    def slopes(shape):
        return jax.jvp(jax.value_and_grad(total), (shape,), (1.0,))

    shapes = np.array([2 - 1e-4, 2, 2 + 1e-4, 40])
    (value, first), (_, second) = jax.jit(jax.vmap(slopes))(shapes)
    assert_allclose(first[1], (value[2] - value[0]) / 2e-4, rtol=1e-6)
    assert_allclose(second[1], (first[2] - first[0]) / 2e-4, rtol=1e-6)
    law = stats.gamma(40, scale=0.2)
    intensity, compensator = double_loop(mixed(None, (0.5, law)), record, weights)
    assert_allclose(value[3], np.sum(np.log1p(intensity) - compensator**2), rtol=1e-9)


def test_window_shares_leave_out_offspring_before_the_start():
    record, _ = awkward_record(180)
    kernel, _, cumulative = CASES["omori"]
    times = np.asarray(record.times)
    expected = cumulative(times[-1] - times) - cumulative(-times)
    assert_allclose(eqx.filter_jit(kernel.integrate_over_window)(record), expected, atol=1e-14)
