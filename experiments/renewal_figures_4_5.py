"""Renewal paper, Figures 4 and 5: sinusoidal immigration, smoothed or taken for constant."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness import Experiment, panels, show

import pplx
from pplx import immigration, kernels

END = 250.0
MODELS = {"smoothed": pplx.Hawkes(immigration.KernelSmoothed()), "constant": pplx.Hawkes()}
PAPER = {0.1: "over 0.6", 0.5: "about 0.1"}


class Sinusoid(pplx.Immigration):
    def intensity(self, t):
        return 1.5 + jnp.sin(2 * jnp.pi * t / END)


run = Experiment(__file__, __doc__, replications=50)
times, curves, rows = np.linspace(0, END, 126), [], []
for tenths in run.size(range(1, 10), [1]):
    truth = pplx.Hawkes(Sinusoid(), kernels.Exponential(tenths / 10, 0.1))
    paths = pplx.simulate(truth, end=END, paths=run.replications, key=tenths)
    for name, model in MODELS.items():
        fits = pplx.fit_each(model, paths)
        print(f"mass {tenths / 10}, {name}: {fits}", flush=True)
        for fit in filter(None, fits):
            rows.append((tenths / 10, name, fit.params["ar.mass"] - tenths / 10))
            if name == "smoothed":
                curves.append(fit.model.immigration.intensity(times))

errors = pd.DataFrame(rows, columns=["true mass", "fit", "error"]).groupby(["true mass", "fit"])
low, middle, high = (errors["error"].quantile(q).unstack() for q in (0.25, 0.5, 0.75))
cells = middle.map("{:.3f}".format) + low.map(" ({:.3f}".format) + high.map(" to {:.3f})".format)
cells["paper, constant"] = pd.Series(PAPER)
show("Median (quartiles) of the error in the branching ratio.", cells)

figure, (left, right) = panels(1, 2)
for share in (0.05, 0.25):
    band = np.quantile(curves, [share, 1 - share], axis=0)
    left.fill_between(times, *band, color="C0", alpha=0.2)
left.plot(times, np.median(curves, axis=0), label="median, 50%, 90%")
left.plot(times, Sinusoid().intensity(times), "k:", label="truth")
left.set(xlabel="time", ylabel="immigration")
for name in MODELS:
    right.plot(middle[name], marker="o", label=name)
    right.fill_between(middle.index, low[name], high[name], alpha=0.2)
right.axhline(0, color="grey")
right.set(xlabel="true branching ratio", ylabel="error: median, quartiles")
left.legend()
right.legend()
run.save(figure)
