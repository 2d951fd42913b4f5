"""Autoregressive conditional durations, linear and logarithmic."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import constraints

from pplx._errors import PplxError
from pplx._parameters import param
from pplx.models._base.model import Traits
from pplx.models._durations.base import DurationModel


class ACD(DurationModel):
    """Durations `x[i] = psi[i] * e[i]`, with independent errors `e` of mean one and

    `psi[i] = omega + sum(alpha[j] * x[i-1-j]) + sum(beta[j] * psi[i-1-j])`.

    Args:
        p: The number of lagged durations; by default the length of `alpha`, or 1.
        q: The number of lagged expectations; by default the length of `beta`, or 1.
        omega: The intercept, a time.
        alpha: A number, or one for each lag.
        beta: Likewise.
        errors: `"exponential"`, `"weibull"` (with `shape`), `"burr"` (`shape`, `sigma2`),
            `"gengamma"` (`shape`, `kappa`) or `"lognormal"` (`sigma2`).
        time_of_day: A part of `pplx.immigration`, such as `Periodic(period=86400)`. It is the
            speed of the clock that measures the durations, and is fitted with the rest.
        initial: The first `max(p, q)` values of `psi`; by default the record's mean duration.

    >>> import pplx
    >>> model = ACD(omega=0.5, alpha=0.25, beta=0.25, initial=2.0)
    >>> pplx.intensity(model, pplx.Events([4.0], end=6.0), [3.0, 5.0])
    array([0.5, 0.5])
    """

    omega: Any = param(constraints.positive, time=1)
    alpha: Any = param(constraints.nonnegative)
    beta: Any = param(constraints.nonnegative)

    def __init__(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        omega: Any = 0.1,
        alpha: Any = None,
        beta: Any = None,
        errors: str = "exponential",
        shape: Any = None,
        sigma2: Any = None,
        kappa: Any = None,
        time_of_day: Any = None,
        initial: Any = None,
    ) -> None:
        self._assemble(p, q, locals())
        self.omega = omega

    def level_for(self, expected: Array) -> Array:
        return expected

    def duration_at(self, level: Array) -> Array:
        return level

    def shock_from(self, duration: Array, level: Array) -> Array:
        return duration

    def usual_duration(self) -> Array:
        left = 1 - sum(self._sums())
        return self.omega / jnp.where(left > 0, left, 1.0)

    def _omega_for(self, durations: np.ndarray, alpha: float, beta: float) -> float:
        return float(np.mean(durations)) * (1 - alpha - beta)

    def _persistence(self) -> float:
        return float(
            np.sum(np.asarray(self.alpha))
            + np.sum(np.asarray(self.beta if self.beta is not None else 0))
        )


class LogACD(DurationModel):
    """`ACD` in logs, so that no coefficient needs to be positive:

    `log(psi[i]) = omega + sum(alpha[j] * g(e[i-1-j])) + sum(beta[j] * log(psi[i-1-j]))`.

    `g` is the log for `type=1`, and the identity for `type=2`. The other arguments are `ACD`'s.

    >>> import pplx
    >>> model = LogACD(omega=0.0, alpha=0.5, beta=0.0, initial=1.0)
    >>> pplx.intensity(model, pplx.Events([4.0], end=6.0), [3.0, 5.0]).round(3)
    array([1. , 0.5])
    """

    omega: Any = param(constraints.real)
    alpha: Any = param(constraints.real)
    beta: Any = param(constraints.real)
    type: int = eqx.field(static=True, default=1)

    def __init__(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        type: int = 1,
        omega: Any = 0.0,
        alpha: Any = None,
        beta: Any = None,
        errors: str = "exponential",
        shape: Any = None,
        sigma2: Any = None,
        kappa: Any = None,
        time_of_day: Any = None,
        initial: Any = None,
    ) -> None:
        if type not in (1, 2):
            raise PplxError(f"LogACD: type must be 1 or 2; got {type!r}.")
        self._assemble(p, q, locals())
        self.omega, self.type = omega, int(type)

    def level_for(self, expected: Array) -> Array:
        return jnp.log(expected)

    def duration_at(self, level: Array) -> Array:
        return jnp.exp(level)

    def shock_from(self, duration: Array, level: Array) -> Array:
        return jnp.log(duration) - level if self.type == 1 else duration * jnp.exp(-level)

    def usual_duration(self) -> Array:
        # With the mean shock of exponential errors.
        (alpha, beta), shock = self._sums(), -np.euler_gamma if self.type == 1 else 1.0
        return jnp.exp((self.omega + alpha * shock) / jnp.where(beta < 1, 1 - beta, 1.0))

    def _omega_for(self, durations: np.ndarray, alpha: float, beta: float) -> float:
        level = np.log(np.mean(durations))
        shock = np.mean(np.log(durations)) - level if self.type == 1 else 1.0
        return float((1 - beta) * level - alpha * shock)

    def _persistence(self) -> float:
        """The largest root of the lag polynomial, in modulus."""
        beta = np.zeros(1) if self.beta is None else np.ravel(self.beta)
        return float(np.max(np.abs(np.roots(np.append(1.0, -beta)))))

    def process_traits(self) -> Traits:
        return super().process_traits()._replace(unstable=True)

    def _details(self) -> list[str]:
        return [*super()._details(), f"type {self.type}"]
