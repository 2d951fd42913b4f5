"""The way to an estimate, and a multivariate model's matrix."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pplx._errors import PplxError
from pplx.inference._names import row_names
from pplx.inference._result import Fit
from pplx.models._base.model import as_model
from pplx.plot import _axes


def trace(fit: Fit, columns: Any = None, *, ax: Axes | None = None) -> Axes:
    """The parameters at each step of EM, MCEM or any other method; or other `fit.trace` columns."""
    if not isinstance(fit, Fit) or fit.trace.columns.empty:
        raise PplxError("trace needs a Fit whose method took steps, such as 'em' or 'mcem'.")
    table = fit.trace
    usual = [name for name in row_names(fit.model) if name in table]
    names = usual if columns is None else [columns] if isinstance(columns, str) else list(columns)
    if not names or set(names) - set(table):
        raise PplxError(f"columns must be among {list(table)}; got {columns!r}.")
    ax = _axes.axes(ax)
    for name in names:
        ax.plot(table[name].to_numpy(), label=_axes.text(name))
    values = table[names].to_numpy()
    if np.all(values > 0) and values.max() > 10 * values.min():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"step ({fit.method})", ylabel="value")
    # The legend has a row for every two curves, and stands above them all.
    ax.margins(y=0.05 + 0.13 * min(-(-len(names) // 2), 5))
    _axes.legend(ax, "upper center", 2)
    return ax


def matrix(model: Any, *, ax: Axes | None = None) -> Axes:
    """The expected number of direct offspring of each type, for a parent of each type."""
    bare: Any = as_model(model)
    if not hasattr(bare, "mass_matrix"):
        raise PplxError(f"matrix needs a MultivariateHawkes model; got {bare.display_name()}.")
    masses, ax = np.asarray(bare.mass_matrix()), _axes.axes(ax)
    image = ax.imshow(masses, cmap="Blues", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="direct offspring")
    shown = range(0, len(masses), -(-len(masses) // 25))
    labels = [_axes.text(bare.type_labels[k]) for k in shown]
    ax.set_xticks(shown, labels, rotation=90 * (sum(map(len, labels)) > 24))
    ax.set_yticks(shown, labels)
    ax.set(xlabel="source", ylabel="target")
    for (row, column), mass in np.ndenumerate(masses) if len(masses) <= 6 else ():
        colour = "white" if mass > 0.6 * masses.max() else "black"
        ax.text(column, row, f"{mass:.2f}", ha="center", va="center", c=colour, size="small")
    return ax
