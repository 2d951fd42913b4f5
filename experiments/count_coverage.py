"""The default fit on counts: its bias, and how often its 95% intervals hold the truth."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import pplx
from pplx import INARMA, INGARCH, EndemicEpidemic, kernels
from pplx.surveillance import LogLinear, Neighbours

NOISY = {"noise": "negative-binomial"}
CHAIN = np.abs(np.subtract.outer(range(5), range(5))) == 1
INARCH = INARMA(2.0, ar=[0.6], dispersion=0.2)
FEEDBACK = INGARCH(3.0, [0.4], [0.3], dispersion=0.15)
SEASON = LogLinear(1.5, period=52, cosines=[0.4], sines=[0.8])
REGIONS = EndemicEpidemic(SEASON, 0.4, Neighbours(CHAIN, 0.1), dispersion=0.3)
BLANK = EndemicEpidemic(LogLinear(period=52), spread=Neighbours(CHAIN), **NOISY)
MASSES = [[0.3, 0.1], [0.4, 0.2]]
# The truth, the model that is fitted, the bins, and the share of counts that is not observed.
CASES = {
    "INARCH(1)": (INARCH, INARMA.order(1, **NOISY), 300, 0.0),
    "INARCH(1), fitted as Poisson": (INARCH, INARMA.order(1), 300, 0.0),
    "INARCH(1), a tenth missing": (
        INARMA(1.0, ar=[0.5], dispersion=0.15),
        INARMA.order(1, **NOISY),
        300,
        0.1,
    ),
    "INGARCH(1, 1)": (FEEDBACK, INGARCH(**NOISY), 500, 0.0),
    "INGARCH(1, 1), a tenth missing": (FEEDBACK, INGARCH(**NOISY), 500, 0.1),
    "Five regions": (REGIONS, BLANK, 208, 0.0),
    "Five regions, a tenth missing": (REGIONS, BLANK, 208, 0.1),
    "INARMA(1, 1), counts near 1,500": (
        INARMA(300.0, [2.0], [0.4], dispersion=0.01),
        INARMA.order(1, 1, **NOISY),
        500,
        0.0,
    ),
    "Hawkes, Weibull kernel": (
        pplx.Hawkes(1.0, kernels.Weibull(0.6, 2.0, 2.0)),
        pplx.Hawkes(ar=kernels.Weibull()),
        500,
        0.0,
    ),
    "Two types, scale 1": (
        pplx.MultivariateHawkes([0.6, 0.3], kernels.Exponential(MASSES, 1.0)),
        pplx.MultivariateHawkes(),
        1000,
        0.0,
    ),
    "Two types, scale 0.25": (
        pplx.MultivariateHawkes([0.6, 0.3], kernels.Exponential(MASSES, 0.25)),
        pplx.MultivariateHawkes(),
        1000,
        0.0,
    ),
}


def record(truth, bins, missing, key):
    """One record of the truth, with some counts hidden at random."""
    if not truth.process_traits().per_bin:
        return pplx.simulate(truth, end=float(bins), key=key).bin(np.arange(bins + 1))
    counts = pplx.simulate(truth, n=bins, key=key).counts
    return pplx.Counts(counts, observed=np.random.default_rng(key).random(counts.shape) >= missing)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help="The beginnings of their names; by default all.")
parser.add_argument("--replications", type=int, default=200)
arguments = parser.parse_args()
warnings.simplefilter("ignore", pplx.PplxWarning)
for name, (truth, model, bins, missing) in CASES.items():
    if not name.startswith(tuple(arguments.cases) or ""):
        continue
    began, keys = time.perf_counter(), range(arguments.replications)
    fits = [pplx.fit(model, record(truth, bins, missing, key)) for key in keys]
    true = pplx.extend.parameters(truth)
    values = np.concatenate([np.ravel(true[path].value) for path in fits[0].params])
    rows = pd.concat(fit.summary().assign(truth=values) for fit in fits)
    rows["covered"] = rows.eval("lower <= truth <= upper").where(rows["lower"].notna())
    rows["error"] = rows["estimate"] - rows["truth"]
    each = rows.groupby("parameter", sort=False)
    table = each[["truth", "error", "stderr", "covered"]].mean().assign(spread=each["error"].std())
    print(f"\n{name}: {time.perf_counter() - began:.0f} s")
    print(
        pd.Series([f"{fit.method}, converged={fit.converged}" for fit in fits])
        .value_counts()
        .to_dict()
    )
    print(pd.Series([x.code for fit in fits for x in fit.diagnostics]).value_counts().to_dict())
    print(table.astype(float).round(3).to_string(), flush=True)
