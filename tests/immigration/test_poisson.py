"""Poisson immigrations, against their formulas and SciPy's quadrature."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import integrate, interpolate, special
from specimens import to_record

import pplx
from pplx import immigration
from pplx._numerics.truncation import Truncation, refine
from pplx._parameters import map_parameters, parameters, stretched

# Dyadic, so that a shift to an epoch is exact. The window [0, 12] passes the parts' own.
TIMES = np.array([-1.5, 0.25, 2.0, 3.125, 5.0, 7.75, 9.0, 11.5])
EDGES = np.array([0.0, 2.0, 5.0, 10.0])
VALUES = np.array([[0.0, 1.0], [1.0, -1.0], [0.5, 0.0], [2.0, 1.0]])
COEFFICIENTS = np.array([0.5, -1.0, 2.0, 0.3, 1.0])
LOG_SPLINE = interpolate.BSpline(
    np.pad(np.linspace(0, 10, 4), 3, mode="edge"), np.append(0, COEFFICIENTS), 3
)


class Wave(pplx.Immigration):
    rate: Any = pplx.param(constraints.positive, default=2.0, time=-1)
    speed: Any = pplx.param(constraints.positive, default=1.0, time=-1)

    def intensity(self, t):
        return self.rate * (1.5 + jnp.sin(self.speed * t))


class Growth(pplx.Immigration):
    rate: Any = pplx.param(constraints.positive, default=2.0, time=-1)

    def integral(self, t):
        return self.rate * jnp.exp(t / 5)


def step(t):
    return np.maximum(np.searchsorted(EDGES, t, side="right") - 1, 0)


# Each builds its part on the clock `shift + unit * t`, and gives the intensity in `t`.
LOCATED = {
    "piecewise": (
        lambda shift, unit: immigration.PiecewiseConstant(shift + unit * EDGES, [2.0, 0.5, 1.0]),
        lambda t: np.array([2.0, 0.5, 1.0, 1.0])[step(t)],
    ),
    "covariates": (
        lambda shift, unit: immigration.Covariates(shift + unit * EDGES, VALUES, [0.4, -0.3], 2.0),
        lambda t: 2 * np.exp(VALUES[step(t)] @ [0.4, -0.3]),
    ),
    "spline": (
        lambda shift, unit: immigration.Spline(6, 2.0, COEFFICIENTS, (shift, shift + unit * 10)),
        lambda t: 2 * np.exp(LOG_SPLINE(np.clip(t, 0, 10)) - LOG_SPLINE.integrate(0, 10) / 10),
    ),
    "periodic": (
        lambda shift, unit: immigration.Periodic(5 * unit, 2, 2.0, [1.0, 0.0], [0.0, -0.5]),
        lambda t: 2 * np.exp(np.cos(0.4 * np.pi * t) - 0.5 * np.sin(0.8 * np.pi * t)),
    ),
    "smoothed": (
        lambda shift, unit: immigration.KernelSmoothed(
            unit, (shift, shift + unit * 10), np.array([1.0, 3.0, 0.5]) / unit
        ),
        lambda t: np.interp(t, [0, 5, 10], [1.0, 3.0, 0.5]),
    ),
}
CASES = LOCATED | {
    "constant": (lambda *_: immigration.Constant(2.0), lambda t: 2.0 + 0 * t),
    "intensity only": (lambda *_: Wave(), lambda t: 2 * (1.5 + np.sin(t))),
    "integral only": (lambda *_: Growth(), lambda t: 0.4 * np.exp(t / 5)),
}


def area(rate, low, high):
    cuts = np.unique(np.clip([low, *EDGES, 10 / 3, 20 / 3, high], low, high))
    return sum(integrate.quad(rate, a, b, epsabs=1e-12)[0] for a, b in itertools.pairwise(cuts))


def record_on(shift, unit):
    return to_record(pplx.Events(shift + unit * TIMES, start=shift, end=shift + unit * 12))


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def score(part, record):
    flow = part.along_rows(record, Truncation())
    return jnp.sum(jnp.log(flow.intensity) - flow.compensator**2) - flow.total, flow


@pytest.mark.parametrize("name", CASES)
def test_flow_and_its_gradient(name):
    build, rate = CASES[name]
    part, record = build(0.0, 1.0), record_on(0.0, 1.0)
    (_, flow), slopes = score(part, record)
    times = np.asarray(record.times)
    assert Truncation().grown(flow.required) == Truncation()
    assert_allclose(flow.intensity, rate(times), rtol=1e-12)
    gaps = [0, *(area(rate, *gap) for gap in itertools.pairwise(times))]
    assert_allclose(flow.compensator, gaps, rtol=1e-10)
    assert_allclose(flow.total, area(rate, 0, 12), rtol=1e-10)

    def direction(value):
        return np.cos(np.arange(value.size)).reshape(value.shape)

    def moved(h):
        changed = map_parameters(
            lambda _, p: jax.device_put(np.asarray(p.value) + h * direction(p.value)), part
        )
        return float(score(changed, record)[0][0])

    found = sum(np.vdot(p.value, direction(p.value)) for p in parameters(slopes).values())
    assert_allclose(found, (moved(1e-6) - moved(-1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("name", LOCATED)
@pytest.mark.parametrize(("shift", "unit"), [(1.7e9, 1.0), (0.0, 86400.0), (0.0, 2.0**-30)])
def test_neither_an_epoch_nor_the_unit_matters(name, shift, unit):
    build = LOCATED[name][0]
    plain = score(build(0.0, 1.0), record_on(0.0, 1.0))[0][1]
    flow = score(stretched(build(shift, unit), unit), record_on(shift, unit))[0][1]
    assert_allclose(np.asarray(flow.intensity) * unit, plain.intensity, rtol=1e-12)
    assert_allclose(flow.compensator, plain.compensator, rtol=1e-11)


@pytest.mark.parametrize("name", CASES)
def test_arrivals_and_matching(name):
    build, rate = CASES[name]
    expected = np.array([area(rate, 1, 1 + t) for t in (0.3, 4.5, 10.5, 11)])

    @eqx.filter_jit
    def everything(part):
        total, time_of, _ = part.invert_between(
            jnp.ones(()), jnp.zeros(()), jnp.full((), 11.0), Truncation()
        )
        mean = jnp.mean(part.matched_to(7.0, 0.0, 12.0).intensity_at(np.linspace(0, 12, 1000)))
        return total, time_of(expected[:3]), mean

    total, times, mean = everything(build(0.0, 1.0))
    assert_allclose(total, expected[3], rtol=1e-10)
    assert_allclose(times, [0.3, 4.5, 10.5], rtol=1e-9)
    assert_allclose(mean, 7.0, rtol=0.01)


def test_quadrature_grows_until_it_holds():
    def total(part):
        def compute(sizes):
            return eqx.filter_jit(lambda r: part.along_rows(r, sizes)[2:])(record_on(0.0, 1.0))

        found, sizes = refine(compute, Truncation(panels=8))
        assert sizes.panels > 8
        return found

    assert_allclose(total(Wave(speed=5.0)), 36 + 0.4 * (1 - np.cos(60)), rtol=1e-10)
    assert_allclose(
        total(immigration.Periodic(4.0, cosines=[12.0])), 12 * special.i0(12), rtol=1e-10
    )


@pytest.mark.parametrize(
    "kind", [immigration.PiecewiseConstant, immigration.Spline, immigration.KernelSmoothed]
)
def test_a_window_is_taken_from_the_records_once(kind):
    with pytest.raises(pplx.PplxError, match="no window yet"):
        kind().intensity(1.0)
    with pytest.raises(pplx.PplxError, match="no window yet"):
        kind().check_window(0.0, 1.0)
    data = [pplx.Events([6.0], start=5, end=8), pplx.Counts([1, 2], edges=[7, 8, 9])]
    adapted = kind().bind_to(data)
    assert_allclose(
        adapted.edges if kind is immigration.PiecewiseConstant else adapted.window, [5, 9]
    )
    assert adapted.bind_to([pplx.Events([20.0])]) is adapted
    assert adapted.lacks_size == kind().lacks_size
    adapted.check_window(9.0, 20.0)


@pytest.mark.parametrize("kind", [immigration.PiecewiseConstant, immigration.Spline])
@pytest.mark.parametrize(("events", "largest"), [(0, 1), (12, 2), (1000, 10)])
def test_candidates_grow_with_the_record(kind, events, largest):
    data = [pplx.Events(np.linspace(1, 9, events), end=10)]
    found = kind().sized_versions(data)
    sizes = [sum(p.value.size for p in parameters(part).values()) for part in found]
    assert len(sizes) <= 4 and sizes == sorted(set(sizes)) and sizes[-1] == largest
    assert all(not part.lacks_size and part.sized_versions(data)[0] is part for part in found)


def test_breaks_and_the_reach_of_covariates():
    assert list(immigration.PiecewiseConstant(EDGES).list_jumps()) == [2, 5]
    endless, bounded = (immigration.Covariates(EDGES, VALUES[:rows]) for rows in (4, 3))
    assert (list(endless.list_jumps()), list(bounded.list_jumps())) == ([2, 5, 10], [2, 5])
    endless.check_window(0, 11)
    for part, window in ((endless, (-1, 5)), (bounded, (0, 11))):
        with pytest.raises(pplx.PplxError, match="covariates are known on"):
            part.check_window(*window)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: immigration.PiecewiseConstant(5), "pass bins="),
        (lambda: immigration.PiecewiseConstant([0, 1], [1, 2]), "disagree"),
        (lambda: immigration.Spline(df=0), "at least 1"),
        (lambda: immigration.Spline(window=(0, 1, 2)), "must be 2 finite"),
        (lambda: immigration.Periodic(), "needs period"),
        (lambda: immigration.Periodic(np.timedelta64(1, "D")), "one positive number"),
        (lambda: immigration.Periodic(1.0, 2, sines=[1.0]), "disagree"),
        (lambda: immigration.Covariates(), "needs times"),
        (lambda: immigration.Covariates(np.array(["2020"], "M8[D]"), [1]), "unit of the record"),
        (lambda: immigration.Covariates([0, 1], [1, np.nan]), "must be finite"),
        (lambda: immigration.Covariates(EDGES, VALUES.T), "a row for each"),
        (lambda: immigration.Covariates(EDGES, VALUES, [1.0]), "disagree"),
        (lambda: immigration.KernelSmoothed(-1.0), "one positive number"),
        (lambda: immigration.KernelSmoothed(window=(0, 1)), "together"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(pplx.PplxError, match=message):
        build()
