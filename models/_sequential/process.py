"""What inversion and thinning need to know of a process."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pplx._numerics.sizes import Needs, Sizes
from pplx.models._simulator import Request

# One entry for each kind of event that can come next.
Channels = Float[Array, " channels"]

EXCEEDED, UNBOUNDED, INVALID = 1, 2, 3


class Event(NamedTuple):
    """What the record shows of an event, besides its time."""

    visible: Array | bool = True
    mark: Array | None = None
    type: Array | None = None


class Next(NamedTuple):
    """The outcome of looking for the next event."""

    wait: Array
    found: Array  # if not, `wait` is the limit of the search
    shares: Channels  # proportional to the probability of each channel
    reach: Array  # how far the next search should look at first
    fault: Array


class Process(abc.ABC):
    """A model's complete state and its intensity, built anew inside each compiled draw.

    A state belongs to a time `now`, counted from the request's start. `wait`, `low` and `high`
    count from `now`, and suppose that nothing happens meanwhile. `horizon` is the longest lag
    that will matter.
    """

    def __init__(self, model: Any, request: Request, sizes: Sizes, horizon: Array) -> None:
        self.model, self.request, self.sizes, self.horizon = model, request, sizes, horizon

    @staticmethod
    @abc.abstractmethod
    def pace(model: Any, request: Request) -> Array:
        """A guess at the rate of events."""

    @abc.abstractmethod
    def begin(self, key: PRNGKeyArray) -> Any:
        """The state at the onset, or at the end of the request's past."""

    def cover(self, start: Array, end: Array, bounded: bool) -> Needs:
        """Get ready for times in this segment; if `bounded`, for `ceiling` too."""
        return {}

    @abc.abstractmethod
    def rates(self, state: Any, now: Array, wait: Array) -> Channels:
        """The intensities."""

    @abc.abstractmethod
    def spent(self, state: Any, now: Array, low: Array, high: Array) -> Channels:
        """Their integrals."""

    @abc.abstractmethod
    def ceiling(self, state: Any, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """A bound on the total intensity from `low` on, and the wait up to which it holds."""

    def sliver(self, state: Any) -> Array | None:
        """A wait too short to tell from zero, if the intensity may have no bound within it."""
        return None

    @abc.abstractmethod
    def aged(self, state: Any, now: Array, wait: Array) -> Any:
        """The state after a wait."""

    @abc.abstractmethod
    def struck(
        self, state: Any, now: Array, channel: Array, key: PRNGKeyArray
    ) -> tuple[Any, Event]:
        """The state just after an event at `now`."""

    def either(self, found: Array, struck: Any, aged: Any) -> Any:
        """The state with the event if one was found, and otherwise that without."""
        return jax.tree.map(lambda a, b: jnp.where(found, a, b), struck, aged)

    def needs(self, state: Any) -> Needs:
        """The sizes that the path so far has needed."""
        return {}
