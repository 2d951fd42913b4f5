"""Plots of kernels, baselines and the Palm intensity, with pointwise 95% bands."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes

from pplx._compiled import compiled
from pplx._data import Events, Record
from pplx._data.timeline import bound, lag, lags_on
from pplx._errors import PplxError
from pplx._numerics import Curve, increasing
from pplx._parameters import as_array, parameters, with_values
from pplx._types import Numbers, Scalar, TimeLike
from pplx.immigration import Immigration, RenewalImmigration
from pplx.inference import Fit, Posterior, empirical_palm_intensity
from pplx.inference._bayes.result import spaced_models
from pplx.inference._entries import entries
from pplx.inference._result import problem_of
from pplx.kernels import Kernel
from pplx.models import mean_rate, palm_intensity
from pplx.models._base import Data, Model, ModelLike, as_model, tied
from pplx.plot import _axes
from pplx.plot._axes import INK, MODEL

_POINTS = 600


@compiled
def _values(kind: type[Curve], model: Model, at: np.ndarray) -> Float[Array, "curves points"]:
    return jnp.stack([curve.intensity_at(at) for curve in tied(model).named_curves(kind).values()])


@compiled
def _jacobian(kind: type[Curve], model: Model, at: np.ndarray) -> Array:
    """The derivatives of `_values` by every entry of the parameters, along a last axis."""
    values = {path: p.value for path, p in parameters(model).items()}
    blocks = jax.jacfwd(lambda values: _values(kind, with_values(model, values), at))(values)
    return jnp.concatenate([blocks[p].reshape(*blocks[p].shape[:2], -1) for p in values], 2)


def _delta_method(kind: type[Curve], fit: Fit, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The factor `exp(1.96 se / value)`; NaN where a parameter with no standard error enters."""
    jacobian = np.asarray(_jacobian(kind, fit.model, at))
    coordinates = problem_of(fit).coordinates
    fitted = np.isin(entries(fit.model), np.array(coordinates.names())[coordinates.free])
    unknown = fitted & np.isnan(np.diag(fit.covariance))
    variance = np.sum(jacobian @ np.nan_to_num(fit.covariance) * jacobian, axis=2)
    known = (variance > 0) & (values > 0) & ~(jacobian[..., unknown] != 0).any(axis=2)
    with np.errstate(all="ignore"):
        return np.where(known, np.exp(np.minimum(1.96 * np.sqrt(variance) / values, 50)), np.nan)


def _with_bands(kind: type[Curve], source: ModelLike, at: np.ndarray) -> np.ndarray:
    """The curves, their lower and their upper bounds, as `[curves, 3, points]`; NaN for no band."""
    if isinstance(source, Posterior):
        drawn = [_values(kind, model, at) for model in spaced_models(source, 400)]
        return np.quantile(drawn, [0.5, 0.025, 0.975], axis=0).swapaxes(0, 1)
    values, factor = np.asarray(_values(kind, as_model(source), at)), np.array(np.nan)
    if isinstance(source, Fit) and source.covariance.size:
        factor = _delta_method(kind, source, at, values)
    return np.stack([values, values / factor, values * factor], axis=1)


@compiled
def _quantiles(model: Model, span: Scalar) -> tuple[Array, Array]:
    """Each kernel's mass within the span, and the lags below which 2%, 50% and 99% of it lie."""
    found = model.named_curves(Kernel).values()
    masses = jnp.stack([kernel.integral_to(span) for kernel in found])
    shares = np.array([0.02, 0.5, 0.99])
    return masses, jnp.stack([k.inverse(m * shares) for k, m in zip(found, masses, strict=True)])


def _lag_range(model: Model, span: float) -> tuple[float, float, bool]:
    """The shortest and longest lags that matter, and whether they need a log scale."""
    masses, lags = map(np.asarray, _quantiles(model, as_array(span)))
    lags = np.minimum(lags[(masses > 1e-4 * masses.max()) & np.isfinite(lags).all(axis=1)], span)
    if not lags.size:
        return min(span, 1e3) / 1e3, min(span, 1e3), False
    return lags[:, 0].min(), lags.max(), lags.max() > 20 * lags[:, 1].min()


