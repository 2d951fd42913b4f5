"""The level and the power of the bootstrap test of Hawkes against ARMA.

python experiments/bootstrap_test.py {level,power} [--records N] [--replications B] [--quick]

The settings are those of Table 2 in the ARMA paper. With the default of one replication for each
record, the replications of all records together stand for each record's own, and give the critical
value. That measures the test's rate of rejection at a small part of the cost. With 19 or more, each
record is tested by its own p-value too.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import stats

import pplx
from pplx.kernels import Exponential

TRUTHS = {
    "level": pplx.Hawkes(0.1, Exponential(0.8, 0.1)),
    "power": pplx.ARMA(0.1, Exponential(5.0, 2.0), Exponential(0.5, 0.1)),
}


def study(name: str, records: int, events: int, replications: int) -> None:
    """Test records of so many events on average."""
    truth, tests = TRUTHS[name], []
    paths = pplx.simulate(truth, end=events / pplx.mean_rate(truth), paths=records, key=0)
    for key, record in enumerate(paths):
        fits = [pplx.fit(model, record) for model in (pplx.Hawkes(), pplx.ARMA())]
        tests.append(pplx.likelihood_ratio_test(*fits, replications=replications, key=key))
        if len(tests) % 10 == 0 or len(tests) == records:
            print(f"\n{name}: {len(tests)} records of {events} events on average")
            report(tests, replications)


def report(tests: list[pplx.LikelihoodRatio], replications: int) -> None:
    """The rates of rejection so far."""
    observed = np.array([test.statistic for test in tests])
    simulated = np.concatenate([test.simulated for test in tests])
    print(f"{len(simulated)} replications")
    print(f"statistics: least {observed.min():.1f}, median {np.median(observed):.1f}")
    for level in (0.05, 0.1, 0.25):
        critical = np.quantile(simulated, 1 - level, method="weibull")
        rejected = np.mean(observed > critical)
        line = f"at {level:.0%}: critical value {critical:.2f}, rejects {rejected:.3f}"
        line += f"; chi-squared rejects {np.mean(observed > stats.chi2.isf(level, 2)):.3f}"
        if replications >= 19:
            line += f"; own p-values {np.mean([t.pvalue <= level + 1e-9 for t in tests]):.3f}"
        print(line)
    print(
        f"observed against simulated: KS p = {stats.ks_2samp(observed, simulated).pvalue:.2g}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=list(TRUTHS))
    parser.add_argument("--records", type=int, default=200)
    parser.add_argument("--events", type=int, default=500)
    parser.add_argument("--replications", type=int, default=1)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pplx.PplxWarning)
    records = 3 if options.quick else options.records
    study(options.study, records, options.events, options.replications)
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
