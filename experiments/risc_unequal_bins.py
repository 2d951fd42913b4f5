"""RISC paper, footnote 34: random bins, whose widths vary by 50%, against equal ones."""

import numpy as np
import pandas as pd
from harness import Experiment, panels, show, with_spread
from risc_setup import END, TRUTHS, equal_edges, relative_errors, true_values

import pplx


def random_edges(width: float, random: np.random.Generator) -> np.ndarray:
    """As many bins as `equal_edges` has, with gamma widths."""
    ends = np.cumsum(random.gamma(4.0, size=round(END / width)))
    return np.append(0.0, END * (ends / ends[-1]))


run = Experiment(__file__, __doc__, replications=1000)
random, tables = np.random.default_rng(8), []
for setting in run.size([1, 4], [1]):
    truth = TRUTHS[setting]
    paths = pplx.simulate(truth, end=END, paths=run.replications, key=7)
    for width in run.size([7, 20], [7]):
        records = {
            "equal": [events.bin(equal_edges(width)) for events in paths],
            "random": [events.bin(random_edges(width, random)) for events in paths],
        }
        for bins, counts in records.items():
            fits = pplx.fit_each(pplx.Hawkes(), counts, method="risc")
            print(f"setting {setting}, width {width}, {bins}: {fits}", flush=True)
            rows = fits.summary().assign(setting=setting, width=width, bins=bins)
            tables.append(rows.assign(truth=rows["parameter"].map(true_values(truth))))

cell = ["setting", "width"]
errors = relative_errors(pd.concat(tables), [*cell, "record", "bins"])["error"].unstack()
errors["change"] = errors["random"] - errors["equal"]
means, spread = errors.groupby(cell).mean(), errors.groupby(cell).sem()
table = means.combine(spread, lambda *each: with_spread(*each, ".3f"))[list(errors)]
table["relative"] = (means["change"] / means["equal"]).map("{:+.0%}".format)
show("Mean error of RISC III (Monte Carlo error).", table.assign(paper="about -30%"))

figure, (ax,) = panels(1, 1)
means[["equal", "random"]].plot.bar(ax=ax, yerr=2 * spread, rot=0, ylabel="mean error")
run.save(figure)
