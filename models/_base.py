"""What every model can do: draw events, and filter a record."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pplx._errors import PplxError
from pplx._parameters import Part
from pplx.models._batches import draw_events
from pplx.models._filter import Filter
from pplx.models._pace import Pace
from pplx.models._simulator import Order, Simulator

# Fits a model to the data at hand by maximum likelihood, quietly; gives its maxima, best first.
Solve = Callable[[Any], list[Any]]


class Model(Part):
    """A point process. The verbs know a model only through the methods here.

    `data` is always a list of records, all `Events` or all `Counts`.
    """

    _per_bin: ClassVar[bool] = False  # its parameters are those of one bin, whatever its width
    # Its recursion may amplify small changes, and its likelihood then has spikes that mean nothing.
    _can_be_unstable: ClassVar[bool] = False

    @abc.abstractmethod
    def _filter(self, observed: Any) -> Filter:
        """The filter for one record, or a `PplxError` if the model does not take such data."""

    def _simulators(self) -> dict[str, Simulator]:
        """The ways to draw events, by the name of the method; the first is the default."""
        return {}

    def _simulate(self, order: Order) -> Any:
        return draw_events(self, order)

    def _adapted(self, data: Sequence[Any]) -> Self:
        """This model with whatever it takes from the records filled in."""
        return self

    def _for_fitting(self, data: Sequence[Any]) -> Self:
        """An adapted model with what only an estimate may take from the records."""
        return self

    def _check_formulas(self, data: Sequence[Any]) -> None:
        """Refuse a user's own formulas if they contradict each other on these records."""

    def _usable(self, observed: Any) -> Any:
        """The record as this model can score it. A change to it is explained in its `_doubts`."""
        return observed

    def _check_window(self, start: float, end: float) -> None:
        """Refuse a window on which the model is not defined."""

    def _labels(self) -> tuple[Any, ...] | None:
        """The labels of the types of event, for a model that tells types apart."""
        return None

    def _labelled(self, entry: str) -> str:
        """The name of a parameter's entry as tables show it."""
        return entry

    def _curves(self, kind: type) -> dict[str, Any]:
        """The parts of one kind, such as the kernels, by the names that plots give them."""
        parts = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: part for name, part in parts.items() if isinstance(part, kind)}

    def _homogeneous(self) -> bool:
        """Whether any stretch of a record tells of all the parameters."""
        return False

    def _needs_origin(self) -> bool:
        """Whether it matters to this model where time 0 lies."""
        return not self._homogeneous()

    def _has_open_parts(self) -> bool:
        """Whether the size of any part is left to the data."""

        def is_open(part: Any) -> bool:
            return getattr(part, "_is_open", False)

        return any(map(is_open, jax.tree.leaves(self, is_leaf=is_open)))

    def _candidates(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        """Versions of different sizes, where the size is left to the data. The fit picks one."""
        return [self]

    def _starts(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        """Starting values found from the data, the likeliest first."""
        return []

    def _simpler(self) -> list[Self] | None:
        """The models whose fits `_guesses` takes; `None` if starts are found on the host alone."""
        return None

    def _guesses(self, pace: Pace, fitted: list[Self]) -> list[Self]:
        """`_starts` for an exact likelihood, on the device."""
        raise NotImplementedError

    def _unremarkable(self) -> Any:
        """On the device: true only if this estimate surely has no doubts."""
        return False

    def _has_neighbours(self) -> bool:
        """Whether `_neighbours` ever gives a start."""
        return False

    def _neighbours(self, data: Sequence[Any], lower: bool = False) -> list[Self]:
        """For a model at a local maximum, starts near others that are likely to lie beside it.

        With `lower`, also near those that are seldom higher, which a posterior needs.
        """
        return []

    def _confounded(self) -> tuple[str, ...]:
        """Parts that can stand in for each other, so that the likelihood has curved ridges."""
        return ()

    def _typical(self, data: Sequence[Any]) -> dict[str, float]:
        """The size, given the data, of any parameter that has no unit and yet is not near one."""
        return {}

    def _held(self) -> tuple[str, ...]:
        """Parameters, or entries of them, that are never fitted."""
        return ()

    def _tied(self) -> Self:
        """This model with each held parameter that copies another brought up to date."""
        return self

    def _ordered(self) -> Self:
        """The same process with interchangeable parts in their usual order."""
        return self

    def _mark_parameters(self) -> tuple[str, ...]:
        """Parameters of the observed marks' distribution, which the times say nothing about."""
        return ()

    def _mark_log_likelihood(self, record: Any) -> Array:
        """The log density of the observed marks in the window."""
        raise PplxError(f"This {self._name()} model gives no density to marks.")

    def _mark_transform(self, data: Sequence[Any], jitter: Any) -> Any:
        """Uniform numbers, if the marks follow the model; `None` if it has no law for them."""
        return None

    def _penalty(self) -> Array:
        """What a fit subtracts from the log-likelihood."""
        return jnp.zeros(())

    def _linear(self) -> list[list[str | None]]:
        """The entry behind each of `Design.weights`, for a model whose filter has a `design`."""
        return []

    def _penalty_slopes(self) -> Any:
        """The derivatives of the penalty by those weights."""
        return 0.0

    def _extra_df(self) -> float:
        """Effective degrees of freedom beyond the fitted parameters."""
        return 0.0

    def _doubts(self) -> list[str]:
        """Reasons to distrust numbers computed from this model."""
        return []

    def _fitted_doubts(self, data: Sequence[Any]) -> list[str]:
        """Reasons to doubt this model as an estimate, such as not being stationary."""
        return []

    def _interval_doubts(self) -> list[str]:
        """Reasons why intervals from this model's likelihood would not cover."""
        return []

    def _derived(self, data: Sequence[Any]) -> dict[str, float]:
        """Quantities that follow from the parameters, such as the branching ratio."""
        return {}

    def _mean_rate(self) -> Any:
        """The stationary rate of events, or of each type."""
        raise PplxError(
            f"There is no formula for the mean rate of {self._name()}. Count the events of a long "
            "record from pplx.simulate."
        )

    def _second_order(self) -> Any:
        """An object with `covariance(lag)` and `spectrum(omega)`, for flat arrays of 0 or more."""
        raise PplxError(
            f"There is no formula for the covariance or spectrum of {self._name()}. Estimate them "
            "on a long record from pplx.simulate, as pplx.empirical_palm_intensity does."
        )

    def _name(self) -> str:
        return type(self).__name__


def as_model(model: Any) -> Model:
    """The model itself, or that of a `Fit`."""
    found = model if isinstance(model, Model) else getattr(model, "model", None)
    if isinstance(found, Model):
        return found
    if isinstance(model, type) and issubclass(model, Model):
        raise PplxError(f"Pass a model, not its class: {model.__name__}() with the brackets.")
    raise PplxError(
        f"Expected a model, such as pplx.Hawkes(), or a Fit; got {type(model).__name__}. The model "
        "comes first, then the data."
    )
