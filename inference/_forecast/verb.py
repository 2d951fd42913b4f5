"""The verb that continues a record, for any model."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax

from pplx._data.counts import Counts
from pplx._data.record import Record
from pplx._data.timeline import is_moment
from pplx._errors import PplxError, PplxWarning, warn, whole_number
from pplx._keys import as_key
from pplx._memory import affordable
from pplx._progress import progress_bar
from pplx.inference._bayes.result import Posterior, spaced_models
from pplx.inference._forecast.result import Forecast
from pplx.models._base.clocks import check_width, on_one_clock
from pplx.models._base.model import as_model
from pplx.models._base.simulator import buffer_for
from pplx.models._simulation.batches import BYTES_FOR_EACH_SLOT
from pplx.models._simulation.future_counts import continue_counts
from pplx.models._simulation.simulate import simulate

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
    if not isinstance(data, Record):
        raise PplxError(
            f"forecast continues one record, Events or Counts; got {type(data).__name__}. Forecast "
            "several records one at a time."
        )
    paths, key = whole_number("paths", paths), as_key(key)
    extent, (record,) = _extent(data, horizon), on_one_clock(model, [data])
    check_width(model, [record])
    end, move = extent.get("end"), data.clock.move_to(record.clock)
    options: dict[str, Any] = {"history": record, "max_events": max_events}
    options |= extent if end is None else {"end": move(end)}
    verb: Any = continue_counts if isinstance(data, Counts) else simulate
    draw = partial(verb, **options)
    if not isinstance(model, Posterior):
        futures, sharing = draw(as_model(model), paths=paths, key=key), 1
    else:
        models = spaced_models(model, min(paths, _MOST_DRAWS))
        affordable("paths", paths, BYTES_FOR_EACH_SLOT * buffer_for(0))
        sharing = -(-paths // len(models))
        models = spaced_models(model, -(-paths // sharing))
        first, *others = _batches(models, sharing, key, draw, progress)
        futures = first.joined(others)[:paths]
    futures = futures.on_clock(data, end)
    return Forecast(futures, data, futures[0].end, sharing)


def _extent(data: Record, horizon: Any) -> dict[str, Any]:
    """How far to go: up to a time, or for so many bins."""
    length = data.to_time("horizon", horizon) - (data.end if is_moment(horizon) else 0.0)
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
