"""A model's parameters as one unconstrained vector, with logarithms for positive ones."""

from collections.abc import Callable, Collection, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import biject_to, constraints

from pplx._compiled import Module, compiled
from pplx._errors import PplxError
from pplx._parameters import Parameter, child_parts, covers, entry_names, parameters, with_values
from pplx._types import Numbers
from pplx.inference._entries import (
    Groups,
    Leaders,
    by_path,
    covered,
    entries,
    entry_count,
    flat_values,
    following,
    leaders_of,
)
from pplx.kernels import Kernel
from pplx.models._base.model import Model, held_paths, tied

Point = Float[Array | np.ndarray, " coordinates"]


def _shape(parameter: Parameter) -> tuple[int, ...]:
    return tuple(biject_to(parameter.constraint).inverse_shape(np.shape(parameter.value)))


def _linear_up_to(parameter: Parameter) -> float:
    """Beyond this, a real parameter's coordinate grows as its log. A large time is a date."""
    return np.inf if parameter.time else 20.0


def is_positive(parameter: Parameter) -> bool:
    """Whether a parameter's coordinate is its logarithm."""
    return any(parameter.constraint is x for x in (constraints.positive, constraints.nonnegative))


def upper_bounds(powers: np.ndarray, longest_lag: float) -> np.ndarray:
    """Bounds that keep time scales, given by `Coordinates.kernel_powers`, within a lag."""
    return np.where(powers > 0, powers * np.log(longest_lag) - 1e-12, np.inf)


