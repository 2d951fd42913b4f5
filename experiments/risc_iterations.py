"""RISC paper: the published loop near criticality, iteration by iteration, and its early stop."""

import numpy as np
import pandas as pd
from harness import Experiment, panels, show
from risc_setup import END, TRUTHS, equal_edges, relative_errors, true_values

import pplx

run = Experiment(__file__, __doc__, replications=100)
truth, last = TRUTHS[4], run.size(20, 2)
paths = pplx.simulate(truth, end=END, paths=run.replications, key=7)
records = [events.bin(equal_edges(7)) for events in paths]
published = pplx.RISC(tolerance=0.0, max_iterations=last, early_stopping=False)
fits = pplx.fit_each(pplx.Hawkes(), records, method=published)
print(fits, flush=True)

true = true_values(truth)
traces = {i: fit.trace[true.index].stack() for i, fit in enumerate(fits) if fit is not None}
rows = pd.concat(traces, names=["record", "iteration", "parameter"]).reset_index(name="estimate")
rows["truth"] = rows["parameter"].map(true)
relative = relative_errors(rows, ["iteration", "record"]).unstack()
errors, decays = relative["error"], (1 + relative["decay"]) / true["ar.scale"]
table = {
    "median error": errors.median(axis=1),
    "mean error": errors.mean(axis=1),
    "median decay": decays.median(axis=1),
    "share that has passed 10": (decays.cummax() > 10).mean(axis=1),
}
show(
    "Setting 4 at width 7, where the decay is 1.5. The paper's error is 0.120.", pd.DataFrame(table)
)

figure, (ax,) = panels(1, 1)
ax.plot(decays, color="C0", alpha=0.2)
ax.axhline(1 / true["ar.scale"], color="grey")
ax.set(xlabel="iteration", ylabel="decay", yscale="log", xticks=np.arange(0, last + 1, 5))
run.save(figure)
