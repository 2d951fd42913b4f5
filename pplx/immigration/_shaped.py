"""The base of the built-in time-varying immigrations, which give a rate and its integral."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from pplx._compiled import compiled
from pplx._data.padded import PaddedEvents
from pplx._data.record import Record, event_count
from pplx._errors import PplxError
from pplx._numerics.calculus import Function, antiderivative
from pplx._numerics.curves import WindowIntensity
from pplx._numerics.splines import Pieces
from pplx._numerics.truncation import Required, Truncation
from pplx.immigration._base import Immigration, over_gaps


class View(NamedTuple):
    """An intensity and one of its antiderivatives, as functions of the time since some start."""

    rate: Function
    area: Function
    required: Required

    @classmethod
    def of(cls, pieces: Pieces) -> "View":
        return cls(pieces.at, pieces.area, {})


class Shaped(Immigration):
    """An immigration that can count time from any start, so that epochs cost it no precision."""

    _remedy: ClassVar[str] = "Let"  # how the advice for a missing window begins

    @abc.abstractmethod
    def shifted_by(self, start: ArrayLike, sizes: Truncation) -> View:
        """This part on a clock that reads zero at `start`."""

    def intensity(self, t: ArrayLike) -> Array:
        return _intensity(self, jnp.asarray(t, dtype=float))

    def integral(self, t: ArrayLike) -> Array:
        return _integral(self, jnp.asarray(t, dtype=float))

    def integral_from(
        self, start: Array, low: Array, high: Array, sizes: Truncation
    ) -> tuple[Function, Required]:
        _, area, required = self.shifted_by(start, sizes)
        base = area(jnp.asarray(low, dtype=float))
        return lambda t: area(jnp.asarray(t, dtype=float)) - base, required

    def along_rows(self, padded: PaddedEvents, sizes: Truncation) -> WindowIntensity:
        rate, area, required = self.shifted_by(padded.start, sizes)
        cumulative = area(padded.times)
        total = jnp.diff(area(jnp.append(0.0, padded.span)))[0]
        return WindowIntensity(rate(padded.times), over_gaps(cumulative, padded), total, required)

    def _located(self, value: Array | None) -> Array:
        """A field that a fit takes from the record, or an error if it is still missing."""
        if value is None:
            raise PplxError(
                f"This {type(self).__name__} immigration has no window yet. {self._remedy} "
                "pplx.fit take it from a record and use the fitted model."
            )
        return value


@compiled
def _intensity(part: Shaped, t: Array) -> Array:
    return part.shifted_by(0.0, Truncation()).rate(t)


@compiled
def _integral(part: Shaped, t: Array) -> Array:
    # Times outside a fit have no loop to grow the panels, so a failed check gives NaN.
    sizes = Truncation(panels=2048)
    _, area, required = part.shifted_by(0.0, sizes)
    return jnp.where(sizes.suffice(required), area(t) - area(jnp.zeros(())), jnp.nan)


def checked_area(rate: Function, edges: Array, sizes: Truncation) -> tuple[Function, Required]:
    """The integral from the first edge to times up to the last, by checked quadrature."""
    area, error = antiderivative(rate, edges)
    return area, sizes.doubled_unless("panels", ~(error > 1e-9))


def trial_sizes(data: Sequence[Record], least: int) -> list[int]:
    """Up to four numbers of parameters for a curve over the window, in geometric steps."""
    events, observations = event_count(data), sum(map(len, data))
    # Finer curves imitate clusters, and the fit then prefers them to the true branching ratio.
    most = max(min(events ** (1 / 3), events / 5, observations / 2, 64), 1)
    return sorted({round(size) for size in np.geomspace(min(least, most), most, 4)})
