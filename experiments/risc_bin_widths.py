"""RISC paper, Tables IV to XV: the error and the bias of every method for counts, by bin width."""

import pandas as pd
from harness import Experiment, panels, short, show
from risc_setup import END, TRUTHS, equal_edges, relative_errors

import pplx

METHODS = {
    "uniform": "uniform",
    **{f"RISC {name}": pplx.RISC(thickening=name) for name in ("I", "II", "III", "IV")},
    "BH-EM": "bh-em",
    "INAR": "inar",
    "Whittle": "whittle",
}
# The mean error of each, by width and setting.
PAPER = {
    (1, 1): (0.095, 0.095, 0.094, 0.093, 0.093, 0.095, 0.214, 0.131),
    (1, 2): (0.094, 0.118, 0.107, 0.080, 0.094, 0.092, 0.333, 0.164),
    (1, 3): (0.083, 0.083, 0.083, 0.084, 0.083, 0.083, 0.266, 0.179),
    (1, 4): (0.075, 0.083, 0.069, 0.067, 0.068, 0.068, 0.428, 0.232),
    (7, 1): (0.176, 0.216, 0.235, 0.197, 0.215, 0.131, 0.616, 0.672),
    (7, 2): (0.267, 0.287, 0.301, 0.264, 0.283, 0.240, 0.900, 1.271),
    (7, 3): (0.132, 0.129, 0.126, 0.102, 0.110, 0.109, 0.900, 0.643),
    (7, 4): (0.209, 0.165, 0.161, 0.120, 0.154, 0.191, 1.819, 2.616),
    (20, 1): (0.283, 0.297, 0.314, 0.297, 0.304, 0.283, 0.787, 2.110),
    (20, 2): (0.384, 0.401, 0.399, 0.401, 0.374, 0.352, 0.887, 2.320),
    (20, 3): (0.213, 0.196, 0.201, 0.174, 0.190, 0.208, 1.776, 2.114),
    (20, 4): (0.311, 0.294, 0.286, 0.276, 0.287, 0.306, 2.784, 6.019),
}

run = Experiment(__file__, __doc__, replications=1000)
truths, widths = run.size(TRUTHS, {2: TRUTHS[2]}), run.size([1, 7, 20], [7])
methods = run.size(METHODS, {name: METHODS[name] for name in ("RISC III", "INAR", "Whittle")})
tables = [
    run.study(
        f"{name}, width {width}",
        truths,
        fit={name: {"model": pplx.Hawkes(), "method": method, "edges": equal_edges(width)}},
        end=END,
        key=7,
    ).assign(width=width)
    for name, method in methods.items()
    for width in widths
]
table, cell = pd.concat(tables), ["width", "setting", "fit"]
errors = relative_errors(table, [*cell, "replication"]).groupby(cell)
means, medians = (each.unstack() for each in (errors.mean(), errors.median()))
paper = pd.DataFrame(PAPER, index=list(METHODS)).T.rename_axis(cell[:2])
brackets = paper.loc[means.index, list(methods)].map(" [{:.3f}]".format)
ours = means["error"][list(methods)].map(short, decimals=3)
show("Mean absolute relative error [the paper's].", ours + brackets)
show("Its Monte Carlo error.", errors["error"].sem().unstack()[list(methods)])
show("Its median.", medians["error"][list(methods)])
for name in ("rate", "mass", "decay"):
    show(f"Median relative bias of the {name}.", medians[name][list(methods)].round(2))

figure, axes = panels(2, len(truths), sharex=True, sharey="row")
for setting, above, below in zip(truths, *axes.reshape(2, -1), strict=True):
    for name in methods:
        above.plot(medians["error", name].xs(setting, level=1), marker="o", label=name)
        below.plot(medians["decay", name].xs(setting, level=1), marker="o")
    above.set(title=f"Setting {setting}", ylabel="median error", yscale="log")
    below.set(xlabel="bin width", ylabel="median relative bias of the decay", ylim=(-1, 1))
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
run.save(figure)
