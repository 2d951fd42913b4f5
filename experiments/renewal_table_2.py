"""Renewal paper, Table 2: how often AIC, Wilks' test and a KS test reject Poisson immigration."""

import pandas as pd
from harness import Experiment, panels, renewal_hawkes, show
from scipy.stats import chi2

import pplx

SHAPES = [0.5, 0.75, 1.0, 1.25, 1.5]
PAPER = {
    ("AIC", 250): (0.99, 0.58, 0.06, 0.35, 0.81),
    ("AIC", 500): (1, 0.79, 0.07, 0.60, 0.95),
    ("AIC", 750): (1, 0.93, 0.12, 0.68, 0.99),
    ("AIC", 1000): (1, 0.96, 0.20, 0.83, 1),
    ("Wilks", 250): (0.97, 0.35, 0.01, 0.19, 0.54),
    ("Wilks", 500): (1, 0.67, 0.01, 0.32, 0.87),
    ("Wilks", 750): (1, 0.85, 0.04, 0.50, 0.95),
    ("Wilks", 1000): (1, 0.90, 0.05, 0.65, 1),
    ("KS", 250): (0.08, 0.05, 0.03, 0.06, 0.10),
    ("KS", 500): (0.17, 0.04, 0.03, 0.08, 0.17),
    ("KS", 750): (0.30, 0.04, 0.06, 0.13, 0.22),
    ("KS", 1000): (0.46, 0.06, 0.05, 0.14, 0.22),
}
MODELS = {"Poisson": pplx.Hawkes(), "renewal": pplx.Hawkes(pplx.immigration.WeibullRenewal())}

run = Experiment(__file__, __doc__, replications=100)
truths = {shape: renewal_hawkes(shape, 1.0, 0.6, 0.3) for shape in run.size(SHAPES, SHAPES[:3:2])}
shares = {}
for n in run.size([250, 500, 750, 1000], [250]):
    table = run.study(f"{n} events", truths, fit=MODELS, n=n, key=n)
    heights = table.pivot_table("log_likelihood", ["setting", "replication"], "fit")
    statistic = 2 * (heights["renewal"] - heights["Poisson"])
    shares["AIC", n] = (statistic > 2).groupby("setting").mean()
    shares["Wilks", n] = (statistic > chi2.ppf(0.95, 1)).groupby("setting").mean()
    shares["KS", n] = pd.Series(0.0, list(truths))
    for shape, truth in truths.items():
        paths = pplx.simulate(truth, n=n, paths=run.replications, key=n)  # the study's records
        pairs = zip(pplx.fit_each(pplx.Hawkes(), paths), paths, strict=True)
        rejected = [pplx.residuals(fit, events).ks_pvalue < 0.05 for fit, events in pairs]
        shares["KS", n][shape] = sum(rejected) / len(rejected)

ours = pd.DataFrame(shares).T.loc[[cell for cell in PAPER if cell in shares]]
theirs = pd.DataFrame(PAPER, index=SHAPES).T.loc[ours.index, ours.columns]
cells = ours.map("{:.2f}".format) + theirs.map(" [{:.2f}]".format)
show("Share rejected [the paper's], by the true shape.", cells.rename_axis(["test", "events"]))

figure, axes = panels(1, 3, sharey=True)
for ax, test in zip(axes, ("AIC", "Wilks", "KS"), strict=True):
    for n, row in ours.loc[test].iterrows():
        (line,) = ax.plot(row, marker="o", label=f"{n} events")
        ax.plot(theirs.loc[test, n], ":", color=line.get_color())
    ax.set(title=test, xlabel="true shape")
axes[0].set_ylabel("share rejected (dotted: the paper)")
axes[-1].legend()
run.save(figure)
