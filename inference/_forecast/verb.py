"""The verb that continues a record, for any model."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pplx._data.batch import Paths
from pplx._data.counts import Counts
from pplx._data.observed import Observed
from pplx._data.timeline import is_moment
from pplx._errors import PplxError, PplxWarning, warn, whole_number
from pplx._keys import as_key
from pplx._memory import affordable
from pplx._progress import progress_bar
from pplx.inference._forecast.result import Forecast
from pplx.models._base import as_model
from pplx.models._batches import BYTES_FOR_EACH_SLOT
from pplx.models._clocks import check_width, on_one_clock
from pplx.models._counts.future import continue_counts
from pplx.models._simulate import simulate
from pplx.models._simulator import buffer_for

# Each draw of the parameters filters the whole record again.
_MOST_DRAWS = 250


def forecast(
    model: Any,
    data: Any,
    *,
    horizon: Any,
    paths: int = 1000,
    key: Any,
    max_events: int = 10_000_000,
    progress: bool | None = None,
) -> Forecast:
    """Continue a record from its end, with the hidden state drawn given all of it.

    The futures follow `p(future | record, parameters)`. A posterior averages that over its draws.

    Args:
        model: A model, a `Fit`, or a `Posterior`, which adds the parameters' uncertainty.
        data: One record.
        horizon: How far to look ahead, in the record's unit; or a duration or the last date, if
            the record has a unit or dates. Future bins are as wide as the record's last.
        paths: How many futures to draw.
        key: An integer or a JAX key.
        max_events: Stop with an error if a path would hold more, as an explosive model's does.
        progress: Whether to show a bar over a posterior's draws.

    >>> import pplx
    >>> ahead = forecast(pplx.Poisson(), pplx.Events([1.0, 2.0]), horizon=3.0, key=0)
    >>> round(ahead.mean), int(ahead.quantile(0.5)), round(ahead.probability(end=4.3), 1)
    (3, 3, 0.9)
    """
    if not isinstance(data, Observed):
        raise PplxError(
            f"forecast continues one record, Events or Counts; got {type(data).__name__}. Forecast "
            "several records one at a time."
        )
    paths, key = whole_number("paths", paths), as_key(key)
    extent, (record,) = _extent(data, horizon), on_one_clock(model, [data])
    check_width(model, [record])
    end, move = extent.get("end"), data._clock.move_to(record._clock)
    options: dict[str, Any] = {"history": record, "max_events": max_events}
    options |= extent if end is None else {"end": move(end)}
    verb: Any = continue_counts if isinstance(data, Counts) else simulate
    draw = partial(verb, **options)
    if not hasattr(model, "_spread"):
        futures, sharing = draw(as_model(model), paths=paths, key=key), 1
    else:
        models = model._spread(min(paths, _MOST_DRAWS))
        affordable("paths", paths, BYTES_FOR_EACH_SLOT * buffer_for(0))
        sharing = -(-paths // len(models))
        models = model._spread(-(-paths // sharing))
        futures = _joined(_batches(models, sharing, key, draw, progress))[:paths]
    futures = futures._on(data, end)
    return Forecast(futures, data, futures[0].end, sharing)


def _extent(data: Observed, horizon: Any) -> dict[str, Any]:
    """How far to go: up to a time, or for so many bins."""
    length = data._time("horizon", horizon) - (data.end if is_moment(horizon) else 0.0)
    if not data.end + length > data.end:
        raise PplxError(
            f"horizon must reach past the record's end, {data.end:.15g}; got {horizon!r}."
        )
    if not isinstance(data, Counts):
        return {"end": data.end + length}
    width = data.widths[-1]
    bins = round(length / width)
    if bins < 1 or abs(length / width - bins) > 1e-6 * bins:
        raise PplxError(
            f"horizon={length:.10g} is not a whole number of bins. It is a time, and future bins "
            f"are as wide as the last, {width:.10g}: for n bins, pass n * data.widths[-1]."
        )
    return {"n": bins}


def _batches(
    models: list[Any], paths: int, key: Any, draw: Any, progress: bool | None
) -> list[Sequence[Any]]:
    """Some paths of each model. Of the doubts about single draws, one speaks for all."""
    batches = []
    with (
        progress_bar("Forecasting", len(models), progress) as bar,
        warnings.catch_warnings(record=True) as doubts,
    ):
        warnings.simplefilter("always", PplxWarning)
        for model, subkey in zip(models, jax.random.split(key, len(models)), strict=True):
            batches.append(draw(model, paths=paths, key=subkey))
            bar.update()
    for doubt in [d for d in doubts if d.category is PplxWarning][:1]:
        warn(str(doubt.message))
    return batches


def _joined(batches: list[Any]) -> Any:
    if not isinstance(batches[0], Paths):
        return dataclasses.replace(batches[0], bins=jnp.concatenate([b.bins for b in batches]))
    width = max(int(batch._on_host[0].max()) for batch in batches)

    def stacked(name: str) -> Any:
        arrays = [np.asarray(getattr(batch, name)) for batch in batches]
        if arrays[0].ndim == 2:
            fill = np.inf if name == "times" else 0
            arrays = [a[:, :width] for a in arrays]
            arrays = [
                np.pad(a, ((0, 0), (0, width - a.shape[1])), constant_values=fill) for a in arrays
            ]
        return jax.device_put(np.concatenate(arrays))

    names = [name for name, value in vars(batches[0]).items() if isinstance(value, jax.Array)]
    return dataclasses.replace(batches[0], **{name: stacked(name) for name in names})
