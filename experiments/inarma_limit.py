"""ARMA paper, Conjecture 1: INARMA tends to the ARMA point process as its bins shrink."""

import numpy as np
import pandas as pd
from harness import Experiment, panels, show, with_spread

import pplx
from pplx.kernels import Exponential

PROCESS = pplx.ARMA(0.3, Exponential(2.0, 1.0), Exponential(0.4, 0.5))
BURN_IN = 20


def statistics(counts: np.ndarray) -> pd.DataFrame:
    """Of the counts in unit bins: a row for each path."""
    counts = counts[:, BURN_IN:]
    centred = counts - counts.mean()
    return pd.DataFrame(
        {
            "mean": counts.mean(axis=1),
            "variance": np.mean(centred**2, axis=1),
            "covariance at lag 1": np.mean(centred[:, 1:] * centred[:, :-1], axis=1),
            "share of zeros": np.mean(counts == 0, axis=1),
        }
    )


run = Experiment(__file__, __doc__, replications=100)
end, found = BURN_IN + run.size(1000, 30), {}
for parts in run.size([2, 5, 10, 20, 50, 100], [2]):
    model = pplx.INARMA.from_process(PROCESS, width=1 / parts)
    series = pplx.simulate(model, n=end * parts, paths=run.replications, key=parts)
    found[1 / parts] = statistics(np.array([s.counts.reshape(end, parts).sum(1) for s in series]))
paths = pplx.simulate(PROCESS, end=end, paths=run.replications, key=0)
found[0.0] = statistics(np.array([events.bin(np.arange(end + 1)).counts for events in paths]))

groups = pd.concat(found, names=["width", "path"]).groupby("width", sort=False)
means, errors = groups.mean(), groups.sem()
cells = means.combine(errors, with_spread).rename({0.0: "the process"})
show("Counts in unit bins (Monte Carlo error). The paper gives no figures.", cells)

figure, axes = panels(1, 4)
for ax, name in zip(axes, means, strict=True):
    ax.errorbar(means.index[:-1], means[name][:-1], 2 * errors[name][:-1], marker="o")
    limit, error = means[name].iloc[-1], 2 * errors[name].iloc[-1]
    ax.axhspan(limit - error, limit + error, color="grey", alpha=0.4, label="the process")
    ax.set(title=name, xlabel="width of INARMA's bins", xscale="log")
axes[0].legend()
run.save(figure)
