"""The conditional intensity of a model, as simulation by inversion and by thinning uses it."""

import abc
from collections.abc import Iterable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pplx._data.past import Past, initial_past, with_event
from pplx._numerics import Required, Truncation
from pplx._parameters import parameters, replace
from pplx._types import Columns, Key, Scalar
from pplx.models._base import M, Request
from pplx.models._base.marks import draw_marks

S = TypeVar("S")  # the state

# One entry for each kind of event that can come next.
Channels = Float[Array, " channels"]


class Event(NamedTuple):
    """What the record shows of an event, besides its time.

    Attributes:
        visible: Whether it is in the record at all. A jump of a hidden state is not.
        columns: What it carries, by the name of the column.
    """

    visible: Bool[Array, ""] | bool = True
    columns: Columns = {}


class ConditionalIntensity(abc.ABC, Generic[M, S]):
    """A model's intensity given its complete state, from which inversion and thinning draw.

    A subclass defines `init`, `intensity`, `compensator` and `update`, in JAX. The state is any
    pytree of arrays, and belongs to a time `now`, counted from `self.request.start`. `wait`, `low`
    and `high` count from `now`, and suppose that nothing happens meanwhile. There is one *channel*
    for each kind of event that can come next, hidden ones included.

    Attributes:
        model: The model.
        request: What to draw. After a history, `request.state` is the filter's final state.
        sizes: The truncation.
        horizon: The longest lag that will matter.
    """

    def __init__(self, model: M, request: Request, sizes: Truncation, horizon: Scalar) -> None:
        self.model, self.request, self.sizes, self.horizon = model, request, sizes, horizon

    @abc.abstractmethod
    def init(self, key: Key, /) -> S:
        """The state where the process begins, or at the end of the request's past."""

    @abc.abstractmethod
    def intensity(self, state: S, now: Scalar, wait: Scalar, /) -> Channels:
        """The intensity of each channel after a wait."""

    @abc.abstractmethod
    def compensator(self, state: S, now: Scalar, low: Scalar, high: Scalar, /) -> Channels:
        """Their integrals between two waits."""

    @abc.abstractmethod
    def update(self, state: S, now: Scalar, channel: Array, key: Key, /) -> tuple[S, Event]:
        """The state just after an event at `now`, and what the record shows of that event."""

    def advance(self, state: S, now: Scalar, wait: Scalar, /) -> S:
        """The state after a wait; by default the same."""
        return state

    def bound(self, state: S, now: Scalar, low: Scalar, high: Scalar, /) -> tuple[Scalar, Scalar]:
        """For thinning, a bound on the total intensity from `low` on, and until when it holds.

        By default it is 1.5 times the largest of 17 samples. One that fails gives an error.
        """
        rates = jax.vmap(partial(self.intensity, state, now))(jnp.linspace(low, high, 17))
        return 1.5 * jnp.max(rates.sum(axis=1)), high

    @classmethod
    def typical_rate(cls, model: M, request: Request, /) -> Scalar:
        """A guess at the rate of events, to size the first buffer; by default from the units."""
        timed = [p for p in parameters(model).values() if p.time]
        logs = [-jnp.mean(jnp.log(jnp.abs(p.value))) / p.time for p in timed]
        return jnp.exp(jnp.mean(jnp.array(logs or [0.0])))

    def prepare(self, start: Scalar, end: Scalar, thinning: bool, /) -> Required:
        """Get ready for times in this segment, as by a quadrature."""
        return {}

    def singular_wait(self, state: S, /) -> Scalar | None:
        """A wait too short to tell from zero, if the intensity may be unbounded within it."""
        return None

    def required(self, state: S, /) -> Required:
        """The sizes that the path so far has needed."""
        return {}

    def initial_past(self) -> Past:
        """The `Past` of the request, with room for a whole path and the columns of its marks."""
        request, slots = self.request, self.sizes.capacity + 1
        laws = self.model.mark_distributions().values()
        empty = {law.column: jnp.ones((slots, *law.event_shape)) for law in laws}
        return initial_past(request.past, request.start + request.onset, empty, slots)

    def record_event(self, past: Past, now: Scalar, key: Key) -> tuple[Past, Columns]:
        """Draw the model's marks for an event at `now`. Gives the past with it, and the marks."""
        time = self.request.start + now
        columns = draw_marks(self.model.mark_distributions().values(), key, time, past)
        return replace(with_event(past, time, columns), count=past.count + 1, last=time), columns


def longest_wait(waits: Iterable[Scalar | None]) -> Scalar | None:
    """The `singular_wait` that covers all of these."""
    given = [wait for wait in waits if wait is not None]
    return jnp.max(jnp.stack(given)) if given else None
