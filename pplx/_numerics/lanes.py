"""The same work on many lanes, such as paths, records or chains, over all local devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec


def map_lanes(function: Callable[[Any], Any], lanes: Any) -> Any:
    """Map work with uneven loops: in turn on a CPU, where `vmap` adds waiting, else at once."""
    return lax.map(function, lanes) if jax.default_backend() == "cpu" else jax.vmap(function)(lanes)


def sharded(mapped: Callable[[Any], Any], lanes: Any) -> Any:
    """`mapped(lanes)`, with each device taking an equal share of the first axis."""
    count = len(jax.tree.leaves(lanes)[0])
    devices = jax.local_devices()
    if len(devices) == 1 or count == 1:
        return mapped(lanes)
    if spare := -count % len(devices):
        lanes = jax.tree.map(lambda x: jnp.take(x, np.arange(count + spare) % count, axis=0), lanes)
    mesh, split = Mesh(np.array(devices), ("lanes",)), PartitionSpec("lanes")
    each = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.tree.map(lambda x: x[:count], each(lanes))


def map_devices(function: Callable[[Any], Any], lanes: Any) -> Any:
    """`map_lanes` on every device."""
    return sharded(partial(map_lanes, function), lanes)
