"""Atomic writing of files, with labels escaped so that no spreadsheet runs them."""

import csv
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Final, Literal, overload

import numpy as np

from pplx._errors import PplxError

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0b\uff0d\uff1d\uff20]")
Target = str | os.PathLike[str]


@overload
def replacing(path: Target, mode: Literal["w"] = "w") -> AbstractContextManager[IO[str]]: ...
@overload
def replacing(path: Target, mode: Literal["wb"]) -> AbstractContextManager[IO[bytes]]: ...
@contextmanager  # type: ignore[misc]
def replacing(path: Target, mode: str = "w") -> Iterator[IO[str] | IO[bytes]]:
    """An open file that takes the place of `path` only if the block ends without an error.

    `mode` is `"w"` for UTF-8 text or `"wb"`. The path `"-"` is standard output.
    """
    if path == "-":
        yield sys.stdout.buffer if "b" in mode else sys.stdout
        return
    encoding, newline = (None, None) if "b" in mode else ("utf-8", "")
    given = Path(os.path.expanduser(path))
    target = Path(os.path.realpath(given))  # a link keeps pointing at the new file
    draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(6)}.part"
    try:
        if given.exists() and not given.is_file():  # a pipe or a device cannot be replaced
            with given.open(mode, encoding=encoding, newline=newline) as file:
                yield file
            return
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(0, "it is read-only")
        file = draft.open(mode.replace("w", "x"), encoding=encoding, newline=newline)
        try:
            with file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        problem = f"Cannot write {path}: {error.strerror or error}."
        raise PplxError(f"{problem} Check the folder, or choose another.") from None


def as_text(label: str) -> str:
    """A label that a spreadsheet will not run: an apostrophe goes before =, +, - or @."""
    return f"'{label}" if _FORMULA.match(label) else label


def write_csv(path: Target, columns: Mapping[str, object]) -> None:
    """Write columns (a dict of arrays, or a DataFrame without its index) as CSV.

    Numbers keep every digit, dates are in ISO form, and names and labels stay text.
    """
    names = [as_text(str(name)) for name, _ in columns.items()]
    arrays = [np.asarray(values) for _, values in columns.items()]
    cells = [_cells(values) for values in arrays]
    # Some spreadsheets split at semicolons or tabs, which would expose the rest of a label.
    texts = [set(c) for c, values in zip(cells, arrays, strict=True) if values.dtype.kind in "OUST"]
    risky = any(re.search(r"[;\t\r]", str(label)) for label in set(names).union(*texts))
    quoting: Final = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    with replacing(path) as file:
        writer = csv.writer(file, lineterminator="\n", quoting=quoting)
        writer.writerow(names)
        writer.writerows(zip(*cells, strict=True))


def _cells(values: np.ndarray) -> list[object]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values).tolist()
    if values.dtype.kind in "iufb":
        return values.tolist()
    cells = ("" if value is None else value for value in values.tolist())
    return [c if isinstance(c, int | float | np.number) else as_text(str(c)) for c in cells]
