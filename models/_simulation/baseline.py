"""A rate that is a known function of time, on one segment of a simulation."""

from collections.abc import Iterable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._numerics import Required, Truncation, merge
from pplx._numerics.bounds import checked_bounds
from pplx.immigration import Constant, Immigration
from pplx.models._base import Request


def mean_baseline(part: Immigration, request: Request) -> Array:
    """About the mean of an immigration over the request's window."""
    span = jnp.where(jnp.isfinite(request.span), request.span, 0.0)
    return jnp.mean(part.intensity_at(request.start + span * np.linspace(0.01, 1, 33)))


class BaselineIntensity:
    """An immigration between `start` and `end`, with the methods of a `ConditionalIntensity`."""

    def __init__(
        self,
        part: Immigration,
        request: Request,
        sizes: Truncation,
        start: Array,
        end: Array,
        thinning: bool,
    ) -> None:
        self.part, self.origin, self.required = part, request.start, Required()
        self.rate = cast(Constant, part).rate if part.is_constant else None
        if self.rate is not None:
            return
        self.integral, self.required = part.integral_from(request.start, start, end, sizes)
        if thinning:
            self.start, self.width = start, (end - start) / sizes.panels
            edges = jnp.linspace(start, end, sizes.panels + 1)
            table, holds = checked_bounds(self.intensity, self.integral, edges)
            # A stretch of one cell's width also touches the next cell.
            self.bounds = jnp.maximum(table.values, jnp.append(table.values[1:], 0.0))
            self.required = merge(self.required, sizes.doubled_unless("panels", holds))

    def intensity(self, time: Array) -> Array:
        return self.part.intensity_at(self.origin + time) if self.rate is None else self.rate

    def compensator(self, now: Array, low: Array, high: Array) -> Array:
        if self.rate is not None:
            return self.rate * (high - low)
        rise = jnp.diff(self.integral(now + jnp.stack([low, high])))[0]
        # Over so short a time the difference would be mostly rounding.
        brief = high - low < 1e-11 * jnp.abs(now)
        return jnp.where(brief, self.intensity(now + high) * (high - low), jnp.maximum(rise, 0.0))

    def bound(self, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        if self.rate is not None:
            return jnp.sum(self.rate), high
        cell = ((now + low - self.start) / self.width).astype(int)
        bound = self.bounds[jnp.clip(cell, 0, len(self.bounds) - 1)]
        return bound, jnp.minimum(high, low + self.width)


def joint_bound(
    baselines: Iterable[BaselineIntensity], now: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """A bound on their sum, and the wait up to which it holds."""
    bound = jnp.zeros(())
    for baseline in baselines:
        own, high = baseline.bound(now, low, high)
        bound += own
    return bound, high
