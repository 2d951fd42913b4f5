"""The entries of a model: all the numbers among its parameters, in one flat order."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pplx._parameters import Parameter, covers, entry_names, parameters, with_values
from pplx.models._base import M, Model

A = TypeVar("A", np.ndarray, Array)
# Sets of entries, by name, that each have one value.
Groups: TypeAlias = tuple[tuple[str, ...], ...]
Leaders: TypeAlias = Int[np.ndarray, " entries"]
_Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]


def _shapes(model: Model) -> _Shapes:
    return tuple((path, np.shape(p.value)) for path, p in parameters(model).items())


@lru_cache(maxsize=2)
def _positions(shapes: _Shapes) -> dict[str, int]:
    names = (name for path, shape in shapes for name in entry_names(path, shape))
    return {name: position for position, name in enumerate(names)}


def entries(model: Model) -> list[str]:
    """The name of every entry."""
    return list(_positions(_shapes(model)))


def listed(names: Sequence[str]) -> str:
    """For a message: the first six names, and how many more there are."""
    return ", ".join(names[:6]) + f" and {len(names) - 6:,} more" * (len(names) > 6)


def entry_count(model: Model) -> int:
    return sum(p.value.size for p in parameters(model).values())


def entry_positions(model: Model, names: Iterable[str | None]) -> Int[np.ndarray, " names"]:
    """The position of each named entry, or -1 if the model lacks it."""
    known = _positions(_shapes(model))
    return np.fromiter((known.get(name or "", -1) for name in names), int)


def entry_values(model: Model) -> np.ndarray:
    """The value of every entry."""
    values = [np.ravel(np.asarray(p.value)) for p in parameters(model).values()]
    return np.concatenate([[], *values])


def by_entry(model: Model, function: Callable[[str, Parameter], float]) -> np.ndarray:
    """For every entry, `function` of the path and the parameter that it belongs to."""
    found = parameters(model).items()
    each = np.array([function(path, p) for path, p in found] or np.zeros(0, bool))
    return np.repeat(each, [p.value.size for _, p in found])


def by_path(model: Model, flat: A) -> dict[str, A]:
    """An array with a value for every entry, cut into the shapes of the parameters."""
    found, position = {}, 0
    for path, shape in _shapes(model):
        found[path] = flat[position : (position := position + int(np.prod(shape)))].reshape(shape)
    return found


def covered(model: Model, names: Sequence[str]) -> Bool[np.ndarray, " entries"]:
    """Which entries are named, or belong to a parameter or a part that is."""
    indexed = [name for name in names if name.endswith("]")]
    positions = entry_positions(model, indexed) if indexed else np.zeros(0, int)
    wholes = [name for name in names if not name.endswith("]")]
    wholes += [indexed[index] for index in np.flatnonzero(positions < 0)]
    prefixes = set(wholes) & {path[:end] for path in parameters(model) for end in _cuts(path)}
    mask = by_entry(model, lambda path, _: any(covers(name, path) for name in prefixes))
    mask[positions[positions >= 0]] = True
    return mask


def _cuts(path: str) -> list[int]:
    return [index for index, letter in enumerate(f"{path}.") if letter in ".["]


def leaders_of(model: Model, groups: Groups) -> Leaders | None:
    """For every entry, the first of its group, or itself; `None` if the model has no group."""
    leaders = np.arange(entry_count(model))
    sizes = np.cumsum([len(group) for group in groups], dtype=int)[:-1]
    members = (name for group in groups for name in group)
    for group in np.split(entry_positions(model, members), sizes) if groups else ():
        group = group[group >= 0]
        leaders[group] = group[:1]
    return leaders if (leaders != np.arange(len(leaders))).any() else None


def flat_values(model: Model) -> Float[Array, " entries"]:
    """`entry_values`, on the device."""
    return jnp.concatenate(
        [jnp.zeros(0), *(jnp.ravel(p.value) for p in parameters(model).values())]
    )


def following(model: M, leaders: Leaders | None, mean: bool = False) -> M:
    """The model with each entry at its leader's value, or at the `mean` of its group."""
    if leaders is None:
        return model
    flat = flat_values(model)
    if mean:
        zeros = jnp.zeros_like(flat)
        flat = zeros.at[leaders].add(flat) / jnp.maximum(zeros.at[leaders].add(1.0), 1.0)
    return with_values(model, by_path(model, flat[leaders]))
