"""Renewal paper, Figure 2: EM with a free-form kernel, from two poor starts."""

import numpy as np
import pandas as pd
from harness import Experiment, panels, renewal_hawkes, show

import pplx
from pplx import immigration, kernels

EDGES = np.array([0, 2, 5, 10, 20, 100.0])
# The shape, scale and mass of the truth, and of the paper's start.
EXAMPLES = {"I": ((1.0, 1.0, 0.8), (0.6, 0.1, 0.05)), "II": ((0.7, 1.0, 0.2), (1.0, 2.0, 0.5))}
NAMES = ["shape", "scale", "mass"]

run = Experiment(__file__, __doc__, replications=1)
examples, rows = run.size(EXAMPLES, {"II": EXAMPLES["II"]}), {}
figure, axes = panels(len(examples), 2)
for (name, (true, start)), (left, right) in zip(examples.items(), axes.reshape(-1, 2), strict=True):
    truth = renewal_hawkes(*true, 5.0)
    events = pplx.simulate(truth, n=run.size(1000, 200), key=5)
    flat = kernels.Histogram(EDGES, start[2] * np.diff(EDGES) / 100)
    model = pplx.Hawkes(immigration.WeibullRenewal(*start[:2]), flat)
    fit = pplx.fit(model, events, method=pplx.EM(max_iterations=run.size(200, 3)), starts=1)
    path = fit.trace.filter(like="immigration.").set_axis(NAMES[:2], axis=1)
    path["mass"] = fit.trace.filter(like="ar.masses").sum(axis=1)
    heights = [float(pplx.log_likelihood(each, events)) for each in (truth, model, fit)]
    rows[name, "truth"] = [*true, heights[0], None]
    rows[name, "start"] = [*start, heights[1], 0]
    rows[name, "EM"] = [*path.iloc[-1], heights[2], len(path) - 1]
    for column, value in zip(NAMES, true, strict=True):
        (line,) = left.plot(path[column], label=column)
        left.axhline(value, linestyle=":", color=line.get_color())
    left.set(title=f"Example {name}", xlabel="iteration", ylabel="estimate (dotted: truth)")
    lags = np.linspace(0, 30, 601)
    for label, each in {"truth": truth, "start": model, "EM": fit.model}.items():
        right.plot(lags, each.ar.intensity(lags), label=label)
    right.set(xlabel="lag", ylabel="kernel")
axes[0].legend()
axes[1].legend()
table = pd.DataFrame(rows, index=[*NAMES, "log-likelihood", "iterations"]).T
table["log-likelihood"] = table["log-likelihood"].map("{:.1f}".format)
show("The paper's EM nears the truth within 50 iterations.", table.rename_axis(["example", "at"]))
run.save(figure)
