"""The columns of a record of events: the times, and whatever each event carries."""

from functools import cached_property

import numpy as np

from pplx._data.clock import Move
from pplx._data.record import Record
from pplx._errors import PplxError
from pplx._types import Label

# The entries of `all_columns` that hold the times: as they are scored, and as they were given.
TIME_COLUMNS = ("times", "recorded")


def just_before(time: float) -> float:
    """A time just before, which stays so when the start is taken off it."""
    return float(time - max(np.spacing(abs(time)), 1e-300))


class EventColumns(Record):
    """One dict of columns with a row for each event, in time order."""

    all_columns: dict[str, np.ndarray]  # with the history
    tie_resolution = 0.0  # within which ties were jittered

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

    @property
    def has_ties(self) -> bool:
        return not np.diff(self.times).all()

    @property
    def times(self) -> np.ndarray:
        """The sorted times in the window as models score them, so with any ties jittered."""
        return self.all_columns["times"][self._first :]

    @property
    def all_recorded_times(self) -> np.ndarray:
        return self.all_columns.get("recorded", self.all_columns["times"])

    @property
    def recorded_times(self) -> np.ndarray:
        """The same events' times as they were given. Bins, windows and tables go by these."""
        return self.all_recorded_times[self._first :]

    @property
    def history(self) -> np.ndarray:
        """The sorted times before the window."""
        return self.all_columns["times"][: self._first]

    @property
    def marks(self) -> np.ndarray | None:
        """The marks of the events in the window, if any."""
        return self.columns.get("marks")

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
        carried = (name for name in self.all_columns if name not in TIME_COLUMNS)
        return {name: self.all_columns[name][self._first :] for name in carried}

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
        if seen is None or not set(seen) <= set(labels):
            found = f"The model's types are {list(labels)!r:.200}, and the record's {seen!r:.200}"
            raise PplxError(f"{found}. Pass types= to Events, with the model's labels.")
        return np.array([labels.index(label) for label in seen], np.int32)[positions]

    def __len__(self) -> int:
        return len(self.times)
