"""Pickles that carry a user's own classes to a process that cannot import them.

Cloudpickle makes an empty class and fills it in afterwards. Equinox reads the fields when a class
is made, so such a copy would be a pytree with no leaves.
"""

import dataclasses
import io
from typing import Any

import cloudpickle
import equinox as eqx

_MODULE_TYPE: Any = type(eqx.Module)
_MADE_ANEW = ("__dataclass_", "__annotat", "_abc_impl", "__dict__", "__weakref__")
_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "kw_only")


def _declared(field: dataclasses.Field) -> dict[str, Any]:
    options = {name: getattr(field, name) for name in _FIELD_OPTIONS}
    given = {name: value for name, value in options.items() if value is not dataclasses.MISSING}
    return given | {"metadata": dict(field.metadata)}


def _outline(name: str, bases: tuple[type, ...], fields: dict[str, Any], own_init: bool) -> type:
    namespace: dict[str, Any] = {key: dataclasses.field(**each) for key, each in fields.items()}
    namespace["__annotations__"] = dict.fromkeys(fields, Any)
    if own_init:
        namespace["__init__"] = lambda self: None
    return _MODULE_TYPE(name, bases, namespace)


def _fill(kind: type, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(kind, name, value)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, kind: Any) -> Any:
        usual = super().reducer_override(kind)
        if usual is NotImplemented or not isinstance(kind, _MODULE_TYPE):
            return usual
        inherited = [vars(base).get("__dataclass_fields__", {}) for base in kind.__bases__]
        fields = {
            field.name: _declared(field)
            for field in dataclasses.fields(kind)
            if not any(known.get(field.name) is field for known in inherited)
        }
        outline = (kind.__name__, kind.__bases__, fields, not kind.__dataclass_params__.init)
        # Methods come second, as they may refer to their class.
        attributes = {k: v for k, v in vars(kind).items() if not k.startswith(_MADE_ANEW)}
        return _outline, outline, attributes, None, None, _fill


def shipped(value: Any) -> bytes:
    """A pickle of the value, for `pickle.loads`."""
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()
