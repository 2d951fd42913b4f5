"""What records of events and of counts have in common."""

import copy
import dataclasses
from functools import cached_property
from typing import Any, Self

import numpy as np

from pplx._data import timeline
from pplx._data.clock import Clock, Move
from pplx._errors import warn


class Observed:
    """Something observed on a window of time. It never changes once built."""

    _start: float
    _end: float
    _records: dict[Any, Any]  # padded copies on the device
    _clock: Clock = Clock()
    _notes: tuple[str, ...] = ()
    _doubts: tuple[str, ...] = ()  # about the record itself; every fit of it repeats them

    @property
    def start(self) -> float:
        """Where the window begins."""
        return self._start

    @property
    def end(self) -> float:
        """Where the window ends."""
        return self._end

    @property
    def unit(self) -> str | None:
        """The unit of the times, such as `"d"`, if it is known."""
        return self._clock.unit

    @property
    def origin(self) -> np.datetime64 | None:
        """The date of time 0, if it is known. It is in UTC if the dates had a time zone."""
        return self._clock.origin

    @property
    def notes(self) -> tuple[str, ...]:
        """What was guessed in reading the record, such as its column, unit and window."""
        return self._notes

    def to_dates(self, times: Any) -> np.ndarray:
        """Times as `datetime64` dates: `origin + times * unit`."""
        return self._clock.to_dates(times)

    def __len__(self) -> int:
        raise NotImplementedError

    def _time(self, name: str, value: Any, default: float | None = None) -> float:
        """A user's number or date as a time of this record."""
        if value is None and default is not None:
            return default
        return timeline.bound(name, value, self._clock)

    def _on(self, clock: Clock) -> Self:
        """The same record with its times on another clock, as far as both clocks are known."""
        if (move := self._clock.move_to(clock)) == Move():
            return self
        if clock not in self._records:
            moved = self._records[clock] = copy.copy(self)
            dated = self.origin is not None and clock.origin is not None
            moved._clock = clock if dated else dataclasses.replace(self._clock, unit=clock.unit)
            moved._rescale(move)
            moved._notes += (f"The times were converted from{self._clock} to{moved._clock}.",)
        return self._records[clock]

    def _rescale(self, move: Move) -> None:
        self._start, self._end = move(self._start), move(self._end)

    def _doubt(self, message: str) -> None:
        self._doubts += (message,)
        warn(message)

    def _describe(self, size: str, extras: list[str]) -> str:
        window = f"{size} on [{self._start:.10g}, {self._end:.10g}]{self._clock}"
        head = f"{type(self).__name__}({', '.join([window, *extras])})"
        return "\n  ".join([head, *self._notes])

    def __getstate__(self) -> dict[str, Any]:
        # Copies and pickles leave the caches behind.
        cached = [k for k in vars(self) if isinstance(getattr(type(self), k, 0), cached_property)]
        return {k: v for k, v in vars(self).items() if k not in cached} | {"_records": {}}
