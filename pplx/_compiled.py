"""Equinox's modules and `filter_jit`, less the host's work that outweighs a short likelihood."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
_ARRAYS = (np.ndarray, np.generic, jax.Array)


class Module(eqx.Module):
    """A module with plain methods. Equinox builds a pytree each time that one is looked up."""

    __getattribute__ = object.__getattribute__


@jax.tree_util.register_pytree_node_class
class _Split:
    """A pytree's arrays, with all its other leaves held static."""

    def __init__(self, static: Any, arrays: Any) -> None:
        self.static, self.arrays = static, arrays

    @classmethod
    def of(cls, tree: Any) -> "_Split":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return cls((structure, others), arrays)

    def joined(self) -> Any:
        (structure, others), arrays = self.static, iter(self.arrays)
        return structure.unflatten([next(arrays) if leaf is None else leaf for leaf in others])

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.arrays, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "_Split":
        return cls(static, arrays)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` over the arrays among the arguments. Everything else is static."""

    def run(split: _Split) -> _Split:
        args, kwargs = split.joined()
        return _Split.of(function(*args, **kwargs))

    run.__name__ = function.__name__
    jitted = jax.jit(run)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return jitted(_Split.of((args, kwargs))).joined()

    return call


def unchecked(kind: type[T], fields: dict[str, Any]) -> T:
    """A module with these fields, which bypasses its constructor and its checks."""
    module = object.__new__(kind)
    module.__dict__.update(fields)
    return module
