"""The autoregressive conditional intensity model."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from pplx._data.record import Record
from pplx._errors import PplxError
from pplx._numerics.sizes import Sizes
from pplx._parameters import as_array, param, replace
from pplx.models._base import Solve
from pplx.models._filter import Filter, Filtered
from pplx.models._sequential.driver import sequential
from pplx.models._sequential.process import Channels, Event, Process
from pplx.models._simulator import Request, Simulator
from pplx.models._typed import TypedFilter, TypedModel, type_counts


class ACI(TypedModel):
    """ACI(1,1): type `k` has the intensity `rate[k] * exp(phi[k])`, constant between events.

    An event of type `j` sets `phi` to `alpha[:, j] * (1 - c) + beta @ phi`, where `c` is the
    compensator of type `j` since its last event. `phi` begins at zero.

    Args:
        types: The number of types, or their labels. By default the parameters or the record tell.
        rate: One for each type.
        alpha: `alpha[target, source]`. A number stands for that multiple of the identity.
        beta: `beta[target, source]`, or its diagonal alone. A number is as for `alpha`.
        diagonal: Whether `beta` is a diagonal. By default its shape tells, or else it is full.

    >>> import pplx
    >>> model = ACI(rate=[1.0, 1.0], alpha=[[0.0, 0.0], [1.0, 0.0]])
    >>> pplx.intensity(model, pplx.Events([0.5], types=[0], end=1.0), 1.0).round(3)
    array([1.   , 1.649])
    """

    rate: Any = param(constraints.positive, time=-1)
    alpha: Any = param(constraints.real)
    beta: Any = param(constraints.real)
    diagonal: bool = eqx.field(static=True, default=False)

    _can_be_unstable: ClassVar[bool] = True

    def __init__(
        self,
        types: Any = None,
        *,
        rate: Any = 1.0,
        alpha: Any = 0.05,
        beta: Any = 0.8,
        diagonal: bool | None = None,
    ) -> None:
        given = {"rate": as_array(rate), "alpha": as_array(alpha), "beta": as_array(beta)}
        self.diagonal = given["beta"].ndim == 1 if diagonal is None else bool(diagonal)
        for (name, value), axes in zip(given.items(), (1, 2, 2 - self.diagonal), strict=True):
            if value.ndim and value.shape != value.shape[:1] * axes:
                wanted = ("one for each type", "a square matrix")[axes - 1]
                raise PplxError(
                    f"ACI: {name} must be a number or {wanted}; got shape {value.shape}."
                )
        self._set_types(types, **{name: len(v) for name, v in given.items() if v.ndim})
        self.rate, self.alpha, self.beta = self._expanded(self.types, **given).values()

    def _expanded(self, types: int | None, **values: Any) -> dict[str, Any]:
        """The values with each plain number spread over the types, if their number is known."""
        if types is None:
            return values
        ones, identity = np.ones(types), np.eye(types)
        units = {"rate": ones, "alpha": identity, "beta": ones if self.diagonal else identity}
        return {k: v if np.ndim(v) else as_array(v * units[k]) for k, v in values.items()}

    def _filter(self, observed: Any) -> Filter:
        self._check_events(observed)
        return _Steps()

    def _simulators(self) -> dict[str, Simulator]:
        self._count()
        return sequential(_ACIProcess)

    def _adapted(self, data: Sequence[Any]) -> Self:
        found = self._types_for(data)
        values = self._expanded(found["types"], rate=self.rate, alpha=self.alpha, beta=self.beta)
        return replace(self, **found, **values)

    def _for_one_type(self) -> dict[str, Any]:
        return {name: jnp.ravel(getattr(self, name))[0] for name in ("rate", "alpha", "beta")}

    def _homogeneous(self) -> bool:
        return True

    def _starts(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        rate = np.maximum(type_counts(self, data), 0.5) / sum(r.end - r.start for r in data)
        found = [
            replace(self, **self._expanded(self.types, rate=as_array(rate), alpha=a, beta=b))
            for a, b in ((0.05, 0.8), (0.01, 0.98), (0.05, 0.2))
        ]
        if not self.diagonal and self._count() > 1:
            nested = replace(found[0], diagonal=True, beta=as_array(np.diag(found[0].beta)))
            nested = solve(nested)[0]
            found[2] = replace(nested, diagonal=False, beta=as_array(np.diag(nested.beta)))
        return found

    def _persistence(self) -> float:
        beta = np.asarray(self.beta)
        return float(np.max(np.abs(beta if self.diagonal else np.linalg.eigvals(beta))))

    def _derived(self, data: Sequence[Any]) -> dict[str, float]:
        return {"persistence": self._persistence()}

    def _fitted_doubts(self, data: Sequence[Any]) -> list[str]:
        doubts = self._scarce_types(data)
        if (persistence := self._persistence()) >= 1:
            doubts.append(
                f"The process is not stationary: beta has an eigenvalue of modulus "
                f"{persistence:.4g}, which is 1 or more. A trend in the data can cause this."
            )
        return doubts

    def _name(self) -> str:
        return "ACI(diagonal)" if self.diagonal else "ACI"


class _State(NamedTuple):
    phi: Float[Array, " types"]
    spent: Float[Array, " types"]  # each type's compensator since its last event


def _first_state(model: ACI) -> _State:
    return _State(jnp.zeros_like(model.rate), jnp.zeros_like(model.rate))


def _struck(model: ACI, state: _State, source: Array) -> _State:
    own = jnp.arange(len(state.phi)) == source
    kept = model.beta * state.phi if model.diagonal else jnp.sum(model.beta * state.phi, axis=1)
    news = jnp.sum(model.alpha * jnp.where(own, 1 - state.spent, 0.0), axis=1)
    return _State(news + kept, jnp.where(own, 0.0, state.spent))


class _Steps(TypedFilter):
    name: ClassVar[str] = "exact recursion of intensities"

    def run(self, model: ACI, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Filtered:
        def step(state: _State, row: tuple[Array, ...]) -> tuple[_State, Array]:
            gap, occurred, source = row
            rates = model.rate * jnp.exp(state.phi)
            state = state._replace(spent=state.spent + rates * gap)
            after = _struck(model, state, source)
            return jax.tree.map(lambda a, b: jnp.where(occurred, a, b), after, state), rates

        assert record.types is not None
        rows = (record.gaps, record.occurred, record.types)
        state, rates = lax.scan(step, _first_state(model), rows)
        spent = rates * record.gaps[:, None]
        return Filtered(
            intensity=rates.sum(axis=1),
            compensator=spent.sum(axis=1),
            needs={},
            own=jnp.take_along_axis(rates, record.types[:, None], axis=1)[:, 0],
            by_type=(rates, spent) if model._labels() else None,
            state=state,
        )


class _ACIProcess(Process):
    @staticmethod
    def pace(model: ACI, request: Request) -> Array:
        return jnp.sum(model.rate)

    def begin(self, key: PRNGKeyArray) -> _State:
        return _first_state(self.model) if self.request.past is None else self.request.state

    def rates(self, state: _State, now: Array, wait: Array) -> Channels:
        return self.model.rate * jnp.exp(state.phi)

    def spent(self, state: _State, now: Array, low: Array, high: Array) -> Channels:
        return self.rates(state, now, low) * (high - low)

    def ceiling(self, state: _State, now: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return jnp.sum(self.rates(state, now, low)), high

    def aged(self, state: _State, now: Array, wait: Array) -> _State:
        return state._replace(spent=state.spent + self.rates(state, now, wait) * wait)

    def struck(
        self, state: _State, now: Array, channel: Array, key: PRNGKeyArray
    ) -> tuple[_State, Event]:
        shown = channel if self.model._labels() else None
        return _struck(self.model, state, channel), Event(type=shown)
