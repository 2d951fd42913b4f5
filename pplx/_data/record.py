"""A record as the filters see it: padded rows on the device."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pplx._compiled import Module, unchecked
from pplx._data.events import Events


class Record(Module):
    """Rows in time order, each an event or a probe.

    A probe is a time at which a filter reports its intensity and compensator though nothing
    happened. There is one where the process begins, one at the window's start and at least one
    at its end, where the padding lies. So a filter needs no special case for history, the
    last gap, padding or `intensity(at=...)`.
    """

    times: Float[Array, " rows"]  # since the window's start, so that epochs lose no precision
    gaps: Float[Array, " rows"]  # since the row before; zero for the first
    occurred: Bool[Array, " rows"]  # an event, in the window or its history
    inside: Bool[Array, " rows"]  # the row and the gap before it lie in the window
    start: Float[Array, ""]
    horizon: Float[Array, ""]  # how far past the end the final state will be carried
    marks: Float[Array, " rows"] | None = None
    types: Int[Array, " rows"] | None = None  # positions in the model's list of labels
    immigrants: Bool[Array, " rows"] | None = None

    @property
    def scored(self) -> Bool[Array, " rows"]:
        """The events that add a term to the likelihood."""
        return self.occurred & self.inside

    @property
    def span(self) -> Float[Array, ""]:
        """The length of the window."""
        return self.times[-1]

    @property
    def longest_lag(self) -> Float[Array, ""]:
        """The longest lag at which a kernel will be needed."""
        return self.times[-1] - self.times[0] + self.horizon

    @property
    def clock(self) -> Float[Array, " rows"]:
        """The times as the user gave them."""
        return self.start + self.times


def bucket(length: int) -> int:
    """The padded length: few distinct values, so that new records reuse compiled code."""
    if length <= 1024:
        return next(size for size in (32, 256, 512, 1024) if length <= size)
    power = 1 << (length - 1).bit_length()
    return power * 3 // 4 if length <= power * 3 // 4 and power > 2048 else power


def host_record(
    events: Events, probes: Any = (), lead: float = 0.0, **columns: np.ndarray
) -> Record:
    """Pad a record on the host, with probes at the given times, each before any event there.

    The process begins `lead` before the record does. `columns` are the optional fields of
    `Record`, one value for each event, history included.
    """
    times = events._columns["times"] - events.start
    onset = events._onset - events.start - lead
    probes = np.sort(np.concatenate([[onset, 0.0], np.asarray(probes) - events.start]))
    slots = np.searchsorted(times, probes)
    used = len(times) + len(probes)
    rows, probed = bucket(used + 1), slots + np.arange(len(probes))
    occurred = np.zeros(rows, bool)
    occurred[:used], occurred[probed] = True, False

    def spread(column: np.ndarray, at_probes: Any, padding: Any) -> np.ndarray:
        merged = np.full(rows, padding, column.dtype)
        merged[occurred], merged[probed] = column, at_probes
        return merged

    since_start = spread(times, probes, events.end - events.start)
    gaps, inside = np.zeros(rows), np.ones(rows, bool)
    np.subtract(since_start[1:], since_start[:-1], out=gaps[1:])
    inside[: np.searchsorted(since_start, 0.0) + 1] = False
    fields: dict[str, Any] = dict.fromkeys(("marks", "types", "immigrants"))
    fields |= dict(
        times=since_start,
        gaps=gaps,
        occurred=occurred,
        inside=inside,
        start=np.float64(events.start),
        horizon=np.float64(0.0),
        **{name: spread(column, 0, 0) for name, column in columns.items()},
    )
    return unchecked(Record, fields)


def on_device(arrays: Any) -> Any:
    """Arrays that may be cached, so must not become tracers of the caller's `jit`."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays)


def probe_rows(record: Record, at: np.ndarray) -> np.ndarray:
    """The rows of the probes that were placed at the times `at`."""
    return np.searchsorted(np.asarray(record.times), at - float(record.start))
