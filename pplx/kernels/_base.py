"""What every kernel can do, derived from its intensity or its integral."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pplx._data.observed import Observed
from pplx._data.record import Record
from pplx._errors import PplxError
from pplx._numerics.band import Tiles, band_sum
from pplx._numerics.curves import LagCurve
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx._parameters import drop_closed_forms, parameters, stretched, with_values

# The share of a kernel's mass that may lie beyond its memory.
TAIL_TOLERANCE = 1e-12


class Excitation(NamedTuple):
    """What earlier events add at each row, and over the gap before it."""

    intensity: Float[Array, " rows"]
    compensator: Float[Array, " rows"]
    needs: Needs


class Mixture(NamedTuple):
    """A kernel as `sum(amplitudes * exp(-rates * lag))`."""

    amplitudes: Float[Array, " terms"]
    rates: Float[Array, " terms"]
    needs: Needs


class Kernel(LagCurve):
    """The intensity of an event's direct offspring, as a function of the lag since that event.

    A subclass declares its parameters with `pplx.param`, and defines **either** `intensity(lag)`
    **or** `integral(lag)`, in JAX, for one positive lag. The other is derived, as are
    `total_mass`, `memory` and the sampler `inverse`; override any of them for speed.

    >>> import pplx
    >>> from numpyro.distributions import constraints
    >>> class Rayleigh(pplx.Kernel):
    ...     mass: Array = pplx.param(constraints.positive, default=0.5)
    ...     scale: Array = pplx.param(constraints.positive, default=1.0, time=1)
    ...
    ...     def integral(self, lag):
    ...         return -self.mass * jnp.expm1(-0.5 * (lag / self.scale) ** 2)
    >>> print(f"{Rayleigh().intensity(1.0):.4f} {Rayleigh().total_mass():.4f}")
    0.3033 0.5000
    """

    # The parameter to which the whole kernel is proportional.
    _amplitude: ClassVar[str] = "mass"

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        names = ("total_mass", "memory", "inverse", "_lag_grid", "_mixture", "_excite", "_doubts")
        drop_closed_forms(cls, Kernel, ("intensity", "integral", *names))

    def total_mass(self) -> Array:
        """The expected number of direct offspring; infinite if the tail is too heavy."""
        far = self._cumulative(self._lag_grid()[-81::40])
        near, last = jnp.diff(far)
        # What lies beyond the grid is summed as a geometric series, which is exact for power laws.
        heavy = last > 1e-13 * far[-1]
        shrinks = heavy & (last < near * (1 - 1e-9))
        beyond = last**2 / jnp.where(shrinks, near - last, 1.0)
        return far[-1] + jnp.where(shrinks, beyond, jnp.where(heavy, jnp.inf, 0.0))

    def memory(self) -> Array:
        """A lag beyond which less than 1e-12 of the mass lies; infinite for a heavy tail."""
        grid = self._lag_grid()
        table = self._cumulative(grid)
        total = jnp.nanmax(table)
        spent = (total - table <= TAIL_TOLERANCE * total) & (total > 0)
        return jnp.min(jnp.where(spent, grid, jnp.inf)[:-1])

    def _contradictions(self) -> dict[str, Array]:
        found, mass = super()._contradictions(), Kernel.total_mass(self)
        if type(self).total_mass is not Kernel.total_mass:
            found["total_mass"] = jnp.abs(self.total_mass() - mass) / (mass + 1e-300)
        if type(self).memory is not Kernel.memory:
            beyond = mass - self._cumulative(jnp.minimum(self.memory(), self._lag_grid()[-1]))
            found["memory"] = jnp.where(jnp.isfinite(self.memory()), beyond / (mass + 1e-300), 0.0)
        return found

    def __add__(self, other: "Kernel") -> "Kernel":
        from pplx.kernels._sum import Sum

        if not isinstance(other, Kernel):
            raise PplxError(f"Only a kernel can be added to a kernel; got {other!r}.")
        return Sum(terms=self._terms() + other._terms())

    def _terms(self) -> tuple["Kernel", ...]:
        return (self,)

    def _adapted(self, data: Sequence[Observed]) -> Self:
        """This kernel, ready for the lags of these records."""
        return self

    def _candidates(self, scale: float, span: float, events: int) -> list["Kernel"]:
        """An open kernel filled in, coarse to fine, from the scale of an exponential pilot fit."""
        return [self]

    def _mixture(self, longest_lag: Array, sizes: Sizes) -> Mixture | None:
        """The kernel as a sum of exponentials, if it is one; that makes its cost linear."""
        return None

    def _excite(self, record: Record, weights: Array, sizes: Sizes) -> Excitation:
        """The sum over earlier events of their weight times this kernel."""
        memory = self._memory_within(record.longest_lag)
        return Excitation(
            band_sum(pair_intensity, (self, memory), weights, record, memory),
            band_sum(_pair_compensator, (self, memory), weights, record, memory),
            {},
        )

    def _excited(self, record: Record, weights: Array, sizes: Sizes) -> tuple[Array, Needs]:
        """The intensity of `_excite` alone, for weights that may have first axes of draws."""
        if type(self)._excite is not Kernel._excite:
            rows = weights.reshape(-1, weights.shape[-1])
            intensity, _, needs = jax.vmap(lambda row: self._excite(record, row, sizes))(rows)
            return intensity.reshape(weights.shape), merge(needs)
        memory = self._memory_within(record.longest_lag)
        return band_sum(pair_intensity, (self, memory), weights, record, memory), {}

    def _memory_within(self, longest_lag: Array) -> Array:
        return lax.stop_gradient(jnp.minimum(self.memory(), longest_lag))

    def _window_shares(self, record: Record) -> Float[Array, " rows"]:
        """For an event of weight one at each row, the expected offspring inside the window."""
        # One call, as an integral can be slow to compile.
        ends, starts = self._cumulative(jnp.stack([record.span - record.times, -record.times]))
        return ends - starts

    def _lag_holding(self, share: float, longest_lag: Array) -> Array:
        """A lag within which this share of the mass up to `longest_lag` lies; up to 9% too long.

        It is far quicker to compile than `inverse`.
        """
        lags = longest_lag * 2.0 ** (np.arange(-511, 1) / 8)
        masses = lax.stop_gradient(self)._cumulative(lags)
        return jnp.min(jnp.where(masses >= share * masses[-1], lags, longest_lag))

    def _scaled(self, factor: Any) -> Self:
        """The kernel times `factor`, if it has a parameter for that."""
        amplitude = parameters(self).get(self._amplitude)
        return with_values(self, {self._amplitude: amplitude.value * factor} if amplitude else {})

    def _median(self) -> Array:
        return self.inverse(self.total_mass() / 2)

    def _matched(self, mass: Array, median: Array) -> Self:
        """A kernel of this shape with about this mass and median lag, as a start for a fit."""
        kernel = self
        if (amplitude := parameters(self).get(self._amplitude)) is not None:
            nonzero = jnp.where(amplitude.value > 0, amplitude.value, 1.0)
            kernel = with_values(self, {self._amplitude: nonzero})
        now = kernel._median()
        kernel = stretched(kernel, median / jnp.where(jnp.isfinite(now), now, self._time_scale()))
        total = kernel.total_mass()
        total = jnp.where(jnp.isfinite(total), total, kernel._cumulative(100 * median))
        return kernel._scaled(mass / total)


def pair_intensity(part: tuple[Kernel, Array], tiles: Tiles) -> Array:
    """The kernel at each pair's lag."""
    kernel, memory = part
    near = tiles.paired & (tiles.lag <= memory)
    return jnp.where(near, kernel._rate(jnp.where(near, tiles.lag, memory / 2)), 0.0)


def _pair_compensator(part: tuple[Kernel, Array], tiles: Tiles) -> Array:
    kernel, memory = part
    # Each gap begins where the one before ends, so one integral serves both.
    lags = jnp.concatenate([(tiles.lag - tiles.gap)[:, :1], tiles.lag], axis=1)
    return jnp.diff(kernel._cumulative(jnp.minimum(lags, memory)), axis=1)
