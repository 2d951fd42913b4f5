"""The file of a saved fit."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any

from pplx._errors import PplxError
from pplx._io.files.source import damaged, read_bytes
from pplx._io.output import replacing
from pplx.inference._optimize.transform import entries
from pplx.inference._result import Fit
from pplx.inference._saving.upgrade import from_version_1
from pplx.inference._saving.values import decoded, encoded
from pplx.models._likelihood import as_records

_FORMAT, _VERSION = "pplx fit", 2
_LONGEST_LAST = ("covariance", "details", "trace", "data")


def _keys() -> dict[str, str]:
    """The key in the file of each of the fields of `Fit`."""
    return {field.name: field.name.lstrip("_") for field in dataclasses.fields(Fit)}


def save(fit: Fit, path: Any) -> None:
    """Write a fit, with a line for each field."""
    if not isinstance(path, str | os.PathLike):
        raise PplxError(f"save takes the name of a file; got {type(path).__name__}.")
    content: dict[str, Any] = {"format": _FORMAT, "version": _VERSION}
    for name, key in sorted(_keys().items(), key=lambda item: item[1] in _LONGEST_LAST):
        content[key] = encoded(getattr(fit, name), "" if key == "model" else key)
    lines = [f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items()]
    with replacing(path) as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def load(path: Any, *, functions: Mapping[str, Any] | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote, with its record.

    It runs no code from the file and imports nothing that the file names. A class of your own must
    be defined, or imported, first.

    Args:
        path: The file.
        functions: Any plain functions that the model held, such as `{"ma_trend": f}`.
    """
    source, text = read_bytes(path)
    if not isinstance(functions or {}, Mapping):
        raise PplxError("functions is a dict by the model's field, such as {'ma_trend': f}.")
    with damaged(source, "a saved fit"):
        content = json.loads(text)
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise PplxError(f"{source} is not a saved fit. Write one with fit.save, or --save.")
        if content["version"] > _VERSION:
            raise PplxError(
                f"{source} is in format version {content['version']}, and this pplx reads up to "
                f"{_VERSION}. Upgrade pplx."
            )
        present = {name: content[key] for name, key in _keys().items() if key in content}
        fit = Fit(**{name: decoded(value, functions or {}) for name, value in present.items()})
        fit.model._filter(as_records(fit.data)[0])
        if fit.covariance.shape != (len(entries(fit.model)),) * 2:
            raise ValueError("the covariance does not match the parameters")
        repr(fit)  # which reads every other field
        return from_version_1(fit) if content["version"] == 1 else fit
