"""Time the exponential Hawkes likelihood and fit beside `intensify`, on the same events.

Run `make bench`, or: python experiments/benchmark.py --peers PYTHON_WITH_INTENSIFY
"""

import argparse
import json
import math
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from benchmark_peer import timed

import pplx
from pplx import kernels


def score(times: np.ndarray, rate: float, mass: float, scale: float) -> float:
    """The log-likelihood by a plain loop, which favours neither library."""
    level, total = 0.0, math.log(rate)
    for decay in np.exp(-np.diff(times) / scale).tolist():
        level = decay * (level + 1)
        total += math.log(rate + mass / scale * level)
    return total - rate * times[-1] + mass * np.expm1((times - times[-1]) / scale).sum()


def main() -> None:
    """Print the first call, which compiles, and the median of the later ones."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python that has intensify")
    parser.add_argument("--events", type=int, default=10**6)
    options = parser.parse_args()
    truth = pplx.Hawkes(0.5, kernels.Exponential(mass=0.5, scale=1.0))
    events = pplx.simulate(truth, n=options.events, key=0)
    times = np.array(events.times)
    ours = {
        "likelihood": timed(lambda: float(pplx.log_likelihood(truth, events)), 15),
        "fit": timed(lambda: list(pplx.fit(pplx.Hawkes(), events).params.values()), 5),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "times.npy", times)
        command = [options.peers, Path(__file__).with_name("benchmark_peer.py"), path]
        theirs = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print(f"{options.events:,} events; JAX {jax.__version__} on {jax.default_backend()}")
    print(f"{'':12}{'':18}{'first, s':>10}{'warm, s':>10}{'log-likelihood':>18}")
    for job in ours:
        for name, results in (("pplx", ours), (f"intensify {theirs['version']}", theirs)):
            first, warm, value = results[job]
            value = score(times, *value) if job == "fit" else value
            print(f"{job:12}{name:18}{first:10.3f}{warm:10.4f}{value:18.4f}")


if __name__ == "__main__":
    main()
