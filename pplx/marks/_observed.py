"""Marks that are read from `Events.marks`."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints

from pplx._errors import PplxError
from pplx._parameters import as_array, is_traced, param, replace
from pplx.marks._unobserved import Marks

_SAMPLE_SIZE = 4096


def grid_step(marks: np.ndarray) -> float:
    """The step to which marks were rounded, or zero."""
    levels = np.unique((marks - marks.min(initial=np.inf)).round(6))
    step = np.diff(levels).min(initial=np.inf)
    if not 5e-3 <= step < np.inf or np.abs(levels / step - np.round(levels / step)).max() > 1e-3:
        return 0.0
    return float(step)


class ObservedMarks(Marks):
    """Marks that every event carries in the record."""

    # Parameters of the marks' own distribution, on which the likelihood of the times does not hang.
    _density_parameters: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def _check(self, marks: np.ndarray) -> None:
        """Refuse marks that this part cannot have drawn."""

    @abc.abstractmethod
    def _cdf(self, marks: Array) -> Array:
        """The probability of a mark no larger than each."""

    def _adapted(self, marks: np.ndarray) -> Self:
        return self

    def _transform(self, marks: np.ndarray, jitter: np.ndarray) -> np.ndarray | None:
        """The marks as uniform numbers, with uniform `jitter` to undo any rounding."""
        return None


class Observed(ObservedMarks):
    """The event's own mark multiplies its kernel.

    Simulation draws marks from `values`. A fit fills those in from its record, and without either
    they are unit exponential.
    """

    values: Any = eqx.field(default=None, converter=as_array, repr=False)

    def __check_init__(self) -> None:
        if self.values is not None and not is_traced(self.values):
            if self.values.ndim != 1 or not self.values.size:
                raise PplxError("Observed: values must be a flat, non-empty list of marks.")
            self._check(np.asarray(self.values))

    def _check(self, marks: np.ndarray) -> None:
        if not np.all(marks >= 0):
            raise PplxError(
                f"marks.Observed multiplies a kernel by the mark, so marks must be 0 or more; the "
                f"least is {marks.min():g}. For magnitudes, use marks.GutenbergRichter."
            )

    def _adapted(self, marks: np.ndarray) -> Self:
        if self.values is not None or not marks.size:
            return self
        # The means of equally likely slices: one shape for any record, and the same mean.
        sums = np.append(0, np.cumsum(np.sort(marks)))
        cuts = np.interp(np.linspace(0, len(marks), _SAMPLE_SIZE + 1), np.arange(len(sums)), sums)
        return replace(self, values=as_array(np.diff(cuts) * _SAMPLE_SIZE / len(marks)))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self.values is None:
            return random.exponential(key, shape)
        return random.choice(key, self.values, shape)

    def _moments(self) -> tuple[Array, Array]:
        if self.values is None:
            return jnp.ones(()), jnp.full((), 2.0)
        return jnp.mean(self.values), jnp.mean(self.values**2)

    def _log_density(self, marks: Array) -> Array:
        raise PplxError(
            "marks.Observed gives its marks no density. Leave include_marks out, or use "
            "marks.GutenbergRichter."
        )

    def _cdf(self, marks: Array) -> Array:
        return self._log_density(marks)


class GutenbergRichter(ObservedMarks):
    """A magnitude `m` multiplies the kernel by `exp(alpha * (m - floor))`.

    Magnitudes above `floor` are exponential at rate `beta`, which is `b * log(10)`, and cut off at
    `largest` if that is given. `floor` and `largest` are not fitted.
    """

    alpha: Array = param(constraints.real, default=1.0)
    beta: Array = param(constraints.positive, default=float(np.log(10)))
    floor: Array = eqx.field(default=0.0, converter=as_array)
    largest: Any = eqx.field(default=None, converter=as_array)

    _density_parameters: ClassVar[tuple[str, ...]] = ("beta",)

    def __check_init__(self) -> None:
        if not is_traced(self) and not -np.inf < self.floor < self._top():
            raise PplxError(
                f"GutenbergRichter: floor must be finite and below largest; got {self.floor} and "
                f"{self.largest}."
            )

    def _top(self) -> Any:
        return np.inf if self.largest is None else self.largest

    def _area(self, rate: Array) -> Array:
        """The integral of `exp(-rate * (m - floor))` over the possible magnitudes."""
        if self.largest is None:
            return jnp.where(rate > 0, 1 / jnp.where(rate > 0, rate, 1), jnp.inf)
        rate = jnp.where(jnp.abs(rate) < 1e-9, 1e-9, rate)
        return -jnp.expm1(-rate * (self.largest - self.floor)) / rate

    def _check(self, marks: np.ndarray) -> None:
        if is_traced((self.floor, self.largest)):
            return
        floor, top = float(self.floor), float(self._top())
        outside = (marks < floor - 1e-9) | (marks > top + 1e-9)
        if outside.any():
            raise PplxError(
                f"{outside.sum()} of {len(marks)} magnitudes (first {marks[outside][0]:g}) lie "
                f"outside [floor, largest] = [{floor:g}, {top:g}]. Change the limits, or leave "
                "those events out of the record, as read_events does with floor=."
            )

    def _multiplier(self, marks: Array) -> Array:
        return jnp.exp(self.alpha * (marks - self.floor))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        below_top = self.beta * self._area(self.beta)
        return self.floor - jnp.log1p(-below_top * random.uniform(key, shape)) / self.beta

    def _log_density(self, marks: Array) -> Array:
        return -self.beta * (marks - self.floor) - jnp.log(self._area(self.beta))

    def _cdf(self, marks: Array) -> Array:
        return -jnp.expm1(-self.beta * (marks - self.floor)) / (self.beta * self._area(self.beta))

    def _transform(self, marks: np.ndarray, jitter: np.ndarray) -> np.ndarray:
        # A few marks always lie on some coarse grid.
        step = grid_step(marks) if len(np.unique(marks)) < len(marks) else 0.0
        # The cells of the grid begin at the floor, whether that is a level or half a step below.
        below = np.mod(marks.min() - float(self.floor) + 1e-6, step) - 1e-6 if step else 0.0
        ends = np.minimum(marks - below + np.array([[0.0], [step]]), float(self._top()))
        low, high = np.clip(self._cdf(jnp.asarray(ends)), 0.0, 1.0)
        return low + jitter * (high - low)

    def _moments(self) -> tuple[Array, Array]:
        whole = self._area(self.beta)
        return (
            self._area(self.beta - self.alpha) / whole,
            self._area(self.beta - 2 * self.alpha) / whole,
        )
