"""Kernels of every kind, each with its curve and integral written independently."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from scipy import stats

import pplx
from pplx import kernels


class Rayleigh(pplx.Kernel):
    mass: Any = pplx.param(constraints.positive, default=0.5)
    scale: Any = pplx.param(constraints.positive, default=1.0, time=1)

    def integral(self, lag):
        return -self.mass * jnp.expm1(-0.5 * (lag / self.scale) ** 2)


class Hump(pplx.Kernel):
    mass: Any = pplx.param(constraints.positive, default=0.5)
    rate: Any = pplx.param(constraints.positive, default=2.0, time=-1)

    def intensity(self, lag):
        return self.mass * self.rate**2 * lag * jnp.exp(-self.rate * lag)


class Fat(pplx.Kernel):
    p: Any = pplx.param(constraints.positive)

    def intensity(self, lag):
        return (1 + lag) ** -self.p


class Case(NamedTuple):
    kernel: Any
    density: Any
    cumulative: Any


def mixed(kernel, *terms):
    return Case(
        kernel,
        lambda t: sum(mass * law.pdf(t) for mass, law in terms),
        lambda t: sum(mass * law.cdf(t) for mass, law in terms),
    )


CASES = {
    "exponential": mixed(kernels.Exponential(0.6, 0.7), (0.6, stats.expon(scale=0.7))),
    "gamma": mixed(kernels.Gamma(0.6, 2.5, 0.3), (0.6, stats.gamma(2.5, scale=0.3))),
    "weibull": mixed(kernels.Weibull(0.6, 1.7, 2.0), (0.6, stats.weibull_min(1.7, scale=2.0))),
    "lognormal": mixed(kernels.LogNormal(0.6, 0.5, 1.2), (0.6, stats.lognorm(1.2, scale=0.5))),
    "omori": mixed(kernels.Omori(0.6, 0.2, 0.8), (0.6, stats.lomax(0.8, scale=0.2))),
    "utsu": Case(
        kernels.OmoriUtsu(k=0.1, c=0.05, p=0.8),
        lambda t: 0.1 / (t + 0.05) ** 0.8,
        lambda t: 0.1 * ((np.maximum(t, 0) + 0.05) ** 0.2 - 0.05**0.2) / 0.2,
    ),
    "integral only": mixed(Rayleigh(0.6, 0.9), (0.6, stats.rayleigh(scale=0.9))),
    "intensity only": mixed(Hump(), (0.5, stats.gamma(2, scale=0.5))),
    "sum": mixed(
        kernels.Exponential(0.2, 0.1) + Rayleigh(0.3, 2.0),
        (0.2, stats.expon(scale=0.1)),
        (0.3, stats.rayleigh(scale=2.0)),
    ),
}
