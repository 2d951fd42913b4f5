"""Many simulated records, held as padded arrays."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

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
        if not isinstance(self._history, Events):
            events = Events(**columns, start=self.start, end=ends[index])
            events._clock = getattr(self._history, "_clock", events._clock)
            return events
        past = dict(self._history._columns)
        # An event at the very end of the history must not fall into the new window.
        past["times"] = np.minimum(past["times"], np.nextafter(self.start, -np.inf))
        columns = {name: np.concatenate([past[name], new]) for name, new in columns.items()}
        events = Events(**columns, start=self.start, end=ends[index], ties="keep")
        events._onset, events._clock = self._history._onset, self._history._clock
        return events

    def __repr__(self) -> str:
        return f"Paths({len(self)} paths of {np.mean(self._on_host[0]):.6g} events on average)"