class Coordinates(Module):
    """Maps models to points and back.

    A coordinate that is not free keeps `model`'s value, or follows the first of its shared group.
    """

    model: Model
    free: Bool[np.ndarray, " coordinates"]
    unit: Float[np.ndarray, ""]  # a time, by which unconstrained parameters lose their dimension
    leaders: Leaders | None
    typical: dict[str, np.ndarray]  # the sizes of real parameters that are far from one

    def __init__(
        self,
        model: Model,
        fixed: Iterable[str] = (),
        unit: float = 1.0,
        shared: Groups = (),
        typical: Mapping[str, Numbers] | None = None,
    ) -> None:
        self.model, self.unit = model, np.asarray(unit, dtype=float)
        self.leaders, declared = leaders_of(model, shared), parameters(model)
        real = [path for path, p in declared.items() if p.constraint is constraints.real]
        self.typical = {k: np.asarray(v, float) for k, v in (typical or {}).items() if k in real}
        held, free = covered(model, (*fixed, *held_paths(model))), [np.zeros(0, bool)]
        if self.leaders is not None:
            held |= self.leaders != np.arange(len(held))
        for path, mask in by_path(model, ~held).items():
            if (shape := _shape(declared[path])) != mask.shape:
                if mask.any() != mask.all():
                    raise PplxError(f"The entries of {path} are tied; fix all or none.")
                mask = np.full(shape, mask.all())
            free.append(mask.ravel())
        self.free = np.concatenate(free)

    @property
    def one_for_each_entry(self) -> bool:
        """Whether the coordinates are the entries, as they are not for a simplex."""
        return all(_shape(p) == np.shape(p.value) for p in parameters(self.model).values())

    def names(self) -> list[str]:
        if self.one_for_each_entry:
            return entries(self.model)
        found = parameters(self.model).items()
        return [name for path, p in found for name in entry_names(path, _shape(p))]

    def each(self, function: Callable[[str, Parameter], float]) -> np.ndarray:
        """For each coordinate, `function` of the path and the parameter that it belongs to."""
        found = parameters(self.model).items()
        values = np.array([function(path, p) for path, p in found] or np.zeros(0, bool))
        return np.repeat(values, [int(np.prod(_shape(p))) for _, p in found])

    def parameter_at(self, index: int) -> Parameter:
        """The parameter that a coordinate belongs to."""
        found = list(parameters(self.model).values())
        return found[np.cumsum([np.prod(_shape(p)) for p in found]).searchsorted(index, "right")]

    def powers(self) -> np.ndarray:
        """The power of time in each coordinate's parameter."""
        return self.each(lambda _, parameter: parameter.time)

    def logged(self) -> np.ndarray:
        """Which coordinates are not the parameter itself, but its log or the like."""
        return self.each(lambda _, parameter: parameter.constraint is not constraints.real)

    def within(self, paths: Collection[str]) -> np.ndarray:
        """Which coordinates belong to these parts or parameters."""
        return self.each(lambda own, _: any(covers(path, own) for path in paths))

    def kernel_powers(self) -> np.ndarray:
        """For the log of each free time scale of a kernel, its power of time; zero for the rest."""
        powers = self.each(lambda _, p: max(p.time, 0) * is_positive(p))
        return self.free * self.within(child_parts(self.model, Kernel)) * powers

    def sources(self) -> Leaders:
        """For each entry, the one that gives it its value: itself, unless it is shared."""
        pairs = self.model.parameter_restrictions().shared
        count = entry_count(self.model)
        found = by_path(self.model, np.arange(count) if self.leaders is None else self.leaders)
        return np.concatenate([np.zeros(0, int), *(found[pairs.get(k, k)].ravel() for k in found)])

    def _size(self, path: str, parameter: Parameter) -> Array | np.ndarray:
        return self.typical.get(path, self.unit**parameter.time)

    def _coordinate(self, path: str, parameter: Parameter) -> Array:
        if parameter.constraint is not constraints.real:
            return biject_to(parameter.constraint).inv(parameter.value)
        x = parameter.value / self._size(path, parameter)
        size = jnp.maximum(jnp.abs(x) / _linear_up_to(parameter), 1.0)
        return x * (1 + jnp.log(size)) / size

    def _value(self, path: str, parameter: Parameter, x: Array) -> Array:
        if parameter.constraint is not constraints.real:
            return biject_to(parameter.constraint)(x)
        size = jnp.clip(jnp.abs(x) / _linear_up_to(parameter), 1.0, 100.0)
        return x * jnp.exp(size - 1) / size * self._size(path, parameter)

    @compiled
    def pack(self, model: Model) -> Point:
        """The point of a model with the same parts."""
        found = parameters(following(model, self.leaders, mean=True)).items()
        pieces = [jnp.ravel(self._coordinate(path, p)) for path, p in found]
        point = jnp.nan_to_num(jnp.concatenate([jnp.zeros(0), *pieces]), neginf=-30.0, posinf=30.0)
        return jnp.where(self.free, point, 0.0)

    def model_at(self, point: Point) -> Model:
        values, position = {}, 0
        for path, p in parameters(self.model).items():
            shape = _shape(p)
            here = slice(position, position := position + int(np.prod(shape)))
            value = self._value(path, p, jnp.asarray(point[here]).reshape(shape))
            free = self.free[here].reshape(shape) if shape == value.shape else self.free[here][0]
            values[path] = jnp.where(free, value, p.value)
        return tied(following(with_values(self.model, values), self.leaders))

    @compiled
    def unpack(self, point: Point) -> Model:
        return self.model_at(point)

    @compiled
    def values(self, point: Point) -> tuple[Float[Array, " entries"], Array]:
        """Every entry on its natural scale, and the derivatives of those by the coordinates."""
        flat = self._flat
        return flat(point), jax.jacfwd(flat)(point)

    @compiled
    def changes(self, point: Point, move: Point) -> tuple[Array, Float[Array, " entries"]]:
        """Every entry, and its derivative along a move. No matrix is built."""
        return jax.jvp(self._flat, (jnp.asarray(point),), (jnp.asarray(move),))

    def entries_at(self, point: Point) -> np.ndarray:
        """Every entry on its natural scale."""
        return np.asarray(self.changes(point, point)[0])

    def _flat(self, point: Point) -> Array:
        return flat_values(self.model_at(point))
