"""Tables of delimited text."""

import csv
import io
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np

from pplx._data import checks
from pplx._data.column import Column
from pplx._data.numerals import decimal_marks
from pplx._data.table import SAMPLE_ROWS, Table, kind_of
from pplx._errors import PplxError
from pplx._files.layout import COMMENT, SPACES_WITHIN_DATES, find_layout, split

_TOTAL = re.compile(r"\s*((grand )?totals?|sum|summe|gesamt)\s*:?\s*", re.I)
_FIRST_LINES = 500
_UNUSUAL = frozenset(["", *"#%/` \t\x1a"])  # first characters of rows that need a closer look


class TextTable(Table):
    """Rows of cells in UTF-8 text. `known` tells a familiar name of a column."""

    def __init__(
        self, source: str, data: bytes, sep: str | None, known: Callable[[str], bool]
    ) -> None:
        if sep is not None and not (isinstance(sep, str) and re.fullmatch(r'[^\w"\r\n]', sep)):
            raise PplxError(f"sep must be one character, such as ';' or ' '; got {sep!r}.")
        self.source, self.notes, self._data = source, [], data
        lines = max(data.count(b"\n"), data.count(b"\r"))
        checks.within_limit("lines", lines, checks.MAX_EVENTS + _FIRST_LINES, f"Split {source}.")
        head: list[str] = []
        plain = 0
        for line in self._lines():
            head.append(line)
            plain += bool(line.strip(" \t\n,;|")) and not COMMENT.match(line)
            if plain >= 100:
                break
        self._layout = find_layout(source, head, SPACES_WITHIN_DATES if sep == " " else sep, known)
        self.separator, self.names = self._layout.separator, self._layout.names
        if self._layout.titles:
            self.notes.append(f"Titles or units were skipped: {self._layout.titles} lines.")
        rows = (row for _, row in self._rows() if any(map(str.strip, row)))
        self._head = list(islice((row for row in rows if not COMMENT.match(row[0])), SAMPLE_ROWS))
        self._labels_first = not self._head or self.kind(0) == "text"
        if not self._head:
            self._head = list(islice((row for _, row in self._rows() if row), SAMPLE_ROWS))
        # Other columns may show the decimal mark. Semicolons alone leave it open.
        shown = {decimal_marks(cell) for row in self._head[:50] for cell in row} & {".", ","}
        if self.separator != "," and (shown or self.separator == ";"):
            self.likely_decimal = shown.pop() if len(shown) == 1 else None

    def _lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._data), encoding="utf-8")

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row below the header, with the number of the line that it begins on."""
        skip = self._layout.skip
        rows = split(islice(self._lines(), skip, None), self.separator)
        if b'"' not in self._data or not hasattr(rows, "line_num"):
            return self._guarded(enumerate(rows, skip + 1))
        return self._guarded(self._quoted(rows, skip))

    def _guarded(self, rows: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
        try:
            yield from rows
        except csv.Error as error:
            raise PplxError(
                f"{self.source} has a broken row ({error}). Look for a quote that is never closed."
            ) from None

    def _quoted(self, rows: Any, skip: int) -> Iterator[tuple[int, list[str]]]:
        done = 0
        for row in rows:
            line, done = skip + done + 1, rows.line_num
            if skip + done > line and any(map(self._hides_rows, row)):
                raise PplxError(
                    f"In {self.source}, line {line}: a quote opens here and swallows the rows "
                    "below. Close or remove it."
                )
            yield line, row

    def _hides_rows(self, cell: str) -> bool:
        inner = [line.split(self.separator) for line in cell.split("\n")[1:]]
        return any(
            len(cells) >= len(self.names) and any(kind_of(c) in ("number", "date") for c in cells)
            for cells in inner
        )

    def sample(self, index: int) -> np.ndarray:
        return np.array([row[index] for row in self._head if index < len(row)], dtype=object)

    def load(self, indices: Sequence[int]) -> list[Column]:
        width, cells, lines = len(self.names), list[str](), array("q")
        pick = (
            itemgetter(*indices)
            if len(indices) > 1
            else itemgetter(slice(indices[0], indices[0] + 1))
        )
        last, comments = list[str](), 0
        for line, row in self._rows():
            if len(row) != width or row[0][:1] in _UNUSUAL:
                if not "".join(row).strip(" \t\xa0\x1a\0"):
                    continue
                # An identifier such as #17 may begin a full row.
                if COMMENT.match(row[0]) and not (self._labels_first and len(row) == width > 1):
                    comments += not row[0].startswith("```")
                    continue
                if len(row) != width:
                    self._check_ragged(line, row, max(indices))
            cells.extend(pick(row))
            lines.append(line)
            last = row
        if width == 1 and lines and (blank := lines[-1] - lines[0] + 1 - len(lines) - comments) > 0:
            self.blank_lines = blank
            self.notes.append(f"{blank:,} empty lines among the rows were skipped.")
        if comments:
            self.notes.append(f"{comments:,} comment lines among the rows were skipped.")
        if len(lines) > 1 and self._is_total(last):
            self.notes.append(f"Line {lines.pop()} holds totals, and was skipped.")
            del cells[-len(indices) :]
        table = np.array(cells, dtype=object).reshape(-1, len(indices))

        def place(line: int) -> str:
            return f"In {self.source}, line {line}"

        return [
            Column(self.title(index), table[:, at], np.asarray(lines), place, notes=self.notes)
            for at, index in enumerate(indices)
        ]

    def _is_total(self, row: list[str]) -> bool:
        labels = [cell for cell in row if _TOTAL.fullmatch(cell)]
        above = "".join(islice(self._lines(), self._layout.skip))
        # A label that other rows bear too is data.
        return any(self._data.count(label.encode()) == 1 + above.count(label) for label in labels)

    def _check_ragged(self, line: int, row: list[str], furthest: int) -> None:
        """Refuse a row of another length, unless that cannot have moved a cell that is read."""
        width = len(self.names)
        if len(row) > width:
            words = not self.separator.strip(" ") and furthest < width - 1
            harmless = not "".join(row[width:]).strip() or (
                words and kind_of(row[width - 1]) == "text"
            )
        else:
            unused = not any(self.names[len(row) :]) and all(
                not "".join(r[len(row) :]).strip() for r in self._head
            )
            harmless = furthest < len(row) and (unused or (furthest == 0 and len(row) > 1))
        if not harmless:
            raise PplxError(
                f"In {self.source}, line {line} has {len(row)} cells where the table has {width}: "
                f"{self.separator[0].join(row)[:80]!r}. Mend or remove it, or check sep=."
            )
