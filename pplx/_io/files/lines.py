"""Lines of text split into rows of cells: a sample in Python, the body in bulk."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pplx._errors import PplxError
from pplx._io.values.kinds import VALUES, kind_of
from pplx._io.values.numerals import MISSING

SPACES, SPACES_WITHIN_DATES, UNSPLIT = " ", "  ", "\x1e"
BREAK = "\x1d"  # in a sample, stands for a line break inside a cell
UNIT_SEPARATOR = "\x1f"  # between cells that are already split
# A spreadsheet's #N/A or ##### is a bad value, not a comment.
COMMENT = re.compile(
    r"\s*(#(?!N/A|[A-Z/0]+[!?]|#{3,}\s*([,;\t]|$))|%|//|```|</?[a-zA-Z]+>\s*$|[-=+]{3}[-=+|: ]*$)"
)
ZONE_NAME = r"[ECMP][SD]T|[CEW]ES?T|[BIJK]ST"
ZONE = rf"\+\d{{4}}|-0\d[03]0|[+-]\d\d:\d\d|UTC|GMT|{ZONE_NAME}"
_TOKEN = r'"((?:[^"]|"")*)"(?!\S)|([^ \t\n]+)'
_DATE_TOKEN = rf"(\d+[-/.]\d+[-/.]\d+ +\d+:[^ \t\n]+(?: [AaPp][Mm]\b)?(?: (?:{ZONE})\b)?)|"
_PADDED = re.compile(r"(?<=\d[:/-]) (?=\d\b)")
_NEWLINE, _QUOTE = b'\n"'


def lines_of(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The cells of each row."""
    if separator.strip(" "):
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)
    joining = separator == SPACES_WITHIN_DATES
    tokens = re.compile(_DATE_TOKEN * joining + _TOKEN).findall

    def cells(line: str) -> list[str]:
        if ": " in line or "/ " in line or "- " in line:  # as in 03: 5:10
            line = _PADDED.sub("0", line)
        if line.isascii() and '"' not in line and not joining:
            return line.split()
        return ["".join(parts).replace('""', '"') for parts in tokens(line)]

    return map(cells, lines)


def is_value(cell: str) -> bool:
    return kind_of(cell) in VALUES


def could_be_value(cell: str) -> bool:
    """A value, or a mistyped or missing one, which must not pass for a name or a title."""
    cell = cell.strip()
    failed = cell.casefold() in MISSING - {"", "na"} | {"inf", "-inf"} or cell == "NA"
    return failed or is_value(cell) or bool(re.fullmatch(r"[-+.]?\d\S*|#\S*[!?]", cell))


def could_be_data(line: str) -> bool:
    return bool(re.search(r"\d", line)) and not COMMENT.match(line)


def filled(cells: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip(" \t\n\xa0\x1a")), default=0)


class Row(NamedTuple):
    line: int  # from 0
    cells: list[str]
    comment: bool

    @property
    def values(self) -> tuple[bool, ...]:
        return tuple(map(is_value, self.cells))

    @property
    def filled(self) -> int:
        return filled(self.cells)


def data_widths(rows: list[Row]) -> set[int]:
    """The numbers of cells in the rows that hold values."""
    return {len(row.cells) for row in rows if not row.comment and any(row.values)}


def rows_of(lines: list[str], separator: str) -> list[Row]:
    """The lines that hold anything, each split on its own."""
    rows = []
    for number, line in enumerate(lines):
        comment = bool(COMMENT.match(line))
        text = line.lstrip("#%/ ") if comment else line
        row = Row(number, next(split([text[:100_000]], separator), []), comment)
        if row.filled:
            rows.append(row)
    return rows


