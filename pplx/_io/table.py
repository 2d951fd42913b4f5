"""Tables of named columns, which come from a file or a DataFrame."""

import abc
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Protocol, Self

import numpy as np

from pplx._errors import PplxError
from pplx._io.names import key, names_a_time
from pplx._io.values import numerals
from pplx._io.values.column import Column
from pplx._io.values.kinds import VALUES, Kind, kind_of

SAMPLE_ROWS = 200
_DAY_0 = re.compile(
    r"(1899\D12\D3[01]|19(00|70)\D01\D0[01]|(12\D3[01]|3[01]\D12)\D1899|0?1\D0?1\D1900)[ T]"
)
Name = str | int  # of a column, or its position
_Named = Sequence[tuple[str, "Values"]]


class Table(abc.ABC):
    """Columns that are chosen from a sample, and only then read in full."""

    likely_decimal: str | None = "."  # for a column that could be read either way
    guessed_encoding = False
    blank_lines = 0  # among the rows of a single column, where they may be empty cells

    def __init__(self, source: str, names: list[str]) -> None:
        self.source = source
        self.names = names  # empty strings where there is no header
        self.notes: list[str] = []  # what was assumed
        self.warnings: list[str] = []  # assumptions that may be wrong
        self._loaded: dict[int, Column] = {}
        self._kinds: dict[int, Kind] = {}

    @abc.abstractmethod
    def sample(self, index: int) -> np.ndarray:
        """The first values of a column."""

    @abc.abstractmethod
    def _read(self, indices: list[int]) -> list[Column]:
        """Whole columns."""

    def peek(self, indices: Sequence[int]) -> list[Column]:
        """Whole columns that serve only as evidence, so that no fault in them is refused."""
        if new := sorted(set(indices) - set(self._loaded)):
            self._loaded |= zip(new, self._read(new), strict=True)
        return [self._loaded[index] for index in indices]

    def column(self, index: int) -> Column:
        """One whole column, as `peek` gives it."""
        return self.peek([index])[0]

    def load(self, indices: Sequence[int]) -> list[Column]:
        """Whole columns, with at least one row."""
        columns = self.peek(indices)
        if not len(columns[0].values):
            raise no_rows(self.source)
        return columns

    @property
    def columns(self) -> range:
        return range(len(self.names))

    def title(self, index: int) -> str:
        return repr(self.names[index][:60]) if self.names[index] else str(index)

    def titles(self, indices: Sequence[int]) -> str:
        """Words such as "columns 'date' and 'time'"."""
        return f"column{'s' * (len(indices) > 1)} {' and '.join(map(self.title, indices))}"

    def name(self, index: int) -> Name:
        """What a user would pass for a column."""
        name = self.names[index]
        return name if 0 < len(name) <= 60 and self.names.count(name) == 1 else index

    def option(self, option: str, *indices: int) -> str:
        """The argument that chooses these columns, as a user would write it."""
        names = list(map(self.name, indices))
        return f"{option}={names if names[1:] else names[0]!r}"

    def cells(self, index: int) -> list[str]:
        """The first values of a column as text, without the missing ones."""
        cells = (str(value).strip() for value in self.sample(index))
        return [cell for cell in cells if not numerals.is_missing(cell)]

    def distinct(self, index: int) -> int:
        """The number of distinct values among the first of a column."""
        return len(set(self.cells(index)))

    def sampled_numbers(self, index: int) -> np.ndarray:
        """The first numbers in a column, good for a guess only."""
        numbers = np.array([numerals.rough_number(cell) for cell in self.cells(index)])
        return numbers[np.abs(numbers) < 1e100]

    def is_ordered(self, index: int) -> bool:
        """Whether the first numbers of a column rise and never fall, or the reverse."""
        steps = np.diff(self.sampled_numbers(index))
        return bool((steps > 0).any() != (steps < 0).any())

    def having(self, *kinds: Kind, besides: Collection[int] = ()) -> list[int]:
        """The columns that hold one of these kinds of value."""
        return [i for i in self.columns if i not in besides and self.kind(i) in kinds]

    def kind(self, index: int) -> Kind:
        if index not in self._kinds:
            kind = self._commonest_kind(index)
            clock = kind == "date" and self._is_clock_like_a_date(index)
            self._kinds[index] = "clock" if clock else kind
        return self._kinds[index]

    def _commonest_kind(self, index: int) -> Kind:
        typed: dict[str, Kind] = {"M": "date", "m": "duration", "b": "text"}
        if (code := self.sample(index).dtype.kind) != "O":
            return typed.get(code, "number")
        kinds = list(map(kind_of, self.cells(index)[:25]))
        ranked: tuple[Kind, ...] = (*VALUES, "text")
        return max(ranked, key=kinds.count) if kinds else "nothing"

    def _is_clock_like_a_date(self, index: int) -> bool:
        """Whether cells like 09.30.01, or 09:30 on a day 0, are the times of other dates."""
        cells, others = self.cells(index), [i for i in self.columns if i != index]
        if all(re.fullmatch(r"\d\d?\.\d\d\.\d\d", cell) for cell in cells):
            others = others[:index] * ("dat" not in key(self.names[index]))
        elif not all(map(_DAY_0.match, cells)):
            return False
        timed = [i for i in others if names_a_time(self.names[i])]
        timed += [i for i in others if self._commonest_kind(i) == "date"]
        return any(not all(map(_DAY_0.match, self.cells(i))) for i in timed)

    def fill_down(self, index: int) -> None:
        """Give each empty cell the value above it, as merged cells leave them."""
        column = self.column(index)
        empty = numerals.missing(column)
        if empty.any() and not empty[0]:
            above = np.maximum.accumulate(np.where(empty, 0, np.arange(len(empty))))
            self._loaded[index] = replace(column, values=column.values[above])
            self.notes.append(f"Empty cells in column {column.name} repeat the one above.")

    def listing(self) -> str:
        """The columns, each with its first value."""
        firsts = ("".join(map(str, self.sample(i)[:1])).strip()[:30] for i in self.columns[:40])
        shown = [f"{self.title(index)} ({first!r})" for index, first in enumerate(firsts)]
        shown += ["..."] * (len(self.names) > 40)
        return f"The columns of {self.source} are {', '.join(shown)}."

    def named(self, *keys: str) -> list[int]:
        """The columns that have one of these names."""
        return [index for index, name in enumerate(self.names) if key(name) in keys]

    def find(self, option: str, wanted: object) -> int:
        """The column that a user asked for, by name or by position from 0."""
        text = str(wanted)
        # A code such as 09102 is a name, and so is a number beyond the last column.
        position = bool(re.fullmatch(r"[0-9]{1,9}", text)) and int(text) < len(self.names)
        if not (position and isinstance(wanted, int | np.integer)):
            bare = [re.sub(r"\s*[(\[].*", "", name) for name in self.names]
            found = [index for index, name in enumerate(self.names) if name == text]
            found = found or self.named(key(text) or "?")
            found = found or [i for i, name in enumerate(bare) if name and key(name) == key(text)]
            if len(found) == 1:
                return found[0]
            if found:
                choices = " or ".join(f"{option}={index}" for index in found)
                raise PplxError(f"Several columns are named {wanted!r}. Pass {choices}.")
        if position:
            return int(text)
        remedy = "Pass a name, or a position counted from 0."
        raise PplxError(f"{option}={wanted!r} is not a column. {self.listing()} {remedy}")

    def numbers(self, column: Column, decimal: str | None) -> np.ndarray:
        """A column as finite floats."""
        return numerals.floats(numerals.with_decimal_points(column, decimal, self.likely_decimal))


