"""The peer's side of `benchmark.py`. It runs in the peer's own environment, and prints JSON."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np


def timed(job: Callable[[], Any], repeats: int) -> tuple[float, float, Any]:
    """The seconds of the first call, the median of later ones, and the result."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - began)
    return seconds[0], statistics.median(seconds[1:]), result


def main(path: str) -> None:
    """Time both jobs on the times in a NumPy file."""
    import intensify

    times = np.load(path)
    end = float(times[-1])

    def hawkes(rate: float, mass: float, scale: float) -> Any:
        return intensify.Hawkes(mu=rate, kernel=intensify.ExponentialKernel(mass, 1 / scale))

    def fit() -> list[float]:
        # The same default values as pplx's.
        model = hawkes(1.0, 0.5, 1.0)
        model.fit(times, T=end)
        return [float(model.mu), float(model.kernel.alpha), 1 / float(model.kernel.beta)]

    truth = hawkes(0.5, 0.5, 1.0)
    results = {
        "version": version("intensify"),
        "likelihood": timed(lambda: float(truth.log_likelihood(times, end)), 15),
        "fit": timed(fit, 5),
    }
    print(json.dumps(results))


if __name__ == "__main__":
    main(sys.argv[1])
