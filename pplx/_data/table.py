"""Named columns, from a file or a DataFrame."""

import abc
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from pplx._data import dates, numerals
from pplx._data.column import Column
from pplx._errors import PplxError

SAMPLE_ROWS = 200


def words(name: Any) -> list[str]:
    """The lower-case words of a column's name."""
    name = unicodedata.normalize("NFKC", str(name))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def key(name: Any) -> str:
    """A column's name, whatever its case and spacing."""
    return "".join(words(name))


def kind_of(cell: str) -> str:
    """What a cell holds: a number, a date, a clock (time of day), text or nothing."""
    if cell.strip().casefold() in numerals.MISSING:
        return "nothing"
    if numerals.decimal_marks(cell):
        return "number"
    return "date" if dates.is_date(cell) else "clock" if dates.is_time_of_day(cell) else "text"


class Table(abc.ABC):
    """Columns that are chosen from a sample, and only then read in full."""

    source: str
    names: list[str]  # empty strings where there is no header
    notes: list[str]
    likely_decimal: str | None = "."  # for a column that could be read either way
    guessed_encoding = False
    blank_lines = 0  # among the rows of a single column, where they may be empty cells

    @abc.abstractmethod
    def sample(self, index: int) -> np.ndarray:
        """The first values of a column."""

    @abc.abstractmethod
    def load(self, indices: Sequence[int]) -> list[Column]:
        """Whole columns."""

    def title(self, index: int) -> str:
        return repr(self.names[index][:60]) if self.names[index] else str(index)

    def kind(self, index: int) -> str:
        """What most of a column holds; see `kind_of`."""
        values = self.sample(index)
        if values.dtype.kind != "O":
            return {"M": "date", "m": "duration", "b": "text"}.get(values.dtype.kind, "number")
        kinds = [kind for kind in map(kind_of, values[:25]) if kind != "nothing"]
        return max(("number", "date", "clock", "text"), key=kinds.count) if kinds else "nothing"

    def listing(self) -> str:
        """The columns, each with its first value."""
        shown = [
            f"{self.title(index)} ({''.join(map(str, self.sample(index)[:1])).strip()[:30]!r})"
            for index in range(min(len(self.names), 40))
        ]
        shown += ["..."] * (len(self.names) > 40)
        return f"The columns of {self.source} are {', '.join(shown)}."

    def named(self, *keys: str) -> list[int]:
        """The columns that have one of these names."""
        return [index for index, name in enumerate(self.names) if key(name) in keys]

    def find(self, option: str, wanted: Any) -> int:
        """The column that a user asked for, by name or by position from 0."""
        position = isinstance(wanted, int | np.integer)
        if not position:
            bare = [re.sub(r"\s*[(\[].*", "", name) for name in self.names]
            found = (
                [index for index, name in enumerate(self.names) if name == wanted]
                or self.named(key(wanted) or "?")
                or [index for index, name in enumerate(bare) if name and key(name) == key(wanted)]
            )
            if len(found) == 1:
                return found[0]
            if found:
                raise PplxError(
                    f"{option}={wanted!r} fits the columns at positions {found}. Pass a position."
                )
        if re.fullmatch(r"[0-9]{1,9}", str(wanted)) and int(wanted) < len(self.names):
            return int(wanted)
        raise PplxError(
            f"{option}={wanted!r} is not a column. {self.listing()} Pass a name, or a position "
            "counted from 0."
        )

    def numbers(self, column: Column, decimal: str | None) -> np.ndarray:
        """A column as finite floats."""
        return numerals.floats(numerals.with_decimal_points(column, decimal, self.likely_decimal))


class FrameTable(Table):
    """Columns that are in memory. `rows` number them in messages, as lines if `word` says so."""

    def __init__(
        self,
        source: str,
        columns: Sequence[tuple[str, Any]],
        word: str = "row",
        rows: np.ndarray | None = None,
    ) -> None:
        self.source, self.notes = source, []
        self.names = [name for name, _ in columns]
        self._values = [values for _, values in columns]
        self._word, self._rows = word, rows

    @classmethod
    def of(cls, frame: Any, source: str = "the frame") -> "FrameTable":
        import pandas as pd

        if isinstance(frame, pd.Series):
            frame = frame.to_frame("" if frame.name is None else frame.name)
        if not isinstance(frame, pd.DataFrame):
            raise PplxError(f"Expected a pandas DataFrame or Series; got {type(frame).__name__}.")
        columns = [(str(name), values.array) for name, values in frame.items()]
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            if name in frame.columns:
                continue
            if name is not None or values.dtype.kind in "mM" or hasattr(values.dtype, "freq"):
                columns.append(("" if name is None else str(name), values))
        return cls(source, columns)

    def sample(self, index: int) -> np.ndarray:
        return Column.of("", self._values[index][:SAMPLE_ROWS]).values

    def load(self, indices: Sequence[int]) -> list[Column]:
        def place(row: int) -> str:
            return f"In {self.source}, {self._word} {row}"

        details = {"rows": self._rows, "place": place, "notes": self.notes}
        return [Column.of(self.title(index), self._values[index], **details) for index in indices]
