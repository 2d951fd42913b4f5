"""Models and records that several tests share, so that they also share compiled code."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import constraints

import pplx
from pplx import immigration, kernels
from pplx._data.padded import on_device, padded_events

TIMES = np.array([0.3, 0.5, 0.55, 1.4, 1.5, 1.52, 2.9, 3.0, 3.3, 4.4, 4.45, 5.1])
DOZEN = pplx.Events(TIMES, end=6.0)


def to_record(events, probes=()):
    return on_device(padded_events(events, probes))


def arma(rate=0.5, ma=(2.0, 0.8), ar=(0.4, 0.3), **others):
    """An ARMA model; a pair stands for an exponential kernel, and a number for a constant rate."""
    ma, ar = (kernels.Exponential(*k) if isinstance(k, tuple) else k for k in (ma, ar))
    return pplx.ARMA(rate, ma, ar, **others)


def hawkes(rate=0.5, mass=0.5, scale=1.0):
    return pplx.Hawkes(immigration.Constant(rate), kernels.Exponential(mass, scale))


TABLE_2 = arma(0.1, (5.0, 2.0), (0.5, 0.1))


class Rayleigh(pplx.Kernel):
    mass: Array = pplx.param(constraints.positive, default=0.5)
    scale: Array = pplx.param(constraints.positive, default=1.0, time=1)

    def integral(self, lag):
        return -self.mass * jnp.expm1(-0.5 * (lag / self.scale) ** 2)


class Swell(pplx.Immigration):
    rate: Array = pplx.param(constraints.positive, default=0.5, time=-1)
    depth: Array = pplx.param(constraints.real, default=0.5)

    def intensity(self, t):
        return self.rate * jnp.exp(self.depth * jnp.sin(t / 3))


_LISTENING = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **named: [
        names.append(named.get("fun_name")) for names in _LISTENING if "backend_compile" in event
    ]
)


@contextlib.contextmanager
def compilations():
    """The names of the functions that are compiled within."""
    _LISTENING.append(names := [])
    try:
        yield names
    finally:
        _LISTENING.pop()


def z_scores(fit, truth):
    """Each estimate's distance from the truth, in its standard errors."""
    from pplx._parameters import parameters

    true = {path: np.asarray(p.value) for path, p in parameters(truth).items()}
    scores = [np.ravel((fit.params[path] - true[path]) / fit.stderr[path]) for path in true]
    return np.concatenate(scores)
