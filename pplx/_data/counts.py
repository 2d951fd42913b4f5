"""One record of counts in bins."""

import copy
from typing import Any, overload

import jax
import numpy as np

from pplx._data import checks, timeline
from pplx._data.clock import Move
from pplx._data.edges import tolerance
from pplx._data.observed import Observed
from pplx._errors import PplxError


@jax.tree_util.register_static
class Counts(Observed):
    """The number of events in each of a row of adjoining bins.

    Bins before `start` are history: a likelihood is conditioned on them. `counts`, `edges`,
    `widths` and `len()` cover the window alone, and `history` holds the earlier counts.
    A record never changes once built.

    Args:
        counts: A whole number of events for each bin.
        edges: Increasing times or dates, one more than there are bins; by default 0, 1, 2, ...
        start: The edge at which the window begins; by default the first.
        unit: The unit of the edges, or the one that dates become, as for `Events`.
        origin: The date of time 0. For dates it is by default the start.

    >>> counts = Counts([4, 0, 2], edges=[0, 1, 2, 5], start=1)
    >>> len(counts), counts.counts, counts.widths, counts.history
    (2, array([0, 2]), array([1., 3.]), array([4]))
    """

    def __init__(
        self,
        counts: Any,
        edges: Any = None,
        *,
        start: Any = None,
        unit: str | None = None,
        origin: Any = None,
    ) -> None:
        # Both arrays include the history.
        self._counts = _whole_counts(counts)
        bins = len(self._counts)
        edges = np.arange(bins + 1.0) if edges is None else edges
        if not np.isscalar(edges):
            edges, self._clock, notes = timeline.on_clock("edges", edges, start, unit, origin)
            self._notes = tuple(notes)
        self._edges = increasing_edges(edges)
        if len(self._edges) != bins + 1:
            raise PplxError(
                f"{bins} counts need {bins + 1} edges; got {len(self._edges)}. Give the start of "
                "each bin and the end of the last."
            )
        self._counts.flags.writeable = self._edges.flags.writeable = False
        self._records = {}
        self._narrow(self._edges[0] if start is None else start, self._edges[-1])

    @overload
    @classmethod
    def from_frame(cls, frame: object, *, by: None = None, **options: object) -> "Counts": ...
    @overload
    @classmethod
    def from_frame(cls, frame: object, *, by: object, **options: object) -> "list[Counts]": ...
    @classmethod
    def from_frame(cls, frame: object, **options: object) -> "Counts | list[Counts]":
        """The counts in a pandas DataFrame or Series, with the options of `read_counts`.

        >>> import pandas as pd
        >>> months = pd.Series([4, 0, 2], pd.date_range("2023-01-01", periods=3, freq="MS"))
        >>> Counts.from_frame(months).widths
        array([31., 28., 31.])
        """
        from pplx._io.readers import counts_in_frame

        return counts_in_frame(frame, options)

    def _edge_index(self, name: str, value: Any) -> int:
        time = self._time(name, value)
        index = nearest_edge(self._edges, time)
        if index is None:
            near = self._edges[np.sort(np.argsort(np.abs(self._edges - time))[:2])]
            raise PplxError(
                f"{name}={time:.15g} is not an edge of a bin. The nearest edges are "
                f"{near[0]:.15g} and {near[1]:.15g}."
            )
        return index

    def _narrow(self, start: Any, end: Any) -> None:
        self._first, stop = self._edge_index("start", start), self._edge_index("end", end)
        self._start, self._end = float(self._edges[self._first]), float(self._edges[stop])
        if stop <= self._first:
            raise PplxError(
                f"The window [{self._start:.15g}, {self._end:.15g}] holds no bin. Choose a start "
                "before the end."
            )
        self._counts, self._edges = self._counts[:stop], self._edges[: stop + 1]

    @property
    def counts(self) -> np.ndarray:
        """The counts of the bins in the window."""
        return self._counts[self._first :]

    @property
    def history(self) -> np.ndarray:
        """The counts of the bins before the window."""
        return self._counts[: self._first]

    @property
    def edges(self) -> np.ndarray:
        """The edges of the bins in the window."""
        return self._edges[self._first :]

    @property
    def widths(self) -> np.ndarray:
        """The widths of the bins in the window."""
        return np.diff(self.edges)

    @property
    def entropy(self) -> float:
        """The bin-count entropy, `-sum(p * log(p))` with `p = counts / counts.sum()`.

        It is 0 when at most one bin has events, and `log(len(self))` when all counts are equal.

        >>> round(Counts([3, 0, 3]).entropy, 4)
        0.6931
        """
        shares = self.counts[self.counts > 0] / self.counts.sum(dtype=float)
        return float(np.sum(shares * np.log(1 / shares)))

    def window(self, start: Any = None, end: Any = None) -> "Counts":
        """The record between two of its edges; bins before the new start become history."""
        narrowed = copy.copy(self)
        narrowed._narrow(self._start if start is None else start, self._end if end is None else end)
        return narrowed

    def split(self, at: Any) -> tuple["Counts", "Counts"]:
        """The windows before and after an edge. The later has the earlier as its history."""
        return self.window(end=at), self.window(start=at)

    def _rescale(self, move: Move) -> None:
        super()._rescale(move)
        self._edges = move(self._edges)
        self._edges.flags.writeable = False

    def _after(self, earlier: "Counts") -> "Counts":
        """This record with the bins of another that lead up to its first as further history."""
        joined, past = copy.copy(self), nearest_edge(earlier._edges, self._edges[0]) or 0
        joined._counts = np.append(earlier._counts[:past], self._counts)
        joined._edges = np.append(earlier._edges[:past], self._edges)
        joined._first += past
        return joined

    def __len__(self) -> int:
        return len(self.counts)

    def __repr__(self) -> str:
        extras = [f"{self._first} bins in history"] if self._first else []
        return self._describe(f"{self.counts.sum()} events in {len(self)} bins", extras)


