"""Checks of the paths that a command will write, and the writing of its table and plot."""

import contextlib
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from pplx._errors import PplxError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def check_outputs(outputs: Mapping[str, str | None], *inputs: str | None) -> None:
    """Refuse, before any long work, a path that cannot be written or that holds an input."""
    taken: dict[Path, str] = {}
    for flag, name in outputs.items():
        if name is None or (name == "-" and flag == "--output"):
            continue
        if name in ("", "-"):
            raise PplxError(f"{flag} needs the name of a file.")
        path = Path(os.path.realpath(os.path.expanduser(name)))
        if any(_is_input(path, each) for each in inputs if each is not None):
            raise PplxError(f"{flag} {name} would overwrite the input. Choose another name.")
        if taken.setdefault(path, flag) != flag:
            raise PplxError(f"{taken[path]} and {flag} both name {name}. Give each its own file.")
        if fault := _fault(name, path):
            raise PplxError(f"Cannot write {name}: {fault}. Choose another path for {flag}.")
        if flag == "--plot" and Path(name).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise PplxError(f"--plot {name}: the name must end in .png, .pdf or .svg.")


def _fault(name: str, path: Path) -> str | None:
    if os.path.isdir(path) or name.endswith(os.sep):
        return "it is a folder"
    if os.path.exists(name) and not os.path.isfile(name):  # a pipe or a device
        return None
    if not os.path.isdir(path.parent):
        return "its folder does not exist"
    if not all(os.access(p, os.W_OK) for p in (path.parent, path) if os.path.exists(p)):
        return "it, or its folder, is read-only"
    return None


def _is_input(path: Path, name: str) -> bool:
    with contextlib.suppress(OSError, ValueError):
        read = os.fstat(sys.stdin.fileno()) if name == "-" else os.stat(os.path.expanduser(name))
        return path.is_file() and os.path.samestat(path.stat(), read)
    return False


def with_index(table: "pd.DataFrame") -> "pd.DataFrame":
    """The table with its index as columns, dates as text, and `None` for what is not known."""
    table = table.reset_index()
    dates = {name: table[name].astype(str) for name in table.select_dtypes("datetime")}
    return table.assign(**dates).astype(object).where(table.notna(), None)


def write_table(path: str, table: "pd.DataFrame") -> None:
    from pplx._io.output import write_csv

    write_csv(path, with_index(table))


def write_plot(path: str | None, draw: "Callable[[Figure], object]") -> None:
    """If there is a path, draw on a new figure, which needs no display, and save it there."""
    if path is not None:
        from matplotlib.figure import Figure

        from pplx._io.output import replacing

        draw(figure := Figure(figsize=(9, 3.5), layout="constrained"))
        with replacing(path, "wb") as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
