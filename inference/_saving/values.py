"""Values to strict JSON and back. Whatever JSON has no type for is an object with a tag."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pplx._data.counts import Counts
from pplx._data.events import Events
from pplx._data.padded import on_device
from pplx._errors import PplxError
from pplx._parameters import Part
from pplx.inference._saving import classes, records

_DTYPES = {"f": "float", "i": "int", "u": "int", "b": "bool", "U": "str"}


def _inside(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def encoded_fields(fields: Mapping[str, Any], path: str = "") -> dict[str, Any]:
    """Each value as JSON. `path` says where they lie in the model."""
    return {name: encoded(value, _inside(path, name)) for name, value in fields.items()}


def _encoded_array(value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    cells = array
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        cells = np.where(np.isfinite(array), array.astype(object), array.astype(str))
    tag = "array" if isinstance(value, jax.Array) else "numpy"
    described = {tag: cells.tolist(), "dtype": _DTYPES[array.dtype.kind]}
    return described if array.size else described | {"shape": array.shape}


def _is_default(field: dataclasses.Field[object], value: object) -> bool:
    unset = value is None or (isinstance(value, tuple) and not value)
    return unset and field.metadata.get("optional", False)


def encoded(value: Any, path: str) -> Any:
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
            return {"dict": encoded_fields(value, path)}
        case Events() | Counts():
            return {"record": encoded_fields(records.fields_of(value))}
        case Part():
            fields = {
                field.name: own
                for field in dataclasses.fields(value)
                if not _is_default(field, own := getattr(value, field.name))
            }
            return classes.name_of(type(value)) | {"fields": encoded_fields(fields, path)}
        case _ if callable(value) and not dataclasses.is_dataclass(value):
            return {"function": path.removesuffix(".function")}
    raise PplxError(
        f"Cannot save {path}, which is a {type(value).__name__}. A part's fields may hold parts, "
        "arrays, numbers, text, functions, and lists, tuples and dicts of those."
    )


def decoded(value: Any, functions: Mapping[str, Any]) -> Any:
    """The value that `encoded` was given. Anything malformed raises some exception."""

    def each(fields: dict[str, Any]) -> dict[str, Any]:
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
