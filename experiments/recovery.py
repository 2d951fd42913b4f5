"""Fit each variant of the ARMA family to its own simulation: python experiments/recovery.py [NAME].

No fit is told the truth. Each line gives every estimate's distance from it, in standard errors.
"""

import sys
import time
import warnings

import jax
import numpy as np

import pplx
from pplx import immigration, kernels, marks

MA, AR = kernels.Exponential(4.0, 1.5), kernels.Exponential(0.4, 0.1)
WAVE = immigration.Periodic(period=400.0, sines=[0.5])
# The truth, and the same kind of model at its default values.
VARIANTS = {
    "plain": (pplx.ARMA(0.1, MA, AR), pplx.ARMA()),
    "known-immigrants": (pplx.ARMA(0.1, MA, AR), pplx.ARMA()),
    "ma-marks": (pplx.ARMA(0.1, MA, AR, marks.Gamma(2.0)), pplx.ARMA(ma_marks=marks.Gamma())),
    "magnitudes": (
        pplx.ARMA(0.1, MA, AR, ar_marks=marks.GutenbergRichter(0.6, 2.3, 3.0)),
        pplx.ARMA(ar_marks=marks.GutenbergRichter(floor=3.0)),
    ),
    "hidden": (pplx.ARMA(0.1, MA, AR, hidden=True), pplx.ARMA(hidden=True)),
    "cox": (pplx.NeymanScott(0.1, MA, hidden=True), pplx.NeymanScott(hidden=True)),
    "contagion": (pplx.DynamicContagion(0.05, MA, AR, background=0.1), pplx.DynamicContagion()),
    "periodic": (
        pplx.ARMA(immigration.Periodic(400.0, rate=0.1, sines=[0.8]), MA, AR),
        pplx.ARMA(immigration.Periodic(400.0)),
    ),
    "ar-trend": (
        pplx.ARMA(0.1, MA, AR, ar_trend=WAVE),
        pplx.ARMA(ar_trend=immigration.Periodic(400.0)),
    ),
    "power-law-ar": (
        pplx.ARMA(0.1, MA, kernels.Omori(0.4, 0.05, 1.0)),
        pplx.ARMA(ar=kernels.Omori()),
    ),
    "gamma-ma": (pplx.ARMA(0.1, kernels.Gamma(4.0, 3.0, 0.5), AR), pplx.ARMA(ma=kernels.Gamma())),
    "ar-marks": (
        pplx.ARMA(0.1, MA, AR, ar_marks=marks.Exponential()),
        pplx.ARMA(ar_marks=marks.Exponential()),
    ),
    "renewal": (
        pplx.ARMA(immigration.WeibullRenewal(2.0, 10.0), MA, AR),
        pplx.ARMA(immigration.WeibullRenewal()),
    ),
    "hidden-weibull": (
        pplx.NeymanScott(0.1, kernels.Weibull(4.0, 1.5, 1.0), hidden=True),
        pplx.NeymanScott(ma=kernels.Weibull(), hidden=True),
    ),
}


def main(names: list[str]) -> None:
    """Print a line for each variant, on 2,000 events."""
    warnings.simplefilter("ignore", pplx.PplxWarning)  # they are printed below
    scores: list[float] = []
    for name in names or VARIANTS:
        truth, model = VARIANTS[name]
        events, tree = pplx.simulate(truth, n=2000, tree=True, key=list(VARIANTS).index(name))
        known, began = name == "known-immigrants", time.process_time()
        if known:
            events = pplx.Events(events.times, immigrants=tree.immigrant)
        fit = pplx.fit(model, events, method="em" if known else "auto")
        true = pplx.fit(truth, events, fixed=list(fit.params)).summary()["estimate"]
        table = fit.summary()
        z = ((table["estimate"] - true) / table["stderr"]).dropna()
        scores += list(z)
        print(
            f"{name:17}{fit.method:5}converged {fit.converged!s:6}"
            f"{time.process_time() - began:4.0f} s CPU  z = {np.round(z.to_numpy(), 1)}",
            *fit.warnings,
            flush=True,
        )
        jax.clear_caches()
    within = np.sum(np.abs(scores) < 1.96)
    print(f"{within} of {len(scores)} within 1.96; the largest is {np.abs(scores).max():.1f}")


if __name__ == "__main__":
    main(sys.argv[1:])
