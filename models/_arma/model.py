"""The one model of which ARMA, Hawkes, Neyman-Scott and the others are special cases."""

from collections.abc import Callable, Mapping, Sequence
from types import UnionType
from typing import Any, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from pplx._data import Events, PaddedEvents, Record, counts_in, events_in
from pplx._errors import Diagnostic, PplxError
from pplx._numerics import Curve, Truncation
from pplx._parameters import child_parts, entry_names, remembering, replace
from pplx._types import Key
from pplx.immigration import Constant, Immigration
from pplx.kernels import Exponential, Histogram, Kernel
from pplx.marks._observed import Marks
from pplx.marks._unobserved import Multiplier
from pplx.models._arma import starts
from pplx.models._arma.binned.poisson import PoissonCountFilter
from pplx.models._arma.choice import choose_filter, choose_simulators, count_filter
from pplx.models._arma.expectation import CompleteDataExpectation, responsibilities
from pplx.models._arma.filters.observed import DirectFilter
from pplx.models._arma.filters.renewal import LastImmigrantFilter
from pplx.models._arma.latent.bin_times import TimeChains
from pplx.models._arma.latent.chains import EventEnsemble
from pplx.models._arma.latent.origins import ARMAOrigins
from pplx.models._arma.moments.rates import mean_offspring, stationary_rates, summarize
from pplx.models._arma.moments.second_order import ClusterMoments
from pplx.models._arma.parts import PARTS, ARMAParts, SomeImmigration
from pplx.models._arma.simulation.markov import is_markov
from pplx.models._base import Likelihood, SomeSimulator, TimeScales
from pplx.models._base.capabilities import (
    BranchingModel,
    ExpectedLogLikelihood,
    LatentModel,
    LinearIntensity,
    Origins,
    VectorizedModel,
)
from pplx.models._base.ensemble import CountEnsemble, Ensemble
from pplx.models._base.marks import completeness_of
from pplx.models._base.model import Model, Restrictions, Summary, Traits, held_level
from pplx.models._filter import Design, SomeFilter

# What each field must be, by the last word of its name.
_KINDS: dict[str, tuple[type | UnionType, str]] = {
    "immigration": (SomeImmigration, "an immigration, such as Constant(rate=1.0)"),
    "background": (Immigration, "a rate, or an immigration that is not a renewal process"),
    **dict.fromkeys(("ma", "ar"), (Kernel, "a kernel, such as kernels.Exponential()")),
    "marks": (Multiplier, "a part from pplx.marks, or pplx.extend.Marks"),
    "trend": (Immigration, "a function of time or an immigration"),
}


class FixedTrend(Immigration):
    """A trend given as a plain function, which has nothing to fit."""

    function: Callable[[ArrayLike], ArrayLike] = eqx.field(static=True)

    def intensity(self, t: ArrayLike) -> Array:
        return jnp.asarray(self.function(t), dtype=float)


