"""What only some models can do. A verb asks for a capability, and names it when it refuses."""

import abc
from collections.abc import Mapping, Sequence
from typing import Protocol, Self, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float

from pplx._compiled import Module
from pplx._data import Events, PaddedEvents, Paths, Record, Region, Tree
from pplx._data.region import Locations
from pplx._errors import PplxError
from pplx._numerics import Curve, Truncation
from pplx._parameters import child_parts
from pplx._types import Key, Label, Scalar
from pplx.immigration import Constant, Immigration, RecordCovariates
from pplx.kernels import Kernel, Signed
from pplx.models._base.ensemble import Ensemble
from pplx.models._base.likelihood import Likelihood
from pplx.models._base.model import Model
from pplx.models._base.time_scales import TimeScales
from pplx.models._filter import Design

# A fitted mass below this has been set to zero, as nearly as a logarithm allows.
NO_MASS = 1e-9


class LatentModel(Model):
    """Has hidden state that Markov chains can sample. It serves MCEM and the Gibbs posterior."""

    @abc.abstractmethod
    def latent_chains(
        self, data: Sequence[Record], chains: int, sampler: str, key: Key
    ) -> Ensemble | None:
        """Chains over the hidden state, or `None` if these records leave nothing to sample."""

    def exact_counterpart(self) -> Model:
        """The nearest model with an exact likelihood, for pilot fits."""
        return self

    def exact_model_with(self, part: Curve) -> Model | None:
        """A model with an exact likelihood in which the gradient of this part can be checked."""
        return None


class ExpectedLogLikelihood(Module):
    """The result of an E-step: `Q(model) = E[log p(record, missing | model) | record, old]`.

    A subclass holds its expectations as fields, and defines `__call__(model, likelihood)`.
    """

    @abc.abstractmethod
    def __call__(self, model: Model, likelihood: Likelihood) -> Scalar:
        """Its value, on the device."""


class Origins(abc.ABC):
    """The distribution of the family tree of one record, given all of it.

    `decluster` needs only `probabilities`. The others serve the methods of its result.
    """

    def _undefined(self, method: str) -> PplxError:
        return PplxError(f"For this, {type(self).__name__} must define {method}.")

    @abc.abstractmethod
    def probabilities(
        self, progress: bool | None
    ) -> tuple[Float[np.ndarray, "origins events"], float]:
        """For the window's events: immigrant, MA, AR or background; and the standard error."""

    def likeliest_parents(self) -> tuple[np.ndarray, np.ndarray]:
        """The position of each event's likeliest parent, or -1, and its probability."""
        raise self._undefined("likeliest_parents")

    def draw_immigrants(self, draws: int, key: Key) -> Bool[np.ndarray, "draws events"]:
        """Draws of which events, the history's included, are immigrants."""
        raise self._undefined("draw_immigrants")

    def draw_tree(self, key: Key) -> Tree:
        """A draw of the whole tree."""
        raise self._undefined("draw_tree")


class BranchingModel(Model):
    """Gives each event an origin. It serves EM, `decluster` and smoothed immigration."""

    def __check_init__(self) -> None:
        kernels = child_parts(self, Kernel).values()
        if any(isinstance(term, Signed) for kernel in kernels for term in kernel.split_terms()):
            cause = f"{type(self).__name__} has no link, so its kernels cannot be Signed"
            raise PplxError(f"{cause}. For inhibition, use pplx.NonlinearHawkes.")

    def offspring_within(self, lag: float, data: Sequence[Record]) -> float:
        """An event's mean number of direct offspring up to a lag, which may be infinite; or NaN."""
        return np.nan

    def check_expectation_step(self, likelihood: Likelihood) -> None:
        """Refuse records on which there is no exact E-step."""

    @abc.abstractmethod
    def expectation_step(
        self, likelihood: Likelihood, sizes: Truncation, parents: bool
    ) -> ExpectedLogLikelihood:
        """The exact E-step, over the whole tree if `parents` and else over who is an immigrant."""

    @abc.abstractmethod
    def origins_of(self, events: Events, sampler: str, key: Key) -> Origins:
        """Where the events came from. The sampler `"auto"` is exact where that is possible."""


class BranchingWithoutEM(BranchingModel):
    """Gives each event an origin, but has no exact E-step."""

    def check_expectation_step(self, likelihood: Likelihood) -> None:
        raise PplxError(f"method='em' is not for {self.display_name()}. Leave method out.")

    def expectation_step(
        self, likelihood: Likelihood, sizes: Truncation, parents: bool
    ) -> ExpectedLogLikelihood:
        raise PplxError(f"{self.display_name()} has no E-step. Fit it with method left out.")


class LinearIntensity(Model):
    """Is linear in its rates and masses, for which `fit` then solves a concave problem."""

    @abc.abstractmethod
    def linear_entries(self, data: Sequence[Record]) -> list[list[str | None]]:
        """The entry behind each of `Design.weights`; empty if this model is not linear."""

    @abc.abstractmethod
    def linear_design(self, padded: PaddedEvents, sizes: Truncation) -> Design:
        """The features of one record, on the device."""

    def penalty_slopes(self) -> Float[Array, "types terms"] | float:
        """The derivatives of the penalty by the weights."""
        return 0.0

    def linear_features(self, padded: PaddedEvents, rows: Array, sizes: Truncation) -> Array:
        """`Design.features` at some rows. Unless it `shares_features`, they are of one type."""
        return self.linear_design(padded, sizes).features[rows]

    def shares_features(self) -> bool:
        """Whether the rows of several types may be asked for together."""
        return True

    def penalty_strengths(self) -> dict[str, float]:
        """Those in force, by name. `"low_rank"` is on the mass matrix."""
        return {}

    def held_out_penalties(self) -> tuple[str, ...]:
        """The names of the strengths that `fit` is to choose."""
        return ()

    def with_penalties(self, strengths: Mapping[str, float], final: bool) -> Self:
        """The model at these strengths. If they are `final`, a later fit chooses them anew."""
        return self


