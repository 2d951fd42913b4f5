"""The self-correcting process."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import constraints

from pplx._parameters import param
from pplx.models._base import Solve
from pplx.models._intensity.model import IntensityModel
from pplx.models._intensity.past import Past


class SelfCorrecting(IntensityModel):
    """`initial * exp(correction * (rate * t - N))`, after `N` events: more regular than Poisson.

    `t` counts from when the process began. The usual form `exp(mu * t - alpha * N)` has
    `initial = 1`, `correction = alpha` and `rate = mu / alpha`.

    Attributes:
        rate: Events per unit of time in the long run.
        correction: How much each event lowers the log of the intensity.
        initial: The intensity at the beginning.

    >>> import pplx
    >>> pplx.intensity(SelfCorrecting(), pplx.Events([1.0], end=2.0), [1.0, 1.5]).round(3)
    array([2.718, 1.649])
    """

    rate: Array = param(constraints.positive, default=1.0, time=-1)
    correction: Array = param(constraints.positive, default=1.0)
    initial: Array = param(constraints.positive, default=1.0, time=-1)

    def intensity(self, t: Array, past: Past) -> Array:
        return self.initial * jnp.exp(self.correction * (self.rate * (t - past.start) - past.count))

    def integral(self, low: Array, high: Array, past: Past) -> Array:
        growth = self.correction * self.rate
        return self.intensity(high, past) * -jnp.expm1(-growth * (high - low)) / growth

    def bound(self, low: Array, high: Array, past: Past) -> Array:
        return self.intensity(high, past)

    def _needs_origin(self) -> bool:
        return False

    def _usual_rate(self, start: Array, past: Past) -> Array:
        return self.rate

    def _starts(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        """The count follows a line, about which its variance is near `1 / correction`."""
        each = [record._columns["times"] - record._onset for record in data]
        times, counts = np.concatenate(each), np.concatenate([np.arange(len(t)) for t in each])
        rate = max(len(times), 1) / sum(record.end - record._onset for record in data)
        if len(times) > 10 and (slope := np.polyfit(times * rate, counts, 1)[0]) > 0:
            rate *= slope
        behind = rate * times - counts
        correction = 1 / (np.var(behind) + 0.1)
        return [
            type(self)(
                jnp.asarray(rate), c, rate * np.exp(np.clip(-c * np.mean(behind), -300, 300))
            )
            for c in (correction, correction / 30)
        ]

    def _derived(self, data: Sequence[Any]) -> dict[str, float]:
        return {"growth_rate": float(self.correction) * float(self.rate)}
