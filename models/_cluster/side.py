"""A kernel with the marks and the trend that multiply it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pplx._data.record import Record
from pplx.marks._observed import ObservedMarks
from pplx.marks._unobserved import UnobservedMarks, poisson_pmf


class Side(NamedTuple):
    """The MA or the AR half of a model. Any field may be `None`."""

    kernel: Any
    marks: Any
    trend: Any

    @property
    def latent(self) -> bool:
        """Whether it has marks that are not in the record."""
        return isinstance(self.marks, UnobservedMarks)

    @property
    def varies(self) -> bool:
        """Whether the known part of the multiplier differs between events."""
        return self.trend is not None or isinstance(self.marks, ObservedMarks)

    def known_weight(self, clock: Array, marks: Array | None = None) -> Array:
        """The multiplier of a parent at these times, but for an unobserved mark."""
        weight = jnp.ones(jnp.shape(clock)) if self.trend is None else self.trend._rate(clock)
        if isinstance(self.marks, ObservedMarks):
            assert marks is not None
            weight *= self.marks._multiplier(marks)
        return weight

    def weights(self, record: Record) -> Float[Array, " rows"]:
        """`known_weight` of each event, and zero for other rows."""
        return jnp.where(record.occurred, self.known_weight(record.clock, record.marks), 0.0)

    def draw_latent(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Unobserved marks from their distribution, or ones."""
        return self.marks._sample(key, shape) if self.latent else jnp.ones(shape)

    def offspring_pmf(self, weight: Array, states: int) -> Float[Array, "... states"]:
        """The distribution of the number of direct offspring, given the known weight."""
        pmf = self.marks._offspring_pmf if self.latent else poisson_pmf
        return pmf(weight * self.kernel.total_mass(), states)

    def mark_moments(self) -> tuple[Any, Any]:
        """The mean and the mean square of the marks' multiplier."""
        return (1.0, 1.0) if self.marks is None else self.marks._moments()

    def mean_offspring(self) -> Array:
        """The expected number of direct offspring where the trend is one."""
        if self.kernel is None:
            return jnp.zeros(())
        mass = self.kernel.total_mass()
        return jnp.where(mass > 0, mass * self.mark_moments()[0], 0.0)
