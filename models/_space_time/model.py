"""The space-time Hawkes process, and space-time ETAS as its case with magnitudes."""

from collections.abc import Mapping, Sequence
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, ArrayLike

from pplx._compiled import compiled
from pplx._data import Events, Paths, Record, Region, event_count, events_in
from pplx._data.region import Locations
from pplx._errors import Diagnostic, PplxError
from pplx._numerics import Truncation
from pplx._parameters import Part, as_array, child_parts, parameters, replace
from pplx._types import Key
from pplx.immigration import Constant, Immigration, KernelSmoothed
from pplx.kernels import Exponential, Kernel, TaperedOmori
from pplx.marks import GutenbergRichter
from pplx.marks._gutenberg_richter import FloorLike
from pplx.models._base import (
    BranchingModel,
    ExpectedLogLikelihood,
    Likelihood,
    Origins,
    Restrictions,
    SomeSimulator,
    Summary,
    SurrogateModel,
    Traits,
)
from pplx.models._base.branching import branching_summary
from pplx.models._base.marks import completeness_of
from pplx.models._base.model import C
from pplx.models._filter import SomeFilter
from pplx.models._simulation.cluster import ClusterSimulator
from pplx.models._space_time import sampled, starts
from pplx.models._space_time.expected import expected_places
from pplx.models._space_time.filter import PairFilter, intensity_at_places
from pplx.models._space_time.origins import SpaceTimeOrigins
from pplx.models._space_time.parts import SpaceTimeParts, Triggering
from pplx.models._space_time.simulation import SpaceTimeClusters
from pplx.spatial import Background, Gaussian, PowerLaw, Smoothed, SpatialKernel

T = TypeVar("T")
# No earthquake on record was larger.
_LARGEST = 9.5


@compiled
def _offspring(model: SpaceTimeParts, lag: Array | None) -> Array:
    return jnp.sum(jnp.stack([term.mean_offspring(lag) for term in model.triggering_terms()]))


