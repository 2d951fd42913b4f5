"""One record of event times."""

import copy
import hashlib
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pplx._data import checks
from pplx._data import ties as tie_rules
from pplx._data.counts import Counts, increasing_edges, nearest_edge
from pplx._data.observed import Observed
from pplx._errors import PplxError, finite_number, warn


@jax.tree_util.register_static
class Events(Observed):
    """One record of events on the window `[start, end]`.

    Events before `start` are history: they excite, but add no term to the likelihood.
    `times`, `marks`, `types`, `immigrants` and `len()` cover the window alone, and `history`
    holds the earlier times. Rows are sorted by time. A record never changes once built.

    Args:
        times: Event times, in any unit and any order.
        start: Where the window begins.
        end: Where it ends; by default at the last event.
        marks: A number for each event, such as a magnitude.
        types: A label or an integer for each event.
        immigrants: For each event, whether it is an immigrant, where that is known.
        ties: What to do with equal times. `"jitter"` spreads them within the recording
            resolution, `"merge"` keeps the first row of each group, `"keep"` lets an earlier row
            excite a later one at lag zero, and `"error"` refuses them.

    >>> events = Events([3.0, -1.0, 0.5], end=4.0, marks=[30, 10, 20])
    >>> len(events), events.times, events.marks, events.history
    (2, array([0.5, 3. ]), array([20., 30.]), array([-1.]))
    """

    def __init__(
        self,
        times: Any,
        *,
        start: float = 0.0,
        end: float | None = None,
        marks: Any = None,
        types: Any = None,
        immigrants: Any = None,
        ties: str = "jitter",
    ) -> None:
        if ties not in tie_rules.POLICIES:
            raise PplxError(f"ties must be one of {tie_rules.POLICIES}; got {ties!r}.")
        columns = {"times": checks.numbers("times", times)}
        if marks is not None:
            columns["marks"] = checks.numbers("marks", marks)
        if types is not None:
            columns["types"] = np.array(types)
        if immigrants is not None:
            columns["immigrants"] = _mask(immigrants)
        for name, column in columns.items():
            if column.shape != columns["times"].shape:
                raise PplxError(
                    f"{name} has shape {column.shape}, but there are {len(columns['times'])} "
                    "times. Give one value for each event."
                )
        self._start, self._end = _window(columns["times"], start, end)
        if np.any(np.diff(columns["times"]) < 0):
            order = np.argsort(columns["times"], kind="stable")
            columns = {name: column[order] for name, column in columns.items()}
        self._columns = columns
        self._resolve_ties(ties)
        if end is None:
            self._end = float(self._columns["times"][-1])
        # When the process began, empty: the start, or the beginning of the history.
        self._onset = float(self._columns["times"].min(initial=self._start))
        for column in self._columns.values():
            column.flags.writeable = False
        self._records = {}

    def _resolve_ties(self, policy: str) -> None:
        times = self._columns["times"]
        repeats = np.flatnonzero(np.diff(times) == 0) + 1
        if not repeats.size:
            return
        found = (
            f"{repeats.size} of {len(times)} events tie with the one before "
            f"(first at time {times[repeats[0]]:.15g})"
        )
        if policy == "error":
            raise PplxError(f"{found}. Pass ties='jitter', 'merge' or 'keep'.")
        if policy == "merge":
            self._columns = {k: np.delete(v, repeats) for k, v in self._columns.items()}
        elif policy == "keep":
            self._doubts = (
                f"{found}, and were kept. The likelihood then grows without bound as a time scale "
                "shrinks, so a fit is at best a local maximum. Consider ties='jitter'.",
            )
        else:
            step = tie_rules.resolution(times, self._end - self._start)
            self._columns["times"] = tie_rules.jitter(times, self._start, self._end, step)
            self._doubts = (f"{found}, and were jittered within a resolution of {step:.3g}.",)
            warn(self._doubts[0])

    @cached_property
    def _first(self) -> int:
        return int(np.searchsorted(self._columns["times"], self._start))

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

    def window(self, start: float | None = None, end: float | None = None) -> "Events":
        """The record on a narrower window; events before the new start become history."""
        start = self._start if start is None else finite_number("start", start)
        end = self._end if end is None else finite_number("end", end)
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

    def bin(self, edges: Any) -> Counts:
        """Count the events between `edges`. Bins before the window become history.

        A bin holds its left edge, and the last bin its right edge too.

        >>> Events([0.5, 1.0, 1.5, 4.0]).bin([0, 1, 2, 4]).counts
        array([1, 2, 1])
        """
        edges = increasing_edges(edges)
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
            counts._doubts = (
                f"The bins cover [{counts.start:.10g}, {counts.end:.10g}], but the record only "
                f"[{self._onset:.10g}, {self._end:.10g}]. The rest is counted as time without "
                "events. Keep the edges inside the record, or give it a wider window.",
            )
            warn(counts._doubts[0])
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


def _window(times: np.ndarray, start: float, end: float | None) -> tuple[float, float]:
    start = finite_number("start", start)
    if end is None:
        if not times.size or times.max() <= start:
            raise PplxError(
                f"No event lies after start={start:.15g}, so the window has no end. Pass end=."
            )
        return start, float(times.max())
    end = finite_number("end", end)
    if end <= start:
        raise PplxError(f"end={end:.15g} must lie after start={start:.15g}.")
    late = np.flatnonzero(times > end)
    if late.size:
        raise PplxError(
            f"times[{late[0]}] = {times[late[0]]:.15g} lies after end={end:.15g} ({late.size} in "
            "all). Raise end, or leave those events out."
        )
    return start, end
