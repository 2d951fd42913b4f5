"""The file of a saved fit: one strict JSON object, with a line for each field.

A value for which JSON has no type is an object with a tag, such as `{"tuple": [1, 2]}`.
"""

import dataclasses
import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from pplx._data.counts import Counts
from pplx._data.events import Events
from pplx._data.padded import on_device
from pplx._errors import PplxError
from pplx._io.output import replacing
from pplx._parameters import Part
from pplx.inference._saving import classes, records

Json: TypeAlias = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None

FORMAT, VERSION = "pplx fit", 2
_LONGEST_LAST = ("covariance", "details", "trace", "weights", "data")
_DTYPES = {"f": "float", "i": "int", "u": "int", "b": "bool", "U": "str"}


def _encoded_fields(fields: Mapping[str, object], path: str = "") -> dict[str, Json]:
    """Each value as JSON. `path` says where they lie in the model."""
    return {name: encoded(x, f"{path}.{name}" if path else name) for name, x in fields.items()}


def _encoded_array(value: jax.Array | np.ndarray) -> dict[str, Json]:
    cells = array = np.asarray(value)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        cells = np.where(np.isfinite(array), array.astype(object), array.astype(str))
    tag = "array" if isinstance(value, jax.Array) else "numpy"
    described = {tag: cells.tolist(), "dtype": _DTYPES[array.dtype.kind]}
    return described if array.size else described | {"shape": array.shape}


def _is_default(field: dataclasses.Field[object], value: object) -> bool:
    unset = value is None or (isinstance(value, tuple) and not value)
    return unset and field.metadata.get("optional", False)


def encoded(value: object, path: str) -> Json:
    """One value as JSON."""
    if isinstance(value, np.generic) and value.dtype.kind in _DTYPES:
        value = value.item()
    match value:
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case jax.Array() | np.ndarray() if getattr(value.dtype, "kind", None) in _DTYPES:
            return _encoded_array(value)
        case list() | tuple():
            items = [encoded(item, f"{path}[{i}]") for i, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        case dict() if all(isinstance(key, str) for key in value):
            return {"dict": _encoded_fields(value, path)}
        case Events() | Counts():
            return {"record": _encoded_fields(records.fields_of(value))}
        case Part():
            given = [(field, getattr(value, field.name)) for field in dataclasses.fields(value)]
            fields = {field.name: own for field, own in given if not _is_default(field, own)}
            return {**classes.name_of(type(value)), "fields": _encoded_fields(fields, path)}
        case _ if callable(value) and not dataclasses.is_dataclass(value):
            return {"function": path.removesuffix(".function")}
    raise PplxError(
        f"Cannot save {path}, which is a {type(value).__name__}. A part's fields may hold parts, "
        "arrays, numbers, text, functions, and lists, tuples and dicts of those."
    )


def decoded(value: Any, functions: Mapping[str, object]) -> Any:
    """The value that `encoded` was given. Anything malformed raises some exception."""

    def each(fields: dict[str, object]) -> dict[str, Any]:
        return {name: decoded(item, functions) for name, item in fields.items()}

    match value:
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [decoded(item, functions) for item in value]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(decoded(items, functions))
        case {"dict": dict(fields)}:
            return each(fields)
        case {"array": cells, "dtype": dtype} | {"numpy": cells, "dtype": dtype} if (
            dtype in _DTYPES.values()
        ):
            array = np.array(cells, dtype=dtype)
            array = array.reshape(value.get("shape", array.shape))
            return on_device(array) if "array" in value else array
        case {"record": dict(fields)}:
            return records.record_from(each(fields))
        case {"class": str(name), "module": str(module), "fields": dict(fields)}:
            return classes.assembled(classes.class_named(name, module), each(fields))
        case {"function": str(path)}:
            if not callable(functions.get(path)):
                raise PplxError(
                    f"The model's {path!r:.200} is a plain function, and files hold no code. Give "
                    f"it again: pplx.load(path, functions={{{path!r:.200}: your_function}})."
                )
            return functions[path]
    raise ValueError(f"unknown value {value!r:.60}")


def write_fit(fields: Mapping[str, object], path: str | os.PathLike[str]) -> None:
    """Write the fields of a fit. A failure changes no file."""
    if not isinstance(path, str | os.PathLike):
        raise PplxError(f"save takes the name of a file; got {type(path).__name__}.")
    content: dict[str, object] = {"format": FORMAT, "version": VERSION}
    for key in sorted(fields, key=_LONGEST_LAST.__contains__):
        content[key] = encoded(fields[key], "" if key == "model" else key)
    lines = [f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items()]
    with replacing(path) as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def check_version(source: object, version: int, latest: int) -> None:
    """Refuse a file that a later pplx wrote."""
    if version > latest:
        raise PplxError(
            f"{source} is in format version {version}, and this pplx reads up to {latest}. "
            "Upgrade pplx."
        )
