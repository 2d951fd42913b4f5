"""The base class for a process that is given only by its conditional intensity."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._data import windows
from pplx._data.events import Events
from pplx._errors import PplxError
from pplx._numerics.calculus import written_in_jax
from pplx._numerics.sizes import Sizes
from pplx._parameters import as_array, drop_closed_forms, map_parameters, parameters
from pplx.models._base import Model, Solve
from pplx.models._filter import Filter, read_fields
from pplx.models._intensity.filter import GivenIntensity
from pplx.models._intensity.past import Past
from pplx.models._intensity.process import IntensityProcess
from pplx.models._pace import pace_of
from pplx.models._sequential.driver import sequential
from pplx.models._simulator import Simulator

_CHECKED_EVENTS = 2000


class IntensityModel(Model):
    """A process of your own. Declare its parameters with `pplx.param`, and define `intensity`.

    The log-likelihood is `sum(log(intensity(t[i], past))) - integral(intensity(t, past) dt)`,
    with the integral by adaptive quadrature. The other methods are optional, and add speed.

    >>> import pplx
    >>> from numpyro.distributions import constraints
    >>> class Failures(pplx.IntensityModel):
    ...     rate: Array = pplx.param(constraints.positive, default=1.0, time=-1)
    ...
    ...     def intensity(self, t, past):
    ...         return self.rate * jnp.maximum(2 - past.count, 0)
    >>> print(f"{pplx.log_likelihood(Failures(), pplx.Events([1.0], end=3.0)):.4f}")
    -3.3069
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        names = ("bound", "_needs_origin", "_derived")
        drop_closed_forms(cls, IntensityModel, ("intensity", "integral", *names))

    def __check_init__(self) -> None:
        if not self._defines("intensity"):
            raise PplxError(f"{self._name()} must define intensity(self, t, past).")
        if self._defines("first_state") != self._defines("next_state"):
            raise PplxError(f"{self._name()} must define both first_state and next_state, or none.")

    def intensity(self, t: Array, past: Past) -> Array:
        """The rate of events at one time `t`, in JAX, given the events before it.

        `past` has `count`, `last`, `start`, `recent(k)`, `sum(function)` and `state`.
        """
        raise NotImplementedError

    def integral(self, low: Array, high: Array, past: Past) -> Array:
        """The integral of the intensity over a stretch with no event, in place of quadrature."""
        raise NotImplementedError

    def bound(self, low: Array, high: Array, past: Past) -> Array:
        """For thinning, an upper bound on the intensity over a stretch with no event.

        By default it is half as much again as the largest of 17 samples.
        """
        return 1.5 * jnp.max(self._rates(jnp.linspace(low, high, 17), past))

    def first_state(self) -> Any:
        """`past.state` before any event: a number, an array or a tuple of them."""
        return None

    def next_state(self, t: Array, past: Past) -> Any:
        """`past.state` after an event at `t`, given the events before that one."""
        return None

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(IntensityModel, method)

    def _rate(self, t: Array, past: Past) -> Array:
        with written_in_jax():
            rate = jnp.asarray(self.intensity(t, past), dtype=float)
        if rate.shape:
            raise PplxError(
                f"{self._name()}.intensity must give one number for one time; got shape "
                f"{rate.shape}. Sum over earlier events with past.sum(function)."
            )
        return rate

    def _rates(self, times: Array, past: Past) -> Array:
        return jnp.vectorize(lambda t: self._rate(t, past))(times)

    def _usual_rate(self, start: Array, past: Past) -> Array:
        """A guess at the rate of events, for a simulation's buffer."""
        return self._rate(start, past)

    def _filter(self, observed: Any) -> Filter:
        if not isinstance(observed, Events):
            raise PplxError(f"{self._name()} takes Events; got {type(observed).__name__}.")
        return GivenIntensity()

    def _check_formulas(self, data: Sequence[Any]) -> None:
        if not self._defines("integral"):
            return
        events = max(data, key=len)
        if len(events) > _CHECKED_EVENTS:
            events = windows.cut(events, events.start, events.times[_CHECKED_EVENTS])
        filters, key = (GivenIntensity(), GivenIntensity(quadrature=True)), jax.random.key(0)
        record, factors = filters[0].record(self, events), itertools.count(1.05, 0.02)
        # A wrong factor may be 1 at the default values, and then lead a fit far astray.
        moved = map_parameters(lambda _, p: as_array(p.value / next(factors)), self)
        for model in (self, moved):
            given, found = (
                np.asarray(read_fields(each, model, record, Sizes(), key, ("compensator",))[0][0])
                for each in filters
            )
            negative = np.isnan(found) & np.isfinite(given)
            if model is self and negative.any() and not negative.all():
                raise PplxError(
                    f"{self._name()} has a negative intensity between some events. Write it so "
                    "that it cannot be, as with jnp.exp or jnp.maximum(..., 0)."
                )
            if np.nansum(np.abs(given - found)) > 1e-4 * np.nansum(np.abs(found)) > 0:
                raise PplxError(
                    f"{self._name()}.integral does not agree with its intensity: for {model!r} it "
                    f"gives {given.sum():.6g} over the record, and quadrature {found.sum():.6g}. "
                    "Mend it, or leave it out to have it derived."
                )

    def _simulators(self) -> dict[str, Simulator]:
        return sequential(IntensityProcess)

    def _starts(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        """Rates at the record's mean rate, and lengths of time from short to long."""
        pace = pace_of(data)
        powers = [p.time for p in parameters(self).values() if p.time]

        def at(lag: float, gap: float) -> Any:
            def moved(path: str, parameter: Any) -> Array:
                value, power = np.asarray(parameter.value), parameter.time
                size = np.max(np.abs(value), initial=0.0)
                if not power or not size:
                    return parameter.value
                return as_array(value / size * (lag if power > 0 else gap) ** power)

            return map_parameters(moved, self)

        if not powers:
            return []
        gap = 1 / pace.rate
        if max(powers) > 0:
            return [at(lag, 2 * gap) for lag in (*pace.lags, pace.span / 2)]
        # Some of several rates may be rates of decay.
        return [at(gap, gap * factor) for factor in ((1, 0.1, 10) if len(powers) > 1 else (1,))]
