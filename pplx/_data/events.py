"""One record of event times."""

import copy
import hashlib
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pplx._data import checks, timeline
from pplx._data import ties as tie_rules
from pplx._data.counts import Counts, increasing_edges, nearest_edge
from pplx._data.observed import Observed
from pplx._errors import PplxError


@jax.tree_util.register_static
class Events(Observed):
    """One record of events on the window `[start, end]`.

    Events before `start` are history: they excite, but add no term to the likelihood.
    `times`, `marks`, `types`, `immigrants` and `len()` cover the window alone, and `history`
    holds the earlier times. Rows are sorted by time. A record never changes once built.

    Args:
        times: Event times in any order: numbers in any unit, dates or durations.
        start: Where the window begins: by default at 0, or at the first of the dates.
        end: Where it ends; by default at the last event.
        marks: A number for each event, such as a magnitude.
        types: A label or an integer for each event.
        immigrants: For each event, whether it is an immigrant, where that is known.
        ties: What to do with equal times. `"jitter"` spreads them within the recording
            resolution, `"merge"` keeps the first row of each group, `"keep"` lets an earlier row
            excite a later one at lag zero, and `"error"` refuses them.
        unit: The unit of the numbers, or the one that dates become (`"d"` by default): `"ns"`,
            `"us"`, `"ms"`, `"s"`, `"min"`, `"h"`, `"d"`, `"w"` or `"y"` (365.25 days).
        origin: The date of time 0. For dates it is by default the start.

    >>> events = Events([3.0, -1.0, 0.5], end=4.0, marks=[30, 10, 20])
    >>> len(events), events.times, events.marks, events.history
    (2, array([0.5, 3. ]), array([20., 30.]), array([-1.]))
    >>> Events(["2024-03-01 06:00", "2024-03-02"], start="2024-03-01", unit="h").times
    array([ 6., 24.])
    """

    def __init__(
        self,
        times: Any,
        *,
        start: Any = None,
        end: Any = None,
        marks: Any = None,
        types: Any = None,
        immigrants: Any = None,
        ties: str = "jitter",
        unit: str | None = None,
        origin: Any = None,
    ) -> None:
        if not isinstance(ties, str) or ties not in tie_rules.POLICIES:
            raise PplxError(f"ties must be one of {tie_rules.POLICIES}; got {ties!r}.")
        if hasattr(times, "__len__") and getattr(times, "shape", None) != ():
            checks.within_limit("events", len(times), checks.MAX_EVENTS, "Split the record.")
        times, self._clock, notes = timeline.on_clock("times", times, start, unit, origin)
        self._notes = tuple(notes)
        columns = {"times": times}
        if marks is not None:
            columns["marks"] = checks.numbers("marks", marks)
        if types is not None:
            columns["types"] = checks.labels(types)
        if immigrants is not None:
            columns["immigrants"] = _mask(immigrants)
        for name, column in columns.items():
            if column.shape != times.shape:
                raise PplxError(
                    f"{name} has shape {column.shape}, but there are {len(times)} "
                    "times. Give one value for each event."
                )
        self._start, self._end = _window(
            times, self._time("start", start, 0.0), None if end is None else self._time("end", end)
        )
        self._columns = columns
        if not (times[1:] > times[:-1]).all():
            self._sort()
            self._resolve_ties(ties)
        times = self._columns["times"]
        if end is None:
            self._end = float(times[-1])
        if start is None and _begins_late(times):
            self._doubt(
                f"The window starts at 0, but the events lie between {times[0]:.15g} and "
                f"{times[-1]:.15g}. All the time before them counts as observed and empty. Pass "
                "start= where the observation began."
            )
        # When the process began, empty: the start, or the beginning of the history.
        self._onset = float(times[:1].min(initial=self._start))
        for column in self._columns.values():
            column.flags.writeable = False
        self._records = {}

    @classmethod
    def from_frame(cls, frame: Any, **options: Any) -> "Events":
        """The events in a pandas DataFrame or Series, with the options of `read_events`.

        The index counts as a column if it has a name or holds dates.

        >>> import pandas as pd
        >>> frame = pd.DataFrame({"Date": ["2024-03-01", "2024-03-04"], "M": [3.1, 4.0]})
        >>> events = Events.from_frame(frame, mark="m")
        >>> events.times, events.unit, events.marks
        (array([0., 3.]), 'd', array([3.1, 4. ]))
        """
        from pplx._data.event_table import events_from
        from pplx._data.table import FrameTable

        return events_from(FrameTable.of(frame), **options)

    def _sort(self) -> None:
        times = self._columns["times"]
        if (times[1:] < times[:-1]).any():
            order = np.argsort(times, kind="stable")
            self._columns = {name: column[order] for name, column in self._columns.items()}

    def _resolve_ties(self, policy: str) -> None:
        times = self._columns["times"]
        repeats = np.flatnonzero(times[1:] == times[:-1]) + 1
        if not repeats.size:
            return
        found = (
            f"{repeats.size} of {len(times)} events tie with the one before "
            f"(first at time {times[repeats[0]]:.15g})"
        )
        advice = tie_rules.heavy(repeats.size, len(times)) * (
            " With so many ties, the estimates of short time scales hang on this choice. Fit "
            "counts instead, from events.bin(edges), in bins no finer than the resolution; or if "
            "rows with one time are one event, pass ties='merge'."
        )
        if policy == "error":
            raise PplxError(f"{found}. Pass ties='jitter', 'merge' or 'keep'.")
        if policy == "merge":
            self._columns = {k: np.delete(v, repeats) for k, v in self._columns.items()}
            self._notes += (f"{found}, and were merged into it.",)
        elif policy == "keep":
            self._doubts = (
                f"{found}, and were kept. The likelihood then grows without bound as a time scale "
                f"shrinks, so a fit is at best a local maximum.{advice or ' Consider jitter.'}",
            )
        else:
            step = tie_rules.resolution(times, self.unit, self._end - self._start)
            self._columns["times"] = tie_rules.jitter(times, self._start, self._end, step)
            self._sort()
            resolution = f"{step:.3g} {self.unit or ''}".strip()
            if not np.diff(self._columns["times"]).all():
                raise PplxError(
                    f"{found}, and floats this large cannot part them within the resolution of "
                    f"{resolution}. Count the times from the start, or pass ties='merge'."
                )
            self._doubt(
                f"{found}; the ties were jittered within a resolution of {resolution}.{advice}"
            )

    @cached_property
    def _first(self) -> int:
        return int(np.searchsorted(self._columns["times"], self._start))

    @property
    def _has_ties(self) -> bool:
        return not np.diff(self.times).all()

    def _in_window(self, name: str) -> np.ndarray | None:
        return self._columns[name][self._first :] if name in self._columns else None

    @property
    def times(self) -> np.ndarray:
        """The sorted times in the window."""
        return self._columns["times"][self._first :]

    @property
    def history(self) -> np.ndarray:
        """The sorted times before the window."""
        return self._columns["times"][: self._first]

    @property
    def marks(self) -> np.ndarray | None:
        """The marks of the events in the window, if any."""
        return self._in_window("marks")

    @property
    def types(self) -> np.ndarray | None:
        """The types of the events in the window, if any."""
        return self._in_window("types")

    @property
    def immigrants(self) -> np.ndarray | None:
        """Which events in the window are immigrants, if that is known."""
        return self._in_window("immigrants")

    def window(self, start: Any = None, end: Any = None) -> "Events":
        """The record on a narrower window; events before the new start become history.

        The bounds are numbers, or dates if the record has an origin. Times keep their values.
        """
        start, end = self._time("start", start, self._start), self._time("end", end, self._end)
        if not self._onset <= start < end <= self._end:
            raise PplxError(
                f"The window [{start:.15g}, {end:.15g}] must have a positive length and lie within "
                f"the observed [{self._onset:.15g}, {self._end:.15g}]."
            )
        stop = np.searchsorted(self._columns["times"], end, side="right")
        narrowed = copy.copy(self)
        narrowed._start, narrowed._end = start, end
        narrowed._columns = {name: column[:stop] for name, column in self._columns.items()}
        return narrowed

    @cached_property
    def _distinct_types(self) -> tuple[list[Any], np.ndarray]:
        """The labels that occur, and each event's position among them."""
        seen, positions = np.unique(self._columns["types"], return_inverse=True)
        return seen.tolist(), positions

    def _type_codes(self, labels: tuple[Any, ...] | None) -> np.ndarray:
        """Each event's position among a model's labels, history included."""
        if labels is None:
            return np.zeros(len(self._columns["times"]), np.int32)
        seen, positions = self._distinct_types
        return np.array([labels.index(label) for label in seen], np.int32)[positions]

    def _with_immigrants(self, labels: np.ndarray) -> "Events":
        """The record with a label for each event, the history's included."""
        labelled = copy.copy(self)
        labelled._columns = self._columns | {"immigrants": labels}
        return labelled

    def bin(self, edges: Any) -> Counts:
        """Count the events between `edges`. Bins before the window become history.

        A bin holds its left edge, and the last bin its right edge too.

        >>> Events([0.5, 1.0, 1.5, 4.0]).bin([0, 1, 2, 4]).counts
        array([1, 2, 1])
        """
        edges = increasing_edges(timeline.times_on("edges", edges, self._clock))
        first = 0
        if self._onset < self._start and edges[0] < self._start < edges[-1]:
            at_start = nearest_edge(edges, self._start)
            if at_start is None:
                raise PplxError(
                    f"A bin straddles start={self._start:.15g}, so it would mix history with the "
                    "window. Put an edge at the start."
                )
            first = at_start
        counts = Counts(np.histogram(self._columns["times"], edges)[0], edges, start=edges[first])
        counts._clock = self._clock
        if max(self._onset - counts.start, counts.end - self._end) > 1e-6 * counts.widths.min():
            counts._doubt(
                f"The bins cover [{counts.start:.10g}, {counts.end:.10g}], but the record only "
                f"[{self._onset:.10g}, {self._end:.10g}]. The rest is counted as time without "
                "events. Keep the edges inside the record, or give it a wider window."
            )
        return counts

    @cached_property
    def _fingerprint(self) -> str:
        """Equal for records whose likelihoods can be compared."""
        digest = hashlib.sha256(np.array([self._start, self._end]).tobytes())
        digest.update(self._columns["times"].tobytes())
        if self.immigrants is not None:
            digest.update(self.immigrants.tobytes())
        return digest.hexdigest()

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        extras = [f"{self._first} in history"] if self._first else []
        extras += [f"with {name}" for name in self._columns if name != "times"]
        return self._describe(f"{len(self)} events", extras)


def _mask(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if not np.isin(array, (0, 1)).all():
        raise PplxError("immigrants must hold True or False for each event, not indices.")
    return array.astype(bool)


def _begins_late(times: np.ndarray) -> bool:
    """Whether the wait from 0 to the first event is beyond belief, as it is with epochs."""
    if len(times) < 2 or (len(times) < 10 and times[0] < 1e8):
        return False
    span = times[-1] - times[0]
    return bool(times[0] > max(span, 1000 * span / len(times)))


def _window(times: np.ndarray, start: float, end: float | None) -> tuple[float, float]:
    if end is None:
        if not times.size or times.max() <= start:
            raise PplxError(
                f"No event lies after start={start:.15g}, so the window has no end. Pass end=."
            )
        return start, float(times.max())
    if end <= start:
        raise PplxError(f"end={end:.15g} must lie after start={start:.15g}.")
    late = np.flatnonzero(times > end)
    if late.size:
        raise PplxError(
            f"times[{late[0]}] = {times[late[0]]:.15g} lies after end={end:.15g} ({late.size} in "
            "all). Raise end, or leave those events out."
        )
    return start, end
