"""Renewal paper, Table 1: the bias of a Hawkes process with Weibull renewal immigration."""

import math

import pandas as pd
from harness import Experiment, panels, renewal_hawkes, short, show

import pplx

NAMES = ["immigration.shape", "immigration.scale", "ar.mass", "ar.scale"]
# The bias, by the true shape and mass.
PAPER = {
    (0.5, 0.1): (0.02, 0.55, 0.02, -0.05),
    (0.5, 0.5): (0.06, 1.70, 0.03, -0.41),
    (0.5, 0.9): (0.16, 0.89, -0.04, -0.46),
    (0.75, 0.1): (0.04, 1.01, 0.06, 0.31),
    (0.75, 0.5): (0.06, 1.16, 0.02, -0.25),
    (0.75, 0.9): (0.12, -1.00, -0.05, -0.52),
    (1.0, 0.1): (0.02, 0.46, 0.03, 1.71),
    (1.0, 0.5): (-0.02, -0.66, -0.03, -0.08),
    (1.0, 0.9): (0.02, -1.58, -0.04, -0.28),
    (1.25, 0.1): (-0.03, 0.04, 0.01, 6.23),
    (1.25, 0.5): (-0.06, -0.69, -0.04, -0.05),
    (1.25, 0.9): (-0.12, -3.16, -0.07, -0.30),
    (1.5, 0.1): (-0.06, -0.09, 0.00, 3.91),
    (1.5, 0.5): (-0.15, -0.79, -0.03, 0.03),
    (1.5, 0.9): (-0.29, -3.17, -0.05, -0.36),
}

run = Experiment(__file__, __doc__, replications=50)
paper = {f"{shape:g}, {mass:g}": biases for (shape, mass), biases in PAPER.items()}
truths = {
    f"{shape:g}, {mass:g}": renewal_hawkes(shape, 10 / math.gamma(1 + 1 / shape), mass, 3.0)
    for shape, mass in run.size(PAPER, [(0.5, 0.5)])
}
model = pplx.Hawkes(pplx.immigration.WeibullRenewal())
table = run.study("MLE", truths, fit=model, n=run.size(500, 200), key=4)

summary = pplx.study_summary(table).droplevel("fit")
ours, errors = (summary[c].unstack().loc[list(truths), NAMES] for c in ("bias", "bias_error"))
theirs = pd.DataFrame(paper, index=NAMES).T.loc[list(truths)]
cells = ours.map(short) + " ± " + errors.map(short) + theirs.map(" [{:.2f}]".format)
lags = table.query("parameter == 'ar.scale'")
cells["at the window"] = lags["warnings"].str.contains("Stopped at").groupby(lags["setting"]).sum()
show("Bias ± its Monte Carlo error [the paper's bias].", cells.rename_axis("shape, mass"))
smaller = ours.abs() <= theirs.abs()
print(f"\nNo larger than the paper's in {smaller.sum().sum()} of {smaller.size} cells:")
print(smaller.sum().to_string())
misses = table.assign(miss=table["estimate"] - table["truth"])
medians = misses.pivot_table("miss", "setting", "parameter", aggfunc="median")
show("Median error.", medians.loc[list(truths), NAMES].map(short))

figure, axes = panels(1, 4)
for ax, name in zip(axes, NAMES, strict=True):
    ax.loglog(theirs[name].abs().clip(0.005), ours[name].abs().clip(0.005, 10), "o")
    ax.axline((0.1, 0.1), (1, 1), color="grey")
    ax.set(title=name, xlabel="the paper's absolute bias", ylabel="pplx's, cut at 10")
run.save(figure)
