"""Times each of the compiler workarounds in `pplx/_numerics/xla.py` against the plain operation.

Each is swapped for its plain form throughout pplx, and a task that depends on it is compiled anew.
The table gives the time without it over the time with it. Run it after an upgrade of JAX: a
workaround that no longer gains can go.
"""

import argparse
import sys
import time

import jax
import jax.numpy as jnp
from jax import lax

import pplx
from pplx import _compiled
from pplx._numerics import xla
from pplx._numerics.truncation import Truncation
from pplx.kernels import Exponential
from pplx.models._base.likelihood import Likelihood

HAWKES = pplx.Hawkes(1.0, Exponential(0.5, 1.0))
ARMA = pplx.ARMA(0.1, Exponential(5.0, 2.0), Exponential(0.5, 0.1))


def gradient(model, events, grid=64):
    record = pplx.simulate(model, n=events, key=0)
    likelihood, sizes = Likelihood(model, [record]), Truncation(grid=grid, check=False)
    slopes = jax.jit(jax.grad(lambda m, x: x.score(m, sizes, jax.random.key(0)).value))
    return lambda: slopes(model, likelihood)


def closed_over(events):
    record = pplx.simulate(HAWKES, n=events, key=0)
    value = jax.jit(lambda model: pplx.log_likelihood(model, record))
    return lambda: value(HAWKES)


def sweeps(events):
    chains = ARMA.latent_chains(
        [pplx.simulate(ARMA, n=events, key=0)], 16, "sweep", jax.random.key(0)
    )
    return lambda: chains.draw(ARMA, 5, 1, 1)


def paths(method, events):
    return lambda: pplx.simulate(HAWKES, n=events, key=0, paths=1, method=method).times


def gather(vector, starts, weights):
    return jnp.sum(vector[starts[:, None] + jnp.arange(weights.shape[1])] * weights, axis=1)


def scatter(masses, starts, weights, length):
    rows = starts[:, None] + jnp.arange(weights.shape[1])
    return jnp.zeros(length).at[rows].add(masses[:, None] * weights)


def overwritten(vector, start, entries):
    return lax.dynamic_update_slice_in_dim(vector, entries, start, vector.ndim - 1)


# The plain form of each, its task, and what builds that for a number of events.
CASES = {
    "fused": (lambda loop: loop(), "Hawkes gradient", lambda n: gradient(HAWKES, 10 * n)),
    "log": (jnp.log, "Markov simulation", lambda n: paths("markov", 100 * n)),
    "decay_by": (lambda x: jnp.exp(-x), "Hawkes gradient", lambda n: gradient(HAWKES, 100 * n)),
    "gather_windows": (gather, "ARMA gradient, 1,024 nodes", lambda n: gradient(ARMA, n, 1024)),
    "scatter_windows": (scatter, "ARMA gradient", lambda n: gradient(ARMA, n)),
    "overwritten_in_chains": (overwritten, "Gibbs sweeps", lambda n: sweeps(n // 2)),
    "sort_key": (lambda times: times, "cluster simulation", lambda n: paths("cluster", 100 * n)),
    "unfolded": (lambda x: x, "Hawkes under a user's jit", lambda n: closed_over(100 * n)),
}


def swap(name, old, new):
    for module in [m for key, m in sys.modules.items() if key.startswith("pplx")]:
        if vars(module).get(name) is old:
            setattr(module, name, new)


def seconds(build, events):
    """Of the first call, which compiles, and of the best of five more."""
    _compiled._PROGRAMS = _compiled._Programs(10**9)
    jax.clear_caches()
    task, times = build(events), []
    for _ in range(6):
        began = time.perf_counter()
        jax.block_until_ready(task())
        times.append(time.perf_counter() - began)
    return times[0], min(times[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--events", type=int, default=10_000)
    arguments = parser.parse_args()
    print(f"{'workaround':22} {'task':28} {'first call':>10} {'warm':>6}")
    for name in arguments.names:
        (plain, task, build), own = CASES[name], getattr(xla, name)
        first, warm = seconds(build, arguments.events)
        swap(name, own, plain)
        plain_first, plain_warm = seconds(build, arguments.events)
        swap(name, plain, own)
        print(
            f"{name:22} {task:28} {plain_first / first:10.1f} {plain_warm / warm:6.1f}", flush=True
        )


if __name__ == "__main__":
    main()
