"""What ACD and Log-ACD share."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import constraints

from pplx._data.events import Events
from pplx._errors import PplxError, whole_number
from pplx._numerics.arguments import agreed_size, positive_time
from pplx._parameters import (
    as_array,
    entry_names,
    is_traced,
    names_from_record,
    param,
    parameters,
    replace,
)
from pplx.immigration import Immigration
from pplx.models._base import Model, Solve
from pplx.models._conditioning import after_first_event
from pplx.models._durations.errors import ERRORS, Errors
from pplx.models._durations.recursion import DurationProcess, Durations
from pplx.models._filter import Filter
from pplx.models._sequential.driver import sequential
from pplx.models._simulator import Simulator

_SHAPES = ("shape", "sigma2", "kappa")


def _coefficients(total: float, lags: int) -> Any:
    """Values that fall off with the lag: one number for one lag."""
    shares = 0.5 ** np.arange(lags)
    return None if not lags else total if lags == 1 else total * shares / shares.sum()


class DurationModel(Model):
    """`level[i] = omega + sum(alpha * shock[i-j]) + sum(beta * level[i-j])`.

    The level stands for the expected duration, and a subclass says how.
    """

    omega: Any = None
    alpha: Any = None
    beta: Any = None
    errors: str = eqx.field(static=True, default="exponential")
    shape: Any = param(constraints.positive, default=None)
    sigma2: Any = param(constraints.positive, default=None)
    # Real durations often pull it towards infinity, the log-normal limit.
    kappa: Any = param(constraints.interval(0.0, 1e4), default=None)
    time_of_day: Any = None
    initial: Any = eqx.field(default=None, converter=as_array)
    from_record: tuple[str, ...] = names_from_record()

    @abc.abstractmethod
    def _level(self, expected: Array) -> Array: ...

    @abc.abstractmethod
    def _expected(self, level: Array) -> Array: ...

    @abc.abstractmethod
    def _shock(self, duration: Array, level: Array) -> Array: ...

    @abc.abstractmethod
    def _usual_duration(self) -> Array:
        """About the mean duration, where no record gives one."""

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

    @property
    def _order(self) -> tuple[int, int]:
        return self.alpha.size, 0 if self.beta is None else self.beta.size

    @property
    def _errors(self) -> Errors:
        kind = ERRORS[self.errors]
        return kind(**{field.name: getattr(self, field.name) for field in dataclasses.fields(kind)})

    def _sums(self) -> tuple[Array, Array]:
        return jnp.sum(self.alpha), jnp.zeros(()) if self.beta is None else jnp.sum(self.beta)

    def _filter(self, observed: Any) -> Filter:
        if not isinstance(observed, Events):
            raise PplxError(f"{self._name()} takes Events; got {type(observed).__name__}.")
        return Durations()

    def _simulators(self) -> dict[str, Simulator]:
        return sequential(DurationProcess)

    def _adapted(self, data: Sequence[Any]) -> Self:
        if not all(np.diff(record._columns["times"]).all() for record in data):
            raise PplxError(
                f"{self._name()} needs positive durations, but the record has tied times. Build it "
                "with ties='merge' or 'jitter'."
            )
        if self.time_of_day is None:
            return self
        model = replace(self, time_of_day=self.time_of_day._adapted(data))
        for record in data:
            model._check_window(record.start, record.end)
        return model

    def _for_fitting(self, data: Sequence[Any]) -> Self:
        # The filter would take each record's own mean, which looks ahead and counts in no AIC.
        waits = np.concatenate([np.diff(r._columns["times"], prepend=r._onset) for r in data])
        if self.initial is not None or not waits.any():
            return self
        part, speed = self.time_of_day, jnp.ones(())
        if part is not None and (level := parameters(part).get(part._level)) is not None:
            speed = jnp.ravel(level.value)[0]
        return self._filled_in(initial=as_array(speed * waits[waits > 0].mean()))

    def _usable(self, observed: Any) -> Any:
        return after_first_event(observed)

    def _check_window(self, start: float, end: float) -> None:
        if self.time_of_day is not None:
            self.time_of_day._check_window(start, end)

    def _homogeneous(self) -> bool:
        return self.time_of_day is None

    def _candidates(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        if self.time_of_day is None or not self.time_of_day._is_open:
            return [self]
        return [replace(self, time_of_day=part) for part in self.time_of_day._candidates(data)]

    def _held(self) -> tuple[str, ...]:
        # The intercept already sets the level.
        part = self.time_of_day
        if part is None or (level := parameters(part).get(part._level)) is None:
            return ()
        return (next(entry_names(f"time_of_day.{part._level}", level.value.shape)),)

    def _starts(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        """A long, a middling and a short memory, each at the record's mean duration."""
        pieces = [np.diff(record.times, prepend=record.start) for record in data]
        durations = np.concatenate(pieces)
        if self.time_of_day is not None:
            times = np.concatenate([record.times for record in data])
            durations = durations * np.asarray(self.time_of_day._rate(times))
        durations, (p, q) = durations[durations > 0], self._order
        shapes = {name: p.value for name, p in parameters(ERRORS[self.errors]()).items()}

        def start(alpha: float, beta: float) -> Any:
            values: dict[str, Any] = {"omega": self._omega_for(durations, alpha, beta * bool(q))}
            for name, total, lags in (("alpha", alpha, p), ("beta", beta, q)):
                if lags:
                    values[name] = np.reshape(_coefficients(total, lags), getattr(self, name).shape)
            return replace(self, **shapes, **{k: as_array(v) for k, v in values.items()})

        return [start(0.1, 0.8), start(0.03, 0.96), start(0.2, 0.2)] if durations.size else []

    def _doubts(self) -> list[str]:
        return [] if self.time_of_day is None else self.time_of_day._doubts()

    def _fitted_doubts(self, data: Sequence[Any]) -> list[str]:
        if (persistence := self._persistence()) < 1:
            return []
        return [
            f"The process is not stationary: its persistence is {persistence:.4g}, which is 1 or "
            "more. A daily pattern or a trend in the data can cause this; try time_of_day=."
        ]

    def _derived(self, data: Sequence[Any]) -> dict[str, float]:
        return {"persistence": self._persistence()}

    def _details(self) -> list[str]:
        details = [*map(str, self._order)] + [self.errors] * (self.errors != "exponential")
        return details + ["time of day"] * (self.time_of_day is not None)

    def _name(self) -> str:
        return f"{type(self).__name__}({', '.join(self._details())})"
