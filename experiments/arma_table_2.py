"""ARMA paper, Table 2: ARMA, MA and AR models fitted to each other's records, and chosen by AIC."""

import pandas as pd
from harness import QUICK_MCEM, SYMBOLS, Experiment, panels, show, with_spread

import pplx
from pplx.kernels import Exponential

TRUTHS = {
    "ARMA": pplx.ARMA(0.1, Exponential(5.0, 2.0), Exponential(0.5, 0.1)),
    "MA": pplx.NeymanScott(0.1, Exponential(7.0, 2.0)),
    "AR": pplx.Hawkes(0.1, Exponential(0.8, 0.1)),
}
MODELS = {"ARMA": pplx.ARMA(), "MA": pplx.NeymanScott(), "AR": pplx.Hawkes()}
PAPER = {
    ("ARMA", "ARMA"): (0.095, 5.52, 2.03, 0.47, 0.097),
    ("ARMA", "MA"): (0.21, 4.84, 0.67, None, None),
    ("ARMA", "AR"): (0.27, None, None, 0.77, 0.22),
    ("MA", "ARMA"): (0.10, 6.98, 1.96, 0.01, 2.06),
    ("MA", "MA"): (0.10, 7.06, 1.98, None, None),
    ("MA", "AR"): (0.16, None, None, 0.81, 0.83),
    ("AR", "ARMA"): (0.09, 0.13, 5.58, 0.79, 0.099),
    ("AR", "MA"): (0.13, 2.73, 0.18, None, None),
    ("AR", "AR"): (0.10, None, None, 0.79, 0.10),
}

run = Experiment(__file__, __doc__, replications=100)
truths = run.size(TRUTHS, {"ARMA": TRUTHS["ARMA"]})
options = {"n": run.size(500, 200), "key": 2}
tables = {
    "MLE": run.study("MLE", truths, fit=MODELS, **options),
    # Each model starts at the values that it has as a truth.
    "MCEM": run.study("MCEM", truths, fit=TRUTHS, method=QUICK_MCEM, starts=1, **options),
}

# A part that the truth lacks has no scale to find, so means of it say nothing; medians are shown.
cells = {}
for method, table in tables.items():
    groups = table.groupby(["setting", "fit", "parameter"])["estimate"]
    spread = (groups.quantile(0.75) - groups.quantile(0.25)) / 1.349
    cells[method] = with_spread(groups.median(), spread).unstack()
cells["paper"] = pd.DataFrame(PAPER, index=list(SYMBOLS)).T
order = [(*cell, source) for cell in PAPER if cell[0] in truths for source in cells]
table = pd.concat(cells, names=["by", "truth", "fitted"]).reorder_levels([1, 2, 0])
table = table.loc[order, list(SYMBOLS)].rename(columns=SYMBOLS)
show("Median (standard deviation, from the quartiles), and the paper's mean.", table)

aic = tables["MLE"].pivot_table("aic", ["setting", "replication"], "fit")
chosen = pd.crosstab(aic.index.get_level_values("setting"), aic.idxmin(axis=1).to_numpy())
chosen = chosen.reindex(index=list(truths), columns=list(MODELS), fill_value=0).rename_axis("truth")
show("How often each model has the best AIC.", chosen)

figure, axes = panels(1, len(truths))
for ax, truth in zip(axes, truths, strict=True):
    gaps = aic.loc[truth].sub(aic.loc[truth][truth], axis=0).drop(columns=truth)
    ax.boxplot(gaps, tick_labels=list(gaps))
    ax.axhline(0, color="grey")
    ax.set(title=f"Truth: {truth}", xlabel="fitted model", ylabel="AIC, less the true model's")
run.save(figure)
