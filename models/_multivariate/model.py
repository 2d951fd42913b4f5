"""The multivariate Hawkes process."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx._data import PaddedEvents, Record
from pplx._errors import Diagnostic, PplxError, finite_number
from pplx._numerics import Curve, Truncation
from pplx._parameters import as_array, entry_names, map_parameters, parameters, replace
from pplx._types import Label, Numbers
from pplx.immigration import Constant, Immigration, KernelSmoothed
from pplx.kernels import Exponential, Kernel, Sum
from pplx.models._base import LinearIntensity, SomeSimulator, StationaryModel
from pplx.models._base.model import C, Model, Restrictions, Summary, Traits, stationarity
from pplx.models._filter import Design, SomeFilter
from pplx.models._multivariate import pairs, starts
from pplx.models._multivariate.filter import MultivariateFilter, design, level_of
from pplx.models._multivariate.parts import MultivariateParts
from pplx.models._multivariate.simulation import MultivariateIntensity, TypedClusters
from pplx.models._simulation import sequential_simulators
from pplx.models._simulation.cluster import ClusterSimulator

_ImmigrationLike = Immigration | Numbers | Sequence[Immigration | float] | None

_masses = compiled(pairs.masses)
# A penalised mass below this has been set to zero, as nearly as a logarithm allows.
_NO_MASS = 1e-9
_PENALISED = (
    "The penalty shrinks the masses and puts some on the boundary. The standard errors allow for "
    "neither, so intervals will not cover as they should. For errors, fit without the penalty; if "
    "you fix the masses that it set to zero, use another stretch of the record."
)


class MultivariateHawkes(MultivariateParts, LinearIntensity, StationaryModel):
    """Type `i` has the intensity `immigration[i](t) + sum(ar[i, j](t - s))`, over earlier events
    at times `s` of types `j`.

    Args:
        immigration: `Constant` with a rate for each type, or a list with an immigration for each.
            A single one is copied for each type.
        ar: Any kernel, with `mass[target, source]` a matrix; a number is shared out evenly among
            the targets. Each other parameter is one number for all pairs, a list with one for
            each target, or a matrix with one for each pair.
        types: The number of types, or their labels in order. By default the parameters or the
            record tell the number, and the record's labels are taken in sorted order.
        penalty: `fit` subtracts this times the sum of the masses, which sets weak ones to zero.

    >>> from pplx import kernels
    >>> model = MultivariateHawkes([0.1, 0.2], kernels.Exponential(mass=[[0.5, 0], [0.3, 0.2]]))
    >>> print(model.spectral_radius())
    0.5
    """

    def __init__(
        self,
        immigration: _ImmigrationLike = None,
        ar: Kernel | None = None,
        *,
        types: int | Sequence[Label] | None = None,
        penalty: float | None = None,
    ) -> None:
        ar = Exponential() if ar is None else ar
        if not isinstance(ar, Kernel):
            raise PplxError(
                f"MultivariateHawkes: ar must be one kernel, such as Exponential(mass=matrix); "
                f"got {ar!r:.200}."
            )
        parts, count = _checked_immigration(immigration)
        self._set_types(types, immigration=count, **pairs.implied_types(ar))
        if penalty is not None and finite_number("penalty", penalty) < 0:
            raise PplxError(f"MultivariateHawkes: penalty must be 0 or more; got {penalty!r}.")
        self.immigration, self.ar = _spread(parts, ar, self.types)
        self.penalty = as_array(penalty or None)

    @property
    def type_labels(self) -> tuple[Label, ...]:
        """The labels in the order of the parameters; 0, 1, ... until a record gives others."""
        return self.labels or tuple(range(self.count_types()))

    def kernel(self, target: int, source: int) -> Kernel:
        """The plain kernel of one pair, given by their positions among the labels."""
        if not all(position in range(self.count_types()) for position in (target, source)):
            raise PplxError(
                f"target and source are positions from 0 to {self.count_types() - 1} in "
                f"type_labels; got {target!r} and {source!r}."
            )
        return pairs.map_terms(lambda term: pairs.of_pair(term, target, source), self.ar)

    def mass_matrix(self) -> Float[Array, "targets sources"]:
        """The expected number of direct offspring of each type, for a parent of each type."""
        self.count_types()
        return _masses(self.ar)

    def spectral_radius(self) -> float:
        """The largest eigenvalue of the mass matrix. The process is stationary below 1."""
        masses = np.asarray(self.mass_matrix())
        finite = np.isfinite(masses).all()
        return float(np.abs(np.linalg.eigvals(masses)).max()) if finite else np.inf

    def _varying(self) -> tuple[Immigration, ...]:
        return self.immigration if isinstance(self.immigration, tuple) else ()

    def filter_for(self, record: Record) -> SomeFilter:
        return MultivariateFilter()

    def simulators(self) -> Mapping[str, SomeSimulator]:
        self.count_types()
        sequential = sequential_simulators(MultivariateIntensity)
        return {"cluster": ClusterSimulator(TypedClusters), **sequential}

    def bind_to(self, data: Sequence[Record]) -> Self:
        found, bound = self._types_for(data), super().bind_to(data)
        immigration, ar = _spread(bound.immigration, bound.ar, found["types"])
        return replace(self, **found, immigration=immigration, ar=ar)

    def check_window(self, start: float, end: float) -> None:
        for part in self._varying():
            part.check_window(start, end)

    def _for_one_type(self) -> dict[str, Curve]:
        ar = pairs.map_terms(lambda x: x if x.lacks_size else pairs.of_pair(x, 0, 0), self.ar)
        return {"immigration": self.immigrations()[0], "ar": ar}

    def named_curves(self, kind: type[C]) -> dict[str, C]:
        if self.types is None:
            return super().named_curves(kind)
        parts: dict[str, Curve]
        parts = {f"immigration[{k}]": p for k, p in enumerate(self.immigrations())}
        if kind is Kernel:
            each = np.ndindex(self.count_types(), self.count_types())
            parts = {f"ar[{i},{j}]": self.kernel(i, j) for i, j in each}
        return {self.entry_label(name): p for name, p in parts.items() if isinstance(p, kind)}

    def process_traits(self) -> Traits:
        steady = all(part.is_constant for part in self._varying())
        return super().process_traits()._replace(homogeneous=steady)

    def parameter_restrictions(self) -> Restrictions:
        return Restrictions(exchangeable=("ar",))

    def nested_models(self, data: Sequence[Record]) -> Sequence[Model]:
        return starts.nested_models(self, data)

    def initial_values(self, data: Sequence[Record], nested: Sequence[list[Self]]) -> list[Self]:
        return starts.initial_values(self, data, nested)

    def linear_design(self, padded: PaddedEvents, sizes: Truncation) -> Design:
        return design(self, padded, sizes)

    def linear_entries(self, data: Sequence[Record]) -> list[list[str | None]]:
        types = self.count_types()
        names: list[list[str | None]] = [[f"immigration.rate[{k}]"] for k in range(types)]
        for k, part in enumerate(self._varying()):
            names[k] = [level_of(part) and f"immigration[{k}].{level_of(part)}"]
        for index, term in enumerate(self.ar.split_terms()):
            path = f"ar.terms[{index}]" if isinstance(self.ar, Sum) else "ar"
            shape = parameters(term)[term.amplitude_name].value.shape
            entries = list(entry_names(f"{path}.{term.amplitude_name}", shape))
            for row, own in zip(names, np.reshape(entries, (types, -1)).tolist(), strict=True):
                row += own
        return names

    def penalty_term(self) -> Array:
        return jnp.zeros(()) if self.penalty is None else self.penalty * jnp.sum(_masses(self.ar))

    def penalty_slopes(self) -> Float[Array, "types terms"] | float:
        if self.penalty is None:
            return 0.0
        units = [x.reshape(len(x), -1) for x in map(pairs.unit_masses, self.ar.split_terms())]
        return self.penalty * jnp.pad(jnp.concatenate(units, axis=1), ((0, 0), (1, 0)))

    def extra_df(self) -> float:
        if self.penalty is None:
            return 0.0
        # The lasso's degrees of freedom are its nonzero terms. An exact zero is a fixed one.
        values = np.concatenate([np.ravel(pairs.amplitudes(x)) for x in self.ar.split_terms()])
        return -float(np.sum((values > 0) & (values < _NO_MASS)))

    def numerical_diagnostics(self) -> list[Diagnostic]:
        if self.types is None or self.ar.lacks_size:
            return []
        parts = [*self._varying(), *pairs.distinct_kernels(self.ar)]
        return list(dict.fromkeys(each for part in parts for each in part.numerical_diagnostics()))

    def summarize_fit(self, data: Sequence[Record]) -> Summary:
        radius = self.spectral_radius()
        found = stationarity("spectral radius", radius, "an immigration that varies", "ar")
        if data and self.penalty is not None:
            found.append(Diagnostic("penalised", _PENALISED, ("ar",)))
        return Summary({"spectral_radius": radius}, self._scarce_types(data) + found)

    def stationary_rate(self) -> np.ndarray:
        rates = np.array([self.constant_level("immigration", p) for p in self.immigrations()])
        if not (radius := self.spectral_radius()) < 1:
            raise self.not_stationary(f"its spectral radius is {radius:.4g}, and must be below 1")
        return np.linalg.solve(np.eye(len(rates)) - np.asarray(self.mass_matrix()), rates)

    def display_name(self) -> str:
        first = self._varying()[:1]
        unusual = [f"immigration={type(p).__name__}" for p in first if not p.is_constant]
        if self.ar is not None and not isinstance(self.ar, Exponential):
            unusual.append(f"ar={type(self.ar).__name__}")
        for term in () if self.ar is None else self.ar.split_terms()[:1]:
            targets, sources = (size > 1 for size in pairs.variety(term))
            if targets or sources:
                axis = "pair" if targets and sources else "target" if targets else "source"
                unusual.append(f"per {axis}")
        return type(self).__name__ + (f"({', '.join(unusual)})" if unusual else "")


def _checked_immigration(given: Any) -> tuple[Immigration | tuple[Immigration, ...], int | None]:
    """A part or a tuple of them, and the number of types that it implies."""
    listed = isinstance(given, list | tuple) and any(isinstance(p, eqx.Module) for p in given)
    parts: list[Any] = [
        part if isinstance(part, eqx.Module) else Constant(as_array(1.0 if part is None else part))
        for part in (given if listed else [given])
    ]
    for part in parts:
        if not isinstance(part, Immigration) or isinstance(part, KernelSmoothed):
            raise PplxError(
                "MultivariateHawkes takes a Poisson immigration with parameters, such as Constant "
                f"or Spline; got {type(part).__name__}."
            )
    for part in parts:
        if part.is_constant and (part.rate.ndim > (not listed) or not part.rate.size):
            raise PplxError(
                f"MultivariateHawkes: give one immigration rate for each type; got {part.rate}."
            )
    if listed:
        return tuple(parts), len(parts)
    return parts[0], len(parts[0].rate) if parts[0].is_constant and parts[0].rate.ndim else None


def _spread(immigration: Any, ar: Kernel, types: int | None) -> tuple[Any, Kernel]:
    """The parts with whatever is given once repeated for each type, if their number is known."""
    if types is None:
        return immigration, ar
    if getattr(immigration, "is_constant", False):
        if not immigration.rate.ndim:
            immigration = replace(immigration, rate=as_array(np.ones(types) * immigration.rate))
    elif not isinstance(immigration, tuple):
        # Separate arrays, as fitting tells parameters apart by their identity.
        immigration = tuple(
            map_parameters(lambda _, p: jnp.array(p.value), immigration) for _ in range(types)
        )
    return immigration, pairs.spread(ar, types)