def nearest_edge(edges: np.ndarray, time: float) -> int | None:
    """The position of the edge that equals `time` but for rounding, if there is one."""
    index = int(np.abs(edges - time).argmin())
    # No other edge lies near, so one that was typed with a few digits is found too.
    slack = tolerance(time, 1000 * float(np.diff(edges).min()))
    return index if abs(edges[index] - time) <= slack else None


def increasing_edges(values: Any) -> np.ndarray:
    """The edges of at least one bin, checked."""
    if np.isscalar(values):
        raise PplxError(
            f"edges must list the edges of the bins; got {values!r}. For equal bins, pass "
            "np.linspace(start, end, bins + 1)."
        )
    edges = checks.numbers("edges", values)
    checks.within_limit("bins", len(edges) - 1, checks.MAX_BINS, "Use wider bins.")
    if len(edges) < 2:
        raise PplxError(f"One bin needs two edges; got {len(edges)}.")
    wrong = np.flatnonzero(edges[1:] <= edges[:-1])
    if wrong.size:
        at = wrong[0]
        raise PplxError(
            f"edges must increase, but edges[{at + 1}] = {edges[at + 1]:.15g} follows "
            f"{edges[at]:.15g}. Sort the bins and merge any that repeat."
        )
    return edges


def count_fault(counts: np.ndarray) -> tuple[int, str] | None:
    """The position of the first number that is no count, and what to do about it."""
    for wrong, remedy in (
        (counts < 0, "is negative. If it corrects earlier counts, take it from those bins"),
        (counts % 1 != 0, "is not a whole number. Give numbers of events, not rates or averages"),
        (counts > 2**53, "is too large to be held exactly. Check that these are the counts"),
    ):
        if wrong.any():
            return int(wrong.argmax()), f"{remedy} ({wrong.sum()} such in all)."
    return None


def _whole_counts(values: Any) -> np.ndarray:
    counts = checks.numbers("counts", values)
    checks.within_limit("bins", len(counts), checks.MAX_BINS, "Use wider bins.")
    if not counts.size:
        raise PplxError("counts is empty. Give at least one bin.")
    if fault := count_fault(counts):
        raise PplxError(f"counts[{fault[0]}] = {counts[fault[0]]:.15g} {fault[1]}")
    return counts.astype(np.int64)
