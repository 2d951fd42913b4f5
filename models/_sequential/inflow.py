"""A rate that is a known function of time, on one segment of a simulation."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._numerics.sizes import Sizes, merge
from pplx.models._sequential.ceilings import checked_ceilings
from pplx.models._simulator import Request


def mean_rate(part: Any, request: Request) -> Array:
    """About the mean of an immigration over the request's window."""
    span = jnp.where(jnp.isfinite(request.span), request.span, 0.0)
    return jnp.mean(part._rate(request.start + span * np.linspace(0.01, 1, 33)))


class Inflow:
    """An immigration between `start` and `end`. Its methods are those of a `Process`."""

    def __init__(
        self, part: Any, request: Request, sizes: Sizes, start: Array, end: Array, bounded: bool
    ) -> None:
        self.part, self.origin, self.needs = part, request.start, {}
        if part._constant:
            return
        self.integral, self.needs = part._accumulator(request.start, start, end, sizes)
        if bounded:
            self.start, self.width = start, (end - start) / sizes.panels
            edges = jnp.linspace(start, end, sizes.panels + 1)
            table, holds = checked_ceilings(self.rate, self.integral, edges)
            # A stretch of one cell's width also touches the next cell.
            self.heights = jnp.maximum(table.heights, jnp.append(table.heights[1:], 0.0))
            self.needs = merge(self.needs, sizes.doubled_unless("panels", holds))

    def rate(self, time: Array) -> Array:
        return self.part.rate if self.part._constant else self.part._rate(self.origin + time)

    def spent(self, now: Array, low: Array, high: Array) -> Array:
        if self.part._constant:
            return self.part.rate * (high - low)
        rise = jnp.diff(self.integral(now + jnp.stack([low, high])))[0]
        # Over so short a time the difference would be mostly rounding.
        brief = high - low < 1e-11 * jnp.abs(now)
        return jnp.where(brief, self.rate(now + high) * (high - low), jnp.maximum(rise, 0.0))

    def ceiling(self, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        if self.part._constant:
            return jnp.sum(self.part.rate), high
        cell = ((now + low - self.start) / self.width).astype(int)
        height = self.heights[jnp.clip(cell, 0, len(self.heights) - 1)]
        return height, jnp.minimum(high, low + self.width)


def joint_ceiling(
    inflows: Iterable[Inflow], now: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """A bound on their sum, and the wait up to which it holds."""
    bound = jnp.zeros(())
    for inflow in inflows:
        height, high = inflow.ceiling(now, low, high)
        bound += height
    return bound, high
