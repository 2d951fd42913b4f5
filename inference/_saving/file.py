"""The file of a saved fit: one JSON object, with a line for each field."""

import json
import os
from collections.abc import Mapping

from pplx._errors import PplxError
from pplx._io.output import replacing
from pplx.inference._saving.values import encoded

FORMAT, VERSION = "pplx fit", 2
_LONGEST_LAST = ("covariance", "details", "trace", "weights", "data")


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
