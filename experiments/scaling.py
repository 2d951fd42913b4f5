"""Time and memory of long fits from no starting values: python experiments/scaling.py [JOB ...].

Each fit runs in a new process, so its time includes compiling.
"""

import multiprocessing
import resource
import sys
import time

import pplx
from pplx import immigration, kernels, marks

SIZES = (25_000, 100_000)
JOBS = {
    "mcem": lambda: (
        pplx.ARMA(0.1, kernels.Exponential(5.0, 2.0), kernels.Exponential(0.5, 0.1)),
        pplx.ARMA(),
    ),
    "renewal": lambda: (
        pplx.Hawkes(immigration.WeibullRenewal(0.6, 2.0), kernels.Exponential(0.5, 0.3)),
        pplx.Hawkes(immigration.WeibullRenewal()),
    ),
    "etas": lambda: (
        pplx.ETAS(0.5, kernels.OmoriUtsu(0.02, 0.01, 1.2), marks.GutenbergRichter(1.2, 2.3, 3.0)),
        pplx.ETAS(floor=3.0),
    ),
}


def measure(job: str, size: int) -> None:
    """Simulate, fit, and print a line."""
    truth, model = JOBS[job]()
    events = pplx.simulate(truth, n=size, key=0)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = pplx.fit(model, events, method="mcem" if job == "mcem" else "auto")
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    gain = fit.log_likelihood - pplx.log_likelihood(truth, events)
    print(
        f"{job:8}{size:8,} events: {wall:5.0f} s ({cpu:.0f} s CPU), {memory:.2f} GB, converged "
        f"{fit.converged}, {gain:.2f} nats above the truth",
        flush=True,
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        for events in SIZES:
            child = multiprocessing.get_context("spawn").Process(None, measure, args=(name, events))
            child.start()
            child.join()
