"""Kernels of every kind, each with its curve and integral written independently."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from scipy import interpolate, special, stats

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


EDGES = np.array([0.0, 0.23, 0.9, 2.0, 4.3])
MASSES = np.array([0.1, 0.02, 0.2, 0.15, 0.05, 0.1])


def m_spline():
    knots = np.pad(EDGES, 3, mode="edge")
    bumps = [interpolate.BSpline(knots, one, 3) for one in np.eye(7)[:6]]
    heights = MASSES / [bump.integrate(0, 4.3) for bump in bumps]
    curve = interpolate.BSpline(knots, np.append(heights, 0), 3)
    return Case(
        kernels.Spline(EDGES, MASSES),
        lambda t: curve(np.clip(t, 0, 4.3)),
        lambda t: curve.antiderivative()(np.clip(t, 0, 4.3)),
    )


CASES = {
    "histogram": mixed(
        kernels.Histogram(EDGES, MASSES[:4]),
        (MASSES[:4].sum(), stats.rv_histogram((MASSES[:4], EDGES), density=False)),
    ),
    "spline": m_spline(),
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
    "tapered": Case(
        kernels.TaperedOmori(k=0.1, c=0.05, p=0.8, taper=0.9),
        lambda t: 0.1 * np.exp(-t / 0.9) / (t + 0.05) ** 0.8,
        lambda t: (
            (0.1 * np.exp(0.05 / 0.9) * 0.9**0.2 * special.gamma(0.2))
            * (
                special.gammaincc(0.2, 0.05 / 0.9)
                - special.gammaincc(0.2, (np.maximum(t, 0) + 0.05) / 0.9)
            )
        ),
    ),
    "integral only": mixed(Rayleigh(0.6, 0.9), (0.6, stats.rayleigh(scale=0.9))),
    "intensity only": mixed(Hump(), (0.5, stats.gamma(2, scale=0.5))),
    "sum": mixed(
        kernels.Exponential(0.2, 0.1) + Rayleigh(0.3, 2.0),
        (0.2, stats.expon(scale=0.1)),
        (0.3, stats.rayleigh(scale=2.0)),
    ),
}
