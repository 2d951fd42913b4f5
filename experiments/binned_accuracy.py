"""The error of each method for counts, at the four settings of Schneider and Weber (2023).

A Hawkes process is drawn on [0, 1000] and binned. The error of a fit is the mean, over the rate,
the branching ratio and the decay (one over the scale), of the absolute relative error.

    python experiments/binned_accuracy.py                    # the default method and RISC
    python experiments/binned_accuracy.py --replications 20 --methods uniform bh-em inar whittle
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

import pplx
from pplx import kernels

END = 1000.0
NAMES = ["immigration.rate", "ar.mass", "ar.scale"]
SETTINGS = {1: (0.4, 0.6, 0.5), 2: (0.4, 0.6, 1.5), 3: (0.1, 0.9, 0.5), 4: (0.1, 0.9, 1.5)}
METHODS = {name: name for name in ("auto", "risc", "mle", "uniform", "bh-em", "inar", "whittle")}
METHODS["risc-unstopped"] = pplx.RISC(early_stopping=False)
# From the paper's tables IV to XV, by width and setting.
PAPER = {
    "paper's RISC III": {
        1: (0.093, 0.080, 0.084, 0.067),
        7: (0.197, 0.264, 0.102, 0.120),
        20: (0.297, 0.401, 0.174, 0.276),
    },
    "paper's best": {
        1: (0.093, 0.080, 0.083, 0.067),
        7: (0.131, 0.240, 0.102, 0.120),
        20: (0.283, 0.352, 0.174, 0.276),
    },
}


def error(estimates, setting):
    rate, mass, scale = (estimates[name] for name in NAMES)
    return np.mean(np.abs(np.array([rate, mass, 1 / scale]) / SETTINGS[setting] - 1))


def replicate(replication, setting, widths, methods):
    """A row for each width and method, all on the same events."""
    rate, mass, decay = SETTINGS[setting]
    truth = pplx.Hawkes(rate, kernels.Exponential(mass=mass, scale=1 / decay))
    events = pplx.simulate(truth, end=END, key=1000 * setting + replication)
    for width, method in itertools.product(widths, methods):
        counts = events.bin(np.linspace(0, END, round(END / width) + 1))
        began = time.process_time()
        fit = pplx.fit(pplx.Hawkes(), counts, method=METHODS[method], key=replication)
        row = {"replication": replication, "setting": setting, "width": width, "method": method}
        row |= {"seconds": time.process_time() - began, "converged": fit.converged}
        low, high = fit.summary().loc["ar.scale", ["lower", "upper"]]
        covered = np.nan if np.isnan(low) else float(low < 1 / decay < high)
        yield row | fit.params | {"error": error(fit.params, setting), "covered": covered}
        if method == "risc":
            first = fit.trace.iloc[1][NAMES].to_dict()
            row |= {"method": "risc, first iterate", "seconds": np.nan}
            yield row | first | {"error": error(first, setting), "covered": np.nan}


def report(table):
    groups = table.groupby(["width", "setting", "method"])
    errors = groups["error"].agg(lambda x: f"{x.mean():.3f} ({x.sem():.3f})").unstack()
    for name, values in PAPER.items():
        errors[name] = [values[width][setting - 1] for width, setting in errors.index]
    print(f"Mean error (standard error) over {groups.size().min()} replications:")
    print(errors.to_string())
    for title, values in {
        "Median CPU seconds of a fit": groups["seconds"].median(),
        "Share of fits that converged": groups["converged"].mean(),
        "Share of 95% intervals that hold the true scale": groups["covered"].mean(),
    }.items():
        print(f"\n{title}:\n{values.unstack().dropna(axis=1).round(2).to_string()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["auto", "risc"])
    parser.add_argument("--rows", type=Path, help="a CSV file to add each fit to, and resume from")
    parser.add_argument("--quick", action="store_true", help="two replications at one setting")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pplx.PplxWarning)
    replications, settings, widths = options.replications, SETTINGS, (1, 7, 20)
    if options.quick:
        replications, settings, widths = 2, [2], [7]
    saved = options.rows
    rows = pd.read_csv(saved).to_dict("records") if saved and saved.exists() else []
    done = {(row["replication"], row["setting"], row["method"]) for row in rows}
    for case in tqdm(list(itertools.product(range(replications), settings)), disable=None):
        methods = [method for method in options.methods if (*case, method) not in done]
        new = list(replicate(*case, widths, methods))
        if saved and new:
            pd.DataFrame(new).to_csv(saved, mode="a", header=not rows, index=False)
        rows += new
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
