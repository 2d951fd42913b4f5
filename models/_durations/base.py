"""What ACD and Log-ACD share."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._data.events import events_in
from pplx._data.record import Record
from pplx._errors import PplxError, whole_number
from pplx._numerics.arguments import agreed_size, positive_time
from pplx._parameters import as_array, is_traced, parameters, replace
from pplx.immigration import Immigration
from pplx.models._base.model import Restrictions, Summary, Traits, held_level, stationarity
from pplx.models._base.simulator import SomeSimulator
from pplx.models._durations.errors import ERRORS
from pplx.models._durations.recursion import DurationFilter, DurationIntensity, DurationRecursion
from pplx.models._filter.base import SomeFilter
from pplx.models._simulation.sequential import sequential_simulators

_SHAPES = ("shape", "sigma2", "kappa")


def _coefficients(total: float, lags: int) -> Any:
    """Values that fall off with the lag: one number for one lag."""
    shares = 0.5 ** np.arange(lags)
    return None if not lags else total if lags == 1 else total * shares / shares.sum()


class DurationModel(DurationRecursion):
    """The checks, starts and summary that ACD and Log-ACD share."""

    @abc.abstractmethod
    def _omega_for(self, durations: np.ndarray, alpha: float, beta: float) -> float:
        """The intercept that suits these durations, given the sums of the coefficients."""

    @abc.abstractmethod
    def _persistence(self) -> float:
        """Below 1 if the process is stationary."""

    def _assemble(self, p: Any, q: Any, given: dict[str, Any]) -> None:
        name = type(self).__name__
        for field, order, size, least, total in (
            ("alpha", "p", p, 1, 0.1),
            ("beta", "q", q, 0, 0.8),
        ):
            value = as_array(given[field])
            if value is not None and value.ndim > 1:
                raise PplxError(f"{name}: {field} must be a number or a flat list of them.")
            size = None if size is None else whole_number(order, size, least)
            lags = agreed_size(name, order, size, least, **{field: getattr(value, "size", None)})
            lags = 1 if lags is None else lags
            setattr(
                self, field, value if value is not None and lags else _coefficients(total, lags)
            )
        self.errors, self.time_of_day = given["errors"], given["time_of_day"]
        if not isinstance(self.errors, str) or self.errors not in ERRORS:
            raise PplxError(f"{name}: errors must be one of {list(ERRORS)}; got {self.errors!r}.")
        usual = parameters(ERRORS[self.errors]())
        for field in _SHAPES:
            if given[field] is not None and field not in usual:
                raise PplxError(f"{name}: {self.errors} errors have no {field}. Change errors=.")
            default = usual[field].value if field in usual else None
            setattr(self, field, default if given[field] is None else given[field])
        if self.time_of_day is not None and not isinstance(self.time_of_day, Immigration):
            raise PplxError(
                f"{name}: time_of_day must be a part such as immigration.Periodic(period=86400); "
                f"got {self.time_of_day!r}."
            )
        self.initial = positive_time(f"{name}: initial", given["initial"])

    def __check_init__(self) -> None:
        for field in ("omega", *_SHAPES):
            if np.ndim(getattr(self, field)):
                raise PplxError(f"{type(self).__name__}: {field} must be one number.")
        if self.kappa is not None and not is_traced(self) and self.kappa == 0:
            raise PplxError(f"{type(self).__name__}: kappa must be positive.")
        if self.errors == "burr" and not is_traced(self) and self.shape <= self.sigma2:
            raise PplxError("Burr errors have a mean only if shape exceeds sigma2. Raise shape.")

    def _sums(self) -> tuple[Array, Array]:
        return jnp.sum(self.alpha), jnp.zeros(()) if self.beta is None else jnp.sum(self.beta)

    def filter_for(self, record: Record) -> SomeFilter:
        return DurationFilter()

    def simulators(self) -> Mapping[str, SomeSimulator]:
        return sequential_simulators(DurationIntensity)

    def bind_to(self, data: Sequence[Any]) -> Self:
        if not all(np.diff(record.all_columns["times"]).all() for record in events_in(data)):
            raise PplxError(
                f"{self.display_name()} needs positive durations, but the record has tied times. Build it "
                "with ties='merge' or 'jitter'."
            )
        return super().bind_to(data)

    def bind_for_fit(self, data: Sequence[Any]) -> Self:
        # The filter would take each record's own mean, which looks ahead and counts in no AIC.
        waits = np.concatenate([np.diff(r.all_columns["times"], prepend=r.onset) for r in data])
        if self.initial is not None or not waits.any():
            return self
        part, speed = self.time_of_day, jnp.ones(())
        if part is not None and (level := parameters(part).get(part.level_name)) is not None:
            speed = jnp.ravel(level.value)[0]
        return self.filled_in(initial=as_array(speed * waits[waits > 0].mean()))

    def process_traits(self) -> Traits:
        return Traits(homogeneous=self.time_of_day is None, singular_at_onset=True)

    def parameter_restrictions(self) -> Restrictions:
        return Restrictions(held_level("time_of_day", self.time_of_day))

    def initial_values(self, data: Sequence[Record], nested: Sequence[list[Self]]) -> list[Self]:
        """A long, a middling and a short memory, each at the record's mean duration."""
        pieces = [np.diff(record.times, prepend=record.start) for record in data]
        durations = np.concatenate(pieces)
        if self.time_of_day is not None:
            times = np.concatenate([record.times for record in data])
            durations = durations * np.asarray(self.time_of_day.intensity_at(times))
        durations, (p, q) = durations[durations > 0], self.orders
        shapes = {name: p.value for name, p in parameters(ERRORS[self.errors]()).items()}

        def start(alpha: float, beta: float) -> Any:
            values: dict[str, Any] = {"omega": self._omega_for(durations, alpha, beta * bool(q))}
            for name, total, lags in (("alpha", alpha, p), ("beta", beta, q)):
                if lags:
                    values[name] = np.reshape(_coefficients(total, lags), getattr(self, name).shape)
            return replace(self, **shapes, **{k: as_array(v) for k, v in values.items()})

        return [start(0.1, 0.8), start(0.03, 0.96), start(0.2, 0.2)] if durations.size else []

    def summarize_fit(self, data: Sequence[Record]) -> Summary:
        value, remedy = self._persistence(), "time_of_day=, if there is a daily pattern"
        return Summary({"persistence": value}, stationarity("persistence", value, remedy, "beta"))

    def _details(self) -> list[str]:
        details = [*map(str, self.orders)] + [self.errors] * (self.errors != "exponential")
        return details + ["time of day"] * (self.time_of_day is not None)

    def display_name(self) -> str:
        return f"{type(self).__name__}({', '.join(self._details())})"
