"""A study's chunks on the workers of a Dask cluster."""

import functools
import pickle
from collections.abc import Iterator
from typing import Any

from pplx._errors import PplxError
from pplx.inference._study.plan import Chunk, Plan, TableColumns


@functools.lru_cache(maxsize=1)
def _unpickled(plan: bytes) -> Plan:
    """Once for all chunks, so that a user's classes stay the same and compile once."""
    return pickle.loads(plan)


def _work(plan: bytes, chunk: tuple[int, int, int], width: int) -> TableColumns:
    # The plan comes as bytes, so that its arrays are made after pplx has switched on float64.
    return _unpickled(plan).run(Chunk(*chunk), width)


def check_client(client: Any) -> None:
    """Refuse anything but a Dask client."""
    if not (hasattr(client, "submit") and hasattr(client, "scheduler_info")):
        raise PplxError(
            f"client must be a dask.distributed.Client; got {type(client).__name__}. Install the "
            "extra dask, and pass Client(cluster)."
        )


def on_cluster(
    client: Any, plan: Plan, chunks: list[Chunk], width: int
) -> Iterator[tuple[Chunk, TableColumns]]:
    """The chunks as they finish. The scheduler gives a lost worker's chunk to another."""
    from distributed import as_completed

    from pplx.inference._study.shipping import shipped

    work = functools.partial(_work, shipped(plan), width=width)
    waiting = {client.submit(work, tuple(chunk), pure=False): chunk for chunk in chunks}
    try:
        for future in as_completed(waiting):
            rows = future.result()
            yield waiting.pop(future), rows
            future.release()
    finally:
        client.cancel(list(waiting))
