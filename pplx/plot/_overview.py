"""One page of diagnostics."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from pplx._data.events import events_in
from pplx._errors import PplxError
from pplx.inference import residuals
from pplx.inference._result import Fit
from pplx.models import mean_rate
from pplx.models._base.capabilities import StationaryModel
from pplx.models._base.model import as_model
from pplx.plot import _axes, _curves
from pplx.plot._estimates import matrix, trace
from pplx.plot._palm import palm
from pplx.plot._record import intensity
from pplx.plot._residuals import cumulative, qq


def _panels(fit: Any, records: list[Any], key: Any) -> dict[str, Callable[..., Any]]:
    """The small plots that suit this model, by title."""
    model, found = as_model(fit), residuals(fit, records, key=key)
    panels: dict[str, Callable[..., Any]] = {
        f"Residuals: KS p = {found.ks_pvalue:.2g}": partial(qq, found),
        f"In order: Ljung-Box p = {found.ljung_box_pvalue:.2g}": partial(cumulative, found),
    }
    if found.marks is not None:
        panels[f"Marks: KS p = {found.marks.ks_pvalue:.2g}"] = partial(qq, found.marks)
    if 0 < len(_curves.kernels_of(model)) < 10:
        panels["Kernels"] = partial(_curves.kernels, fit, records)
    if hasattr(model, "mass_matrix"):
        panels["Masses"] = partial(matrix, model)
    if _curves.inflows_of(model) or _curves.hazards_of(model):
        panels["Immigration"] = partial(_curves.immigration, fit, records)
    # Only some stationary models have a palm intensity.
    with contextlib.suppress(PplxError):
        stationary = isinstance(model, StationaryModel) and model.second_order()
        if stationary and events_in(records) and mean_rate(model):
            panels["Palm intensity"] = partial(palm, model, records)
    if isinstance(fit, Fit) and fit.method != "mle" and len(fit.trace.columns):
        panels["Trace"] = partial(trace, fit)
    return panels


def overview(fit: Any, data: Any = None, *, key: Any = 0, figure: Figure | None = None) -> Figure:
    """The intensity and the residuals, and whichever other plots suit the model: `Fit.plot()`.

    Of several records, the intensity is that of the first. `figure` is an empty one to draw on.
    """
    records = _axes.records_of(fit, data)
    panels = _panels(fit, records, key)
    columns = 3 if len(panels) in (3, 5, 6) else 2 if len(panels) == 2 else 4
    rows = 1 + -(-len(panels) // columns)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(12, 3.2 * rows)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(rows, columns)
    doubts = len(getattr(fit, "warnings", ()))
    title = as_model(fit).display_name() + f", first of {len(records)} records" * (len(records) > 1)
    title += f" ({doubts} warning{'s' * (doubts > 1)}: print the fit)" * (doubts > 0)
    intensity(fit, records[0], key=key, ax=figure.add_subplot(grid[0, :], title=title))
    for index, (title, draw) in enumerate(panels.items(), columns):
        ax = figure.add_subplot(grid[divmod(index, columns)])
        ax.set_title(title, size="medium")
        draw(ax=ax)
    return figure