class Body:
    """The rows below the header: where each begins, and how many cells it has."""

    def __init__(self, source: str, data: bytes, skip: int, separator: str) -> None:
        data = data[sum(map(len, islice(io.BytesIO(data), skip))) :]
        self.quoting = csv.QUOTE_MINIMAL
        if not (separator.strip(" ") and separator.isascii()):
            rows = map(UNIT_SEPARATOR.join, split(lines_of(data), separator))
            data, separator = "".join(f"{row}\n" for row in rows).encode(), UNIT_SEPARATOR
            self.quoting = csv.QUOTE_NONE
        self.source, self.data, self.separator = source, data, separator
        self._bytes = np.frombuffer(data, np.uint8)
        begins = np.append(0, np.flatnonzero(self._bytes == _NEWLINE) + 1)
        self.widths, ends = self._widths_and_ends()
        # Both have a last entry for the end of the file.
        self.offsets, self.lines = begins[np.append(0, ends)], np.append(0, ends) + skip + 1

    def _widths_and_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's number of cells, and the number of lines up to its end."""
        quoted = self.quoting != csv.QUOTE_NONE and b'"' in self.data
        kept = (self.separator + "\n" + '"' * quoted).encode()
        if quoted:
            quotes = np.flatnonzero(self._bytes == _QUOTE)
            # Unless each pair begins a cell, a quote may be plain text, and only a parser can tell.
            if len(quotes) % 2 or not np.isin(self._bytes[quotes[::2] - 1], list(kept)).all():
                found = np.array([(len(row), line) for row, line in self._parsed(self.data)])
                return found[:, 0], found[:, 1]
        marks = np.frombuffer(self.data.translate(None, bytes({*range(256)} - {*kept})), np.uint8)
        lines = np.arange(1, np.count_nonzero(marks == _NEWLINE) + 1)
        if quoted:
            outside = ~np.logical_xor.accumulate(marks == _QUOTE) & (marks != _QUOTE)
            lines, marks = lines[outside[marks == _NEWLINE]], marks[outside]
        return np.diff(np.flatnonzero(marks == _NEWLINE), prepend=-1), lines

    def _parsed(self, data: bytes) -> Iterator[tuple[list[str], int]]:
        """Each row's cells, and the line on which it ends."""
        reader = csv.reader(lines_of(data), delimiter=self.separator, skipinitialspace=True)
        try:
            yield from ((row, reader.line_num) for row in reader)
        except csv.Error as error:
            problem = f"{self.source} has a broken row ({error})."
            raise PplxError(f"{problem} Look for a quote that is never closed.") from None

    def cells(self, row: int) -> list[str]:
        text = self.data[self.offsets[row] : self.offsets[row + 1]]
        if b'"' not in text or self.quoting == csv.QUOTE_NONE:
            return [cell.lstrip(" ") for cell in text[:-1].decode().split(self.separator)]
        return next(self._parsed(text))[0] or [""]

    def irregular(self, width: int) -> np.ndarray:
        """Which rows need a closer look: those that may be no data, or no regular row."""
        irregular = (self.widths != width) | (np.diff(self.lines) > 1)
        # The first character clears most rows, and spares them the search.
        firsts = np.flatnonzero(np.bincount(self._bytes[self.offsets[:-1]]))
        if not bytes(firsts.tolist()).isalnum():
            blank = rb'[ \t"\xc2\xa0\x1a' + re.escape(self.separator.encode()) + rb"]*\n"
            comment = re.compile(rb'\n(?=[ \t"]*(?:[#%<`=]|//|[-+]-)|' + blank + rb")")
            found = np.array([match.end() for match in comment.finditer(self.data)], np.int64)
            irregular[np.searchsorted(self.offsets, found, "right") - 1] = True
        irregular[:1] = irregular[-1:] = True
        return irregular

    def read(self, rows: np.ndarray, width: int, dtypes: dict[int, str]) -> list[np.ndarray]:
        """Some columns of the rows in a mask, all of which have `width` cells."""
        import pandas as pd

        bounds = self.offsets[np.flatnonzero(np.diff(rows, prepend=False, append=False))]
        view = memoryview(self.data)
        frame = pd.read_csv(
            io.BytesIO(b"".join(view[a:b] for a, b in bounds.reshape(-1, 2).tolist())),
            sep=self.separator,
            quoting=self.quoting,
            names=range(width),
            usecols=list(dtypes),
            dtype=dtypes,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
        return [np.asarray(frame[index].to_numpy(), dtype) for index, dtype in dtypes.items()]
