"""Tables of delimited text, whose layout is detected from a sample."""

import re
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from pplx._data import checks
from pplx._errors import PplxError
from pplx._io.files.layout import Known, find_layout
from pplx._io.files.lines import (
    BREAK,
    COMMENT,
    UNIT_SEPARATOR,
    Body,
    could_be_data,
    could_be_value,
    filled,
    lines_of,
)
from pplx._io.table import SAMPLE_ROWS, Table
from pplx._io.values.column import Column
from pplx._io.values.kinds import VALUES, Kind, kind_of
from pplx._io.values.numerals import decimal_marks

_FIRST_LINES = 500
_ONES = str.maketrans("023456789", "1" * 9)  # rows that differ only in digits are judged once
_TOTAL = re.compile(r"\s*((grand )?totals?|sum|summe|gesamt)\s*:?\s*", re.I)
_CAPTION = re.compile(
    r"\s*((stop|end|eof|notes?|sources?|copyright|generated|exported|downloaded|total)\b|[©*†]"
    r"|[^\W\d][^\d:]*:(\s|$)|\(?\d+ +(rows?|records?|events?|lines?)\b)",
    re.I,
)


def _first_lines(data: bytes) -> list[str]:
    """The lines down to the hundredth that could be data."""
    head, found = [], 0
    for line in lines_of(data):
        head.append(line)
        found += could_be_data(line)
        if found == 100 or len(head) == 100 * _FIRST_LINES:
            break
    # A quoted cell may span lines. Its row is made one line, and empty ones keep the numbering.
    quoted = re.compile(r'(?<![^,;|\t\n])"(?:[^"]|"")*+"(?![^,;|\t\n])')
    rows = quoted.sub(lambda cell: cell[0].replace("\n", BREAK), "".join(head)).split("\n")[:-1]
    return [line for row in rows for line in [f"{row}\n", *"\n" * row.count(BREAK)]]


