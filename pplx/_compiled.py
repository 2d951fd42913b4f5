"""Equinox's modules and `filter_jit`, with less work on the host and a bound on what is kept."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

P = ParamSpec("P")
T = TypeVar("T")
_ARRAYS = (np.ndarray, np.generic, jax.Array)

# In equations: what is kept, which is the fits of some twenty models; and a program's own cost.
_BUDGET, _OVERHEAD = 100_000, 50
# Programs that stay whatever their size, so that the loop of one large job never compiles anew.
_ALWAYS_KEPT = 16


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


def _equations(jaxpr: core.Jaxpr) -> int:
    inner = (p for e in jaxpr.eqns for p in jax.tree.leaves(e.params) if hasattr(p, "eqns"))
    return len(jaxpr.eqns) + sum(map(_equations, inner))


class _Programs:
    """The programs that were used most recently, up to a total number of equations.

    JAX keeps a program for as long as its function lives, and on a CPU each holds hundreds of
    memory maps, of which Linux allows a process 65,530. So each program here has a function of its
    own, and dropping that frees it and nothing else.
    """

    def __init__(self, budget: int) -> None:
        self.budget, self.lock, self.tracing = budget, threading.Lock(), threading.RLock()
        self.jitted: OrderedDict[Hashable, Callable[..., _Split]] = OrderedDict()
        self.sizes: dict[Hashable, int] = {}

    def get(self, function: Callable[..., object], split: _Split) -> Callable[..., _Split]:
        """The function of the arrays, for these shapes and this static part."""
        key = (function, split.static, *(array.shape for array in split.arrays))
        with self.lock:
            if (found := self.jitted.get(key)) is not None:
                self.jitted.move_to_end(key)
                return found
        static = split.static

        def run(*arrays: jax.Array) -> _Split:
            args, kwargs = _Split(static, arrays).joined()
            return _Split.of(function(*args, **kwargs))

        run.__name__ = function.__name__
        # Threads that want the same program would otherwise each trace it.
        with self.tracing:
            if (jitted := self.jitted.get(key)) is None:
                jitted = jax.jit(run)
                self._keep(key, jitted, _equations(jitted.trace(*split.arrays).jaxpr.jaxpr))
        return jitted

    def _keep(self, key: Hashable, jitted: Callable[..., _Split], equations: int) -> None:
        with self.lock:
            self.jitted[key], self.sizes[key] = jitted, _OVERHEAD + equations
            while sum(self.sizes.values()) > self.budget and len(self.jitted) > _ALWAYS_KEPT:
                del self.sizes[self.jitted.popitem(last=False)[0]]


_PROGRAMS = _Programs(_BUDGET)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` over the arrays among the arguments. Everything else is static."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        split = _Split.of((args, kwargs))
        return _PROGRAMS.get(function, split)(*split.arrays).joined()

    return call


def unchecked(kind: type[T], fields: dict[str, Any]) -> T:
    """A module with these fields, which bypasses its constructor and its checks."""
    module = object.__new__(kind)
    module.__dict__.update(fields)
    return module
