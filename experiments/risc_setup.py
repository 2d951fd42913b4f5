"""The four settings of Schneider and Weber (2023), and their measure of error."""

import numpy as np
import pandas as pd

import pplx

END = 1000.0
# The rate, the branching ratio and the decay, which is one over the scale.
SETTINGS = {1: (0.4, 0.6, 0.5), 2: (0.4, 0.6, 1.5), 3: (0.1, 0.9, 0.5), 4: (0.1, 0.9, 1.5)}
TRUTHS = {
    setting: pplx.Hawkes(rate, pplx.kernels.Exponential(mass, 1 / decay))
    for setting, (rate, mass, decay) in SETTINGS.items()
}


def true_values(truth: pplx.Hawkes) -> pd.Series:
    """By the parameter's path."""
    values = {"immigration.rate": truth.immigration.rate, "ar.mass": truth.ar.mass}
    return pd.Series(values | {"ar.scale": truth.ar.scale}, dtype=float)


def equal_edges(width: float) -> np.ndarray:
    """Bins of about this width that fill the window."""
    return np.linspace(0, END, round(END / width) + 1)


def relative_errors(table: pd.DataFrame, index: list[str]) -> pd.DataFrame:
    """A row for each fit: the signed errors of the three, and the mean of their sizes."""
    ratios = table.assign(ratio=table["estimate"] / table["truth"])
    ratios = ratios.pivot(index=index, columns="parameter", values="ratio")
    errors = {"rate": ratios["immigration.rate"], "mass": ratios["ar.mass"]}
    errors = pd.DataFrame(errors | {"decay": 1 / ratios["ar.scale"]}) - 1
    return errors.assign(error=errors.abs().mean(axis=1))
