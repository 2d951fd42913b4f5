"""Fits with many types, each in a new process: python many_types.py [JOB ...] [--data FOLDER].

The time includes the import and all compiling, but not the drawing of the events.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from records import sparse_masses
from worker import peak_memory

# The types, the events, the records, and the arguments of the model that is fitted.
JOBS = {
    "300 types": (300, 10**5, 1, {}),
    "300 types, held-out L1": (300, 10**5, 1, {"penalty": "held-out"}),
    "300 types, 5,000 records": (300, 10**5, 5000, {}),
    "300 types, Omori": (300, 10**5, 1, {"ar": "Omori"}),
    "291 types, 50 records": (291, 500, 50, {}),
    "100 types, low rank": (100, 10**5, 1, {"low_rank": 100.0}),
    "1,000 types": (1000, 10**6, 1, {}),
}
TRADES = "mtgox_trades.csv"


def draw(job: str, path: Path) -> None:
    """Write the records of a job, whose true scale is 1."""
    import pplx

    types, events, records, options = JOBS[job]
    kernel = getattr(pplx.kernels, options.get("ar", "Exponential"))(sparse_masses(types), 1.0)
    truth = pplx.MultivariateHawkes(np.full(types, 0.02), kernel)
    paths = pplx.simulate(truth, n=events // records, paths=records, key=0)
    path.write_bytes(pickle.dumps([(each.times, each.types) for each in paths]))


def timed(job: str, path: Path) -> None:
    """Print a row of the table."""
    began = time.perf_counter()
    import pplx

    warnings.simplefilter("ignore")
    if job == TRADES:
        trades = pplx.read_events(path, time="time_jittered", type="side")
        fits = [
            pplx.fit(model, trades)
            for model in (pplx.MultivariateHawkes(), pplx.MultivariateARMA())
        ]
    else:
        types, *_, options = JOBS[job]
        options = options | {"ar": getattr(pplx.kernels, options.get("ar", "Exponential"))()}
        records = [pplx.Events(t, types=k) for t, k in pickle.loads(path.read_bytes())]
        fits = [pplx.fit(pplx.MultivariateHawkes(types=types, **options), records)]
    seconds, last = time.perf_counter() - began, fits[-1]
    scale = f"{last.params['ar.scale']:.3f} ± {last.stderr['ar.scale']:.3f}"
    verdict = "yes" if all(fit.converged for fit in fits) else "no"
    cells = (
        job,
        f"{last.observations:,}",
        f"{seconds:.0f}",
        f"{peak_memory():.2f}",
        scale,
        verdict,
    )
    print(f"| {' | '.join(cells)} |")


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"by default all of {list(JOBS)}")
    parser.add_argument("--data", type=Path, help=f"a folder with {TRADES}")
    parser.add_argument("--step", choices=["draw", "timed"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        return {"draw": draw, "timed": timed}[options.step](options.jobs[0], options.data)
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()!r}; choose from {list(JOBS)}")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

    def run(step: str, job: str, path: Path) -> None:
        subprocess.run([sys.executable, __file__, job, "--step", step, "--data", path], check=True)

    print(
        "| Job | Events | Time, s | Memory, GB | `ar.scale` | Converged |\n" + "|---" * 6 + "|",
        flush=True,
    )
    if options.data:
        run("timed", TRADES, options.data / TRADES)
    with tempfile.TemporaryDirectory() as folder:
        for job in options.jobs or JOBS:
            for step in ("draw", "timed"):
                run(step, job, Path(folder, "records"))


if __name__ == "__main__":
    main()
