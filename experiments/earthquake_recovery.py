"""Fits of simulated catalogues: python experiments/earthquake_recovery.py SETTING [replications].

For each parameter it prints the mean and the spread of the error in standard errors, and how often
the 95% interval covers. A kernel's `d` is in km², and times are in days.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pplx
from pplx import kernels, marks, spatial

REGION = pplx.Region([178.0, -179.0, -178.5, 179.0], [-40.0, -39.5, -37.0, -37.5])
ON_FAULT = spatial.Smoothed.of(REGION, np.linspace([178.6, -39.6], [181.0, -37.4], 12), 15.0)
STEPS = marks.Completeness([3.5, 3.0], [1500.0])
AFTER = marks.Completeness(3.0, after=5.0, offset=3.5, day=1.0)


def space_time(background, floor=3.0, **options):
    return pplx.SpaceTimeETAS(
        0.4,
        kernels.TaperedOmori(0.015, 0.005, 1.05, 100.0),
        spatial.PowerLaw(2.0, 1.6, 1.0),
        background,
        marks.GutenbergRichter(1.6, 2.3, step=0.1),
        **{"floor": floor, "largest": 7.5, "region": REGION, "terms": 1} | options,
    )


def in_time(floor, alpha=1.8, k=0.012):
    law = marks.GutenbergRichter(alpha, 2.3, step=0.1)
    return pplx.ETAS(0.5, kernels.OmoriUtsu(k, 0.01, 1.2), law, floor=floor, largest=7.5)


def blank(background=None, floor=3.0):
    return pplx.SpaceTimeETAS(background=background, floor=floor, largest=7.5, terms=1)


def with_bursts(background, size):
    etas = pplx.extend.with_values(space_time(background), {"immigration.rate": 0.4 / (1 + size)})
    return pplx.SpaceTimeARMA(etas, kernels.Exponential(size, 5.0), spatial.Gaussian(25.0))


# The truth, and the model that is fitted to its catalogues.
SETTINGS = {
    "uniform": (space_time(spatial.Uniform()), blank(spatial.Uniform())),
    "smoothed": (space_time(ON_FAULT), blank()),
    "steps": (space_time(spatial.Uniform(), STEPS), blank(spatial.Uniform(), STEPS)),
    "after": (space_time(spatial.Uniform(), AFTER), blank(spatial.Uniform(), AFTER)),
    "bursts": (with_bursts(spatial.Uniform(), 3.0), pplx.SpaceTimeARMA(blank(spatial.Uniform()))),
    "swarms": (with_bursts(spatial.Uniform(), 20.0), pplx.SpaceTimeARMA(blank(spatial.Uniform()))),
    "bursts-smoothed": (with_bursts(ON_FAULT, 3.0), pplx.SpaceTimeARMA(blank())),
    "bursts-ignored": (with_bursts(spatial.Uniform(), 3.0), blank(spatial.Uniform())),
    "steps-in-time": (in_time(STEPS), pplx.ETAS(floor=STEPS, largest=7.5)),
    "after-in-time": (in_time(AFTER), pplx.ETAS(floor=AFTER, largest=7.5)),
    "steps-ignored": (in_time(STEPS), pplx.ETAS(floor=3.0, largest=7.5)),
    "after-ignored": (in_time(AFTER), pplx.ETAS(floor=3.0, largest=7.5)),
    "low-alpha": (in_time(STEPS, 1.2, 0.024), pplx.ETAS(floor=STEPS, largest=7.5)),
}


def main(setting, replications="40"):
    warnings.simplefilter("ignore", pplx.PplxWarning)
    (truth, model), rows, sizes = SETTINGS[setting], [], []
    true = pd.Series({path: float(p.value) for path, p in pplx.extend.parameters(truth).items()})
    for events in pplx.simulate(truth, end=3000.0, paths=int(replications), key=0):
        floor = truth.ar_marks.completeness
        fit = pplx.fit(model, events if floor is None else floor.thin(events))
        table = fit.summary().drop("ma_spatial.gamma", errors="ignore")  # it is held
        true = true[table.index]
        covered = (table["lower"] <= true) & (true <= table["upper"])
        error = table["estimate"] - true
        rows.append(
            pd.DataFrame({"z": error / table["stderr"], "bias": error / true, "covers": covered})
        )
        sizes.append(fit.observations)
    found = pd.concat(rows).groupby(level=0, sort=False)
    print(f"{setting}: {replications} catalogues of {np.mean(sizes):.0f} events on average")
    print(found.mean().assign(spread=found["z"].std()).round(2))
    print(f"{found['covers'].mean().mean():.1%} of all intervals cover")


if __name__ == "__main__":
    main(*sys.argv[1:])
