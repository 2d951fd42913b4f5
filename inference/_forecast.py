"""Forecasts by simulation from the predictive distribution, `p(future | record, parameters)`."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np

from pplx._data import Counts, Record, checks, timeline
from pplx._data.edges import at_least as reaches
from pplx._data.edges import tolerance
from pplx._data.paths import CountPaths, Paths
from pplx._errors import PplxError, PplxWarning, finite_number, warn, whole_number
from pplx._keys import as_key
from pplx._memory import affordable, require
from pplx._progress import progress_bar
from pplx._types import Key, KeyLike, Label, Numbers, TimeLike, TimesLike
from pplx.inference._bayes.result import Posterior, spaced_models
from pplx.inference._result import as_html
from pplx.models._base import Model, ModelLike, as_model, buffer_for
from pplx.models._base.clocks import check_width, on_one_clock
from pplx.models._simulation.batches import BYTES_FOR_EACH_SLOT
from pplx.models._simulation.simulate import continue_counts, simulate

if TYPE_CHECKING:
    import pandas as pd

# Each draw of the parameters filters the whole record again.
_MOST_DRAWS = 250

T = TypeVar("T")


class _EventTable(NamedTuple):
    """The events of all paths in one table. A bin is one row, at its right edge."""

    path: np.ndarray
    time: np.ndarray
    size: np.ndarray
    mark: np.ndarray | None = None
    type: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Equally likely futures of a record, on `(start, end]`.

    Times are on the record's clock; where it has dates, they may be given as dates.

    Attributes:
        paths: The futures. Each is a record, with the observed one as its history.
        data: The record that they continue.
        end: Where the forecast ends.
    """

    paths: Paths | CountPaths
    data: Record
    end: float
    _sharing: int = 1  # so many paths in a row have the same draw of the parameters

    @property
    def start(self) -> float:
        """Where the record ends and the forecast begins."""
        return self.data.end

    @cached_property
    def edges(self) -> np.ndarray | None:
        """The edges of the future bins, for a forecast of counts."""
        return None if isinstance(self.paths, Paths) else self.paths[0].edges

    @cached_property
    def _rows(self) -> _EventTable:
        if isinstance(self.paths, Paths):
            times, *columns = jax.device_get((self.paths.times, self.paths.marks, self.paths.types))
            found = np.nonzero(np.isfinite(times))
            extras = (None if column is None else column[found] for column in columns)
            return _EventTable(found[0], times[found], np.ones(len(found[0]), int), *extras)
        counts = np.array([path.counts for path in self.paths])
        found = np.nonzero(counts)
        return _EventTable(found[0], self.paths[0].edges[1:][found[1]], counts[found])

    def _time(self, name: str, value: TimeLike | None, default: float) -> float:
        time = self.data.to_time(name, value, default)
        slack = tolerance(time, self.end - self.start)
        if not self.start - slack <= time <= self.end + slack:
            raise PplxError(
                f"{name}={time:.15g} lies outside the forecast, [{self.start:.15g}, "
                f"{self.end:.15g}]. Times are on the record's clock, not counted from its end."
            )
        if isinstance(self.paths, Paths):
            return time
        return self.paths[0].all_edges[self.paths[0].edge_index(name, time)]

    def _chosen(self, above: float | None, type: Label | None) -> np.ndarray:
        rows, chosen = self._rows, np.ones(len(self._rows.time), bool)
        if above is not None:
            if rows.mark is None:
                raise PplxError("above= needs a model that draws marks, such as ETAS.")
            chosen &= reaches(rows.mark, finite_number("above", above))
        if type is not None:
            labels = list(getattr(self.paths, "labels", None) or ())
            if not labels:
                raise PplxError("type= needs a model with types, such as MultivariateHawkes.")
            if np.ndim(type) or type not in labels:
                raise PplxError(f"There is no type {type!r}. Choose one of {labels}.")
            chosen &= rows.type == labels.index(type)
        return chosen

    def count(
        self,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        *,
        above: float | None = None,
        type: Label | None = None,
    ) -> np.ndarray:
        """Each path's number of events in `(start, end]`, by default the whole forecast.

        `above` keeps the events whose mark is at least that, and `type` those of one type.
        """
        start, end = self._time("start", start, self.start), self._time("end", end, self.end)
        if end < start:
            raise PplxError(f"end={end:.15g} must not lie before start={start:.15g}.")
        rows, chosen = self._rows, self._chosen(above, type)
        # On a clock of large numbers, an early event can round to the very start.
        chosen &= ((rows.time > start) | (start == self.start)) & (rows.time <= end)
        return np.bincount(rows.path[chosen], rows.size[chosen], len(self.paths)).astype(int)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of events in each path."""
        return self.count()

    @property
    def mean(self) -> float:
        """The expected number of events."""
        return float(self.counts.mean())

    @property
    def mean_error(self) -> float:
        """The Monte Carlo standard error of `mean`; NaN for a single path."""
        sums = np.bincount(np.arange(len(self.paths)) // self._sharing, self.counts - self.mean)
        if len(sums) < 2:
            return np.nan
        return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) / len(self.paths))

    def quantile(self, q: Numbers) -> np.ndarray:
        """The least count that a share `q` of the paths does not exceed."""
        levels = checks.numbers("q", np.ravel(q)).reshape(np.shape(q))
        if np.any((levels < 0) | (levels > 1)):
            raise PplxError(f"q must lie between 0 and 1, as 0.95 does; got {q!r}.")
        return np.quantile(self.counts, levels, method="inverted_cdf")

    def probability(
        self,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        *,
        above: float | None = None,
        type: Label | None = None,
        at_least: int = 1,
    ) -> float:
        """The probability of `at_least` so many of the events that `count` counts."""
        counts = self.count(start, end, above=above, type=type)
        return float(np.mean(counts >= whole_number("at_least", at_least, 0)))

    def time_to_next(self, *, above: float | None = None, type: Label | None = None) -> np.ndarray:
        """Each path's wait for its first such event; infinite if there is none by `end`.

        For counts it is the wait until the end of the first bin that holds an event.
        """
        chosen, first = self._chosen(above, type), np.full(len(self.paths), np.inf)
        np.minimum.at(first, self._rows.path[chosen], self._rows.time[chosen])
        return first - self.start

    def cumulative(
        self, at: TimesLike, *, above: float | None = None, type: Label | None = None
    ) -> np.ndarray:
        """The number of events from `start` to each time in `at`, with a row for each path."""
        at = timeline.points_on("at", at, self.data.clock).ravel()
        require(24.0 * len(self.paths) * len(at), f"A table of {len(at):,} times", "Give fewer.")
        times, order = np.unique([self._time("at", time, 0.0) for time in at], return_inverse=True)
        rows, chosen = self._rows, self._chosen(above, type)
        table = np.zeros((len(self.paths), len(times) + 1), int)
        slots = np.searchsorted(times, rows.time[chosen])
        np.add.at(table, (rows.path[chosen], slots), rows.size[chosen])
        return table.cumsum(axis=1)[:, order]

    def summary(self, *, above: Numbers = ()) -> "pd.DataFrame":
        """The mean, quantiles and the probability of any event.

        There is a row for all events, one for each type, and one for each mark listed in `above`.
        """
        import pandas as pd

        labels = getattr(self.paths, "labels", None) or ()
        counts = [self.counts, *(self.count(type=label) for label in labels)]
        counts += [self.count(above=least) for least in np.ravel(above)]
        labels += tuple(f"mark >= {float(least):g}" for least in np.ravel(above))
        columns = {"mean": np.mean(counts, axis=1)}
        for q in (0.05, 0.25, 0.5, 0.75, 0.95):
            columns[f"{q:.0%}"] = np.quantile(counts, q, axis=1, method="inverted_cdf")
        columns["probability"] = np.mean(np.greater(counts, 0), axis=1)
        return pd.DataFrame(columns, index=pd.Index(["all", *labels], name="events"))

    def __repr__(self) -> str:
        low, median, high = self.quantile([0.05, 0.5, 0.95])
        return (
            f"Forecast({len(self.paths)} paths on ({self.start:.10g}, {self.end:.10g}]"
            f"{self.data.clock}: mean {self.mean:.4g} +/- {self.mean_error:.2g} events, "
            f"median {median}, 90% from {low} to {high})"
        )

    def _repr_html_(self) -> str:
        return as_html([repr(self)], self.summary())


def forecast(
    model: ModelLike,
    data: Record,
    *,
    horizon: TimeLike,
    paths: int = 1000,
    key: KeyLike,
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
        cause = f"forecast continues one record, Events or Counts; got {type(data).__name__}."
        raise PplxError(f"{cause} Forecast several records one at a time.")
    paths, key = whole_number("paths", paths), as_key(key)
    extent, (record,) = _extent(data, horizon), on_one_clock(model, [data])
    check_width(model, [record])
    end, move = extent.get("end"), data.clock.move_to(record.clock)
    extent = extent if end is None else {"end": move(end)}
    verb: Callable[..., Any] = continue_counts if isinstance(data, Counts) else simulate
    draw = partial(verb, history=record, max_events=max_events, **extent)
    if not isinstance(model, Posterior):
        futures, sharing = draw(as_model(model), paths=paths, key=key), 1
    else:
        affordable("paths", paths, BYTES_FOR_EACH_SLOT * buffer_for(0))
        sharing = -(-paths // min(paths, _MOST_DRAWS, len(model.mode)))
        models = spaced_models(model, -(-paths // sharing))
        first, *others = _batches(models, sharing, key, draw, progress)
        futures = first.joined(others)[:paths]
    futures = futures.on_clock(data, end)
    return Forecast(futures, data, futures[0].end, sharing)


def _extent(data: Record, horizon: TimeLike) -> dict[str, float]:
    """How far to go: up to a time, or for so many bins."""
    end = data.end
    length = data.to_time("horizon", horizon) - (end if timeline.is_moment(horizon) else 0.0)
    if not end + length > end:
        raise PplxError(f"horizon must reach past the record's end, {end:.15g}; got {horizon!r}.")
    if not isinstance(data, Counts):
        return {"end": end + length}
    width = data.widths[-1]
    bins = round(length / width)
    if bins < 1 or abs(length / width - bins) > 1e-6 * bins:
        raise PplxError(
            f"horizon={length:.10g} is not a whole number of bins. It is a time, and future bins "
            f"are as wide as the last, {width:.10g}: for n bins, pass n * data.widths[-1]."
        )
    return {"n": bins}


def _batches(
    models: list[Model], paths: int, key: Key, draw: Callable[..., T], progress: bool | None
) -> list[T]:
    """Some paths of each model. Only the first warning about a single draw is passed on."""
    batches, shown = [], progress_bar("Forecasting", len(models), progress)
    with shown as bar, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PplxWarning)
        for model, subkey in zip(models, jax.random.split(key, len(models)), strict=True):
            batches.append(draw(model, paths=paths, key=subkey))
            bar.update()
    if ours := [each for each in caught if each.category is PplxWarning]:
        warn(str(ours[0].message))
    return batches
