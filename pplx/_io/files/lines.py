"""This module splits lines of text into rows of cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Row:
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
