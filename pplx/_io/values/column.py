"""A column of input values, whose errors name the row at fault."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from pplx._errors import PplxError

_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ZEROS = str.maketrans("123456789", "0" * 9)
_PLAIN = str.maketrans("\N{MINUS SIGN}\0", "-?")
_BLOCK = 2**15


@dataclass(frozen=True)
class Column:
    """Values as they arrived: text, numbers, dates or durations.

    Text is an array of strings; or of UTF-8 bytes, which is much quicker for a file's dates.
    """

    name: str
    values: np.ndarray
    rows: np.ndarray | None = None  # the line or row of each value; by default its position
    place: str = ""  # the words before a row's number in messages, such as "In a.csv, line"
    zone: object = None  # the time zone that the values, now in UTC, came in
    notes: list[str] = field(default_factory=list)  # what was guessed; shared within a table

    @classmethod
    def of(cls, name: str, values: object) -> "Column":
        """A column from a list, an array or a pandas object."""
        dtype, zone = getattr(values, "dtype", None), None
        if hasattr(dtype, "categories"):
            values = np.asarray(values, dtype=object)
        elif hasattr(dtype, "freq"):  # periods, which stand for their beginnings
            import pandas as pd

            values = pd.PeriodIndex(values).to_timestamp()
        elif (zone := getattr(dtype, "tz", None)) is not None:
            import pandas as pd

            values = pd.DatetimeIndex(values).tz_convert(None)
        array = np.asarray(values)
        if array.dtype.kind in "OUST":
            cells = array.tolist()
            array = np.array([c if type(c) is str else _text(c) for c in cells], dtype=object)
        return cls(name, array, zone=zone)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind in "OS"

    def take(self, which: np.ndarray) -> "Column":
        rows = np.arange(len(self.values)) if self.rows is None else self.rows
        return replace(self, values=self.values[which], rows=rows[which])

    def head(self, size: int) -> "Column":
        return replace(self, values=self.values[:size])

    def where(self, index: int | np.integer) -> str:
        row = int(index if self.rows is None else self.rows[index])
        return f"{self.place} {row}, column {self.name}" if self.place else f"{self.name}[{row}]"

    def fault(self, index: int | np.integer, problem: str) -> PplxError:
        """An error that names a value and its place."""
        value = _text(self.values[index]).strip()
        shown = repr(value if len(value) <= 60 else value[:57] + "...")
        return PplxError(f"{self.where(index)}: {shown if value else 'an empty cell'} {problem}")

    def refuse(self, wrong: np.ndarray, problem: str, remedy: str = "Mend or remove it.") -> None:
        """Raise for the first of the wrong values, if there is any."""
        if wrong.any():
            others = f" ({wrong.sum():,} such in all)" if wrong.sum() > 1 else ""
            raise self.fault(wrong.argmax(), f"{problem}{others}. {remedy}")

    def as_text(self) -> "Column":
        """The column with each value as a string."""
        if self.values.dtype.kind == "O":
            return self
        values = self.values.tolist() if self.is_text else self.values.astype(str).tolist()
        return replace(self, values=np.array(list(map(_text, values)), dtype=object))

    def by_shape(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Text grouped by its shape, which has 0 for every digit: shape, positions, characters.

        A column has few shapes, so each is matched once and its digits are read as an array.
        """
        # In blocks that fit the processor's cache, the time stays linear in the rows.
        for first in range(0, len(self.values), _BLOCK):
            cells = _in_ascii(self.values[first : first + _BLOCK])
            shapes = np.frombuffer(cells.tobytes().translate(_DIGITS_TO_ZERO), cells.dtype)
            characters, rest = cells.view(np.uint8).reshape(len(cells), -1), np.arange(len(cells))
            while rest.size:
                same = shapes == shapes[0]
                yield shapes[0].decode(), first + rest[same], characters[rest[same]]
                shapes, rest = shapes[~same], rest[~same]


def _in_ascii(cells: np.ndarray) -> np.ndarray:
    """Text as bytes of one width. Full-width digits and odd spaces become the plain ones."""
    if cells.dtype.kind == "S" and cells.tobytes().isascii():
        return np.ascontiguousarray(cells)
    texts = list(map(_text, cells.tolist())) if cells.dtype.kind == "S" else cells.tolist()
    if not (joined := "".join(texts)).isascii() or "\0" in joined:
        plain = (unicodedata.normalize("NFKC", text).translate(_PLAIN) for text in texts)
        texts = [text.encode("ascii", "replace") for text in plain]
    # No longer cell can be a date, so its first characters suffice to refuse it.
    return np.array(texts, f"S{min(max(map(len, texts)), 128) + 1}")


def shape_of(cell: str) -> str:
    """A cell with 0 for every digit."""
    return cell.translate(_ZEROS)


@lru_cache(maxsize=8192)
def match_shape(shape: str, spellings: tuple[str, ...]) -> re.Match[str] | None:
    """The match of the first pattern that fits a whole shape."""
    matches = (re.fullmatch(rf"\s*{spelling}\s*", shape, re.I) for spelling in spellings)
    return next(filter(None, matches), None) if len(shape) < 100 else None


def integers(characters: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    """The whole number in each row of characters between two offsets; 0 if there is none."""
    total = np.zeros(len(characters), np.int64)
    for offset in range(*span):
        total = total * 10 + (characters[:, offset] - ord("0"))
    return total


def billionths(characters: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    """The digits after a decimal mark, in units of 1e-9."""
    places = min(span[1] - span[0], 9)
    return integers(characters, (span[0], span[0] + places)) * 10 ** (9 - places)


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)