class SpaceTimeHawkes(SpaceTimeParts, BranchingModel, SurrogateModel):
    """`immigration(t) * background(x) + sum(ar(t - s) * spatial(x - y) for all events (s, y))`.

    Args:
        immigration: The rate of immigrants in the whole region; by default `Constant()`.
        ar: The kernel in time; by default `Exponential()`.
        spatial: The kernel in space; by default `spatial.Gaussian()`.
        background: The immigrants' density; by default `spatial.Smoothed()`.
        region: By default that of the record, or else the box around its events.
        boundary: `"region"` integrates each kernel over the region. `"plane"` integrates it over
            the whole plane, so that the rate counts the offspring that fall outside too.

    >>> import pplx
    >>> model = SpaceTimeHawkes(region=pplx.Region.box(0, 50, 0, 50, planar=True))
    >>> pplx.simulate(model, n=100, key=0).locations.shape
    (100, 2)
    """

    def __init__(
        self,
        immigration: Immigration | ArrayLike | None = None,
        ar: Kernel | None = None,
        spatial: SpatialKernel | None = None,
        background: Background | None = None,
        *,
        region: Region | None = None,
        boundary: str = "region",
    ) -> None:
        if not isinstance(immigration, Part | type | None):
            immigration = Constant(rate=immigration)
        self.immigration = self._part("immigration", immigration, Immigration, Constant())
        self.ar = self._part("ar", ar, Kernel, Exponential())
        self.spatial = self._part("spatial", spatial, SpatialKernel, Gaussian())
        self.background = self._part("background", background, Background, Smoothed())
        self.region = None if region is None else self._part("region", region, Region, region)
        if boundary not in ("region", "plane"):
            raise PplxError(f"boundary must be 'region' or 'plane'; got {boundary!r}.")
        if isinstance(immigration, KernelSmoothed):
            raise PplxError("A model with places takes no KernelSmoothed. Use immigration.Spline.")
        self.boundary, self.ar_marks, self.second, self.terms = boundary, None, None, 1
        if isinstance(background, Smoothed) and region is None and not background.is_estimated:
            self.region = background.region

    def _part(self, name: str, given: object, kind: type[T], default: T) -> T:
        if isinstance(part := default if given is None else given, kind):
            return part
        wanted = f"a {kind.__name__}, such as {type(default).__name__}(...)"
        raise PplxError(f"{type(self).__name__}: {name} must be {wanted}; got {given!r:.100}.")

    def filter_for(self, record: Record) -> SomeFilter:
        return sampled.SampledFilter() if sampled.SAMPLE in record.cache else PairFilter()

    def simulators(self) -> Mapping[str, SomeSimulator]:
        return {"cluster": ClusterSimulator(SpaceTimeClusters)}

    def process_traits(self) -> Traits:
        floor = completeness_of(self.mark_distributions())
        steady = self.immigration.is_constant and (floor is None or floor.changes == ())
        return Traits(homogeneous=steady, spatial=True)

    def parameter_restrictions(self) -> Restrictions:
        declared = parameters(self)
        held = ("spatial.gamma",) * (self.ar_marks is None and "spatial.gamma" in declared)
        both = (x for x in ("ar.taper", "spatial.q") if x in declared and f"second.{x}" in declared)
        return Restrictions(held, {f"second.{path}": path for path in both}, ("ar",))

    def named_curves(self, kind: type[C]) -> dict[str, C]:
        second = {} if self.second is None else child_parts(self.second, kind)
        return super().named_curves(kind) | {f"second.{k}": part for k, part in second.items()}

    def bind_to(self, data: Sequence[Record]) -> Self:
        records, name = events_in(data), type(self).__name__
        if not all("locations" in record.all_columns for record in records):
            remedy = "Pass locations= to Events, or location= when reading the file."
            raise PplxError(f"{name} needs each event's place, but the record has none. {remedy}")
        model, given = self, {record.region for record in records if record.region}
        if self.region is None:
            places = np.concatenate([record.all_recorded_locations for record in records])
            model = self.filled_in(region=given.pop() if given else Region.around(places))
        given |= {getattr(self.background, "region", None) or model.study_region()}
        if others := given - {model.study_region()}:
            raise PplxError(
                f"{name} is for {model.region}, and cannot be used in {others.pop()}: its "
                "immigration is the rate in one whole region. Use events.in_region(model.region), "
                "or fit a new model."
            )
        return super(SpaceTimeHawkes, model).bind_to(data)

    def unbound(self, data: Sequence[Record], warm: bool) -> Self:
        # A warm start keeps a second term, and a record with no region of its own takes this one.
        kept = {"second"} if warm else set()
        kept |= {"region"} if warm and not any(x.region for x in events_in(data)) else set()
        model = replace(self, **dict.fromkeys(set(self.from_record) - kept))
        return replace(model, from_record=tuple(x for x in self.from_record if x in kept))

    def record_as_seen(self, events: Events) -> Events:
        return super().record_as_seen(events.in_region(self.study_region()))

    def numerical_diagnostics(self) -> list[Diagnostic]:
        found = super().numerical_diagnostics()
        found += [] if self.second is None else self.second.ar.numerical_diagnostics()
        found += [
            x for term in self.triggering_terms() for x in term.spatial.numerical_diagnostics()
        ]
        return found + (self.background.diagnostics_in(self.region) if self.region else [])

    def offspring_within(self, lag: float, data: Sequence[Record]) -> float:
        return float(_offspring(self, None if lag == np.inf else as_array(lag)))

    def summarize_fit(self, data: Sequence[Record]) -> Summary:
        derived = {"branching_ratio": self.offspring_within(np.inf, data)}
        return branching_summary(self, data, derived, lambda lag: self.offspring_within(lag, data))

    def initial_values(self, data: Sequence[Record], nested: Sequence[list[Self]]) -> list[Self]:
        return [starts.first_guess(self, data)]

    def typical_values(self, data: Sequence[Record]) -> dict[str, float]:
        widths = dict.fromkeys(
            ("spatial.d", "second.spatial.d"), starts.squared_spacing(self, data)
        )
        return widths | {"ar.k": 0.02, "second.ar.k": 0.001}

    def check_expectation_step(self, likelihood: Likelihood) -> None:
        raise PplxError(f"method='em' is not for {self.display_name()}. Leave method out.")

    def expectation_step(
        self, likelihood: Likelihood, sizes: Truncation, parents: bool
    ) -> ExpectedLogLikelihood:
        raise PplxError(f"{self.display_name()} has no E-step. Fit it with method left out.")

    def origins_of(self, events: Events, sampler: str, key: Key) -> Origins:
        return SpaceTimeOrigins(self, events)

    def intensity_at_places(
        self, events: Events, times: np.ndarray, locations: Locations
    ) -> dict[str, Array]:
        return intensity_at_places(self, events, times, locations)

    def place_transforms(self, events: Events, key: Key) -> np.ndarray:
        return SpaceTimeOrigins(self, events).place_transforms(key)

    def expected_places(
        self, events: Events, draws: int, key: Key, futures: Paths | None = None
    ) -> tuple[Locations, float]:
        return expected_places(self, events, draws, key, futures)

    def surrogate_records(self, data: Sequence[Record], effort: int, key: Key) -> list[Record]:
        # A short record can afford more parents for each event.
        draws = effort * (128 if event_count(data) < 2000 else 32)
        each = zip(events_in(data), random.split(key, len(data)), strict=True)
        return [sampled.sampled_record(self, record, draws, own) for record, own in each]

    def resmoothed_on(self, surrogates: Sequence[Record]) -> tuple[Self, Sequence[Record]]:
        if not (isinstance(self.background, Smoothed) and self.background.is_estimated):
            return self, surrogates
        background, records = sampled.resmoothed(self, self.background, surrogates)
        return replace(self, background=background), records

    def larger_model(self, data: Sequence[Record]) -> Self | None:
        if self.terms is not None or self.second is not None:
            return None
        return self.filled_in(second=starts.second_term(self, data))


