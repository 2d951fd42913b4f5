"""Equinox's modules and `filter_jit`, with less work on the host and a bound on what is kept."""

import dataclasses
import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from pplx import _memory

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Split:
    """A pytree's arrays, with its structure and all its other leaves held static."""

    static: tuple[PyTreeDef, tuple[object, ...]] = dataclasses.field(metadata={"static": True})
    arrays: Sequence[jax.Array]

    @classmethod
    def of(cls, tree: object) -> "_Split":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return cls((structure, others), arrays)

    def joined(self) -> Any:
        (structure, others), arrays = self.static, iter(self.arrays)
        return structure.unflatten([next(arrays) if leaf is None else leaf for leaf in others])


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            yield from _equations(inner) if hasattr(inner, "eqns") else ()


def _working_memory(traced: jax.stages.Traced) -> int:
    use = traced.lower().compile().memory_analysis()
    return use.temp_size_in_bytes + use.output_size_in_bytes if use else 0


def _check_memory(
    traced: jax.stages.Traced, equations: list[core.JaxprEqn], arrays: Sequence[object]
) -> None:
    """Refuse a program that the device cannot hold. The compiler is asked only near the limit."""
    shapes = (getattr(each.aval, "shape", ()) for e in equations for each in e.outvars)
    largest = 8.0 * max(map(math.prod, shapes), default=0)
    if largest < _memory.NEGLIGIBLE or any(isinstance(x, jax.core.Tracer) for x in arrays):
        return
    each, source = _memory.device_limit()
    most = (each * jax.local_device_count(), source)
    # The compiler may never store the largest array, or may need many of its size.
    uncertain = most[0] / 64 < largest < 64 * most[0]
    largest = (uncertain and _working_memory(traced)) or largest
    remedy = "Use a shorter record, fewer types, or fewer paths, chains or points at a time."
    _memory.require(largest, "This computation", remedy, most)


class _Programs:
    """The programs that were used most recently, up to a total number of equations.

    JAX keeps a program for as long as its function lives, and on a CPU each holds hundreds of
    memory maps, of which Linux allows a process 65,530. So each program here has a function of its
    own, and dropping that frees it and nothing else.
    """

    def __init__(self, budget: int) -> None:
        self.budget, self.lock, self.tracing = budget, threading.Lock(), threading.RLock()
        self.jitted: OrderedDict[Hashable, jax.stages.Wrapped] = OrderedDict()
        self.sizes: dict[Hashable, int] = {}

    def get(self, function: Callable[..., object], split: _Split) -> jax.stages.Wrapped:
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
                traced = jitted.trace(*split.arrays)
                equations = list(_equations(traced.jaxpr.jaxpr))
                _check_memory(traced, equations, split.arrays)
                self._keep(key, jitted, len(equations))
        return jitted

    def _keep(self, key: Hashable, jitted: jax.stages.Wrapped, equations: int) -> None:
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


def _traced(function: Callable[..., object], args: tuple[object, ...]) -> jax.stages.Traced:
    split = _Split.of((args, {}))
    return _PROGRAMS.get(vars(function)["__wrapped__"], split).trace(*split.arrays)


def working_memory(function: Callable[..., object], *args: object) -> int:
    """The bytes on each device that a call to a `compiled` function needs beside its arguments.

    The compiler works that out, and the call then uses the same compiled code.
    """
    return _working_memory(_traced(function, args))


def result_shapes(function: Callable[..., T], *args: object) -> T:
    """What a `compiled` function would return, with shapes for arrays. Nothing is compiled."""
    return _traced(function, args).out_info.joined()


def unchecked(kind: type[T], fields: Mapping[str, object]) -> T:
    """A module with these fields, which bypasses its constructor and its checks."""
    module = object.__new__(kind)
    module.__dict__.update(fields)
    return module
