"""Fits of surveillance counts, each in a new process: python counts.py DATA [JOB ...].

DATA is the folder with campy.csv and surveillance/. The time includes the import and all compiling.
"""

import subprocess
import sys
import time
import warnings
from pathlib import Path

WEEKLY = [11, 17, 21, 17, 29, 28, 39, 32, 46, 43, 33, 33, 34, 41, 51]
WEEKLY += [32, 23, 22, 34, 33, 22, 23, 40, 41, 33, 24, 17, 12, 24, 19]
JOBS = ("import", "measles", "flu", "campy", "campy-nb", "serial", "inarch", "inarma", "hawkes")


def result(job: str, data: Path) -> str:
    """Do a job, and give its main figure."""
    import pandas as pd

    import pplx
    from pplx.surveillance import LogLinear, Neighbours

    def table(name: str) -> pd.DataFrame:
        return pd.read_csv(data / "surveillance" / f"{name}.csv")

    if job == "import":
        return pplx.fit.__name__
    if job == "flu":
        cases, lags = table("flu2009_incidence")["I"], table("flu2009_serial_interval")["p"]
        return f"{pplx.reproduction_number(pplx.Counts(cases), lags)['mean'].iloc[0]:.9f}"
    if job == "serial":
        model = pplx.Hawkes(ar=pplx.kernels.Gamma(shape=1.25, scale=4.0))
        fit = pplx.fit(model, pplx.Counts(WEEKLY, range(0, 217, 7)), fixed=["ar.shape", "ar.scale"])
        return f"{fit.params['ar.mass']:.4f}"
    if job == "measles":
        people = table("measlesWeserEms_population_fraction")
        endemic = LogLinear(trend=True, period=52, exposure=people)
        spread = Neighbours(table("measlesWeserEms_neighbour_order"))
        model = pplx.EndemicEpidemic(endemic, spread=spread, noise="negative-binomial")
        counts = pplx.Counts(table("measlesWeserEms_counts"), start=1)
    elif job.startswith("campy"):
        model = pplx.INGARCH(noise="poisson" if job == "campy" else "negative-binomial")
        counts = pplx.Counts(pd.read_csv(data / "campy.csv")["count"], start=1)
    else:
        model = pplx.Hawkes() if job == "hawkes" else pplx.INARMA.order(1, int(job == "inarma"))
        counts = pplx.Counts(table("influMen_counts")["influenza"])
    fit = pplx.fit(model, counts)
    return f"{fit.log_likelihood:.4f} by {fit.method}{'' if fit.converged else ', not converged'}"


if __name__ == "__main__":
    folder, *jobs = sys.argv[1:]
    if len(jobs) == 1:
        began = time.perf_counter()
        warnings.simplefilter("ignore")
        figure = result(jobs[0], Path(folder))
        print(f"| {jobs[0]} | {figure} | {time.perf_counter() - began:.1f} |")
    else:
        print("| Job | Result | Seconds |\n|---|---|---|", flush=True)
        for each in jobs or JOBS:
            subprocess.run([sys.executable, __file__, folder, each], check=True)
