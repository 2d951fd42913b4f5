"""Whether the simulation methods agree: python experiments/simulation_agreement.py [paths].

For each model, two-sample Kolmogorov-Smirnov tests compare every method with the default one, in
the number of events (or the time of the last, where their number is set) and the time of the first.
"""

import sys
import time

import numpy as np
from scipy import stats

import pplx
from pplx import immigration, kernels, marks

PAST = pplx.Events([0.5, 2.0, 2.2, 2.5, 2.9], marks=[3, 4, 3, 3, 5], types=list("abbab"), end=3.0)
MASS = [[0.2, 0.5], [0.0, 0.3]]
DAILY = immigration.Periodic(period=3.0, sines=[1.0])

CASES = {
    "ARMA, continued": (pplx.ARMA(), {"end": 6.0, "history": PAST}),
    "ARMA, burn-in, gamma marks": (
        pplx.ARMA(ma_marks=marks.Gamma(shape=0.5), ar_marks=marks.Exponential()),
        {"end": 3.0, "burn_in": 3.0},
    ),
    "ARMA, hidden, periodic, histogram": (
        pplx.ARMA(
            DAILY, ar=kernels.Histogram([0, 1, 1.1], [0.2, 0.3]), hidden=True, background=0.3
        ),
        {"n": 8},
    ),
    "renewal ARMA, unbounded, continued": (
        pplx.ARMA(immigration.WeibullRenewal(shape=0.6), kernels.Weibull(mass=1.0, shape=0.6)),
        {"n": 8, "history": PAST},
    ),
    "Hawkes, steps, trend, log-normal": (
        pplx.Hawkes(
            immigration.PiecewiseConstant([0, 2, 2.05, 5], [0.0, 30.0, 1.0]),
            kernels.LogNormal(sigma=0.2),
            ar_trend=lambda t: 2 / (1 + 0.3 * t),
        ),
        {"end": 5.0},
    ),
    "ETAS, continued": (pplx.ETAS(floor=3.0, largest=6.0), {"end": 8.0, "history": PAST}),
    "two types, per pair, continued": (
        pplx.MultivariateHawkes([0.5, 1.0], kernels.Exponential(MASS, [[1.0, 0.1], [1.0, 5.0]])),
        {"end": 7.0, "history": PAST},
    ),
    "two types, periodic, gamma kernel": (
        pplx.MultivariateHawkes([DAILY, 0.5], kernels.Gamma(MASS, shape=[0.7, 3.0], scale=0.3)),
        {"n": 8},
    ),
    "ACD, Burr, time of day, continued": (
        pplx.ACD(errors="burr", shape=0.8, time_of_day=DAILY),
        {"end": 8.0, "history": PAST},
    ),
    "Log-ACD, generalised gamma": (pplx.LogACD(errors="gengamma", kappa=3.0, shape=0.5), {"n": 8}),
    "ACI, continued": (pplx.ACI(alpha=[[0.3, -0.2], [0.1, 0.2]]), {"n": 8, "history": PAST}),
    "self-correcting": (pplx.SelfCorrecting(), {"end": 8.0}),
}


def statistics(paths: pplx.Paths, request: dict) -> list[np.ndarray]:
    """The size of each path, and the time of its first event."""
    return [
        np.asarray(paths.counts if "end" in request else paths.end),
        np.asarray(paths.times)[:, 0],
    ]


def main(paths: int = 4000) -> None:
    """Print a line for each model and method."""
    found = []
    for name, (model, request) in CASES.items():
        has_clusters = not isinstance(
            model, pplx.ACD | pplx.LogACD | pplx.ACI | pplx.IntensityModel
        )
        default = statistics(pplx.simulate(model, key=0, paths=paths, **request), request)
        for key, method in enumerate(["thinning", "inversion"][: 1 + has_clusters], 1):
            began = time.process_time()
            drawn = pplx.simulate(model, key=key, paths=paths, method=method, **request)
            pairs = zip(default, statistics(drawn, request), strict=True)
            pvalues = [stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs]
            found += pvalues
            seconds = time.process_time() - began
            print(
                f"{name:36} {method:9} p = {pvalues[0]:.3f}, {pvalues[1]:.3f}  {seconds:.0f} s CPU",
                flush=True,
            )
    print(f"The least of {len(found)} p-values is {min(found):.4f}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
