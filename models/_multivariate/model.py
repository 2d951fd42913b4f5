"""The multivariate Hawkes process."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx._errors import PplxError, finite_number
from pplx._parameters import as_array, entry_names, is_traced, map_parameters, parameters, replace
from pplx.immigration import Constant, Immigration, KernelSmoothed
from pplx.kernels import Exponential, Kernel, Sum
from pplx.models._base import Solve
from pplx.models._cluster.starts import in_order
from pplx.models._filter import Filter
from pplx.models._moments.rates import constant_level, not_stationary
from pplx.models._multivariate import pairs, starts
from pplx.models._multivariate.branching import TypedBranching
from pplx.models._multivariate.filter import ByType, level_of
from pplx.models._multivariate.process import MultivariateProcess
from pplx.models._sequential.driver import sequential
from pplx.models._simulator import Simulator
from pplx.models._typed import TypedModel

_masses = compiled(pairs.masses)
# A penalised mass below this has been set to zero, as nearly as a logarithm allows.
_NO_MASS = 1e-9
_PENALISED = (
    "The penalty shrinks the masses and puts some on the boundary. The standard errors allow for "
    "neither, so intervals will not cover as they should. For errors, fit without the penalty; if "
    "you fix the masses that it set to zero, use another stretch of the record."
)


class MultivariateHawkes(TypedModel):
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

    immigration: Any = None
    ar: Any = None
    penalty: Any = eqx.field(default=None, converter=as_array)

    def __init__(
        self, immigration: Any = None, ar: Any = None, *, types: Any = None, penalty: Any = None
    ) -> None:
        ar = Exponential() if ar is None else ar
        if not isinstance(ar, Kernel):
            raise PplxError(
                f"MultivariateHawkes: ar must be one kernel, such as Exponential(mass=matrix); "
                f"got {ar!r:.200}."
            )
        immigration, count = _checked_immigration(immigration)
        self._set_types(types, immigration=count, **pairs.implied_types(ar))
        if penalty is not None and finite_number("penalty", penalty) < 0:
            raise PplxError(f"MultivariateHawkes: penalty must be 0 or more; got {penalty!r}.")
        self.immigration, self.ar = _spread(immigration, ar, self.types)
        self.penalty = penalty or None

    @property
    def type_labels(self) -> tuple[Any, ...]:
        """The labels in the order of the parameters; 0, 1, ... until a record gives others."""
        return self.labels or tuple(range(self._count()))

    def _immigrations(self) -> tuple[Immigration, ...]:
        """The immigration of each type."""
        if isinstance(self.immigration, tuple):
            return self.immigration
        return tuple(Constant(rate=self.immigration.rate[k]) for k in range(self._count()))

    def kernel(self, target: int, source: int) -> Kernel:
        """The plain kernel of one pair, given by their positions among the labels."""
        if not all(position in range(self._count()) for position in (target, source)):
            raise PplxError(
                f"target and source are positions from 0 to {self._count() - 1} in type_labels; "
                f"got {target!r} and {source!r}."
            )
        return pairs.map_terms(lambda term: pairs.of_pair(term, target, source), self.ar)

    def mass_matrix(self) -> Float[Array, "targets sources"]:
        """The expected number of direct offspring of each type, for a parent of each type."""
        self._count()
        return _masses(self.ar)

    def spectral_radius(self) -> float:
        """The largest eigenvalue of the mass matrix. The process is stationary below 1."""
        masses = np.asarray(self.mass_matrix())
        return (
            float(np.abs(np.linalg.eigvals(masses)).max()) if np.isfinite(masses).all() else np.inf
        )

    def _varying(self) -> tuple[Any, ...]:
        return self.immigration if isinstance(self.immigration, tuple) else ()

    def _filter(self, observed: Any) -> Filter:
        self._check_events(observed)
        return ByType()

    def _simulators(self) -> dict[str, Simulator]:
        self._count()
        return {"cluster": TypedBranching(), **sequential(MultivariateProcess)}

    def _adapted(self, data: Sequence[Any]) -> Self:
        found = self._types_for(data)
        immigration, ar = _spread(self.immigration, self.ar._adapted(data), found["types"])
        if isinstance(immigration, tuple):
            immigration = tuple(part._adapted(data) for part in immigration)
        model = replace(self, **found, immigration=immigration, ar=ar)
        for record in data:
            model._check_window(record.start, record.end)
        return model

    def _check_window(self, start: float, end: float) -> None:
        for part in self._varying():
            part._check_window(start, end)

    def _for_one_type(self) -> dict[str, Any]:
        ar = pairs.map_terms(lambda x: x if x._is_open else pairs.of_pair(x, 0, 0), self.ar)
        return {"immigration": self._immigrations()[0], "ar": ar}

    def _curves(self, kind: type) -> dict[str, Any]:
        if self.types is None:
            return super()._curves(kind)
        parts: dict[str, Any] = {f"immigration[{k}]": p for k, p in enumerate(self._immigrations())}
        if kind is Kernel:
            each = np.ndindex(self._count(), self._count())
            parts = {f"ar[{i},{j}]": self.kernel(i, j) for i, j in each}
        return {self._labelled(name): p for name, p in parts.items() if isinstance(p, kind)}

    def _homogeneous(self) -> bool:
        return all(part._constant for part in self._varying())

    def _candidates(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        return starts.candidates(self, data, solve)

    def _starts(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        return starts.starts(self, data, solve)

    def _linear(self) -> list[list[str | None]]:
        names: list[list[str | None]] = [[f"immigration.rate[{k}]"] for k in range(self._count())]
        for k, part in enumerate(self._varying()):
            names[k] = [level_of(part) and f"immigration[{k}].{level_of(part)}"]
        for index, term in enumerate(self.ar._terms()):
            path = f"ar.terms[{index}]" if isinstance(self.ar, Sum) else "ar"
            shape = parameters(term)[term._amplitude].value.shape
            entries = np.reshape(
                list(entry_names(f"{path}.{term._amplitude}", shape)), (shape[0], -1)
            )
            for row, own in zip(names, entries.tolist(), strict=True):
                row += own
        return names

    def _ordered(self) -> Self:
        return replace(self, ar=in_order(self.ar))

    def _penalty(self) -> Array:
        return jnp.zeros(()) if self.penalty is None else self.penalty * jnp.sum(_masses(self.ar))

    def _penalty_slopes(self) -> Any:
        if self.penalty is None:
            return 0.0
        units = [pairs.unit_masses(term).reshape(self.types, -1) for term in self.ar._terms()]
        return self.penalty * jnp.pad(jnp.concatenate(units, axis=1), ((0, 0), (1, 0)))

    def _extra_df(self) -> float:
        if self.penalty is None:
            return 0.0
        # The lasso's degrees of freedom are its nonzero terms. An exact zero is a fixed one.
        values = np.concatenate([np.ravel(pairs.amplitudes(term)) for term in self.ar._terms()])
        return -float(np.sum((values > 0) & (values < _NO_MASS)))

    def _doubts(self) -> list[str]:
        if self.types is None or self.ar._is_open or is_traced(self):
            return []
        parts = [*self._varying(), *pairs.distinct_kernels(self.ar)]
        return list(dict.fromkeys(doubt for part in parts for doubt in part._doubts()))

    def _fitted_doubts(self, data: Sequence[Any]) -> list[str]:
        doubts = self._scarce_types(data)
        if (radius := self.spectral_radius()) >= 1:
            doubts.append(
                f"The process is not stationary: the spectral radius of its masses is "
                f"{radius:.3g}, which is 1 or more. A trend in the data can cause this; try an "
                "immigration that varies."
            )
        return doubts

    def _interval_doubts(self) -> list[str]:
        return [] if self.penalty is None else [_PENALISED]

    def _derived(self, data: Sequence[Any]) -> dict[str, float]:
        return {"spectral_radius": self.spectral_radius()}

    def _mean_rate(self) -> np.ndarray:
        rates = np.array([constant_level(self, "immigration", p) for p in self._immigrations()])
        if not (radius := self.spectral_radius()) < 1:
            raise not_stationary(self, f"its spectral radius is {radius:.4g}, and must be below 1")
        return np.linalg.solve(np.eye(len(rates)) - np.asarray(self.mass_matrix()), rates)

    def _name(self) -> str:
        unusual = [
            f"immigration={type(p).__name__}" for p in self._varying()[:1] if not p._constant
        ]
        if self.ar is not None and not isinstance(self.ar, Exponential):
            unusual.append(f"ar={type(self.ar).__name__}")
        for term in () if self.ar is None else self.ar._terms()[:1]:
            targets, sources = (size > 1 for size in pairs.variety(term))
            if targets or sources:
                unusual.append(
                    f"per {'pair' if targets and sources else 'target' if targets else 'source'}"
                )
        return type(self).__name__ + (f"({', '.join(unusual)})" if unusual else "")


def _checked_immigration(given: Any) -> tuple[Any, int | None]:
    """A part or a tuple of them, and the number of types that it implies."""
    listed = isinstance(given, list | tuple) and any(isinstance(p, eqx.Module) for p in given)
    constant: Any = Constant
    parts: list[Any] = [
        part if isinstance(part, eqx.Module) else constant(1.0 if part is None else part)
        for part in (given if listed else [given])
    ]
    for part in parts:
        if not isinstance(part, Immigration) or isinstance(part, KernelSmoothed):
            raise PplxError(
                "MultivariateHawkes takes a Poisson immigration with parameters, such as Constant "
                f"or Spline; got {type(part).__name__}."
            )
    for part in parts:
        if part._constant and (part.rate.ndim > (not listed) or not part.rate.size):
            raise PplxError(
                f"MultivariateHawkes: give one immigration rate for each type; got {part.rate}."
            )
    if listed:
        return tuple(parts), len(parts)
    return parts[0], len(parts[0].rate) if parts[0]._constant and parts[0].rate.ndim else None


def _spread(immigration: Any, ar: Any, types: int | None) -> tuple[Any, Any]:
    """The parts with whatever is given once repeated for each type, if their number is known."""
    if types is None:
        return immigration, ar
    if getattr(immigration, "_constant", False):
        if not immigration.rate.ndim:
            immigration = replace(immigration, rate=as_array(np.ones(types) * immigration.rate))
    elif not isinstance(immigration, tuple):
        # Separate arrays, as fitting tells parameters apart by their identity.
        immigration = tuple(
            map_parameters(lambda _, p: jnp.array(p.value), immigration) for _ in range(types)
        )
    return immigration, pairs.spread(ar, types)
