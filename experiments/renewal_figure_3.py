"""Renewal paper, Figure 3: the branching ratio when renewal immigration is taken for Poisson."""

import math

import pandas as pd
from harness import Experiment, panels, renewal_hawkes, show

import pplx

MODELS = {"exponential": pplx.Hawkes(), "Omori": pplx.Hawkes(ar=pplx.kernels.Omori())}
PAPER = {"paper, exponential": {0.5: 0.67}, "paper, Omori": {0.5: 0.81}}

run = Experiment(__file__, __doc__, replications=50)
truths = {
    shape: renewal_hawkes(shape, 4 / math.gamma(1 + 1 / shape), 0.5, 0.1)
    for shape in run.size([tenths / 10 for tenths in range(4, 15)], [0.5, 1.0])
}
# The paper does not give the size of these records. This is that of its Table 1.
table = run.study("MLE", truths, fit=MODELS, n=run.size(500, 200), key=6)
masses = table.query("parameter == 'ar.mass'").groupby(["setting", "fit"])["estimate"]
low, middle, high = (masses.quantile(q).unstack() for q in (0.25, 0.5, 0.75))
cells = middle.map("{:.2f}".format) + low.map(" ({:.2f}".format) + high.map(" to {:.2f})".format)
cells = cells[list(MODELS)].join(pd.DataFrame(PAPER)).rename_axis("true shape")
show("Median (quartiles) of the branching ratio, which is 0.5.", cells)

for size in run.size([200, 2000], []):
    other = run.study(f"{size} events", truths[0.5], fit=MODELS["Omori"], n=size, key=6)
    mass = other.query("parameter == 'ar.mass'")["estimate"].median()
    print(f"At shape 0.5, the median of the Omori fits of {size} events is {mass:.2f}.")

figure, (ax,) = panels(1, 1)
for name in MODELS:
    ax.plot(middle[name], marker="o", label=name)
    ax.fill_between(middle.index, low[name], high[name], alpha=0.2)
ax.plot([0.5, 0.5], [each[0.5] for each in PAPER.values()], "kx", label="paper")
ax.axhline(0.5, color="grey")
ax.set(xlabel="true shape", ylabel="branching ratio: median, quartiles")
ax.legend()
run.save(figure)
