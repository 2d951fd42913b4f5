"""The parsing of numbers and labels."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from pplx._errors import PplxError
from pplx._io.values.column import Column

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>"})
# Typed where a value is not known. Unlike those above, they may also be names of columns.
_UNKNOWN = MISSING | {"-", "--", ".", "?", "\\n", "0000-00-00"}
_UNKNOWN |= {"unknown", "unk", "missing", "tbd", "(blank)", "n.a."}
_CURRENCY = r"(?:[A-Z]{0,2}\$|[£¥€₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|SEK|NOK|DKK|PLN|kr\.?)"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>[+-]?)(?P<before>{_CURRENCY})? *(?P<inner>\()?"
    rf"(?P<number>[+-]?[\d.,][\d.,' ]*?)(?(inner)\)) *(?(before)|(?P<after>{_CURRENCY}))(?(open)\))"
)
_NO_LABEL = ("", "nan", "NaN", "<NA>", "NaT", "#N/A")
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


def _amount(cell: str) -> tuple[str, str]:
    """A number and its currency, if it has one. Accountants put a loss in parentheses."""
    if not (match := _AMOUNT.fullmatch(cell := _plain(cell))):
        return cell, ""
    sign = "-" if match["open"] or match["inner"] else match["sign"]
    return sign + match["number"], match["before"] or match["after"]


def is_missing(cell: str) -> bool:
    return len(cell) < 40 and cell.strip().casefold() in _UNKNOWN


def missing(column: Column) -> np.ndarray:
    """Which cells hold no value."""
    if column.is_text:
        return np.fromiter(map(is_missing, column.as_text().values), bool, len(column.values))
    return column.values != column.values


def decimal_marks(cell: str) -> str:
    """The decimal marks under which a cell is a number: none, one or both."""
    cell = _amount(cell)[0]
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell))


def rough_number(cell: str) -> float:
    """A cell's number or NaN, by the first decimal mark that fits it: good for a guess only."""
    mark = decimal_marks(cell)[:1]
    return float_or_nan(_amount(cell)[0].translate(_TO_POINTS[mark]) if mark else cell)


def with_decimal_points(column: Column, decimal: str | None, likely: str | None) -> Column:
    """Text in the spelling that `float` reads.

    The column's own values decide the decimal mark if they can; else the `likely` one does.
    """
    if decimal not in (None, ".", ","):
        raise PplxError(f"decimal must be '.' or ','; got {decimal!r}.")
    if not column.is_text:
        return column
    column = column.as_text()
    joined = "\n".join(column.values)
    bare = joined.isascii() and not any(sign in joined for sign in " '_")
    signs = joined.encode(errors="replace").translate(None, b"0123456789+-.,eE\n ")
    if signs and re.search(_CURRENCY, joined):
        column, currency = _without_currency(column)
        # The countries that use these currencies write a decimal point.
        pointed = currency in ("$", "£", "US$", "USD", "GBP") and not re.search(r",\d\d?\b", joined)
        return with_decimal_points(column, decimal or ("." if pointed else None), None)
    if not bare and not signs and not re.search(r"\S +\S", joined):  # padded to a fixed width
        column = replace(column, values=np.array([c.strip() for c in column.values], dtype=object))
        joined, bare = "\n".join(column.values), True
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


def _without_currency(column: Column) -> tuple[Column, str]:
    numbers, currencies = np.array([_amount(cell) for cell in column.values], dtype=object).T
    column.refuse(np.array([not decimal_marks(cell) for cell in column.values]), "is not a number")
    currency = next(filter(None, currencies))
    other = (currencies != currency) & (currencies != "")
    column.refuse(other, f"is not in {currency}, as others are", "Convert all to one currency.")
    column.notes.append(f"Column {column.name} is in {currency}.")
    return replace(column, values=numbers), currency


def _decimal_mark(column: Column, likely: str | None) -> str:
    unsure = None
    for index, cell in enumerate(column.values):
        if len(marks := "" if cell.isdigit() else decimal_marks(cell)) == 1:
            return marks
        if marks and unsure is None and ("." in cell or "," in cell):
            unsure = index
    if unsure is None:
        return "."
    if likely is None or (likely == "." and "," in column.values[unsure]):
        problem = "could have a decimal mark or a thousands mark. Pass decimal='.' or decimal=','."
        raise column.fault(unsure, problem)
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


def unlabelled(column: Column) -> np.ndarray:
    """Which cells hold no label. "NA" and "None" can be real ones, such as a region."""
    codes, names = _distinct_labels(column)
    return np.isin(names, _NO_LABEL)[codes]


def _distinct_labels(column: Column) -> tuple[np.ndarray, list[str]]:
    import pandas as pd

    codes, distinct = pd.factorize(column.values, use_na_sentinel=False)
    return codes, list(map(label, Column.of("", distinct).values))


def labels(column: Column) -> np.ndarray:
    """The types of events: integers if all are written as such, and otherwise text."""
    if column.values.dtype.kind in "iub":
        return column.values
    codes, names = _distinct_labels(column)
    column.refuse(np.isin(names, _NO_LABEL)[codes], "is not a type", "Give every event a type.")
    if len(set(names)) < len(names):
        column.notes.append(f"Labels in column {column.name} that differ only in padding are one.")
    if all(re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0+)?", name) for name in names):
        return np.array([int(name.partition(".")[0]) for name in names], np.int64)[codes]
    return np.array(names)[codes]
