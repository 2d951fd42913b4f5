"""A model's parameters as one unconstrained vector, with logarithms for positive ones."""

from collections.abc import Collection, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import biject_to, constraints

from pplx._compiled import Module, compiled
from pplx._errors import PplxError
from pplx._parameters import Parameter, child_parts, covers, entry_names, parameters, with_values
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


def entries(model: Model) -> list[str]:
    """The name of every number among the parameters, in order."""
    found = parameters(model).items()
    return [name for path, p in found for name in entry_names(path, np.shape(p.value))]


def entry_values(model: Model) -> np.ndarray:
    """The value of each of the `entries`."""
    values = [np.ravel(np.asarray(p.value)) for p in parameters(model).values()]
    return np.concatenate([[], *values])


class Coordinates(Module):
    """Maps models to points and back. Coordinates that are not free keep `model`'s values."""

    model: Model
    free: Bool[np.ndarray, " coordinates"]
    unit: Float[np.ndarray, ""]  # a time, by which unconstrained parameters lose their dimension

    def __init__(self, model: Model, fixed: Iterable[str] = (), unit: float = 1.0) -> None:
        self.model, self.unit = model, np.asarray(unit, dtype=float)
        held, free = (*fixed, *held_paths(model)), []
        for path, parameter in parameters(model).items():
            names = entry_names(path, np.shape(parameter.value))
            mask = [not any(covers(name, entry) for name in held) for entry in names]
            if _shape(parameter) != np.shape(parameter.value):
                if any(mask) != all(mask):
                    raise PplxError(f"The entries of {path} are tied; fix all or none.")
                mask = mask[:1] * int(np.prod(_shape(parameter)))
            free += mask
        self.free = np.array(free, dtype=bool)

    def described(self) -> list[tuple[str, Parameter]]:
        """The name of each coordinate, with the parameter that it belongs to."""
        found = parameters(self.model).items()
        return [(name, p) for path, p in found for name in entry_names(path, _shape(p))]

    def names(self) -> list[str]:
        return [name for name, _ in self.described()]

    def logged(self) -> np.ndarray:
        """Which coordinates are not the parameter itself, but its log or the like."""
        return np.array([p.constraint is not constraints.real for _, p in self.described()], bool)

    def within(self, paths: Collection[str]) -> np.ndarray:
        """Which coordinates belong to these parts or parameters."""
        return np.array([any(covers(path, name) for path in paths) for name in self.names()], bool)

    def kernel_powers(self) -> np.ndarray:
        """For the log of each free time scale of a kernel, its power of time; zero for the rest."""
        powers = [max(p.time, 0) * is_positive(p) for _, p in self.described()]
        return self.free * self.within(child_parts(self.model, Kernel)) * np.array(powers)

    def _coordinate(self, parameter: Parameter) -> Array:
        if parameter.constraint is not constraints.real:
            return biject_to(parameter.constraint).inv(parameter.value)
        x = parameter.value / self.unit**parameter.time
        size = jnp.maximum(jnp.abs(x) / _linear_up_to(parameter), 1.0)
        return x * (1 + jnp.log(size)) / size

    def _value(self, parameter: Parameter, x: Array) -> Array:
        if parameter.constraint is not constraints.real:
            return biject_to(parameter.constraint)(x)
        size = jnp.clip(jnp.abs(x) / _linear_up_to(parameter), 1.0, 100.0)
        return x * jnp.exp(size - 1) / size * self.unit**parameter.time

    @compiled
    def pack(self, model: Model) -> Point:
        """The point of a model with the same parts."""
        pieces = [jnp.ravel(self._coordinate(p)) for p in parameters(model).values()]
        point = jnp.nan_to_num(jnp.concatenate([jnp.zeros(0), *pieces]), neginf=-30.0, posinf=30.0)
        return jnp.where(self.free, point, 0.0)

    def model_at(self, point: Point) -> Model:
        values, position = {}, 0
        for path, p in parameters(self.model).items():
            shape = _shape(p)
            here = slice(position, position := position + int(np.prod(shape)))
            value = self._value(p, jnp.asarray(point[here]).reshape(shape))
            free = self.free[here].reshape(shape) if shape == value.shape else self.free[here][0]
            values[path] = jnp.where(free, value, p.value)
        return tied(with_values(self.model, values))

    @compiled
    def unpack(self, point: Point) -> Model:
        return self.model_at(point)

    @compiled
    def values(self, point: Point) -> tuple[Float[Array, " entries"], Array]:
        """Every entry on its natural scale, and the derivatives of those by the coordinates."""

        def flat(point: Point) -> Array:
            found = parameters(self.model_at(point)).values()
            return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(p.value) for p in found)])

        return flat(point), jax.jacfwd(flat)(point)
