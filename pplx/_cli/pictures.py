"""The option `--plot`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pplx._errors import PplxError

_FORMATS = ("png", "pdf", "svg")


def format_of(path: str | None) -> str | None:
    """The format that the file's name asks for. Call it early, to refuse before long work."""
    if path is None:
        return None
    if (suffix := Path(path).suffix[1:].lower()) not in _FORMATS:
        raise PplxError(f"--plot {path}: the name must end in .png, .pdf or .svg.")
    return suffix


def write(path: str, draw: Callable[[Any], Any]) -> None:
    """Draw on a new figure, which needs no display, and save it."""
    from matplotlib.figure import Figure

    from pplx._io.output import replacing

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    draw(figure)
    with replacing(path, "wb") as file:
        figure.savefig(file, format=format_of(path), dpi=120)
