"""The columns of a record of events: the times, and whatever each event carries."""

import copy
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from pplx._data.clock import Move
from pplx._data.record import Record
from pplx._data.region import Region
from pplx._errors import PplxError
from pplx._types import Label

# The entries of `all_columns` that hold the times: as they are scored, and as they were given.
TIME_COLUMNS = ("times", "recorded")
# With the places as they were given, these are the entries that are not among the `columns`.
OWN_COLUMNS = (*TIME_COLUMNS, "recorded_locations")


def just_before(time: float) -> float:
    """A time just before, which stays so when the start is taken off it."""
    return float(time - max(np.spacing(abs(time)), 1e-300))


@lru_cache(maxsize=8)
def _codes(labels: tuple[Label, ...]) -> dict[Label, int]:
    return {label: code for code, label in enumerate(labels)}


class EventColumns(Record):
    """One dict of columns with a row for each event, in time order."""

    all_columns: dict[str, np.ndarray]  # with the history
    tie_resolution = 0.0  # within which ties were jittered
    region: Region | None = None
    """Where events are scored, if that was given."""

    def _sort(self) -> None:
        """Put the rows in order, and make them read-only."""
        times = self.all_columns["times"]
        if (times[1:] < times[:-1]).any():
            order = np.argsort(times, kind="stable")
            self.all_columns = {name: column[order] for name, column in self.all_columns.items()}
        for column in self.all_columns.values():
            column.flags.writeable = False

    @cached_property
    def _first(self) -> int:
        return int(np.searchsorted(self.all_columns["times"], self._start))

    @cached_property
    def all_outside(self) -> np.ndarray | None:
        """Which rows lie outside the region; `None` if none does."""
        if self.region is None:
            return None
        outside = ~self.region.contains(self.all_recorded_locations)
        return outside if outside.any() else None

    @cached_property
    def scored_rows(self) -> slice | np.ndarray:
        """The rows of `all_columns` that lie in the window and in the region."""
        if self.all_outside is None:
            return slice(self._first, None)
        return self._first + np.flatnonzero(~self.all_outside[self._first :])

    def subset(self, kept: np.ndarray, note: str) -> Self:
        """The record with these rows of `all_columns` alone."""
        fewer = copy.copy(self)
        fewer.all_columns = {name: column[kept] for name, column in self.all_columns.items()}
        fewer.notes += (note,)
        fewer._sort()
        return fewer

    def without_outside(self) -> Self:
        """The record as a model without places sees it."""
        if self.all_outside is None:
            return self
        if "inside" not in self.cache:
            note = f"The {self.all_outside.sum():,} events outside the region were left out."
            self.cache["inside"] = self.subset(~self.all_outside, note)
        return self.cache["inside"]

    @property
    def has_ties(self) -> bool:
        return not np.diff(self.times).all()

    @property
    def times(self) -> np.ndarray:
        """The sorted times in the window as models score them, so with any ties jittered."""
        return self.all_columns["times"][self.scored_rows]

    @property
    def all_recorded_times(self) -> np.ndarray:
        return self.all_columns.get("recorded", self.all_columns["times"])

    @property
    def recorded_times(self) -> np.ndarray:
        """The same events' times as they were given. Bins, windows and tables go by these."""
        return self.all_recorded_times[self.scored_rows]

    @property
    def history(self) -> np.ndarray:
        """The sorted times before the window."""
        return self.all_columns["times"][: self._first]

    @property
    def marks(self) -> np.ndarray | None:
        """The marks of the events in the window, if any."""
        return self.columns.get("marks")

    @property
    def locations(self) -> np.ndarray | None:
        """The longitude and latitude of each event, if any, with coinciding places jittered."""
        return self.columns.get("locations")

    @property
    def all_recorded_locations(self) -> np.ndarray:
        return self.all_columns.get("recorded_locations", self.all_columns["locations"])

    @property
    def recorded_locations(self) -> np.ndarray | None:
        """The same places as they were given."""
        located = "locations" in self.all_columns
        return self.all_recorded_locations[self.scored_rows] if located else None

    @property
    def types(self) -> np.ndarray | None:
        """The types of the events in the window, if any."""
        return self.columns.get("types")

    @property
    def immigrants(self) -> np.ndarray | None:
        """Which events in the window are immigrants, if that is known."""
        return self.columns.get("immigrants")

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """All that the events in the window carry, by name: marks, types and your own columns."""
        carried = (name for name in self.all_columns if name not in OWN_COLUMNS)
        return {name: self.all_columns[name][self.scored_rows] for name in carried}

    def numeric_columns(self) -> tuple[str, ...]:
        """The names of the columns that can go to the device: numbers with none missing."""
        names = (name for name in self.columns if self.all_columns[name].dtype.kind in "biuf")
        return tuple(name for name in names if np.isfinite(self.all_columns[name]).all())

    def _rescale(self, move: Move) -> None:
        past = len(self.history)
        super()._rescale(move)
        self.tie_resolution *= move.factor
        columns = self.all_columns = dict(self.all_columns)
        # Rounding must not bring an event of the history into the window.
        latest = np.where(np.arange(len(columns["times"])) < past, just_before(self._start), np.inf)
        for name in columns.keys() & TIME_COLUMNS:
            columns[name] = np.minimum(move(columns[name]), latest)
            columns[name].flags.writeable = False

    @cached_property
    def distinct_types(self) -> tuple[list[Label], np.ndarray]:
        """The labels that occur, and each event's position among them."""
        seen, positions = np.unique(self.all_columns["types"], return_inverse=True)
        return seen.tolist(), positions

    def type_codes(self, labels: tuple[Label, ...]) -> np.ndarray:
        """Each event's position among a model's labels, history included; 0 without labels."""
        if not labels:
            return np.zeros(len(self.all_columns["times"]), np.int32)
        seen, positions = self.distinct_types if "types" in self.all_columns else (None, 0)
        if seen is None or not set(seen) <= (codes := _codes(labels)).keys():
            found = f"The model's types are {list(labels)!r:.200}, and the record's {seen!r:.200}"
            raise PplxError(f"{found}. Pass types= to Events, with the model's labels.")
        return np.array([codes[label] for label in seen], np.int32)[positions]

    def __len__(self) -> int:
        return len(self.times)