class NetworkModel(Model):
    """Has a mass for each pair of types. It serves `network`, `edges` and their plots."""

    @property
    @abc.abstractmethod
    def type_labels(self) -> tuple[Label, ...]:
        """The labels in the order of the parameters."""

    @abc.abstractmethod
    def mass_matrix(self) -> Float[Array, "targets sources"]:
        """The integral of each pair's kernel."""

    @abc.abstractmethod
    def edge_paths(self) -> list[str]:
        """The parameters `[target, source, ...]` that are zero where there is no edge."""

    @abc.abstractmethod
    def subnetwork(self, types: Sequence[int]) -> Self:
        """The model with the parameters of the types at these positions alone."""


class SecondOrder(Protocol):
    """The second-order moments of a stationary process, at flat arrays of 0 or more.

    With types, each is a matrix whose entry `[i, j]` is for type `i` at the lag after type `j`.
    """

    def covariance(self, lag: np.ndarray) -> np.ndarray:
        """The covariance density."""

    def spectrum(self, omega: np.ndarray) -> np.ndarray:
        """The Bartlett spectrum, with no factor of `2 pi`."""


class StationaryModel(Model):
    """Has formulas for its moments. It serves `mean_rate`, `covariance`, `spectrum` and Whittle."""

    @abc.abstractmethod
    def stationary_rate(self) -> float | Float[np.ndarray, " types"]:
        """The long-run rate of events, or of each type."""

    def second_order(self) -> SecondOrder:
        """The covariance and the spectrum."""
        raise PplxError(
            f"There is no formula for the covariance or spectrum of {self.display_name()}. "
            "Estimate them on a long record from pplx.simulate, as pplx.empirical_palm_intensity "
            "does."
        )

    def not_stationary(self, cause: str) -> PplxError:
        """The error for parameters at which there are no moments."""
        return PplxError(
            f"{self.display_name()} is not stationary, so it has no mean rate, covariance or "
            f"spectrum: {cause}. For a given window, average over pplx.simulate(model, end=..., "
            "paths=...)."
        )

    def constant_level(self, name: str, part: Immigration) -> np.ndarray:
        """The value of an immigration or a trend, which must not vary."""
        if isinstance(part, RecordCovariates):
            return np.asarray(part.rate * part.factors())
        if not (isinstance(part, Constant) and part.is_constant):
            raise self.not_stationary(f"its {name} varies with time")
        return np.asarray(part.rate)


class VectorizedModel(Model):
    """Finds its starts on the device, which makes `fit_each` faster on many short records."""

    @abc.abstractmethod
    def initial_values_on_device(self, scales: TimeScales, nested: Sequence[Self]) -> list[Self]:
        """`initial_values` for an exact likelihood, from the best fit of each nested model."""

    def has_no_diagnostics(self) -> Bool[Array, ""] | bool:
        """On the device: true only if this estimate surely calls for no warning."""
        return False


class SpatialModel(Model):
    """Gives its events places. It serves `intensity(locations=)`, maps and spatial residuals."""

    @abc.abstractmethod
    def study_region(self) -> Region:
        """Where its events are scored."""

    @abc.abstractmethod
    def intensity_at_places(
        self, events: Events, times: np.ndarray, locations: Locations
    ) -> dict[str, Array]:
        """For each unit of time and area, by cause, at flat arrays of times and places."""

    @abc.abstractmethod
    def place_transforms(self, events: Events, key: Key) -> np.ndarray:
        """A number for each scored event, uniform if the places follow the model."""

    @abc.abstractmethod
    def expected_places(
        self, events: Events, draws: int, key: Key, futures: Paths | None = None
    ) -> tuple[Locations, float]:
        """Places that follow the intensity's integral over the window, and the mass of each.

        With `futures`, it is the mean integral over their window, which follows the record.
        """

    def with_background_from(self, data: Sequence[Record], key: Key) -> Self:
        """For a model with hidden state, the same with its background smoothed anew."""
        return self


class SurrogateModel(Model):
    """Has a costly likelihood, and a cheap one that equals it at given parameters.

    `fit` maximizes the cheap one and renews it, until the estimate stands still.
    """

    @abc.abstractmethod
    def surrogate_records(self, data: Sequence[Record], effort: int, key: Key) -> list[Record]:
        """Records whose filter is the cheap one at this model. More `effort` makes it closer."""

    def resmoothed_on(self, surrogates: Sequence[Record]) -> tuple[Self, Sequence[Record]]:
        """The model with its non-parametric parts estimated anew, and the records to match."""
        return self, surrogates

    def larger_model(self, data: Sequence[Record]) -> Self | None:
        """For a model at its maximum, the start of one with more parts. BIC then chooses."""
        return None


K = TypeVar("K", LatentModel, BranchingModel, StationaryModel, SpatialModel, NetworkModel)
_LACKS = {
    SpatialModel: "no places",
    NetworkModel: "no kernels between types",
    LatentModel: "no hidden state to sample",
    BranchingModel: "no family tree",
    StationaryModel: "no formula for its moments",
}


def as_capable(model: Model, capability: type[K], verb: str, remedy: str) -> K:
    """The model, or an error that names the capability which it lacks."""
    if isinstance(model, capability):
        return model
    raise PplxError(
        f"{model.display_name()} has {_LACKS[capability]}: {verb} needs the capability "
        f"pplx.extend.{capability.__name__}. {remedy}"
    )
