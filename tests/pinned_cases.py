"""Fits across all families, on records that do not depend on pplx's own simulators.

Run as a script, with the release on the path, it writes the values that `test_pinned.py` holds.
"""

import json
import sys
import warnings

import numpy as np

import pplx
from pplx import immigration, kernels, marks


def branching(seed, end, rate=0.3, ma=(4.0, 1.5), ar=(0.4, 0.1), dispersion=None, hidden=False):
    """The times of an ARMA process, and which are immigrants, from NumPy's frozen generator."""
    random = np.random.RandomState(seed)

    def offspring(parents, means, scale):
        repeated = np.repeat(parents, random.poisson(means, len(parents)))
        return repeated + random.exponential(scale, len(repeated))

    immigrants = random.uniform(0, end, random.poisson(rate * end))
    sizes = (
        ma[0] * random.gamma(dispersion, 1 / dispersion, len(immigrants)) if dispersion else ma[0]
    )
    generations = [np.append([] if hidden else immigrants, offspring(immigrants, sizes, ma[1]))]
    while len(generations[-1]):
        generations.append(offspring(generations[-1], *ar))
    times = np.sort(np.concatenate(generations))
    return times[times < end], np.isin(times[times < end], immigrants)


def simulated(seed, end=350.0, **options):
    return pplx.Events(branching(seed, end, **options)[0], end=end)


def labelled():
    times, immigrants = branching(1, 350.0)
    return pplx.Events(times, end=350.0, immigrants=immigrants)


def typed():
    causes = branching(5, 700.0, ma=(0.0, 1.0), ar=(0.5, 0.5))[0]
    random = np.random.RandomState(6)
    effects = np.repeat(causes, random.poisson(0.6, len(causes)))
    effects = effects + random.exponential(0.5, len(effects))
    effects = np.append(effects[effects < 700], random.uniform(0, 700, 150))
    types = ["a"] * len(causes) + ["b"] * len(effects)
    return pplx.Events(np.append(causes, effects), end=700.0, types=types)


def binned(width):
    events = simulated(7, 600.0, rate=0.5, ma=(0.0, 1.0), ar=(0.5, 2.0))
    return events.bin(np.arange(0.0, 600.5, width))


COAL, QUAKES = pplx.datasets.load("coal"), pplx.datasets.load("ridgecrest")
PLAIN = simulated(0, 1000.0, rate=0.4, ma=(0.0, 1.0), ar=(0.5, 1.0))
MAGNITUDES = marks.GutenbergRichter(floor=2.5)

# Each gives a model, its data and the options of `fit`.
CASES = {
    "poisson": lambda: (pplx.Poisson(), COAL, {}),
    "poisson, spline": lambda: (pplx.Poisson(immigration.Spline(df=4)), COAL, {}),
    "renewal": lambda: (pplx.Renewal(immigration.GammaRenewal()), COAL, {}),
    "hawkes": lambda: (pplx.Hawkes(), QUAKES, {}),
    "hawkes, fixed scale": lambda: (pplx.Hawkes(), COAL, {"fixed": ["ar.scale"]}),
    "hawkes, omori": lambda: (pplx.Hawkes(ar=kernels.Omori()), simulated(1), {}),
    "hawkes, weibull": lambda: (pplx.Hawkes(ar=kernels.Weibull()), PLAIN, {}),
    "hawkes, histogram": lambda: (
        pplx.Hawkes(ar=kernels.Histogram(edges=[0.0, 0.5, 1.0, 3.0])),
        PLAIN,
        {},
    ),
    "hawkes, em": lambda: (pplx.Hawkes(), PLAIN, {"method": "em"}),
    "etas": lambda: (pplx.ETAS(floor=2.5), QUAKES, {}),
    "renewal hawkes": lambda: (pplx.Hawkes(immigration.WeibullRenewal()), PLAIN, {}),
    "neyman-scott": lambda: (pplx.NeymanScott(), QUAKES, {}),
    "arma, ridgecrest": lambda: (pplx.ARMA(), QUAKES, {}),
    "arma": lambda: (pplx.ARMA(), simulated(1), {}),
    "arma, history": lambda: (pplx.ARMA(), simulated(1).window(start=50.0), {}),
    "arma, records": lambda: (pplx.ARMA(), [simulated(s, 70.0) for s in range(10, 14)], {}),
    "arma, known immigrants": lambda: (pplx.ARMA(), labelled(), {}),
    "arma, magnitudes": lambda: (
        pplx.ARMA(ar=kernels.OmoriUtsu(), ar_marks=MAGNITUDES),
        QUAKES,
        {},
    ),
    "arma, gamma marks": lambda: (
        pplx.ARMA(ma_marks=marks.Gamma()),
        simulated(2, dispersion=2),
        {},
    ),
    "shot noise": lambda: (
        pplx.NeymanScott(hidden=True),
        simulated(3, 200.0, ar=(0.0, 1.0), hidden=True),
        {},
    ),
    "multivariate": lambda: (pplx.MultivariateHawkes(types=["a", "b"]), typed(), {}),
    "acd": lambda: (pplx.ACD(errors="weibull"), PLAIN, {}),
    "aci": lambda: (pplx.ACI(types=1), PLAIN, {}),
    "inarma": lambda: (pplx.INARMA.order(1, 0), binned(2.0), {}),
    "hawkes, counts": lambda: (pplx.Hawkes(), binned(1.0), {}),
    "hawkes, moments": lambda: (pplx.Hawkes(), binned(1.0), {"method": "moments"}),
}


def fitted(name):
    model, data, options = CASES[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pplx.PplxWarning)
        return pplx.fit(model, data, **options)


def numbers(fit):
    table = fit.summary()
    return {
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
        "estimates": table["estimate"].to_dict(),
        "errors": table["stderr"].to_dict(),
    }


if __name__ == "__main__":
    json.dump({name: numbers(fitted(name)) for name in CASES}, sys.stdout, indent=1)
