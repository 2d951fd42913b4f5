"""The one model of which ARMA, Hawkes, Neyman-Scott and the others are special cases."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from pplx._data.record import Record
from pplx._errors import PplxError
from pplx._parameters import entry_names, is_traced, parameters, replace
from pplx.immigration import Constant, Immigration, RenewalImmigration
from pplx.kernels import Exponential, Histogram, Kernel
from pplx.marks._observed import ObservedMarks
from pplx.marks._unobserved import Marks
from pplx.models._base import Model, Solve
from pplx.models._cluster import starts, summary
from pplx.models._cluster.choice import choose_filter, simulators
from pplx.models._cluster.markov import is_markov
from pplx.models._cluster.side import Side
from pplx.models._conditioning import after_first_event
from pplx.models._filter import Filter
from pplx.models._moments.cluster import ClusterMoments
from pplx.models._moments.rates import stationary_rates
from pplx.models._pace import Pace
from pplx.models._simulator import Simulator

_TIME_PARTS = ("immigration", "background", "ma_trend", "ar_trend")
_KINDS: dict[str, tuple[Any, str]] = {
    "immigration": (Immigration | RenewalImmigration, "an immigration, such as Constant(rate=1.0)"),
    "background": (Immigration, "a rate, or an immigration that is not a renewal process"),
    **dict.fromkeys(("ma", "ar"), (Kernel, "a kernel, such as kernels.Exponential()")),
    **dict.fromkeys(("ma_marks", "ar_marks"), (Marks, "a part from pplx.marks")),
    **dict.fromkeys(
        ("ma_trend", "ar_trend"), (Immigration, "a function of time or an immigration")
    ),
}


class FixedTrend(Immigration):
    """A trend given as a plain function, which has nothing to fit."""

    function: Callable[[Any], Any] = eqx.field(static=True)

    def intensity(self, t: ArrayLike) -> Array:
        return jnp.asarray(self.function(t), dtype=float)


class ClusterModel(Model):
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

    def _assemble(self, *, hidden: bool = False, **parts: Any) -> None:
        """Set the fields. An immigration or kernel that is named but `None` takes its default."""
        self.hidden = bool(hidden)
        defaults = {"immigration": Constant, "ma": Exponential, "ar": Exponential}
        for name, (kind, wanted) in _KINDS.items():
            part: Any = parts.get(name)
            if part is None and name in parts and name in defaults:
                part = defaults[name]()
            elif name in _TIME_PARTS[:2] and (np.isscalar(part) or eqx.is_array(part)):
                part = Constant(rate=part)
            elif name in _TIME_PARTS[2:] and callable(part) and not isinstance(part, type):
                part = FixedTrend(part)
            if part is not None and not isinstance(part, kind):
                raise PplxError(f"{type(self).__name__}: {name} must be {wanted}; got {part!r}.")
            setattr(self, name, part)

    def __check_init__(self) -> None:
        if self.hidden and self._renews:
            raise PplxError(
                "Hidden immigrants arrive as a Poisson process. Use an immigration that is not a "
                "renewal process, or hidden=False."
            )
        if self.hidden and isinstance(self.ma_marks, ObservedMarks):
            raise PplxError(
                "Hidden immigrants are not in the record, so their marks cannot be read from it. "
                "Use unobserved ma_marks, such as marks.Gamma(), or hidden=False."
            )

    @property
    def _ma(self) -> Side:
        return Side(self.ma, self.ma_marks, self.ma_trend)

    @property
    def _ar(self) -> Side:
        return Side(self.ar, self.ar_marks, self.ar_trend)

    @property
    def _renews(self) -> bool:
        return isinstance(self.immigration, RenewalImmigration)

    @property
    def _shares_scale(self) -> bool:
        """Whether both kernels are exponential with one scale."""
        return False

    def _observed_marks(self) -> list[str]:
        """The fields that read `Events.marks`. The first gives the marks their distribution."""
        names = ("ar_marks", "ma_marks")
        return [name for name in names if isinstance(getattr(self, name), ObservedMarks)]

    def _parts(self, names: Sequence[str] = tuple(_KINDS)) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _filter(self, observed: Any) -> Filter:
        return choose_filter(self, observed)

    def _simulators(self) -> dict[str, Simulator]:
        return simulators(self)

    def _breaks(self) -> np.ndarray:
        """The times at which an immigration or a trend jumps."""
        return np.unique(np.concatenate([p._breaks() for p in self._parts(_TIME_PARTS).values()]))

    def _adapted(self, data: Sequence[Any]) -> Self:
        curves = self._parts(("ma", "ar", *_TIME_PARTS))
        changes = {name: part._adapted(data) for name, part in curves.items()}
        for name in self._observed_marks():
            if any(getattr(record, "marks", None) is None for record in data):
                raise PplxError(
                    f"{name} reads each event's mark, but the record has none. Pass marks= to "
                    "Events, or name the column when reading the file."
                )
            marks = np.concatenate([record._columns["marks"] for record in data])
            getattr(self, name)._check(marks)
            changes[name] = getattr(self, name)._adapted(marks)
        model = replace(self, **changes)
        for record in data:
            model._check_window(record.start, record.end)
        return model

    def _for_fitting(self, data: Sequence[Any]) -> Self:
        if not (names := self._observed_marks()):
            return self
        marks = np.concatenate([record.marks for record in data])
        return replace(self, **{name: getattr(self, name)._for_fitting(marks) for name in names})

    def _check_window(self, start: float, end: float) -> None:
        for part in self._parts(_TIME_PARTS).values():
            part._check_window(start, end)

    def _usable(self, observed: Any) -> Any:
        singular = self._renews or (self.hidden and self.background is None)
        return after_first_event(observed) if singular else observed

    def _homogeneous(self) -> bool:
        parts = self._parts(_TIME_PARTS).values()
        return all(part._constant or isinstance(part, RenewalImmigration) for part in parts)

    def _candidates(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        return starts.candidates(self, data, solve)

    def _starts(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        return starts.starts(self, data, solve)

    def _simpler(self) -> list[Self]:
        return starts.simpler(self)

    def _guesses(self, pace: Pace, fitted: list[Self]) -> list[Self]:
        return starts.guesses(self, pace, fitted)

    def _unremarkable(self) -> Any:
        return is_markov(self) and self.ar.mass < 1

    def _linear(self) -> list[list[str | None]]:
        kinds = {name: type(part) for name, part in self._parts().items()}
        if kinds != {"immigration": Constant, "ar": Histogram} or self.ar._is_open:
            return []
        return [["immigration.rate", *entry_names("ar.masses", self.ar.masses.shape)]]

    def _has_neighbours(self) -> bool:
        return self.ma is not None and self.immigration._constant

    def _neighbours(self, data: Sequence[Any], lower: bool = False) -> list[Self]:
        return starts.other_bursts(self, data, lower) if self._has_neighbours() else []

    def _confounded(self) -> tuple[str, ...]:
        return () if self.ma is None or self.ar is None else ("ma", "ar")

    def _held(self) -> tuple[str, ...]:
        held = [f"{name}.{p}" for name in self._observed_marks()[1:] for p in self._density(name)]
        for name, trend in self._parts(_TIME_PARTS[2:]).items():
            # The kernel's mass already sets the level.
            if level := parameters(trend).get(trend._level):
                held.append(next(entry_names(f"{name}.{trend._level}", level.value.shape)))
        return tuple(held)

    def _tied(self) -> Self:
        # Both kernels read one column of marks, which has one distribution.
        if len(self._observed_marks()) < 2 or type(self.ma_marks) is not type(self.ar_marks):
            return self
        law = {name: getattr(self.ar_marks, name) for name in self._density("ar_marks")}
        return replace(self, ma_marks=replace(self.ma_marks, **law))

    def _ordered(self) -> Self:
        kernels = self._parts(("ma", "ar")).items()
        return replace(self, **{name: starts.in_order(kernel) for name, kernel in kernels})

    def _density(self, name: str) -> tuple[str, ...]:
        return getattr(self, name)._density_parameters

    def _mark_parameters(self) -> tuple[str, ...]:
        return tuple(f"{n}.{p}" for n in self._observed_marks()[:1] for p in self._density(n))

    def _mark_log_likelihood(self, record: Record) -> Array:
        if not self._observed_marks():
            return super()._mark_log_likelihood(record)
        densities = getattr(self, self._observed_marks()[0])._log_density(record.marks)
        return jnp.sum(jnp.where(record.scored, densities, 0.0))

    def _mark_transform(self, data: Sequence[Any], jitter: Any) -> Any:
        if not (laws := [getattr(self, name) for name in self._observed_marks()]):
            return None
        return laws[0]._transform(np.concatenate([record.marks for record in data]), jitter)

    def _extra_df(self) -> float:
        return 0.0 if self._renews else self.immigration._extra_df()

    def _doubts(self) -> list[str]:
        curves = self._parts(("ma", "ar", *_TIME_PARTS)).values()
        found = [] if is_traced(self) else [doubt for part in curves for doubt in part._doubts()]
        if callable(getattr(self, "intensity", None)):
            found.append(
                f"{type(self).__name__}.intensity is not used: the parts define this model. For a "
                "formula of your own, subclass pplx.IntensityModel."
            )
        return found

    def _fitted_doubts(self, data: Sequence[Any]) -> list[str]:
        if not (data and (names := self._observed_marks())):
            return summary.doubts(self, data)
        marks = np.concatenate([record.marks for record in data])
        history = np.concatenate([r._columns["marks"][: len(r.history)] for r in data])
        return getattr(self, names[0])._doubts(marks, history) + summary.doubts(self, data)

    def _derived(self, data: Sequence[Any]) -> dict[str, float]:
        return summary.derived(self, data)

    def _mean_rate(self) -> float:
        return stationary_rates(self).events

    def _second_order(self) -> ClusterMoments:
        return ClusterMoments(self)

    def _name(self) -> str:
        marks = self._parts(("ma_marks", "ar_marks"))
        usual = Constant | Exponential
        unusual = [
            f"{name}={type(part).__name__}"
            for name, part in self._parts().items()
            if name in marks or name == "background" or not isinstance(part, usual)
        ] + ["hidden"] * self.hidden
        return type(self).__name__ + (f"({', '.join(unusual)})" if unusual else "")