class ClusterModel(ARMAParts, LatentModel, BranchingModel, LinearIntensity, VectorizedModel):
    """The parts of `ARMAParts`, with the algorithms that suit them."""

    def _assemble(self, immigration: object, hidden: bool = False, **parts: object) -> None:
        """Set the fields. An immigration or kernel that is named but `None` takes its default."""
        self.hidden, parts["immigration"] = bool(hidden), immigration
        defaults = {"immigration": Constant, "ma": Exponential, "ar": Exponential}
        for name in PARTS:
            part: Any = parts.get(name)
            kind, wanted = _KINDS[name.split("_")[-1]]
            is_number = np.isscalar(part) or eqx.is_array(part)
            if part is None and name in parts and name in defaults:
                part = defaults[name]()
            elif name in ("immigration", "background") and is_number:
                part = Constant(rate=part)
            elif name.endswith("trend") and callable(part) and not isinstance(part, type):
                part = FixedTrend(part)
            if part is not None and not isinstance(part, kind):
                raise PplxError(f"{type(self).__name__}: {name} must be {wanted}; got {part!r}.")
            setattr(self, name, part)

    def __check_init__(self) -> None:
        if self.hidden and self.is_renewal:
            raise PplxError(
                "Hidden immigrants arrive as a Poisson process. Use an immigration that is not a "
                "renewal process, or hidden=False."
            )
        if self.hidden and isinstance(self.ma_marks, Marks):
            raise PplxError(
                "Hidden immigrants are not in the record, so their marks cannot be read from it. "
                "Use unobserved ma_marks, such as marks.Gamma(), or hidden=False."
            )

    def filter_for(self, record: Record) -> SomeFilter:
        return choose_filter(self, record)

    def simulators(self) -> Mapping[str, SomeSimulator]:
        return choose_simulators(self)

    def display_name(self) -> str:
        unusual = [
            f"{name}={type(part).__name__}"
            for name, part in self.present_parts().items()
            if name == "background" or not isinstance(part, Constant | Exponential)
        ] + ["hidden"] * self.hidden
        return type(self).__name__ + (f"({', '.join(unusual)})" if unusual else "")

    @remembering
    def process_traits(self) -> Traits:
        steady = all(part.is_constant for part in child_parts(self, Immigration).values())
        floor = completeness_of(self.observed_marks())
        steady &= floor is None or floor.changes == ()
        return Traits(
            homogeneous=steady and not (self.ma_term.dependent or self.ar_term.dependent),
            memoryless=not (self.present_kernels() or self.is_renewal),
            singular_at_onset=self.is_renewal or (self.hidden and self.background is None),
            hidden_immigrants=self.hidden,
            multimodal=self.ma is not None and self.immigration.is_constant,
            confounded=("ma", "ar") * (len(self.present_kernels()) == 2),
        )

    def parameter_restrictions(self) -> Restrictions:
        held = held_level("ma_trend", self.ma_trend) + held_level("ar_trend", self.ar_trend)
        shared = {"ar.scale": "ma.scale"} if self.shares_scale else {}
        if len(self.mark_distributions()) < len(self.observed_marks()):
            # Both kernels read one column, which has one distribution.
            names = getattr(self.ma_marks, "density_parameters", ())
            held += tuple(f"ma_marks.{name}" for name in names)
            if type(self.ma_marks) is type(self.ar_marks):
                shared |= {f"ma_marks.{name}": f"ar_marks.{name}" for name in names}
        return Restrictions(held, shared, ("ma", "ar"))

    def numerical_diagnostics(self) -> list[Diagnostic]:
        text = (
            f"{type(self).__name__}.intensity is not used: the parts define this model. For a "
            "formula of your own, subclass pplx.IntensityModel."
        )
        unused = [Diagnostic("unused-formula", text)] * callable(getattr(self, "intensity", None))
        return super().numerical_diagnostics() + unused

    def summarize_fit(self, data: Sequence[Record]) -> Summary:
        return summarize(self, data)

    def nested_models(self, data: Sequence[Record]) -> Sequence[Model]:
        return starts.nested_models(self, data)

    def initial_values(self, data: Sequence[Record], nested: Sequence[list[Self]]) -> list[Self]:
        return starts.initial_values(self, data, nested)

    def initial_values_on_device(self, scales: TimeScales, nested: Sequence[Self]) -> list[Self]:
        return starts.guesses(self, scales, list(nested))

    def has_no_diagnostics(self) -> Bool[Array, ""] | bool:
        return is_markov(self) and self.ar_term.exponential.mass < 1

    def neighbouring_modes(self, data: Sequence[Record], lower: bool = False) -> list[Self]:
        return starts.other_bursts(self, data, lower) if self.process_traits().multimodal else []

    def latent_chains(
        self, data: Sequence[Record], chains: int, sampler: str, key: Key
    ) -> Ensemble | None:
        if counts := counts_in(data):
            filters = [count_filter(self, record) for record in counts]
            if isinstance(filters[0], PoissonCountFilter):
                return None
            if all(x.is_complete for x in counts) and any(each.approximate for each in filters):
                raise PplxError(
                    "These counts hold too many events to sample their times. Leave method out."
                )
            return CountEnsemble(TimeChains, self, counts, chains, sampler, key)
        ensemble = EventEnsemble(self, events_in(data), chains, sampler, key)
        return None if any(group.idle for group in ensemble.groups) else ensemble

    def exact_counterpart(self) -> Self:
        return starts.simplified(self)

    def exact_model_with(self, part: Curve) -> Model | None:
        if not isinstance(part, Kernel | Immigration):
            return None
        immigration, ar = (Constant(), part) if isinstance(part, Kernel) else (part, Exponential())
        parts = dict.fromkeys(PARTS) | {"immigration": immigration, "ar": ar}
        return replace(self, **parts, hidden=False)

    def offspring_within(self, lag: float, data: Sequence[Record]) -> float:
        return np.nan if self.ar is None else mean_offspring(self, data, lag)[1]

    def check_expectation_step(self, likelihood: Likelihood) -> None:
        if not set(map(type, likelihood.filters)) <= {DirectFilter, LastImmigrantFilter}:
            raise PplxError(
                f"method='em' has no exact E-step for {self.display_name()} on these data. It "
                "fits Hawkes and renewal Hawkes processes, and ARMA where Events has immigrants=, "
                "all without unobserved marks. Otherwise leave method out."
            )

    def expectation_step(
        self, likelihood: Likelihood, sizes: Truncation, parents: bool
    ) -> ExpectedLogLikelihood:
        weights = responsibilities(likelihood, self, sizes)
        return CompleteDataExpectation(sizes, weights, self if parents else None)

    def origins_of(self, events: Events, sampler: str, key: Key) -> Origins:
        return ARMAOrigins(self, events, sampler, key)

    def linear_entries(self, data: Sequence[Record]) -> list[list[str | None]]:
        kinds = {name: type(part) for name, part in self.present_parts().items()}
        if kinds != {"immigration": Constant, "ar": Histogram} or counts_in(data):
            return []
        masses = cast(Histogram, self.ar).masses
        return [["immigration.rate", *entry_names("ar.masses", getattr(masses, "shape", ()))]]

    def linear_design(self, padded: PaddedEvents, sizes: Truncation) -> Design:
        assert isinstance(self.ar, Histogram) and self.ar.masses is not None
        features, totals = self.ar.design_by_bin(padded)
        features = jnp.column_stack([jnp.ones(len(features)), features])
        if (labels := padded.columns.get("immigrants")) is not None:
            features *= labels[:, None] == (jnp.arange(features.shape[1]) == 0)
        weights = jnp.append(self.constant_immigration_rate(), self.ar.masses)
        return Design(features, jnp.append(padded.span, totals)[None], weights[None])

    def stationary_rate(self) -> float:
        return stationary_rates(self).events

    def second_order(self) -> ClusterMoments:
        return ClusterMoments(self)