class TextTable(Table):
    """Rows of cells in UTF-8 text. `known` recognizes familiar column names."""

    def __init__(
        self, source: str, data: bytes, sep: str | None, header: bool | None, known: Known
    ) -> None:
        if sep is not None and not (isinstance(sep, str) and re.fullmatch(r'[^\w"\r\n]', sep)):
            raise PplxError(f"sep must be one character, such as ';' or ' '; got {sep!r}.")
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in data:  # pandas would end a cell there, and so cut a number short
            data = re.sub(rb"(?<=[\w.])\0+(?=[\w.])", "\ufffd".encode(), data).replace(b"\0", b"")
        data += b"\n" * (not data.endswith(b"\n"))
        limit = checks.MAX_EVENTS + _FIRST_LINES
        checks.within_limit("lines", data.count(b"\n"), limit, f"Split {source}.")
        layout = find_layout(source, _first_lines(data), sep, header, known)
        super().__init__(source, layout.names)
        self.separator = layout.separator[0]
        self.notes += layout.notes
        self.warnings += layout.warnings
        if layout.titles:
            self.notes.append(f"Titles or units were skipped: {layout.titles} lines.")
        self._body = body = Body(source, data, layout.skip, layout.separator)
        irregular = body.irregular(len(self.names))
        self._irregular = {row: body.cells(row) for row in np.flatnonzero(irregular).tolist()}
        self._kept = np.ones(len(irregular), bool)
        self._skip_blanks_and_comments()
        self._skip_footer()
        self._irregular = {row: cells for row, cells in self._irregular.items() if self._kept[row]}
        # Other columns may show the decimal mark. Semicolons alone leave it open.
        shown = {decimal_marks(cell) for row in self._head[:50] for cell in row} & {".", ","}
        if self.separator != "," and (shown or self.separator == ";"):
            self.likely_decimal = shown.pop() if len(shown) == 1 else None

    def _take_sample(self) -> None:
        rows = np.flatnonzero(self._kept)[:SAMPLE_ROWS]
        self._head, self._kinds = list(map(self._body.cells, rows)), {}

    def _skip_blanks_and_comments(self) -> None:
        width, lines = len(self.names), self._body.lines
        blank = [row for row, cells in self._irregular.items() if not filled(cells)]
        comments = [row for row, cells in self._irregular.items() if COMMENT.match(cells[0])]
        self._kept[blank + comments] = False
        self._take_sample()
        if not self._head or self.kind(0) == "text":  # an identifier such as #17 may begin a row
            self._kept[[row for row in comments if len(self._irregular[row]) == width > 1]] = True
            self._take_sample()
        among = np.flatnonzero(self._kept)
        self._blank = [row for row in blank if among.size and among[0] < row < among[-1]]
        unfenced = [row for row in comments if not self._irregular[row][0].startswith("```")]
        if skipped := sum(not self._kept[row] for row in unfenced):
            self.notes.append(f"{skipped:,} comment lines among the rows were skipped.")
        for row in np.flatnonzero(np.diff(lines) > 1).tolist():
            if any(map(self._contains_rows, self._irregular[row])):
                problem = "a quote opens here and swallows the rows below. Close or remove it."
                raise PplxError(f"In {self.source}, line {lines[row]}: {problem}")

    def _contains_rows(self, cell: str) -> bool:
        inner = [line.split(self.separator) for line in cell.split("\n")[1:]]
        full = [cells for cells in inner if len(cells) >= len(self.names)]
        return any(kind_of(cell) in ("number", "date") for cells in full for cell in cells)

    def _skip_footer(self) -> None:
        """Leave out the notes and the totals below the table."""
        body, rows = self._body, np.flatnonzero(self._kept)
        kinds, end = [self.kind(index) for index in self.columns], len(rows)
        # The first row below the last gap, if no data lie there.
        below = rows[np.searchsorted(rows, self._blank[-1:])]
        set_apart = [r for r in below if _is_footer(body.cells(r), kinds, self.separator, True)]
        while end > 1:
            cells = body.cells(row := rows[end - 1])
            apart = any(row >= first for first in set_apart)
            if self._is_total(cells):
                self.notes.append(f"Line {body.lines[row]} holds totals, and was skipped.")
            elif not _is_footer(cells, kinds, self.separator, apart):
                break
            end -= 1
        if footer := [row for row in rows[end:] if not self._is_total(body.cells(row))]:
            text = self.separator.join(body.cells(footer[0])).strip(self.separator)[:40]
            first = f"line {body.lines[footer[0]]}: {text!r}"
            self.notes.append(f"{len(footer):,} lines below the table were skipped, from {first}.")
        self._kept[rows[end:]] = False
        self._take_sample()
        if len(self.names) == 1 and (blank := sum(row < rows[end - 1] for row in self._blank)):
            self.blank_lines = blank
            self.notes.append(f"{blank:,} empty lines among the rows were skipped.")

    def _is_total(self, cells: list[str]) -> bool:
        # A label that occurs in other rows too is data.
        labels = filter(_TOTAL.fullmatch, cells)
        return any(self._body.data.count(label.encode()) == 1 for label in labels)

    def sample(self, index: int) -> np.ndarray:
        return np.array([row[index] for row in self._head if index < len(row)], dtype=object)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line and cells, one by one."""
        for row in np.flatnonzero(self._kept).tolist():
            yield self._body.lines[row], self._body.cells(row)

    def _read(self, indices: list[int]) -> list[Column]:
        dtypes = dict.fromkeys(indices, "O")
        for index in indices:
            if self.kind(index) in ("date", "clock"):
                dtypes[index] = f"S{min(max(map(len, self.sample(index))), 100) + 8}"
        read = self._cells(dtypes)
        # Bytes of a fixed width would cut a longer cell short.
        fixed = {index: values for index, values in read.items() if values.dtype != "O"}
        full = [i for i, v in fixed.items() if v.view(np.uint8)[v.itemsize - 1 :: v.itemsize].any()]
        read |= self._cells(dict.fromkeys(full, "O")) if full else {}
        lines, place = self._body.lines[:-1][self._kept], f"In {self.source}, line"
        return [Column(self.title(i), read[i], lines, place, notes=self.notes) for i in indices]

    def _cells(self, dtypes: dict[int, str]) -> dict[int, np.ndarray]:
        regular = self._kept.copy()
        regular[list(self._irregular)] = False
        irregular = ~regular[self._kept]
        columns = {index: np.empty(len(irregular), dtype) for index, dtype in dtypes.items()}
        if regular.any():
            read = self._body.read(regular, len(self.names), dtypes)
            for values, part in zip(columns.values(), read, strict=True):
                values[~irregular] = part
        for index, values in columns.items():
            cells = [row[index] if index < len(row) else "" for row in self._irregular.values()]
            values[irregular] = cells if values.dtype == "O" else [cell.encode() for cell in cells]
        return columns

    def load(self, indices: Sequence[int]) -> list[Column]:
        """Whole columns. A row of another length is refused if that may have moved their cells."""
        width, furthest = len(self.names), max(indices)
        ragged = {row: cells for row, cells in self._irregular.items() if len(cells) != width}
        kinds = [self.kind(index) for index in self.columns] if ragged else []
        last = np.flatnonzero(self._kept)[-1:]

        @cache
        def in_place(shape: str) -> int:
            return _cells_in_place(shape.split(UNIT_SEPARATOR), kinds, self.separator)

        for row, cells in ragged.items():
            # A download that broke off may have cut the last cell short.
            broken = row in last and furthest >= len(cells) - 1 and "number" in kinds[len(cells) :]
            if broken or furthest >= in_place(UNIT_SEPARATOR.join(cells).translate(_ONES)):
                line, text = self._body.lines[row], self.separator.join(cells)[:80]
                problem = f"line {line} has {len(cells)} cells where the table has {width}"
                raise PplxError(f"In {self.source}, {problem}: {text!r}. Mend or remove it.")
        if ragged:
            self.notes.append(f"{len(ragged):,} rows of another length were read from the left.")
        return super().load(indices)


def _is_footer(cells: list[str], kinds: Sequence[Kind], separator: str, apart: bool) -> bool:
    """Whether a last row is a note, and not data, valid or malformed. `apart`: after a gap."""
    text = separator.join(cells[: filled(cells)])
    valued = [index for index, kind in enumerate(kinds) if kind in VALUES]
    full = len(cells) == len(kinds)
    if _CAPTION.match(text) and (0 in valued or not full):
        return True
    if len(kinds) == 1:
        return not could_be_value(text) and (apart or len(text.split()) > 2)
    possible = [index for index in valued if index < len(cells) and could_be_value(cells[index])]
    if possible:
        return 0 in valued and 0 not in possible and not full and 2 * len(possible) < len(valued)
    prose = apart or len(cells[0].split()) > 2
    return not full or (prose and (0 in valued or filled(cells) == 1))


def _fit(cells: Sequence[str], kinds: Sequence[Kind]) -> bool:
    def fits(found: Kind, kind: Kind) -> bool:
        return found == kind or "nothing" in (found, kind) or {found, kind} == {"clock", "duration"}

    return all(fits(kind_of(cell), kind) for cell, kind in zip(cells, kinds, strict=False))


def _cells_in_place(cells: list[str], kinds: Sequence[Kind], separator: str) -> int:
    """How many cells of a row of another length surely stand in their own columns.

    A cell may have been split by a separator inside it, or, among spaces, have been left out.
    The cells from the first place at which that would explain the row may be misplaced.
    """
    width, spaces = len(kinds), separator == " "
    excess = len(cells) - width
    if excess > 0 and filled(cells) <= width and _fit(cells, kinds):
        return width
    for at, kind in enumerate(kinds):
        if excess > 0:
            pieces = cells[at : at + excess + 1]
            found = [kind_of(piece) for piece in pieces]
            words = kind in ("text", "nothing") and set(found) <= {"text", "nothing"}
            whole = kind in VALUES and kind_of(separator.join(pieces).strip()) == kind
            stray = found[0] == "nothing" and found.count("nothing") == excess
            if (words or whole or stray) and _fit(cells[at + excess + 1 :], kinds[at + 1 :]):
                return at
        elif spaces and _fit(cells[at:], kinds[at - excess :]):
            return at
        if not _fit(cells[at : at + 1], [kind]) and kind in VALUES:
            # The fault may lie in the text before it.
            return next((i for i in range(at - 1, -1, -1) if kinds[i] == "text"), at)
    return width