def _draw(ax: Axes, kind: type[Curve], fit: ModelLike, at: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Draw the curves and their bands, and return the curves' values."""
    found = _with_bands(kind, fit, at)
    for name, (values, low, high) in zip(as_model(fit).named_curves(kind), found, strict=True):
        label, colour = _axes.style(name)
        (line,) = ax.plot(x, values, c=colour, label=label)
        ax.fill_between(x, low, high, fc=line.get_color(), alpha=0.2, lw=0)
    # A band may be unbounded, and a curve infinite at zero.
    peak = np.nanmax(found[:, 0, 3:])
    limit = np.clip(np.nanmax(found[..., 3:]), 1.3 * peak, 6 * peak)
    ax.set_ylim(0, 1.05 * limit or None)
    _axes.legend(ax)
    return found[:, 0]


def _setting(model: ModelLike, data: Data | None) -> tuple[Record, float, float]:
    """A record that tells the unit, and the window of all records; without one, no limit."""
    data = getattr(model, "data", None) if data is None else data
    records = [Events([], end=1e12)] if data is None else _axes.records_of(model, data)
    return records[0], min(r.start for r in records), max(r.end for r in records)


def kernels(
    model: ModelLike, data: Data | None = None, *, log: bool | None = None, ax: Axes | None = None
) -> Axes:
    """Each kernel against the lag, before marks and trends, with a pointwise 95% band.

    Bands come from a `Fit`'s covariance or a `Posterior`'s draws. Both axes are logarithmic if
    `log` says so, or by default if the lags span a wide range.
    """
    if not (found := (bare := as_model(model)).named_curves(Kernel)):
        raise PplxError(f"{bare.display_name()} has no kernels to plot.")
    record, start, end = _setting(model, data)
    shortest, longest, wide = _lag_range(bare, end - start)
    tables = [getattr(kernel, "edges", None) for kernel in found.values()]
    longest = max([longest, *(float(edges[-1]) for edges in tables if edges is not None)])
    log, ax = wide if log is None else log, _axes.axes(ax)
    lags = np.linspace(0, 1.05 * longest, _POINTS + 1)[1:]
    lags = np.geomspace(shortest, lags[-1], _POINTS) if log else lags
    values = _draw(ax, Kernel, model, lags, lags)
    if log and values.max() > 0:
        limits = (values.sum(axis=0)[values.sum(axis=0) > 0].min() / 3, 3 * values.max())
        ax.set(ylim=limits, xscale="log", yscale="log")
    ax.set(xlim=(lags[0] if log else 0, lags[-1]), xlabel=_axes.in_unit("lag", record.unit))
    ax.set_ylabel(_axes.per_unit("offspring", record.unit))
    return ax


def immigration(
    model: ModelLike,
    data: Data | None = None,
    *,
    end: TimeLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The immigration, background and trends over the window, with bands as for `kernels`.

    For a renewal immigration it is the hazard against the wait since the last immigrant. `end`
    is where the axis ends; a bare model with a Poisson immigration needs that or a record.
    """
    bare, (record, start, last) = as_model(model), _setting(model, data)
    hazards, baselines = bare.named_curves(RenewalImmigration), bare.named_curves(Immigration)
    if not (hazards or baselines):
        raise PplxError(f"{bare.display_name()} has no immigration to plot.")
    given = _axes.given_clock(model, data)
    move = given.move_to(record.clock)
    if hazards:
        usual = min(float(next(iter(hazards.values())).inverse(4.0)), last - start)
        longest = usual if end is None else move.factor * lag("end", end, given)
        waits = np.linspace(0, longest, _POINTS + 1)[1:]
        _draw(ax := _axes.axes(ax), RenewalImmigration, model, waits, waits)
        ax.set(xlim=(0, waits[-1]), xlabel=_axes.in_unit("since the last immigrant", record.unit))
    else:
        if end is None:
            _axes.records_of(model, data)  # refuses a bare model without a record
        times = np.linspace(start, last if end is None else move(bound("end", end, given)), _POINTS)
        _draw(ax := _axes.axes(ax), Immigration, model, times, _axes.on_clock(record, times))
        _axes.time_axis(ax, record, times[0], times[-1])
    factors = any(not name.startswith(("immigration", "background")) for name in baselines)
    ax.set_ylabel(_axes.per_unit("events", record.unit) + ", or a factor" * factors)
    return ax


def _palm_edges(model: Model, records: list[Record]) -> np.ndarray:
    """Bins from the lags that hold some pairs of events to well past the kernels' range."""
    span = max(record.end - record.start for record in records)
    gaps = np.concatenate([np.diff(getattr(record, "times", ())) for record in records])
    gaps = gaps[gaps > 0] if np.any(gaps > 0) else np.array([span / 100])
    shortest = np.quantile(gaps, np.clip(30 / len(gaps), 0.01, 0.5))
    reach = _lag_range(model, span)[1] if model.named_curves(Kernel) else 0.0
    longest = min(max(5 * reach, 30 * np.mean(gaps)), span / 4)
    return np.geomspace(min(shortest, longest / 30), longest, 25)


def palm(
    model: ModelLike,
    events: Data | None = None,
    *,
    edges: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The rate of later events at each lag from an event: in the data, and in a stationary model.

    `edges` are the bins of lags for the data. A trend in the data shows as an excess at long lags.
    """
    records, given = _axes.records_of(model, events), _axes.given_clock(model, events)
    model, factor = as_model(model), given.move_to(records[0].clock).factor
    if edges is None:
        bins = _palm_edges(model, records)
    else:
        bins = factor * np.asarray(increasing("edges", lags_on("edges", edges, given)), float)
    observed = empirical_palm_intensity(cast(list[Events], records), bins)  # it refuses Counts
    middles = np.where(bins[:-1] > 0, np.sqrt(bins[:-1] * bins[1:]), bins[1:] / 2)
    lags = np.geomspace(bins[0] or middles[0] / 2, bins[-1], 100)
    expected, ax = palm_intensity(model, lags), _axes.axes(ax)
    ax.plot(middles, observed, "o", ms=3.5, c=INK, label="data")
    ax.plot(lags, expected, c=MODEL, label="model")
    ax.axhline(float(mean_rate(model)), c=MODEL, lw=0.8, ls="--", label="its mean rate")
    ax.set(xscale="log", xlabel=_axes.in_unit("lag", records[0].unit), ylim=(0, None))
    ax.set_ylabel(_axes.per_unit("events", records[0].unit))
    _axes.legend(ax, "best")
    return ax
