"""Numbers and labels written as text."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from pplx._data.column import Column
from pplx._errors import PplxError

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>"})
_OTHER = {".": ",", ",": "."}
_TO_POINTS = {mark: str.maketrans(mark, ".", other + " '") for mark, other in _OTHER.items()}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
        cell = cell.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return cell.strip()


def decimal_marks(cell: str) -> str:
    """The decimal marks under which a cell is a number: none, one or both."""
    cell = _plain(cell)
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell))


def roughly(cell: str) -> str:
    """A cell for `float`, by the first decimal mark that fits it: good for a guess only."""
    mark = decimal_marks(cell)[:1]
    return _plain(cell).translate(_TO_POINTS[mark]) if mark else cell


def with_decimal_points(column: Column, decimal: str | None, likely: str | None) -> Column:
    """Text in the spelling that `float` reads.

    The column's own values settle the decimal mark if they can; else the `likely` one does.
    """
    if decimal not in (None, ".", ","):
        raise PplxError(f"decimal must be '.' or ','; got {decimal!r}.")
    if not column.is_text:
        return column
    joined = "\n".join(column.values)
    bare = joined.isascii() and not any(sign in joined for sign in " '_")
    if bare and "," not in joined and ("." not in joined or (decimal or likely) == "."):
        return column
    mark = decimal or _decimal_mark(column, likely)
    if mark == "," and not decimal and "," in joined:
        column.notes.append(f"Column {column.name} has decimal commas.")
    if bare and _OTHER[mark] not in joined and joined.count("\n") < len(column.values):
        cells = joined.replace(",", ".").split("\n")
    else:
        cells = [_plain(cell) for cell in column.values]
        valid = np.array([_NUMBER[mark].fullmatch(cell) is not None for cell in cells], dtype=bool)
        column.refuse(~valid, "is not a number" + (" with a decimal comma" if mark == "," else ""))
        cells = [cell.translate(_TO_POINTS[mark]) for cell in cells]
    return replace(column, values=np.array(cells, dtype=object))


def _decimal_mark(column: Column, likely: str | None) -> str:
    unsure = None
    for index, cell in enumerate(column.values):
        if not cell.isdigit():
            marks = decimal_marks(cell)
            if len(marks) == 1:
                return marks
            if marks and unsure is None and ("." in cell or "," in cell):
                unsure = index
    if unsure is None:
        return "."
    if likely is None or (likely == "." and "," in column.values[unsure]):
        raise column.fault(
            unsure,
            "could have a decimal mark or a thousands mark. Pass decimal='.' or decimal=','.",
        )
    return likely


def floats(column: Column) -> np.ndarray:
    """Finite numbers, from numbers or from text with decimal points."""
    if column.values.dtype.kind not in "Oiufb":
        raise column.fault(0, "is not a plain number. Choose another column.")
    try:
        numbers = column.values.astype(np.float64)
    except ValueError:
        numbers = np.array([float_or_nan(cell) for cell in column.values])
    column.refuse(~np.isfinite(numbers), "is not a number")
    return numbers


def float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def label(value: object) -> str:
    """A label without its padding, in one Unicode form."""
    return unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip().strip("\0")


def labels(column: Column) -> np.ndarray:
    """The types of events: integers if all are written as such, and otherwise text."""
    import pandas as pd

    if column.values.dtype.kind in "iub":
        return column.values
    codes, distinct = pd.factorize(column.values, use_na_sentinel=False)
    names = [label(value) for value in distinct]
    # "NA" and "None" can be real labels, such as a region.
    absent = np.array([name in ("", "nan", "NaN", "<NA>", "NaT", "#N/A") for name in names], bool)
    column.refuse(absent[codes], "is not a type", "Give every event a type.")
    if all(re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0+)?", name) for name in names):
        return np.array([int(name.partition(".")[0]) for name in names], np.int64)[codes]
    return np.array(names)[codes]