class SpaceTimeETAS(SpaceTimeHawkes):
    """Earthquakes in space and time: `SpaceTimeHawkes` with magnitudes, which are the marks.

    An event of magnitude `m` adds `exp(alpha * (m - floor)) * ar(lag) * spatial(distance | m)`.
    A second such term lets large shocks have aftershocks of another spread than small ones have.
    The arguments not below are those of `SpaceTimeHawkes`.

    Args:
        ar: By default `kernels.TaperedOmori()`.
        spatial: By default `spatial.PowerLaw()`.
        ar_marks: A `GutenbergRichter`, to set `alpha`, `beta` and `step`.
        floor: The least magnitude in the record, or a `marks.Completeness` if that changes.
        largest: The largest possible magnitude; by default 9.5.
        terms: 1 for the classical model, or 2. By default a fit adds the second if BIC prefers it.
        second: That term, as a `Triggering`, to set its values.

    >>> SpaceTimeETAS(floor=2.5).spatial
    PowerLaw(d=1, q=1.6, gamma=1)
    """

    def __init__(
        self,
        immigration: Immigration | ArrayLike | None = None,
        ar: Kernel | None = None,
        spatial: SpatialKernel | None = None,
        background: Background | None = None,
        ar_marks: GutenbergRichter | None = None,
        *,
        floor: FloorLike | None = None,
        largest: float | None = None,
        region: Region | None = None,
        boundary: str = "region",
        terms: int | None = None,
        second: Triggering | None = None,
    ) -> None:
        kernels = TaperedOmori() if ar is None else ar, PowerLaw() if spatial is None else spatial
        super().__init__(immigration, *kernels, background, region=region, boundary=boundary)
        if floor is None and ar_marks is None:
            example = "SpaceTimeETAS(floor=2.5)"
            raise PplxError(
                f"SpaceTimeETAS needs the least magnitude in the record, as in {example}."
            )
        marks = self._part("ar_marks", ar_marks, GutenbergRichter, GutenbergRichter())
        largest = _LARGEST if largest is None and marks.largest is None else largest
        self.ar_marks = marks.with_limits(floor, largest)
        if terms not in (None, 1, 2) or (terms == 1 and second is not None):
            raise PplxError(
                f"terms must be 1, 2 or left out, and not 1 with second=; got {terms!r}."
            )
        default = Triggering(self.ar.scaled_by(0.01), self.spatial)
        wanted = terms == 2 or second is not None
        self.second = self._part("second", second, Triggering, default) if wanted else None
        self.terms = terms
