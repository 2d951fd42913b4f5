"""How often 90% posterior intervals hold the truth, under the default priors.

python experiments/posterior_coverage.py {poisson,hawkes,arma} [--replications N] [--quick]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import stats

import pplx
from pplx.kernels import Exponential

EVENTS = 250
# The second is the setting of Table 2 in the ARMA paper.
TRUTHS = {
    "hawkes": pplx.Hawkes(0.5, Exponential(0.5, 1.0)),
    "arma": pplx.ARMA(0.1, Exponential(5.0, 2.0), Exponential(0.5, 0.1)),
}


def conjugate(draws: int) -> None:
    """The posterior of a Poisson rate, beside the gamma distribution that it must be."""
    priors, coal = {"immigration.rate": dist.Gamma(2.0, 3.0)}, pplx.datasets.load("coal")
    rates = pplx.posterior(pplx.Poisson(), coal, priors=priors, draws=draws, key=0).samples
    rates, exact = rates["immigration.rate"], stats.gamma(2 + 191, scale=1 / (3 + 112))
    print(f"{len(rates)} draws: mean {rates.mean():.4f}, sd {rates.std():.4f}")
    print(f"conjugate: mean {exact.mean():.4f}, sd {exact.std():.4f}")
    print(f"largest distance between the CDFs {stats.kstest(rates, exact.cdf).statistic:.4f}")


def coverage(name: str, replications: int) -> None:
    """One short chain for each simulated record, which is not told the truth."""
    truth, covered, doubted = TRUTHS[name], [], 0
    for key, events in enumerate(pplx.simulate(truth, n=EVENTS, paths=replications, key=0)):
        found = pplx.posterior(type(truth)(), events, draws=500, warmup=100, chains=1, key=key)
        table = found.summary(0.9)
        true = [getattr(getattr(truth, a), b) for a, b in table.index.str.split(".")]
        covered.append((table["lower"] < np.array(true)) & (np.array(true) < table["upper"]))
        doubted += bool(found.warnings)
    shares = pd.concat(covered, axis=1).mean(axis=1)
    print(f"{name}: {replications} records of {EVENTS} events, {doubted} with warnings")
    print(shares.to_string(float_format="{:.3f}".format))
    print(f"mean {shares.mean():.3f}; standard error of each {np.sqrt(0.09 / replications):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=["poisson", *TRUTHS])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pplx.PplxWarning)
    if options.model == "poisson":
        conjugate(500 if options.quick else 10_000)
    else:
        coverage(options.model, 3 if options.quick else options.replications)
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
