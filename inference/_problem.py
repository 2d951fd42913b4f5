"""What a method of fitting is given, and what it gives back."""

import abc
import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pplx._data.counts import Counts
from pplx._numerics.sizes import SizeLimitError, Sizes
from pplx.inference._optimize.batch import Batch
from pplx.inference._optimize.transform import Coordinates, entries, upper_bounds
from pplx.models._base import Model
from pplx.models._counts.moments import roughly
from pplx.models._likelihood import Likelihood


@dataclasses.dataclass
class Problem:
    """A model, its records and the caller's options."""

    model: Model
    data: Sequence[Any]
    key: PRNGKeyArray
    fixed: tuple[str, ...] = ()
    starts: int | None = None
    optimizer: Any = None
    progress: bool | None = False
    # The best point so far, which is all that survives an interruption.
    best: np.ndarray | None = dataclasses.field(default=None, init=False)
    whole: "Problem | None" = None  # the problem for which this one is a pilot on less data

    @cached_property
    def likelihood(self) -> Likelihood:
        """The records on the device."""
        return Likelihood(self.model, self.data)

    @cached_property
    def coordinates(self) -> Coordinates:
        """The map between points and models."""
        data = (self.whole or self).data
        return Coordinates(self.model, self.fixed, max(r.end - r.start for r in data))

    @cached_property
    def size(self) -> np.ndarray:
        """The number of events, or of bins, and at least one."""
        return np.asarray(float(max(sum(map(len, self.data)), 1)))

    @cached_property
    def batch(self) -> Batch:
        """The likelihood as a search evaluates it."""
        return Batch([self])

    @property
    def longest_lag(self) -> float:
        """The longest time that a record covers, with its history."""
        return max(r.end - getattr(r, "_onset", r.start) for r in (self.whole or self).data)

    @cached_property
    def upper(self) -> np.ndarray:
        """The bounds on the coordinates: a record cannot tell a scale longer than itself."""
        return upper_bounds(self.coordinates.kernel_powers(), self.longest_lag)

    def sizes_at(self, point: np.ndarray) -> Sizes:
        """A first guess at the sizes."""
        if sizes := self.batch.first_sizes:
            return sizes
        try:
            return self.likelihood.sizes(self.coordinates.unpack(point))
        except SizeLimitError:
            return Sizes()

    def but(self, **changes: Any) -> "Problem":
        """The same problem with another model, other data or other options."""
        return dataclasses.replace(self, **changes)

    def reached(self, point: np.ndarray) -> None:
        """Note the best point so far."""
        (self.whole or self).best = point

    def solve(self, model: Model) -> list[Model]:
        """The maxima of another model on these data, best first. Fixed parameters stay so."""
        from pplx.inference._optimize.multistart import search

        data = [roughly(r) if isinstance(r, Counts) else r for r in self.data]
        problem = self.but(model=model, data=data, starts=None, optimizer=None, whole=None)
        return [problem.coordinates.unpack(x.point) for x in search(problem, None)] or [model]

    def starting_points(self) -> list[np.ndarray]:
        """The model's own values, then those found from the data, then perturbations of these."""
        coordinates = self.coordinates
        models = [self.model]
        if self.starts != 1 and coordinates.free.any():
            models += self.model._starts(self.data, self.solve)
        points = [np.asarray(coordinates.pack(model)) for model in models]
        if self.starts is not None and self.starts > len(points):
            random = np.random.default_rng(np.asarray(jax.random.key_data(self.key)))
            centres = points[1:] or points
            for index in range(self.starts - len(points)):
                centre = centres[index % len(centres)]
                points.append(centre + coordinates.free * random.normal(size=len(centre)))
        return points[: self.starts]


@dataclasses.dataclass
class Estimate:
    """A method's answer, from which `fit` makes a `Fit`."""

    model: Model
    converged: bool
    covariance: np.ndarray | None = None  # of all entries, on their natural scale
    warnings: list[str] = dataclasses.field(default_factory=list)
    trace: dict[str, Any] = dataclasses.field(default_factory=dict)  # columns, a row for each step
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    # With its Monte Carlo error. If `None`, `fit` computes it; NaN if it cannot be had.
    log_likelihood: tuple[float, float] | None = None
    method: str | None = None  # what ran, if the method handed over to another
    at_bound: list[int] = dataclasses.field(default_factory=list)  # coordinates stopped by one


class Method(abc.ABC):
    """A way to fit, with its settings. Each subclass can be asked for by its `name`."""

    name: ClassVar[str]
    _by_name: ClassVar[dict[str, type["Method"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Method._by_name[cls.name] = cls

    @abc.abstractmethod
    def _run(self, problem: Problem) -> Estimate:
        """Fit, keeping `problem.best` up to date."""


def trace_of(
    coordinates: Coordinates, points: Sequence[np.ndarray], **columns: Any
) -> dict[str, Any]:
    """The columns of a trace: those given, then every entry on its natural scale."""
    names = entries(coordinates.model)
    values = np.array([np.asarray(coordinates.values(point)[0]) for point in points])
    values = values.reshape(len(points), len(names))
    return {k: np.asarray(v) for k, v in columns.items()} | dict(zip(names, values.T, strict=True))