def no_rows(source: str) -> PplxError:
    return PplxError(f"There are no rows of data in {source}. Check how it was made.")


class Values(Protocol):
    """A column in memory, of which NumPy can make an array."""

    def __len__(self) -> int: ...
    def __getitem__(self, part: slice, /) -> Self: ...


class FrameTable(Table):
    """Columns that are in memory. `rows` number them in messages, as lines if `word` says so."""

    def __init__(
        self, source: str, columns: _Named, word: str = "row", rows: np.ndarray | None = None
    ) -> None:
        super().__init__(source, [name for name, _ in columns])
        self._values = [values for _, values in columns]
        self._place, self._rows = f"In {source}, {word}", rows

    @classmethod
    def of(cls, frame: object, source: str = "the frame") -> "FrameTable":
        import pandas as pd

        if isinstance(frame, pd.Series):
            frame = frame.to_frame("" if frame.name is None else frame.name)
        if not isinstance(frame, pd.DataFrame):
            raise PplxError(f"Expected a pandas DataFrame or Series; got {type(frame).__name__}.")
        columns = [(str(name), values.array) for name, values in frame.items()]
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            timed = values.dtype.kind in "mM" or hasattr(values.dtype, "freq")
            if name not in frame.columns and (name is not None or timed):
                columns.append(("" if name is None else str(name), values))
        return cls(source, columns)

    def sample(self, index: int) -> np.ndarray:
        return Column.of("", self._values[index][:SAMPLE_ROWS]).values

    def _read(self, indices: list[int]) -> list[Column]:
        columns = (Column.of(self.title(index), self._values[index]) for index in indices)
        return [replace(c, rows=self._rows, place=self._place, notes=self.notes) for c in columns]
