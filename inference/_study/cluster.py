"""Runs a study's chunks on the workers of a Dask cluster, which may not have a user's classes.

Cloudpickle makes an empty class and fills it in afterwards. Equinox reads the fields when a class
is made, so such a copy would be a pytree with no leaves. Hence the pickler here.
"""

import dataclasses
import functools
import io
import pickle
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import cloudpickle
import equinox as eqx

from pplx.inference._study.plan import Chunk, Plan, TableColumns

if TYPE_CHECKING:
    from distributed import Client

_MODULE_TYPE: Any = type(eqx.Module)
_MADE_ANEW = ("__dataclass_", "__annotat", "_abc_impl", "__dict__", "__weakref__")
_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "kw_only")


def _declared(field: dataclasses.Field[object]) -> dict[str, object]:
    options = {name: getattr(field, name) for name in _FIELD_OPTIONS}
    given = {name: value for name, value in options.items() if value is not dataclasses.MISSING}
    return given | {"metadata": dict(field.metadata)}


def _outline(name: str, bases: tuple[type, ...], fields: dict[str, Any], own_init: bool) -> type:
    namespace: dict[str, object] = {key: dataclasses.field(**each) for key, each in fields.items()}
    namespace["__annotations__"] = dict.fromkeys(fields, Any)
    if own_init:
        namespace["__init__"] = lambda self: None
    return _MODULE_TYPE(name, bases, namespace)


def _fill(kind: type, attributes: dict[str, object]) -> None:
    for name, value in attributes.items():
        setattr(kind, name, value)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, kind: Any) -> object:
        usual = super().reducer_override(kind)
        if usual is NotImplemented or not isinstance(kind, _MODULE_TYPE):
            return usual
        bases = [vars(base).get("__dataclass_fields__", {}) for base in kind.__bases__]
        own = [f for f in dataclasses.fields(kind) if all(x.get(f.name) is not f for x in bases)]
        fields = {field.name: _declared(field) for field in own}
        outline = (kind.__name__, kind.__bases__, fields, not kind.__dataclass_params__.init)
        # Methods come second, as they may refer to their class.
        attributes = {k: v for k, v in vars(kind).items() if not k.startswith(_MADE_ANEW)}
        return _outline, outline, attributes, None, None, _fill


def shipped(value: object) -> bytes:
    """A pickle of the value, for `pickle.loads`."""
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


@functools.lru_cache(maxsize=1)
def _unpickled(plan: bytes) -> Plan:
    """Once for all chunks, so that a user's classes stay the same and compile once."""
    return pickle.loads(plan)


def _work(plan: bytes, chunk: tuple[int, int, int], width: int) -> TableColumns:
    # The plan comes as bytes, so that its arrays are made after pplx has switched on float64.
    return _unpickled(plan).run(Chunk(*chunk), width)


def on_cluster(
    client: "Client", plan: Plan, chunks: list[Chunk], width: int
) -> Iterator[tuple[Chunk, TableColumns]]:
    """The chunks as they finish. The scheduler gives a lost worker's chunk to another."""
    from distributed import as_completed

    work = functools.partial(_work, shipped(plan), width=width)
    waiting = {client.submit(work, tuple(chunk), pure=False): chunk for chunk in chunks}
    try:
        for future in as_completed(waiting):
            rows = future.result()
            yield waiting.pop(future), rows
            future.release()
    finally:
        client.cancel(list(waiting))
