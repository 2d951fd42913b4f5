"""The formulas that define a process by its conditional intensity, with their defaults."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from pplx._data.past import Past
from pplx._errors import PplxError
from pplx._numerics.calculus import written_in_jax
from pplx.models._base.model import Model


class IntensityFormulas(Model):
    """What a subclass of `IntensityModel` may define."""

    def intensity(self, t: Array, past: Past) -> Array:
        """The rate of events at one time `t`, in JAX, given the events before it.

        `past` is a `pplx.extend.Past`, which also shows the events' marks and other columns.
        """
        raise NotImplementedError

    def integral(self, low: Array, high: Array, past: Past) -> Array:
        """The integral of the intensity over a stretch with no event, in place of quadrature."""
        raise NotImplementedError

    def bound(self, low: Array, high: Array, past: Past) -> Array:
        """For thinning, an upper bound on the intensity over a stretch with no event.

        By default it is half as much again as the largest of 17 samples.
        """
        rates = jnp.vectorize(lambda t: self.intensity_at(t, past))(jnp.linspace(low, high, 17))
        return 1.5 * jnp.max(rates)

    def first_state(self) -> Any:
        """`past.state` before any event: a number, an array or a tuple of them."""
        return None

    def next_state(self, t: Array, past: Past) -> Any:
        """`past.state` after an event at `t`, given the events before that one.

        `past.current(column)` is what the event at `t` carries.
        """
        return None

    def defines_formula(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(IntensityFormulas, method)

    def intensity_at(self, t: Array, past: Past) -> Array:
        with written_in_jax():
            rate = jnp.asarray(self.intensity(t, past), dtype=float)
        if rate.shape:
            raise PplxError(
                f"{self.display_name()}.intensity must give one number for one time; got shape "
                f"{rate.shape}. Sum over earlier events with past.sum(function)."
            )
        return rate

    def usual_rate(self, start: Array, past: Past) -> Array:
        """A guess at the rate of events, for a simulation's buffer."""
        return self.intensity_at(start, past)
