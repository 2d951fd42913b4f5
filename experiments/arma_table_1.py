"""ARMA paper, Table 1: a marked ARMA process, fitted with ever more flexible immigration."""

import pandas as pd
from harness import QUICK_MCEM, SYMBOLS, Experiment, panels, show, with_spread

import pplx
from pplx import immigration, kernels, marks

PARTS = kernels.Exponential(4.0, 0.1), kernels.Exponential(0.5, 1.0), marks.Exponential()
SHOWN = ["immigration.rate", "ma.mass", "ar.mass"]
# By degrees of freedom. The paper's first rate is misprinted as 0.979.
PAPER = {
    0: (0.0979, 4.21, 0.51),
    3: (0.0999, 4.27, 0.51),
    5: (0.0995, 4.27, 0.50),
    10: (0.1010, 4.16, 0.50),
    15: (0.1014, 4.13, 0.51),
    20: (0.1019, 4.03, 0.50),
}

run = Experiment(__file__, __doc__, replications=300)
truth, ours = pplx.ARMA(0.1, *PARTS), {}
models = {
    df: pplx.ARMA(immigration.Spline(df, rate=0.1) if df else 0.1, *PARTS)
    for df in run.size(PAPER, [0])
}
for name, method in {"MLE": "mle", "MCEM": QUICK_MCEM}.items():
    options = {"n": run.size(2000, 200), "method": method, "starts": 1, "key": 1}
    summary = pplx.study_summary(run.study(name, truth, fit=models, **options))
    ours[name] = summary.droplevel("setting")

paper = pd.DataFrame(PAPER, index=SHOWN).T
cells = {name: with_spread(s["mean"], s["sd"]).unstack()[SHOWN] for name, s in ours.items()}
table = pd.concat(cells | {"paper": paper.loc[list(models)]}, names=["fit", "df"]).swaplevel()
table = table.sort_index(level="df", sort_remaining=False).rename(columns=SYMBOLS)
show("Mean (standard deviation); the truth is 0.1, 4 and 0.5.", table)

figure, axes = panels(1, 3)
for ax, name, true in zip(axes, SHOWN, (0.1, 4.0, 0.5), strict=True):
    for method, summary in ours.items():
        rows = summary.xs(name, level="parameter")
        ax.errorbar(rows.index, rows["mean"], 2 * rows["bias_error"], marker="o", label=method)
    ax.plot(paper[name], "k:x", label="paper")
    ax.axhline(true, color="grey")
    ax.set(xlabel="degrees of freedom", title=SYMBOLS[name])
axes[0].legend()
run.save(figure)
