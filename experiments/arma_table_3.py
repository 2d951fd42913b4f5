"""ARMA paper, Table 3: the estimates as a growing rate of immigration makes clusters overlap."""

import pandas as pd
from harness import QUICK_MCEM, SYMBOLS, Experiment, panels, show, with_spread

import pplx
from pplx.kernels import Exponential

RATES = [0.10, 0.31, 0.52, 0.73, 0.94, 1.16, 1.37, 1.58, 1.79, 2.00]
PAPER = pd.DataFrame(
    {
        "immigration.rate": [0.10, 0.32, 0.57, 0.78, 1.05, 1.33, 1.62, 1.80, 2.04, 2.23],
        "ma.mass": [6.17, 5.97, 5.76, 5.19, 4.76, 4.36, 4.21, 4.23, 3.89, 3.74],
        "ma.scale": [0.54, 0.54, 0.52, 0.47, 0.44, 0.42, 0.40, 0.40, 0.37, 0.34],
        "ar.mass": [0.39, 0.39, 0.40, 0.47, 0.47, 0.49, 0.49, 0.54, 0.55, 0.60],
        "ar.scale": [0.24, 0.24, 0.25, 0.28, 0.29, 0.31, 0.31, 0.31, 0.31, 0.30],
    },
    index=RATES,
)

run = Experiment(__file__, __doc__, replications=500)
truths = {
    rate: pplx.ARMA(rate, Exponential(5.0, 0.5), Exponential(0.5, 0.25))
    for rate in run.size(RATES, RATES[:2])
}
options = {"n": run.size(1000, 200), "key": 3}
first = run.study("first", truths[0.1], fit=pplx.ARMA(), replications=run.size(500, 3), **options)
summary = pplx.study_summary(first).droplevel(["setting", "fit"]).rename(SYMBOLS)
show("Rate 0.1, by MLE with no starting values.", summary)

fewer = max(run.replications // 5, 3)
tables = {
    "MLE": run.study("MLE", truths, fit=pplx.ARMA(), **options),
    "MCEM": run.study("MCEM", truths, fit=QUICK_MCEM, starts=1, replications=fewer, **options),
}
estimates = {name: t.groupby(["setting", "parameter"])["estimate"] for name, t in tables.items()}
cells = {name: with_spread(e.mean(), e.std()).unstack() for name, e in estimates.items()}
cells["MLE, median"] = estimates["MLE"].median().unstack()
table = pd.concat(cells | {"paper": PAPER.loc[list(truths)]}, names=["fit", "true rate"])
table = table.swaplevel().sort_index(level=0, sort_remaining=False)[list(SYMBOLS)]
show("Mean (standard deviation); the truth is 5, 0.5, 0.5, 0.25.", table.rename(columns=SYMBOLS))

rows = tables["MLE"]
coverage = pplx.study_summary(rows)["coverage"].droplevel("fit").unstack()[list(SYMBOLS)]
stopped = rows[rows["warnings"].str.contains("Stopped at")].groupby("setting")["replication"]
coverage["at the window"] = stopped.nunique().reindex(coverage.index, fill_value=0)
show("MLE: coverage of the 95% intervals, and fits at a bound.", coverage.rename(columns=SYMBOLS))

figure, axes = panels(2, 3)
true = tables["MLE"].pivot_table("truth", "setting", "parameter")
for ax, name in zip(axes, SYMBOLS, strict=False):
    for method, estimate in estimates.items():
        low, middle, high = (estimate.quantile(q).unstack()[name] for q in (0.25, 0.5, 0.75))
        ax.plot(middle, marker="o", label=f"{method}: median, quartiles")
        ax.fill_between(middle.index, low, high, alpha=0.2)
    ax.plot(PAPER[name], "k:x", label="paper: mean")
    ax.plot(true[name], color="grey", label="truth")
    ax.set(xlabel="true rate", title=SYMBOLS[name])
axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center")
axes[-1].set_axis_off()
run.save(figure)
