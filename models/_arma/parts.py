"""The parts of a model of the ARMA family, as its filters, chains and simulators read them.

Not every model has every part. The typed accessors serve code that was chosen for parts of one
kind, such as a filter for exponential kernels, and assert that kind.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pplx._data import PaddedEvents
from pplx._parameters import Part, child_parts
from pplx._types import Columns, Key, Rows, Scalar
from pplx.immigration import Constant, Immigration, RenewalImmigration
from pplx.kernels import Exponential, Kernel
from pplx.marks import GutenbergRichter
from pplx.marks._observed import Marks
from pplx.marks._unobserved import Multiplier, UnobservedMarks, poisson_pmf
from pplx.models._base import StationaryModel, depend_on_past

PARTS = ("immigration", "background", "ma", "ar", "ma_marks", "ar_marks", "ma_trend", "ar_trend")
SomeImmigration: TypeAlias = Immigration | RenewalImmigration
# An array for `"ma"`, for `"ar"` or for both.
ByTerm: TypeAlias = dict[str, Array]


class Excitation(NamedTuple):
    """The MA or the AR term: `trend(s) * multiplier(mark) * kernel(t - s)` for a parent at `s`."""

    optional_kernel: Kernel | None
    marks: Multiplier | None
    trend: Immigration | None

    @property
    def kernel(self) -> Kernel:
        assert self.optional_kernel is not None
        return self.optional_kernel

    @property
    def exponential(self) -> Exponential:
        assert isinstance(self.optional_kernel, Exponential)
        return self.optional_kernel

    @property
    def latent_marks(self) -> UnobservedMarks:
        assert isinstance(self.marks, UnobservedMarks)
        return self.marks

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
        trend, marks = self.trend, self.marks
        weight = jnp.ones(jnp.shape(clock)) if trend is None else trend.intensity_at(clock)
        if isinstance(marks, Marks):
            assert columns is not None
            weight *= marks.multiplier(columns[marks.column] * 1.0)
        return weight

    def weights(self, padded: PaddedEvents) -> Rows:
        """`known_weight` of each event, and zero for other rows."""
        columns, occurred = padded.columns, padded.occurred
        if padded.floors is not None and isinstance(self.marks, GutenbergRichter):
            trend = self._replace(marks=None).known_weight(padded.clock)
            return trend * self.marks.productivity(padded)
        if self.dependent:  # a user's multiplier may have no gradient at the zeros of other rows
            rows = jnp.where(occurred, jnp.arange(len(occurred)), jnp.argmax(occurred))
            columns = {name: column[rows] for name, column in columns.items()}
        return jnp.where(occurred, self.known_weight(padded.clock, columns), 0.0)

    def draw_latent(self, key: Key, shape: tuple[int, ...]) -> Array:
        """Unobserved marks from their distribution, or ones."""
        return self.latent_marks.draw(key, shape) if self.latent else jnp.ones(shape)

    def draw_weight(self, key: Key, clock: Array, columns: Columns | None = None) -> Array:
        """The whole multiplier of new parents at these times."""
        return self.known_weight(clock, columns) * self.draw_latent(key, jnp.shape(clock))

    def offspring_pmf(self, weight: Array, states: int) -> Float[Array, "... states"]:
        """The distribution of the number of direct offspring, given the known weight."""
        pmf = self.latent_marks.offspring_pmf if self.latent else poisson_pmf
        return pmf(weight * self.kernel.total_mass(), states)

    def mark_moments(self) -> tuple[Scalar | float, Scalar | float]:
        """The mean and the mean square of the marks' multiplier."""
        return (1.0, 1.0) if self.marks is None else self.marks.moments()

    def mean_offspring(self, lag: Array | None = None) -> Array:
        """The expected number of direct offspring where the trend is one, up to any lag."""
        if self.optional_kernel is None:
            return jnp.zeros(())
        mass = self.kernel.total_mass() if lag is None else self.kernel.integral_to(lag)
        return jnp.where(mass > 0, mass * self.typical_multiplier(), 0.0)

    def typical_multiplier(self) -> Scalar | float:
        """The marks' mean multiplier; one if they depend on the past, as it is then unknown."""
        return 1.0 if self.dependent else self.mark_moments()[0]


class ARMAParts(StationaryModel):
    """Immigrants, each with a burst of MA offspring, and AR offspring of every event.

    See Wheatley, Schatz and Sornette, The ARMA Point Process and its Estimation, section 2.1.
    """

    immigration: SomeImmigration
    ma: Kernel | None = None
    ar: Kernel | None = None
    ma_marks: Multiplier | None = None
    ar_marks: Multiplier | None = None
    hidden: bool = eqx.field(static=True, default=False)
    background: Immigration | None = None
    ma_trend: Immigration | None = None
    ar_trend: Immigration | None = None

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

    def renewal_hazard(self) -> RenewalImmigration:
        assert isinstance(self.immigration, RenewalImmigration)
        return self.immigration

    def renewal_hazard_at(self, wait: Array, padded: PaddedEvents) -> Array:
        """A wait of zero counts as a tiny one, at which any hazard and its gradient are finite."""
        return self.immigration.intensity_at(jnp.where(wait > 0, wait, 1e-30 * padded.longest_lag))

    def poisson_immigration(self) -> Immigration:
        assert isinstance(self.immigration, Immigration)
        return self.immigration

    def constant_immigration_rate(self) -> Scalar:
        assert self.immigration.is_constant
        return cast(Constant, self.immigration).rate

    def excitation_of(self, name: str) -> Excitation:
        """The term `"ma"` or `"ar"`."""
        return self.ma_term if name == "ma" else self.ar_term

    def pending_offspring_term(self) -> Excitation:
        """The term with whose exponential kernel the exact filters time all pending offspring."""
        return self.ar_term if self.ma is None else self.ma_term

    def pending_offspring_scale(self) -> Scalar:
        return self.pending_offspring_term().exponential.scale

    def present_parts(self, names: Sequence[str] = PARTS) -> dict[str, Part]:
        """Those of the named parts that the model has."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def present_kernels(self) -> dict[str, Kernel]:
        return {name: k for name, k in (("ma", self.ma), ("ar", self.ar)) if k is not None}

    def kernels_with_latent_weights(self) -> dict[str, Kernel]:
        """The kernels whose parents' weights depend on hidden labels or marks."""
        kernels = self.present_kernels().items()
        return {name: kernel for name, kernel in kernels if name == "ma" or self.ar_term.latent}

    def observed_marks(self) -> dict[str, Marks]:
        """The marks that read a column of the events. The first for a column gives its law."""
        both = {"ar_marks": self.ar_marks, "ma_marks": self.ma_marks}
        return {name: marks for name, marks in both.items() if isinstance(marks, Marks)}

    def mark_distributions(self) -> dict[str, Marks]:
        observed = self.observed_marks()
        first = {marks.column: name for name, marks in reversed(observed.items())}
        return {name: marks for name, marks in observed.items() if name in first.values()}

    def list_jumps(self) -> np.ndarray:
        """The times at which an immigration or a trend jumps."""
        parts = child_parts(self, Immigration).values()
        return np.unique(np.concatenate([part.list_jumps() for part in parts]))


def has_latent_values(model: ARMAParts) -> bool:
    """Whether more than labels is hidden: the immigrants' times, or some marks."""
    return model.hidden or model.ma_term.latent or model.ar_term.latent
