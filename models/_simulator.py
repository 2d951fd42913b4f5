"""What a simulator must do."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pplx._compiled import Module
from pplx._data.clock import Clock
from pplx._data.record import Record
from pplx._numerics.sizes import Needs, Sizes

UNLIMITED = 2**62


@dataclasses.dataclass(frozen=True)
class Order:
    """The checked arguments of `simulate`."""

    start: float
    end: float | None
    n: int | None
    key: PRNGKeyArray
    paths: int | None = None
    history: Any = None
    method: str = "auto"
    burn_in: float = 0.0
    tree: bool = False
    max_events: int = 10_000_000
    first: int = 0  # the index of the first path, on which alone, with the key, its events depend
    clock: Clock = Clock()  # that of these times, and of the result
    width: float = 1.0  # of the bins of a model of counts


class Request(Module):
    """What to draw, on the device. Times count from `start`, and only positive ones are kept."""

    start: Float[Array, ""]
    onset: Float[Array, ""]  # when the process begins, empty, if it has no past
    span: Float[Array, ""]  # infinite if a number of events is wanted
    wanted: Int[Array, ""]  # `UNLIMITED` if a span is given
    past: Record | None = None  # the history; its last row is at this request's time zero
    state: Any = None  # `Filtered.state` at the end of the past
    filter: Any = None  # the filter that gave it
    tree: bool = eqx.field(static=True, default=False)


class Path(NamedTuple):
    """One simulated record. `needs["capacity"]` exceeds the buffer if that was too small."""

    times: Float[Array, " capacity"]  # sorted, and infinite after the last event
    needs: Needs
    marks: Float[Array, " capacity"] | None = None
    types: Int[Array, " capacity"] | None = None
    origin: Int[Array, " capacity"] | None = None
    parent_time: Float[Array, " capacity"] | None = None
    fault: Array | int = 0  # if positive, a key of the simulator's `faults`


class Simulator(Module):
    """One way to draw a path. It holds no arrays; the model is an argument.

    The events must not depend on `sizes.capacity`, or repeating a draw that overflowed would
    favour short paths.
    """

    def faults(self) -> dict[int, str]:
        """The error message for each `Path.fault`."""
        return {}

    def suits(self, request: Request) -> bool:
        """Whether it can carry out this request."""
        return True

    def sizes(self, model: Any, request: Request) -> Sizes:
        """A first guess, on the host."""
        return Sizes(capacity=buffer_for(256 if request.wanted == UNLIMITED else request.wanted))

    @abc.abstractmethod
    def draw(self, model: Any, request: Request, sizes: Sizes, key: PRNGKeyArray) -> Path:
        """Draw one path, on the device."""


def buffer_for(events: Any) -> int:
    """A capacity from a short list, so that similar requests reuse compiled code."""
    events = max(int(min(events, 2**24)), 256)
    power = 1 << (events - 1).bit_length()
    return power * 3 // 4 if events <= power * 3 // 4 else power
