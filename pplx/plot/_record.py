"""A record along its time axis, with what a model makes of it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pplx import inference
from pplx._data.counts import Counts
from pplx._data.tree import ORIGINS
from pplx._errors import whole_number
from pplx._memory import affordable
from pplx.models._base.evaluation import probed
from pplx.models._base.preparation import prepare
from pplx.plot import _axes
from pplx.plot._axes import INK, MOST_POINTS

_FEW_EVENTS, _BINS = 150, 150


def _probes(events: Any, edges: np.ndarray) -> np.ndarray:
    """The edges, and a time just after each event; for a short record, several in each gap."""
    gaps = np.diff(events.times, append=events.end)
    shares = [1e-6] if len(events) > 20_000 else [1e-6, 1e-3, 0.01, 0.05, 0.2, 0.5]
    return np.append(edges, events.times + np.outer(shares, gaps))


def _split(model: Any, events: Any, edges: np.ndarray, key: Any) -> tuple[Any, Any, Any]:
    """Times, the intensity by cause just before each, and the compensator since the last."""
    (total, parts, spent), record, _ = probed(
        model, events, _probes(events, edges), key, "intensity", "parts", "compensator"
    )
    # The padding repeats the last row, and a filter may skip it.
    kept = np.asarray(record.inside) & (np.asarray(record.gaps) > 0)
    parts = {
        name: part.reshape(len(part), -1).sum(axis=1)[kept]
        for name, part in (parts or {"intensity": total}).items()
    }
    order = [name for name in ("immigration", "background", "ma") if name in parts]
    times = (float(record.start) + np.asarray(record.times))[kept]
    return times, dict.fromkeys(order) | parts, spent[kept]


def _bin_means(
    times: np.ndarray, parts: dict[str, np.ndarray], spent: np.ndarray, edges: np.ndarray
) -> dict[str, np.ndarray]:
    """Each gap's exact compensator, shared out as if each cause were exponential within it."""
    rates = np.clip(np.array(list(parts.values())), 1e-300, 1e300)
    before = np.column_stack([rates[:, :1], rates[:, :-1]])
    fall = np.maximum(np.abs(np.log(rates) - np.log(before)), 1e-9)
    means = np.maximum(rates, before) * -np.expm1(-fall) / fall
    middles = (times + np.append(edges[0], times[:-1])) / 2
    bins = np.clip(np.searchsorted(edges, middles) - 1, 0, len(edges) - 2)
    return {
        name: np.bincount(bins, spent * share, len(edges) - 1) / np.diff(edges)
        for name, share in zip(parts, means / means.sum(axis=0), strict=True)
    }


def _stack(ax: Axes, x: np.ndarray, layers: dict[str, np.ndarray], **options: Any) -> None:
    below = np.zeros(len(x))
    for name, layer in layers.items():
        label, colour = _axes.style(name)
        ax.fill_between(x, below, below + layer, label=label, fc=colour, lw=0, **options)
        below = below + layer


def _observed_counts(ax: Axes, counts: Counts) -> None:
    kept = np.append(_axes.evenly(len(counts)), len(counts))
    rates = np.add.reduceat(counts.counts, kept[:-1]) / np.diff(counts.edges[kept])
    x = _axes.on_clock(counts, counts.edges[kept])
    ax.fill_between(x, np.append(rates, rates[-1]), step="post", fc="0.5", lw=0, label="observed")


def intensity(
    model: Any, data: Any = None, *, bins: int | None = None, key: Any = 0, ax: Axes | None = None
) -> Axes:
    """The events, with the intensity given the past stacked by cause: immigration, MA and AR.

    Up to 150 events are drawn with the intensity itself. For more, or if `bins` is given, it is
    averaged over equal bins, beside the observed rate. Types are added up. To look closer, pass
    `events.window(start, end)`. For `Counts`, only the observed rate is drawn.
    """
    model, (record,) = prepare(model, _axes.one_record(_axes.records_of(model, data)))
    binned = bins is not None or len(record) > _FEW_EVENTS
    count = (_BINS if binned else MOST_POINTS) if bins is None else whole_number("bins", bins)
    affordable("bins", count, 1000)
    edges, ax = np.linspace(record.start, record.end, count + 1), _axes.axes(ax, wide=True)
    if isinstance(record, Counts):
        _observed_counts(ax, record)
    elif binned:
        means = _bin_means(*_split(model, record, edges, key), edges)
        closed = {name: np.append(mean, mean[-1]) for name, mean in means.items()}
        _stack(ax, _axes.on_clock(record, edges), closed, step="post")
        middles = _axes.on_clock(record, (edges[1:] + edges[:-1]) / 2)
        observed = np.histogram(record.times, edges)[0] / np.diff(edges)
        ax.plot(middles, observed, ".", ms=3, c=INK, label="observed")
    else:
        times, parts, _ = _split(model, record, edges, key)
        _stack(ax, _axes.on_clock(record, times), parts)
        # A hazard may be infinite just after an event.
        total = np.interp(edges, times, sum(parts.values()))
        ax.set_ylim(top=min(ax.get_ylim()[1], 3 * np.nanmax(total[1:])) or None)
    top, rug = 1.1 * ax.get_ylim()[1], not isinstance(record, Counts) and len(record) <= MOST_POINTS
    if rug:
        x = _axes.on_clock(record, record.times)
        ax.plot(x, np.full(len(x), -0.03 * top), "|", ms=6, mew=0.5, c=INK)
    ax.set(ylabel=_axes.per_unit("events", record.unit), ylim=(-0.06 * top * rug, top))
    _axes.time_axis(ax, record, record.start, record.end)
    _axes.legend(ax, columns=5)
    return ax


def decluster(model: Any, events: Any = None, *, key: Any = 0, ax: Axes | None = None) -> Axes:
    """The number of events so far, stacked by their expected origin given the whole record.

    It also takes the result of `pplx.decluster`.
    """
    found = model
    if not isinstance(model, inference.Declustering):
        record = _axes.one_record(_axes.records_of(model, events))
        found = inference.decluster(model, record, key=key)
    record, ax = found.events, _axes.axes(ax, wide=True)
    kept = _axes.evenly(len(record) + 2)
    times = np.concatenate([[record.start], record.times, [record.end]])
    layers = {
        origin: np.cumsum(np.pad(getattr(found, origin), 1))[kept]
        for origin in ORIGINS
        if np.sum(getattr(found, origin)) > 1e-6
    }
    _stack(ax, _axes.on_clock(record, times[kept]), layers, step="post")
    ax.set(ylabel="events so far", ylim=(0, None))
    _axes.time_axis(ax, record, record.start, record.end)
    _axes.legend(ax, "upper left")
    return ax
