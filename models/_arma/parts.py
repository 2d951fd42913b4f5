"""The parts of a model of the ARMA family, as its filters, chains and simulators read them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pplx._data.padded import PaddedEvents
from pplx._parameters import child_parts
from pplx._types import Columns, Key, Rows
from pplx.immigration._base import Immigration
from pplx.immigration._renewal import RenewalImmigration
from pplx.kernels._base import Kernel
from pplx.marks._observed import Marks
from pplx.marks._unobserved import UnobservedMarks, poisson_pmf
from pplx.models._base.marks import depend_on_past
from pplx.models._base.model import Model

TIME_PARTS = ("immigration", "background", "ma_trend", "ar_trend")
PARTS = ("immigration", "background", "ma", "ar", "ma_marks", "ar_marks", "ma_trend", "ar_trend")


class Excitation(NamedTuple):
    """The MA or the AR term: `trend(s) * multiplier(mark) * kernel(t - s)` for a parent at `s`."""

    kernel: Any
    marks: Any
    trend: Any

    @property
    def latent(self) -> bool:
        """Whether it has marks that are not in the record."""
        return isinstance(self.marks, UnobservedMarks)

    @property
    def dependent(self) -> bool:
        """Whether it has marks whose distribution may depend on the past."""
        return isinstance(self.marks, Marks) and depend_on_past([self.marks])

    @property
    def varies(self) -> bool:
        """Whether the known part of the multiplier differs between events."""
        return self.trend is not None or isinstance(self.marks, Marks)

    def known_weight(self, clock: Array, columns: Columns | None = None) -> Array:
        """The multiplier of a parent at these times, but for an unobserved mark."""
        weight = (
            jnp.ones(jnp.shape(clock)) if self.trend is None else self.trend.intensity_at(clock)
        )
        if isinstance(self.marks, Marks):
            assert columns is not None
            weight *= self.marks.multiplier(columns[self.marks.column] * 1.0)
        return weight

    def weights(self, padded: PaddedEvents) -> Rows:
        """`known_weight` of each event, and zero for other rows."""
        columns, occurred = padded.columns, padded.occurred
        if self.dependent:  # a user's multiplier may have no gradient at the zeros of other rows
            rows = jnp.where(occurred, jnp.arange(len(occurred)), jnp.argmax(occurred))
            columns = {name: column[rows] for name, column in columns.items()}
        return jnp.where(occurred, self.known_weight(padded.clock, columns), 0.0)

    def draw_latent(self, key: Key, shape: tuple[int, ...]) -> Array:
        """Unobserved marks from their distribution, or ones."""
        return self.marks.draw(key, shape) if self.latent else jnp.ones(shape)

    def offspring_pmf(self, weight: Array, states: int) -> Float[Array, "... states"]:
        """The distribution of the number of direct offspring, given the known weight."""
        pmf = self.marks.offspring_pmf if self.latent else poisson_pmf
        return pmf(weight * self.kernel.total_mass(), states)

    def mark_moments(self) -> tuple[Any, Any]:
        """The mean and the mean square of the marks' multiplier."""
        return (1.0, 1.0) if self.marks is None else self.marks.moments()

    def mean_offspring(self) -> Array:
        """The expected number of direct offspring where the trend is one."""
        if self.kernel is None:
            return jnp.zeros(())
        mass = self.kernel.total_mass()
        return jnp.where(mass > 0, mass * self.typical_multiplier(), 0.0)

    def typical_multiplier(self) -> ArrayLike:
        """The marks' mean multiplier; one if they depend on the past, as it is then unknown."""
        return 1.0 if self.dependent else self.mark_moments()[0]


class ARMAParts(Model):
    """Immigrants, each with a burst of MA offspring, and AR offspring of every event."""

    immigration: Any
    ma: Any = None
    ar: Any = None
    ma_marks: Any = None
    ar_marks: Any = None
    hidden: bool = eqx.field(static=True, default=False)
    background: Any = None
    ma_trend: Any = None
    ar_trend: Any = None

    @property
    def ma_term(self) -> Excitation:
        return Excitation(self.ma, self.ma_marks, self.ma_trend)

    @property
    def ar_term(self) -> Excitation:
        return Excitation(self.ar, self.ar_marks, self.ar_trend)

    @property
    def is_renewal(self) -> bool:
        return isinstance(self.immigration, RenewalImmigration)

    @property
    def shares_scale(self) -> bool:
        """Whether both kernels are exponential with one scale."""
        return False

    def observed_marks(self) -> list[str]:
        """The fields that read a column of the events. The first for a column gives its distribution."""
        names = ("ar_marks", "ma_marks")
        return [name for name in names if isinstance(getattr(self, name), Marks)]

    def excitation_of(self, name: str) -> Excitation:
        """The term `"ma"` or `"ar"`."""
        return self.ma_term if name == "ma" else self.ar_term

    def present_parts(self, names: Sequence[str] = PARTS) -> dict[str, Any]:
        """Those of the named parts that the model has."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def present_kernels(self) -> dict[str, Kernel]:
        """Those of the MA and the AR kernel that the model has."""
        return self.present_parts(("ma", "ar"))

    def mark_distributions(self) -> dict[str, Marks]:
        first = {getattr(self, name).column: name for name in reversed(self.observed_marks())}
        return self.present_parts(
            [name for name in self.observed_marks() if name in first.values()]
        )

    def list_jumps(self) -> np.ndarray:
        """The times at which an immigration or a trend jumps."""
        parts = child_parts(self, Immigration).values()
        return np.unique(np.concatenate([part.list_jumps() for part in parts]))
