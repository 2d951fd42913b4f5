"""A user's formulas are checked before a fit and at its estimate."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array, lax
from jax.scipy.stats import norm
from numpyro.distributions import constraints
from scipy import stats
from specimens import DOZEN, Rayleigh

import pplx
from pplx import PplxError, PplxWarning
from pplx._compiled import unchecked


class Bump(pplx.Kernel):
    mass: Array = pplx.param(constraints.positive, default=0.5)

    def integral(self, lag):
        return self.mass * norm.cdf(lag, 1.0)


class Box(Rayleigh):
    def integral(self, lag):
        return self.mass * jnp.minimum(lag / self.scale, 1.0)


class Linear(pplx.Immigration):
    rate: Array = pplx.param(constraints.positive, default=1.0, time=-1)
    slope: Array = pplx.param(constraints.real, default=0.0, time=-2)

    def intensity(self, t):
        return self.rate + self.slope * t


class Change(pplx.Immigration):
    rate: Array = pplx.param(constraints.positive, default=1.0, time=-1)
    ratio: Array = pplx.param(constraints.positive, default=0.5)
    when: Array = pplx.param(constraints.positive, default=70.0, time=1)

    def integral(self, t):
        return self.rate * jnp.where(t < self.when, t, self.when + self.ratio * (t - self.when))


class Stuck(Linear):
    def intensity(self, t):
        return lax.stop_gradient(self.rate) * jnp.exp(self.slope * t)


class Repelling(pplx.IntensityModel):
    rate: Array = pplx.param(constraints.positive, time=-1)

    def intensity(self, t, past):
        return self.rate * (t - past.last)

    def integral(self, low, high, past):
        # This is right only at the default rate.
        return self.rate**2 * ((high - past.last) ** 2 - (low - past.last) ** 2) / 2


def test_any_antiderivative_will_do():
    found = pplx.log_likelihood(pplx.Hawkes(1.0, Bump()), pplx.Events([1.0], end=100))
    assert found == pytest.approx(-100 - 0.5 * stats.norm.sf(-1))
    assert Bump().total_mass() == pytest.approx(0.5 * stats.norm.sf(-1))


@pytest.mark.parametrize(
    ("formula", "wrong"),
    [
        ("intensity", lambda self, lag: self.mass * jnp.exp(-lag)),
        ("inverse", lambda self, value: value),
        ("total_mass", lambda self: 2 * self.mass),
        ("memory", lambda self: self.scale),
    ],
)
def test_a_kernels_formulas_must_agree(formula, wrong):
    kernel = type("Wrong", (Rayleigh,), {formula: wrong, "__module__": __name__})()
    with pytest.raises(PplxError, match=f"Wrong.{formula.replace('intensity', 'integral')} does"):
        pplx.fit(pplx.Hawkes(ar=kernel), DOZEN)


def test_other_integrals_must_agree_too():
    class Wrong(Linear):
        def integral(self, t):
            return self.rate * t + self.slope * t**2

    # With no slope they do agree, so only the estimate shows the fault.
    for model in (pplx.Poisson(Wrong()), Repelling()):
        with pytest.raises(PplxError, match="integral does not agree"):
            pplx.fit(model, DOZEN)


def test_a_subclass_of_a_built_in_part_is_scored_by_its_own_formula():
    class Erlang(pplx.kernels.Exponential):
        def intensity(self, lag):
            return super().intensity(lag) * lag / self.scale

    class Rising(pplx.immigration.Constant):
        def integral(self, t):
            return self.rate * (t + t**2 / 2)

    class Steady(pplx.SelfCorrecting):
        def intensity(self, t, past):
            return self.rate

    class Memoryless(pplx.immigration.WeibullRenewal):
        def intensity(self, wait):
            return 1 / self.scale

    for own, same in [
        (pplx.Hawkes(Rising(), Erlang()), pplx.Hawkes(Linear(1, 1), pplx.kernels.Gamma(0.5, 2, 1))),
        (Steady(2.0), pplx.Poisson(2.0)),
        (pplx.Renewal(Memoryless(3.0, 0.5)), pplx.Poisson(2.0)),
    ]:
        assert pplx.log_likelihood(own, DOZEN) == pytest.approx(pplx.log_likelihood(same, DOZEN))


def test_a_negative_intensity_is_refused_wherever_it_is_used():
    model = pplx.Poisson(Linear(1.0, -0.125))
    pplx.log_likelihood(model, DOZEN)
    with pytest.raises(PplxError, match=r"negative intensity -0\.25 at time 10"):
        pplx.forecast(model, DOZEN, horizon=4.0, key=0)
    with pytest.raises(PplxError, match="A trend has the negative"):
        pplx.log_likelihood(pplx.Hawkes(ar_trend=lambda t: 1 - t / 3), DOZEN)


def test_a_fit_stays_where_the_intensity_is_not_negative():
    times = 70 * (1 - np.sqrt(np.random.default_rng(2).random(150)))
    events, best = pplx.Events(times, end=100), np.log(3 * (1 - times / 100)).sum() - 150
    with pytest.warns(PplxWarning, match="held at 0 or more"):
        fits = [
            pplx.fit(pplx.Poisson(Linear()), events),
            *pplx.fit_each(pplx.Poisson(Linear()), [events]),
        ]
    for fit in fits:
        assert fit.log_likelihood == pytest.approx(best, abs=1e-4)
        assert list(fit.params.values()) == pytest.approx([3, -0.03], rel=1e-3)


def test_a_change_point_is_found_though_the_gradient_misses_it():
    coal = pplx.datasets.load("coal")
    with pytest.warns(PplxWarning, match="immigration.when: .* jump"):
        fit = pplx.fit(pplx.Poisson(Change()), coal)
    # The best change lies at an event, just before it or just after.
    times, before = np.tile(coal.times[1:-1], 2), np.append(np.arange(1, 190), np.arange(2, 191))
    after = len(coal) - before
    values = before * np.log(before / times) + after * np.log(after / (112 - times)) - len(coal)
    assert fit.log_likelihood == pytest.approx(values.max(), abs=0.01)
    assert np.isnan(fit.stderr["immigration.when"]) and fit.df == 3


def test_a_wrong_derivative_is_noticed():
    with pytest.warns(PplxWarning, match="immigration.rate.*wrong derivative"):
        fit = pplx.fit(pplx.Poisson(Stuck(7.0)), DOZEN, fixed="immigration.slope", starts=1)
    assert fit.params["immigration.rate"] == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
def test_a_kernels_width_is_found():
    truth = pplx.Hawkes(0.5, Box(0.5, 2.0))
    events = pplx.simulate(truth, end=400.0, key=1)
    with pytest.warns(PplxWarning, match="ar.scale: .* jump"):
        fit = pplx.fit(pplx.Hawkes(ar=Box()), events)
    assert fit.log_likelihood > pplx.log_likelihood(truth, events)


@pytest.mark.filterwarnings("ignore:The integral of Doubled comes from quadrature")
@pytest.mark.parametrize("formulas", [["integral"], ["intensity"], ["intensity", "integral"]])
@pytest.mark.parametrize(
    "part",
    [
        pplx.kernels.Omori(),
        pplx.kernels.Spline([0, 1, 4]),
        pplx.immigration.LogNormalRenewal(),
        pplx.immigration.Periodic(2.0),
    ],
    ids=lambda part: type(part).__name__,
)
def test_a_subclass_may_build_on_its_parents_formulas(part, formulas):
    def doubled(name):
        return lambda self, t: 2 * getattr(type(part), name)(self, t)

    kind = type(
        "Doubled",
        (type(part),),
        {name: doubled(name) for name in formulas} | {"__module__": __name__},
    )
    own = unchecked(kind, vars(part))
    for name in ("intensity", "integral"):
        np.testing.assert_allclose(getattr(own, name)(0.5), 2 * getattr(part, name)(0.5), rtol=1e-6)
