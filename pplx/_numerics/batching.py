"""The same work on a batch of paths, records or chains, over all local devices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from pplx import _memory
from pplx._compiled import working_memory
from pplx._data import on_device
from pplx._numerics.xla import on_cpu
from pplx._parameters import is_traced

T = TypeVar("T")
Output = TypeVar("Output")


def map_batch(function: Callable[[T], Output], batch: T) -> Output:
    """Map work with uneven loops: in turn on a CPU, where `vmap` adds waiting, else at once."""
    if len(jax.tree.leaves(batch)[0]) == 1:
        only = function(jax.tree.map(lambda x: x[0], batch))
        return jax.tree.map(lambda x: jnp.expand_dims(x, 0), only)
    return lax.map(function, batch) if on_cpu() else jax.vmap(function)(batch)


def sharded(mapped: Callable[[T], Output], batch: T) -> Output:
    """`mapped(batch)`, with each device taking an equal share of the first axis."""
    count = len(jax.tree.leaves(batch)[0])
    devices = jax.local_devices()
    if len(devices) == 1 or count == 1:
        return mapped(batch)
    if spare := -count % len(devices):
        batch = jax.tree.map(lambda x: jnp.take(x, np.arange(count + spare) % count, axis=0), batch)
    mesh, split = Mesh(np.array(devices), ("batch",)), PartitionSpec("batch")
    each = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.tree.map(lambda x: x[:count], each(batch))


def map_devices(function: Callable[[T], Output], batch: T) -> Output:
    """`map_batch` on every device."""
    return sharded(partial(map_batch, function), batch)


def require_room(function: Callable[..., object], *args: object) -> None:
    """Refuse a batch whose compiled program would take over half of an accelerator's memory.

    The rest is for the records, the results and other batches. A CPU holds one member at a time.
    """
    if not on_cpu():
        size, source = _memory.device_limit()
        most = (size / 2, f"half of {source}")
        _memory.require(working_memory(function, *args), "This batch", "Use a smaller one.", most)


def stack(trees: Sequence[T]) -> T:
    """Pytrees of one shape along a new first axis, on the device. The host does the copying."""
    join = jnp.stack if is_traced(trees) else np.stack
    return on_device(jax.tree.map(lambda *leaves: join(leaves), *trees))
