"""The protocols for simulators of events and of counts, with their arguments and results."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from pplx._compiled import Module
from pplx._data import Clock, Counts, PaddedEvents, Record
from pplx._errors import PplxError
from pplx._numerics import Required, Truncation
from pplx._types import Columns, Key, Scalar
from pplx.models._filter.base import M, SomeFilter

UNLIMITED = 2**62


class Cap(NamedTuple):
    """The bounds on the number of events at which a path is censored."""

    least: int
    most: int

    def events(self, usual: int, share: float) -> int:
        """The cap if this share of the paths is left. The fewer they are, the further they go."""
        affordable = self.least * 2 ** min(int(-np.log2(share)), 3)
        return min(max(affordable, 8 * usual if self.most > self.least else 0), self.most)


@dataclasses.dataclass(frozen=True)
class SimulationSettings:
    """The checked arguments of `simulate`."""

    start: float
    end: float | None
    n: int | None
    key: Key
    paths: int | None = None
    history: Record | None = None
    method: str = "auto"
    burn_in: float = 0.0
    tree: bool = False
    max_events: int = 10_000_000
    first: int = 0  # the index of the first path, on which alone, with the key, its events depend
    clock: Clock = Clock()  # that of these times, and of the result
    width: float = 1.0  # of the bins of a model of counts
    cap: Cap | None = None
    covariates: Mapping[str, float] | None = None


class Request(Module):
    """What to draw, on the device. Times count from `start`, and only positive ones are kept.

    Attributes:
        start: Where the window begins, on the user's clock.
        onset: When the process begins, empty, if it has no past.
        span: The length of the window; infinite if a number of events is wanted.
        wanted: That number; `UNLIMITED` if a span is given.
        past: The history to continue, if there is one. Its last row is at time zero.
        filter: The filter that was run on that history.
        tree: Whether the family tree is wanted.
    """

    start: Scalar
    onset: Scalar
    span: Scalar
    wanted: Int[Array, ""]
    past: PaddedEvents | None = None
    final_state: Any = None
    filter: SomeFilter | None = None
    tree: bool = eqx.field(static=True, default=False)

    @property
    def state(self) -> Any:
        """`Filtered.state` at the end of the past; `None` if there is no past."""
        if self.past is not None and self.final_state is None:
            raise PplxError(
                f"The simulator reads request.state, but {type(self.filter).__name__}.run gave no "
                "state. Return Filtered(..., state=), with the hidden state's law at the end."
            )
        return self.final_state


class SamplePath(NamedTuple):
    """One simulated record. `required["capacity"]` exceeds the buffer if that was too small."""

    times: Float[Array, " capacity"]  # sorted, and infinite after the last event
    required: Required
    columns: Columns = {}  # what the events carry
    origin: Int[Array, " capacity"] | None = None
    parent_time: Float[Array, " capacity"] | None = None
    fault: Array | int = 0  # if positive, a key of the simulator's `faults`


class Simulator(Module, Generic[M]):
    """One way to draw a path of events. It holds no arrays; the model is an argument.

    The events must not depend on `sizes.capacity`, or repeating a draw that overflowed would
    favour short paths. A path that overflowed holds some of its events, which a forecast keeps.
    """

    def faults(self) -> dict[int, str]:
        """The error message for each `SamplePath.fault`."""
        return {}

    def suits(self, request: Request) -> bool:
        """Whether it can carry out this request."""
        return True

    def sizes(self, model: M, request: Request) -> Truncation:
        """A first guess, on the host."""
        events = 256 if request.wanted == UNLIMITED else request.wanted
        return Truncation(capacity=buffer_for(events))

    @abc.abstractmethod
    def draw(self, model: M, request: Request, sizes: Truncation, key: Key) -> SamplePath:
        """Draw one path, on the device."""


class CountSimulator(Module, Generic[M]):
    """One way to draw counts in equal bins, for a model whose traits say `per_bin`."""

    @abc.abstractmethod
    def draw(
        self, model: M, edges: np.ndarray, history: Counts | None, state: Any, paths: int, key: Key
    ) -> Int[Array, "paths bins ..."]:
        """Counts between the edges. They follow any history, with the filter's final `state`.

        A model with types gives a last axis of them.
        """


SomeSimulator: TypeAlias = Simulator[Any] | CountSimulator[Any]


def buffer_for(events: float | Array) -> int:
    """A capacity from a short list, so that similar requests reuse compiled code."""
    events = max(int(min(float(events), 2**24)), 256)
    power = 1 << (events - 1).bit_length()
    return power * 3 // 4 if events <= power * 3 // 4 else power
