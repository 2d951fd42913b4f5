"""One process fits many different models. Its memory maps and its memory must level off."""

import argparse
import warnings
from pathlib import Path

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import constraints

import pplx


def another_kernel(power: float) -> pplx.Kernel:
    """A kernel of a new class, for which nothing has been compiled."""

    class Stretched(pplx.Kernel):
        mass: Array = pplx.param(constraints.positive, default=0.5)
        scale: Array = pplx.param(constraints.positive, default=1.0, time=1)

        def integral(self, lag: Array) -> Array:
            return -self.mass * jnp.expm1(-((lag / self.scale) ** power))

    return Stretched()


def another_model(index: int) -> object:
    """In turn ARMA with a trend of its own, and Hawkes with a kernel of its own."""
    if index % 2:
        return pplx.Hawkes(ar=another_kernel(1 + index / 1000))
    return pplx.ARMA(ma_trend=lambda t: 1 + 0.1 * jnp.sin(t / (index + 1)))


def usage() -> tuple[int, float]:
    """The number of memory maps and the resident gigabytes, as Linux reports them."""
    maps = Path("/proc/self/maps").read_text().count("\n")
    return maps, int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100)
    count = parser.parse_args().models
    warnings.simplefilter("ignore", pplx.PplxWarning)
    kernels = pplx.kernels.Exponential(5.0, 2.0), pplx.kernels.Exponential(0.5, 0.1)
    events = pplx.simulate(pplx.ARMA(0.1, *kernels), n=240, key=0)
    print("| Models | Maps | Memory, GB |\n|---|---|---|")
    for index, model in enumerate(map(another_model, range(count)), 1):
        pplx.fit(model, events)
        if index % max(count // 10, 1) == 0:
            print("| {} | {:,} | {:.2f} |".format(index, *usage()), flush=True)
