"""One record of counts in bins."""

import copy
from collections.abc import Sequence
from typing import overload

import jax
import numpy as np

from pplx._data import checks, timeline
from pplx._data.clock import Move
from pplx._data.edges import tolerance
from pplx._data.record import Record, readers
from pplx._errors import PplxError
from pplx._types import Numbers, TimeLike, TimesLike


@jax.tree_util.register_static
class Counts(Record):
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

    approximate = False  # to be scored by their moments, however small they are

    def __init__(
        self,
        counts: Numbers,
        edges: TimesLike | None = None,
        *,
        start: TimeLike | None = None,
        unit: str | None = None,
        origin: TimeLike | None = None,
    ) -> None:
        counts = checks.numbers("counts", counts)
        checks.within_limit("bins", bins := len(counts), checks.MAX_BINS, "Use wider bins.")
        if not bins:
            raise PplxError("counts is empty. Give at least one bin.")
        if fault := count_fault(counts):
            raise PplxError(f"counts[{fault[0]}] = {counts[fault[0]]:.15g} {fault[1]}")
        edges = np.arange(bins + 1.0) if edges is None else edges
        if not np.isscalar(edges):
            edges, self.clock, notes = timeline.on_clock("edges", edges, start, unit, origin)
            self.notes = tuple(notes)
        # Both arrays include the history.
        self.all_counts, self.all_edges = counts.astype(np.int64), increasing_edges(edges)
        if len(self.all_edges) != bins + 1:
            cause = f"{bins} counts need {bins + 1} edges; got {len(self.all_edges)}"
            raise PplxError(f"{cause}. Give the start of each bin and the end of the last.")
        self.all_counts.flags.writeable = self.all_edges.flags.writeable = False
        self.cache = {}
        self._narrow(self.all_edges[0] if start is None else start, self.all_edges[-1])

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
        return readers().counts_in_frame(frame, options)

    def edge_index(self, name: str, value: TimeLike) -> int:
        time = self.to_time(name, value)
        if (index := nearest_edge(self.all_edges, time)) is None:
            near = self.all_edges[np.sort(np.argsort(np.abs(self.all_edges - time))[:2])]
            hint = f"The nearest edges are {near[0]:.15g} and {near[1]:.15g}."
            raise PplxError(f"{name}={time:.15g} is not an edge of a bin. {hint}")
        return index

    def _narrow(self, start: TimeLike, end: TimeLike) -> None:
        self._first, stop = self.edge_index("start", start), self.edge_index("end", end)
        self._start, self._end = float(self.all_edges[self._first]), float(self.all_edges[stop])
        self.onset = float(self.all_edges[0])
        if stop <= self._first:
            window = f"[{self._start:.15g}, {self._end:.15g}]"
            raise PplxError(f"The window {window} holds no bin. Choose a start before the end.")
        self.all_counts, self.all_edges = self.all_counts[:stop], self.all_edges[: stop + 1]

    @property
    def counts(self) -> np.ndarray:
        """The counts of the bins in the window."""
        return self.all_counts[self._first :]

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def history(self) -> np.ndarray:
        """The counts of the bins before the window."""
        return self.all_counts[: self._first]

    @property
    def edges(self) -> np.ndarray:
        """The edges of the bins in the window."""
        return self.all_edges[self._first :]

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

    def window(self, start: TimeLike | None = None, end: TimeLike | None = None) -> "Counts":
        """The record between two of its edges; bins before the new start become history."""
        narrowed = copy.copy(self)
        narrowed._narrow(self._start if start is None else start, self._end if end is None else end)
        return narrowed

    def split(self, at: TimeLike) -> tuple["Counts", "Counts"]:
        """The windows before and after an edge. The later has the earlier as its history."""
        return self.window(end=at), self.window(start=at)

    def _rescale(self, move: Move) -> None:
        super()._rescale(move)
        self.all_edges = move(self.all_edges)
        self.all_edges.flags.writeable = False

    def with_history(self, earlier: "Counts") -> "Counts":
        """This record with the bins of another that lead up to its first as further history."""
        joined, past = copy.copy(self), nearest_edge(earlier.all_edges, self.all_edges[0]) or 0
        joined.all_counts = np.append(earlier.all_counts[:past], self.all_counts)
        joined.all_edges = np.append(earlier.all_edges[:past], self.all_edges)
        joined._first, joined.onset = self._first + past, float(joined.all_edges[0])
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


def increasing_edges(values: object) -> np.ndarray:
    """The edges of at least one bin, checked."""
    if np.isscalar(values):
        remedy = "For equal bins, pass np.linspace(start, end, bins + 1)."
        raise PplxError(f"edges must list the edges of the bins; got {values!r}. {remedy}")
    edges = checks.numbers("edges", values)
    checks.within_limit("bins", len(edges) - 1, checks.MAX_BINS, "Use wider bins.")
    if len(edges) < 2:
        raise PplxError(f"One bin needs two edges; got {len(edges)}.")
    if (wrong := np.flatnonzero(edges[1:] <= edges[:-1])).size:
        at = wrong[0]
        found = f"edges[{at + 1}] = {edges[at + 1]:.15g} follows {edges[at]:.15g}"
        remedy = "Sort the bins and merge any that repeat."
        raise PplxError(f"edges must increase, but {found}. {remedy}")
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


def counts_in(data: Sequence[Record]) -> list[Counts]:
    """The records that hold counts, which are all of them or none."""
    return [record for record in data if isinstance(record, Counts)]
