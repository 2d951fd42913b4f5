"""What the plots share: axes and labels, a plot's records, and the thinning of long series."""

from typing import Literal

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from pplx._data import Clock, Record
from pplx._errors import PplxError
from pplx._types import Label, Numbers
from pplx._units import unit_word
from pplx.models._base import Data, ModelLike, as_records, fitted_clock, on_one_clock

# The name and the colour of each cause, from Okabe and Ito's palette for the colour-blind.
_CAUSES = {
    "immigration": ("immigration", "#009E73"),
    "endemic": ("endemic", "#009E73"),
    "own": ("own spread", "#0072B2"),
    "neighbours": ("neighbours", "#E69F00"),
    "feedback": ("earlier means", "#56B4E9"),
    "immigrant": ("immigrants", "#009E73"),
    "background": ("background", "#CC79A7"),
    "ma": ("MA", "#E69F00"),
    "ar": ("AR", "#0072B2"),
    "second.ar": ("second term", "#D55E00"),
    "ma + ar": ("MA + AR", "#56B4E9"),
}
INK, MODEL, BAND = "#222222", "#0072B2", "#DDDDDD"
MOST_POINTS = 2000
_MOST_KEYS = 12
_Place = Literal["best", "upper left", "upper center", "upper right"]


def axes(ax: Axes | None, wide: bool = False) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(9, 3.5) if wide else (5, 3.8), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise PplxError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def records_of(model: ModelLike, data: Data | None) -> list[Record]:
    """The records given, or else those that were fitted, on the clock of any fit."""
    data = getattr(model, "data", None) if data is None else data
    if data is None:
        raise PplxError("This plot needs a record. Pass a Fit, or a model and then the record.")
    return on_one_clock(model, as_records(data))


def given_clock(model: ModelLike, data: Data | None) -> Clock:
    """The clock of the times that a caller gives with these arguments."""
    return fitted_clock(model) if data is None else as_records(data)[0].clock


def one_record(model: ModelLike, data: Data | None) -> Record:
    """`records_of`, for a plot that shows one."""
    if len(records := records_of(model, data)) > 1:
        raise PplxError(f"This plot shows one record, not {len(records)}. Pass fit.data[0], say.")
    return records[0]


def text(label: Label) -> str:
    """A user's label, which matplotlib must not read as mathematics."""
    return str(label).replace("$", r"\$")


def style(name: str) -> tuple[str, str | None]:
    """The label of a part or a cause, and its colour if it has one of its own."""
    return _CAUSES.get(name, (text(name), None))


def stack(
    ax: Axes, x: np.ndarray, layers: dict[str, np.ndarray], step: Literal["post"] | None = None
) -> None:
    """Series on top of one another, by cause."""
    below = np.zeros(len(x))
    for name, layer in layers.items():
        label, colour = style(name)
        ax.fill_between(x, below, below + layer, label=label, fc=colour, lw=0, step=step)
        below = below + layer


def in_unit(quantity: str, unit: str | None) -> str:
    """The label of an axis of times."""
    return f"{quantity} ({unit_word(unit)}s)" if unit else quantity


def per_unit(what: str, unit: str | None) -> str:
    """The label of an axis of rates."""
    return f"{what} per {unit_word(unit) if unit else 'unit of time'}"


def on_clock(record: Record, times: Numbers) -> np.ndarray:
    """Times as an axis shows them: as dates, if the record has those."""
    return np.asarray(times) if record.origin is None else record.to_dates(times)


def time_axis(ax: Axes, record: Record, start: float, end: float) -> None:
    """Label and bound an axis of `on_clock` times."""
    ax.set_xlim(*on_clock(record, [start, end]))
    if record.origin is None:
        ax.set_xlabel(in_unit("time", record.unit))
        return
    # Dates need about an inch each, which a narrow panel does not have by default.
    inches = ax.bbox.width / ax.figure.dpi
    locator = dates.AutoDateLocator(minticks=2, maxticks=int(np.clip(1.3 * inches, 5, 11)))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlabel("date" if record.clock.zone is None else "date (UTC)")


def legend(
    ax: Axes, place: _Place = "upper right", columns: int = 1, title: str | None = None
) -> None:
    """A legend, unless it would hide the plot."""
    if 0 < len(ax.get_legend_handles_labels()[0]) <= _MOST_KEYS:
        size = "x-small" if title else "small"
        style = {"fontsize": size, "title_fontsize": size, "framealpha": 0.8, "edgecolor": "none"}
        ax.legend(loc=place, ncols=columns, title=title, **style)


def evenly(length: int) -> np.ndarray:
    """Enough positions, the first and the last among them, to draw a rising series."""
    return np.unique(np.linspace(0, length - 1, min(length, MOST_POINTS)).round().astype(int))
