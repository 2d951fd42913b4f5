"""A model's kernels and its immigration."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes

from pplx._compiled import compiled
from pplx._data.events import Events
from pplx._data.timeline import bound, lag
from pplx._errors import PplxError
from pplx.immigration import Immigration, RenewalImmigration
from pplx.kernels import Kernel
from pplx.models._base.model import as_model
from pplx.plot import _axes
from pplx.plot._bands import Curves, with_bands

_POINTS = 600


def kernels_of(model: Any) -> dict[str, Any]:
    """The kernels by name."""
    return model.named_curves(Kernel)


def inflows_of(model: Any) -> dict[str, Any]:
    """The Poisson immigrations and the trends by name."""
    return model.named_curves(Immigration)


def hazards_of(model: Any) -> dict[str, Any]:
    """The renewal immigration by name."""
    return model.named_curves(RenewalImmigration)


@compiled
def _quantiles(model: Any, span: np.ndarray) -> tuple[Array, Array]:
    """Each kernel's mass within the span, and the lags below which 2%, 50% and 99% of it lie."""
    found = kernels_of(model).values()
    masses = jnp.stack([kernel.integral_to(span) for kernel in found])
    shares = np.array([0.02, 0.5, 0.99])
    return masses, jnp.stack([k.inverse(m * shares) for k, m in zip(found, masses, strict=True)])


def lag_range(model: Any, span: float) -> tuple[float, float, bool]:
    """The shortest and longest lags that matter, and whether they need a log scale."""
    masses, lags = map(np.asarray, _quantiles(model, np.asarray(span)))
    lags = np.minimum(lags[(masses > 1e-4 * masses.max()) & np.isfinite(lags).all(axis=1)], span)
    if not lags.size:
        return min(span, 1e3) / 1e3, min(span, 1e3), False
    return lags[:, 0].min(), lags.max(), lags.max() > 20 * lags[:, 1].min()


def _draw(ax: Axes, curves: Curves, source: Any, at: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Draw the curves and their bands, and return the curves' values."""
    found = with_bands(curves, source, at)
    for name, (values, low, high) in zip(curves(as_model(source)), found, strict=True):
        label, colour = _axes.style(name)
        (line,) = ax.plot(x, values, c=colour, label=label)
        ax.fill_between(x, low, high, fc=line.get_color(), alpha=0.2, lw=0)
    # A band may be boundless, and a curve infinite at zero.
    peak = np.nanmax(found[:, 0, 3:])
    top = np.clip(np.nanmax(found[..., 3:]), 1.3 * peak, 6 * peak)
    ax.set_ylim(0, 1.05 * top or None)
    _axes.legend(ax)
    return found[:, 0]


def _setting(model: Any, data: Any) -> tuple[Any, float, float]:
    """A record that tells the unit, and the window of all records; without one, no limit."""
    data = getattr(model, "data", None) if data is None else data
    records = [Events([], end=1e12)] if data is None else _axes.records_of(model, data)
    return records[0], min(r.start for r in records), max(r.end for r in records)


def kernels(
    model: Any, data: Any = None, *, log: bool | None = None, ax: Axes | None = None
) -> Axes:
    """Each kernel against the lag, before marks and trends, with a pointwise 95% band.

    Bands come from a `Fit`'s covariance or a `Posterior`'s draws. Both axes are logarithmic if
    `log` says so, or by default if the lags span a wide range.
    """
    if not kernels_of(as_model(model)):
        raise PplxError(f"{as_model(model).display_name()} has no kernels to plot.")
    record, start, end = _setting(model, data)
    shortest, longest, wide = lag_range(as_model(model), end - start)
    tables = [getattr(kernel, "edges", None) for kernel in kernels_of(as_model(model)).values()]
    longest = max([longest, *(float(edges[-1]) for edges in tables if edges is not None)])
    log, ax = wide if log is None else log, _axes.axes(ax)
    lags = np.linspace(0, 1.05 * longest, _POINTS + 1)[1:]
    lags = np.geomspace(shortest, lags[-1], _POINTS) if log else lags
    values = _draw(ax, kernels_of, model, lags, lags)
    if log and values.max() > 0:
        heights = (values.sum(axis=0)[values.sum(axis=0) > 0].min() / 3, 3 * values.max())
        ax.set(ylim=heights, xscale="log", yscale="log")
    ax.set_xlim(lags[0] if log else 0, lags[-1])
    ax.set_xlabel(_axes.in_unit("lag", record.unit))
    ax.set_ylabel(_axes.per_unit("offspring", record.unit))
    return ax


def immigration(model: Any, data: Any = None, *, end: Any = None, ax: Axes | None = None) -> Axes:
    """The immigration, background and trends over the window, with bands as for `kernels`.

    For a renewal immigration it is the hazard against the wait since the last immigrant. `end`
    is where the axis ends; a bare model with a Poisson immigration needs that or a record.
    """
    bare, (record, start, last) = as_model(model), _setting(model, data)
    if not (hazards_of(bare) or inflows_of(bare)):
        raise PplxError(f"{bare.display_name()} has no immigration to plot.")
    given = _axes.given_clock(model, data)
    move = given.move_to(record.clock)
    if hazards := hazards_of(bare):
        end = None if end is None else move.factor * lag("end", end, given)
        usual = min(float(next(iter(hazards.values())).inverse(4.0)), last - start)
        waits = np.linspace(0, usual if end is None else end, _POINTS + 1)[1:]
        _draw(ax := _axes.axes(ax), hazards_of, model, waits, waits)
        ax.set(xlim=(0, waits[-1]), xlabel=_axes.in_unit("since the last immigrant", record.unit))
    else:
        if end is None:
            _axes.records_of(model, data)
        times = np.linspace(start, last if end is None else move(bound("end", end, given)), _POINTS)
        _draw(ax := _axes.axes(ax), inflows_of, model, times, _axes.on_clock(record, times))
        _axes.time_axis(ax, record, times[0], times[-1])
    factors = any(not name.startswith(("immigration", "background")) for name in inflows_of(bare))
    ax.set_ylabel(_axes.per_unit("events", record.unit) + ", or a factor" * factors)
    return ax
