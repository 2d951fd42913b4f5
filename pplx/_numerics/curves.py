"""Intensities given by either themselves or their integral, with the other derived."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from pplx._compiled import compiled
from pplx._errors import PplxError
from pplx._numerics.calculus import Function, antiderivative, invert, pointwise, slope
from pplx._parameters import Part, is_users, parameters

# Thirty decades around a curve's own time scale, in quarter octaves.
_LOG_GRID = 2.0 ** (np.arange(-200, 201) / 4)


class Curve(Part):
    """A non-negative function of time. A subclass defines `intensity` or `integral`."""

    def __check_init__(self) -> None:
        if not (self._defines("intensity") or self._defines("integral")):
            raise PplxError(f"{type(self).__name__} must define either intensity or integral.")

    def _defines(self, method: str) -> bool:
        """Whether a subclass gave the method, rather than leave it to be derived."""
        return getattr(type(self), method) is not getattr(Curve, method)

    def intensity(self, t: ArrayLike, /) -> Array:
        """The rate of events at `t`."""
        return slope(self.integral, t)

    def integral(self, t: ArrayLike, /) -> Array:
        """The integral of the intensity from 0 to `t`."""
        return self._quadrature(jnp.asarray(t, dtype=float))

    def _quadrature(self, t: Array) -> Array:
        raise PplxError(f"{type(self).__name__} must define integral.")

    def _rate(self, t: ArrayLike) -> Array:
        """`intensity` on an array, though it may have been written for one number."""
        return pointwise(self.intensity, t)

    def _doubts(self) -> list[str]:
        """Reasons to distrust numbers computed from this part."""
        return []

    @property
    def _is_open(self) -> bool:
        """Whether its size or support is still to be chosen from the data, by `_candidates`."""
        return False

    def _smoothed(self, data: Sequence[Any], weights: Sequence[np.ndarray]) -> Self | None:
        """A smoother's new estimate, from each event's probability of being an immigrant."""
        return None

    def _extra_df(self) -> float:
        """Effective degrees of freedom beyond the declared parameters."""
        return 0.0


def disagreement(integral: Function, rates: Array, points: Array, steps: ArrayLike) -> Array:
    """The share of the mass by which differences of an integral miss an intensity at the points."""
    ends = integral(jnp.stack([points - steps, points + steps]))
    rises, expected = ends[1] - ends[0], 2 * steps * rates
    misses = jnp.maximum(jnp.abs(rises - expected) - 1e-14 * jnp.abs(ends[1]), 0.0)
    # One point may lie on a jump.
    misses = jnp.nansum(misses) - jnp.nanmax(misses)
    return misses / (jnp.nansum(jnp.abs(rises) + jnp.abs(expected)) + 1e-300)


def contradiction(curve: Curve, formula: str) -> PplxError:
    """The error for a formula of a user's that does not agree with the others."""
    if formula == "integral at lag 0":
        return PplxError(f"The integral of {type(curve).__name__} is infinite at lag 0. Mend it.")
    return PplxError(
        f"{type(curve).__name__}.{formula} does not agree with its intensity. Mend it, or leave it "
        "out to have it derived."
    )


class LagCurve(Curve):
    """An intensity as a function of the time since some event: a kernel or a hazard."""

    def _time_scale(self) -> Array:
        logs = [
            jnp.mean(jnp.log(jnp.clip(jnp.abs(p.value), 1e-30))) / p.time
            for p in parameters(self).values()
            if p.time
        ]
        return lax.stop_gradient(jnp.exp(sum(logs) / len(logs))) if logs else jnp.ones(())

    def _lag_grid(self) -> Array:
        return self._time_scale() * np.append(0.0, _LOG_GRID)

    def _quadrature(self, t: Array) -> Array:
        grid = self._lag_grid()
        safe = jnp.where(t > 0, jnp.minimum(t, grid[-1]), self._time_scale())
        # Panels past the longest lag are not needed, and an overflow there would spoil gradients.
        longest = lax.stop_gradient(jnp.max(safe, initial=0.0))
        integral, _ = antiderivative(self._rate, jnp.minimum(grid, 2 * longest))
        return jnp.where(t > 0, integral(safe), 0.0)

    def _cumulative(self, lag: Array) -> Array:
        """`integral` on an array; zero, with a zero gradient, at lags that are not positive."""
        if not self._defines("integral"):
            return self._quadrature(jnp.asarray(lag, dtype=float))
        safe = jnp.where(lag > 0, lag, self._time_scale())
        return jnp.where(lag > 0, pointwise(self.integral, safe) - self._offset(), 0.0)

    def _offset(self) -> ArrayLike:
        """A user's integral at lag 0, as any antiderivative will do."""
        if not is_users(self):
            return 0.0
        value = pointwise(lax.stop_gradient(self).integral, 0.0)
        # Where it is zero, or 0 / 0, its derivatives may be undefined.
        matters = jnp.isfinite(value) & (value != 0)
        lag = jnp.where(matters, 0.0, self._time_scale())
        return jnp.where(matters, pointwise(self.integral, lag), 0.0)

    def inverse(self, value: ArrayLike) -> Array:
        """The lag at which the integral reaches `value`. This is the sampler."""
        return invert(self._cumulative, jnp.asarray(value, dtype=float), self._lag_grid())

    def _contradictions(self) -> dict[str, Array]:
        """By how much each formula that a subclass may give misses what follows from the others."""
        lags = self._time_scale() * _LOG_GRID[100:-100] * 2**0.1
        masses, rates = self._cumulative(lags), self._rate(lags)
        found = {"integral at lag 0": 1.0 * jnp.isinf(pointwise(self.integral, 0.0))}
        if self._defines("intensity") and self._defines("integral"):
            # A hazard is only ever needed until survival is out of the question.
            rates = jnp.where(masses < 30, rates, jnp.nan)
            found["integral"] = disagreement(self._cumulative, rates, lags, 1e-6 * lags)
        if type(self).inverse is not LagCurve.inverse:
            targets = jnp.minimum(jnp.nanmax(masses), 5.0) * np.array([0.1, 0.5, 0.9])
            reached = self._cumulative(pointwise(self.inverse, targets))
            found["inverse"] = jnp.abs(reached - targets).max() / (targets[-1] + 1e-300)
        return found

    def _check_formulas(self) -> None:
        for name, miss in compiled(type(self)._contradictions)(self).items():
            if miss > 1e-3:
                raise contradiction(self, name)

    def _doubts(self) -> list[str]:
        name = type(self).__name__
        lowest, error = _audit(self)
        if is_users(self):
            self._check_formulas()
        if lowest < -1e-9:
            raise PplxError(f"{name} has a negative intensity at some lags; it must be 0 or more.")
        if error > 1e-7:
            return [
                f"The integral of {name} comes from quadrature, with a relative error of up to "
                f"{error:.1g}: its intensity jumps or has a narrow peak. Define integral instead."
            ]
        return []


@compiled
def _audit(curve: LagCurve) -> tuple[Array, Array]:
    """The most negative share of mass between grid points, and the error of the quadrature."""
    grid = curve._lag_grid()
    shares = curve._rate(grid[1:]) * grid[1:]
    lowest = jnp.nanmin(shares) / jnp.nanmax(jnp.abs(shares))
    if curve._defines("integral"):
        return lowest, jnp.zeros(())
    return lowest, antiderivative(curve._rate, grid)[1]
