"""Many simulated records, held as padded arrays."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pplx._data import windows
from pplx._data.clock import Clock, Move
from pplx._data.events import Events


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Paths(Sequence[Any]):
    """Simulated records on the device. They index and iterate as `Events`.

    Attributes:
        times: A sorted row for each path, padded with infinity.
        counts: The number of events in each path.
        start: Where every window begins.
        end: Where each ends.
        marks: The events' marks, if the model has observed ones.
        types: The events' types, as positions in `labels`.
        labels: The labels of the types.
    """

    times: Float[Array, "paths events"]
    counts: Int[Array, " paths"]
    start: float
    end: Float[Array, " paths"]
    marks: Float[Array, "paths events"] | None = None
    types: Int[Array, "paths events"] | None = None
    labels: tuple[Any, ...] | None = None
    _history: Any = None  # the `Events` or `Counts` that the paths continue
    _clock: Clock = Clock()

    @property
    def mask(self) -> Bool[Array, "paths events"]:
        """Which entries of `times` are events."""
        return jnp.isfinite(self.times)

    @cached_property
    def _on_host(self) -> Any:
        return jax.device_get((self.counts, self.end, self.times, self.marks, self.types))

    def __len__(self) -> int:
        return len(self.counts)

    def __iter__(self) -> Iterator[Events]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            arrays: Any = {k: v[index] for k, v in vars(self).items() if isinstance(v, jax.Array)}
            return dataclasses.replace(self, **arrays)
        counts, ends, *padded = self._on_host
        columns = {
            name: column[index, : counts[index]]
            for name, column in zip(("times", "marks", "types"), padded, strict=True)
            if column is not None
        }
        if "types" in columns:
            columns["types"] = np.array(self.labels)[columns["types"]]
        ties = "keep" if isinstance(self._history, Events) else "jitter"
        events = Events(**columns, start=self.start, end=ends[index], ties=ties)
        events._clock = self._clock
        if not isinstance(self._history, Events):
            return events
        return windows.with_history(events, self._history, whole=True)

    def _on(self, history: Any, end: float | None) -> "Paths":
        """The paths on the clock of the record that they continue, as the caller gave it."""
        move = self._clock.move_to(history._clock)
        if move == Move():
            return self
        ends = move(np.asarray(self.end)) if end is None else np.full(len(self), end)
        times = np.clip(move(np.asarray(self.times)), history.end, ends[:, None])
        arrays = jax.device_put({"times": np.where(self.mask, times, np.inf), "end": ends})
        known = {"start": history.end, "_history": history, "_clock": history._clock}
        return dataclasses.replace(self, **arrays, **known)

    def __repr__(self) -> str:
        return f"Paths({len(self)} paths of {np.mean(self._on_host[0]):.6g} events on average)"
