"""How a text file is laid out: its separator, its header and where its rows begin."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from pplx._data.clock import UNIT_SPELLINGS
from pplx._data.numerals import MISSING
from pplx._data.table import kind_of
from pplx._errors import PplxError

SPACES, SPACES_WITHIN_DATES, UNSPLIT = " ", "  ", "\x1e"
_SEPARATORS = ("\t", ";", "|", ",", SPACES_WITHIN_DATES, SPACES, UNSPLIT)
# A spreadsheet's #N/A or ##### is a bad value, not a comment.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#{3,}\s*([,;\t]|$))|%|//|```)")
_UNIT = re.compile(r"-+|[(\[].*[)\]]|utc|units?|km|deg\w*|[ymdh]{2,4}([-/:. ][ymdhsf]+)+")
_TOKEN = r'"((?:[^"]|"")*)"|([^ \t\n]+)'
_ZONE = r"\+\d{4}|-0\d[03]0|[+-]\d\d:\d\d|UTC|GMT|[ECMP][SD]T|[CEW]ES?T|[BIJK]ST"
_DATE_TOKEN = rf"(\d+[-/.]\d+[-/.]\d+ +\d+:[^ \t\n]+(?: [AaPp][Mm]\b)?(?: (?:{_ZONE})\b)?)|"


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    skip: int  # the lines above the first row of data
    titles: int  # how many of those are neither blank, comments nor the header


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The cells of each row."""
    if separator == SPACES_WITHIN_DATES:
        tokens = re.compile(_DATE_TOKEN + _TOKEN).findall
    elif separator == SPACES:
        tokens = re.compile(_TOKEN).findall
    else:
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return (
        line.split()
        if line.isascii() and ":" not in line and '"' not in line
        else ["".join(parts).replace('""', '"') for parts in tokens(line)]
        for line in lines
    )


@lru_cache(maxsize=2**14)
def _is_value(cell: str) -> bool:
    return len(cell) < 100 and kind_of(cell) in ("number", "date", "clock")


def _could_be_value(cell: str) -> bool:
    """A value, or a mistyped or missing one, which must not pass for a name or a title."""
    cell = cell.strip()
    failed = cell.casefold() in MISSING - {"", "na"} | {"inf", "-inf"} or cell == "NA"
    return failed or _is_value(cell) or bool(re.fullmatch(r"[-+.]?\d\S*|#\S*[!?]", cell))


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    comment: bool

    @property
    def values(self) -> tuple[bool, ...]:
        return tuple(map(_is_value, self.cells))

    @property
    def filled(self) -> int:
        """The number of cells, without empty ones at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell.strip()), default=0)


def _rows(lines: list[str], separator: str) -> list[_Row]:
    rows = []
    for number, line in enumerate(lines):
        comment = bool(COMMENT.match(line))
        text = line.lstrip("#%/ ") if comment else line
        row = _Row(number, next(split([text[:100_000]], separator), []), comment)
        if row.filled:
            rows.append(row)
    return rows


def _usual(rows: list[_Row]) -> tuple[bool, ...]:
    """Which cells of a typical row of data hold values."""
    patterns = [row.values for row in rows[-40:] if not row.comment and any(row.values)]
    if not patterns:
        return ()
    width = Counter(map(len, reversed(patterns))).most_common(1)[0][0]
    return Counter(p for p in reversed(patterns) if len(p) == width).most_common(1)[0][0]


def _header(rows: list[_Row], usual: tuple[bool, ...], known: Callable[[str], bool]) -> _Row | None:
    """The row of names above the first typical row, preferring one with a familiar name."""
    body = next((i for i, r in enumerate(rows) if not r.comment and r.values == usual), len(rows))
    needed = max((i + 1 for i, value in enumerate(usual) if value), default=0)
    above = [row for row in rows[:body] if not any(map(_could_be_value, row.cells))]
    fitting = [row for row in above if needed <= len(row.cells) and row.filled <= len(usual)]
    familiar = [row for row in fitting if any(map(known, row.cells))]
    if familiar:
        return max(reversed(familiar), key=lambda row: (not row.comment, row.filled))
    if body and not (last := rows[body - 1]).comment and len(last.cells) == len(usual):
        over_values = [
            v
            for cell, v in zip(last.cells, usual, strict=True)
            if known(cell) and not _could_be_value(cell)
        ]
        if over_values and all(over_values):
            return last  # some of its names are numbers
    plain = [row for row in fitting if row.filled >= needed and not row.comment]
    plain = [row for row in plain if not _are_units(row.cells)] or plain
    return plain[-1] if plain and not _is_spoilt_value(plain[-1], rows[body:]) else None


def _is_spoilt_value(row: _Row, below: list[_Row]) -> bool:
    """Whether the line above a single column is like "about 0.5", and so no name or title."""
    touching = len(row.cells) == 1 and any(other.line == row.line + 1 for other in below)
    return touching and len(parts := row.cells[0].split()) == 2 and any(map(_is_value, parts))


def _are_units(cells: list[str]) -> bool:
    """Whether a row is like "s, km, Mw"."""
    cells = [cell.strip().casefold() for cell in cells]
    units = [cell in UNIT_SPELLINGS or bool(_UNIT.fullmatch(cell)) for cell in cells]
    others = [cell for cell, unit in zip(cells, units, strict=True) if not unit]
    named = any(cell for cell, unit in zip(cells, units, strict=True) if unit)
    return named and all(len(cell) <= 6 and not _could_be_value(cell) for cell in others)


def _separator(lines: list[str], known: Callable[[str], bool]) -> str:
    def merit(separator: str) -> tuple[bool, bool, int]:
        """Whether the lines are dates, whether a header fits, and how much text is values."""
        rows = _rows(lines, separator)
        usual = _usual(rows)
        if len(usual) < (1 if separator == UNSPLIT else 2):
            return False, False, 0
        header = _header(rows, usual, known)
        names = [] if header is None else header.cells
        cells = next(row.cells for row in rows[::-1] if not row.comment and row.values == usual)
        if separator == SPACES and re.search(rf"\d:\d[\d.]* ({_ZONE})\b", " ".join(cells)):
            return False, False, 0  # a zone must stay with its time
        if separator == UNSPLIT:
            named = bool(names) and not re.search(r"[,;\t|]", names[0])
            alone = named or not (names or re.search(r":\d\d,\d", cells[0]))
            return kind_of(cells[0]) == "date" and alone, named, 1
        covered = sum(len(cell.strip()) for cell in cells if _is_value(cell))
        return False, len(names) == len(usual), covered

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    if merits["\t"][2]:
        del merits[SPACES], merits[SPACES_WITHIN_DATES]
    if max(merits.values())[2]:
        return max(merits, key=merits.__getitem__)
    return next((mark for mark in "\t;|," if any(mark in line for line in lines)), UNSPLIT)


def find_layout(
    source: str, lines: list[str], separator: str | None, known: Callable[[str], bool]
) -> Layout:
    """The layout that the first lines show. `known` tells a familiar name of a column."""
    if declared := re.fullmatch(r'"?sep=([^\w"\n])"?[,;]*\s*', lines[0] if lines else ""):
        separator, lines = separator or declared[1], ["", *lines[1:]]
    separator = separator or _separator(lines, known)
    rows = _rows(lines, separator)
    plain = [row for row in rows if not row.comment]
    if not plain:
        raise PplxError(f"There are no rows of data in {source}. Check how it was made.")
    usual = _usual(rows)
    header = _header(rows, usual, known) if usual else plain[0]
    if header is None:
        width = len(usual)
        first = next(
            row
            for row in plain
            if _begins_data(row, usual) or (width == 1 and _is_spoilt_value(row, plain))
        )
        for row in plain[: plain.index(first)]:
            if _is_misfit_header(row, separator, known):
                raise PplxError(
                    f"In {source}, line {row.line + 1} names {len(row.cells)} columns, but line "
                    f"{first.line + 1} has {width}. Give each column one name, or pass sep=."
                )
        return Layout(separator, [""] * width, first.line, plain.index(first))
    names = [" ".join(cell.split()) for cell in header.cells]
    names += [""] * (len(usual) - len(names))
    skip, below = header.line + 1, [row for row in plain if row.line > header.line]
    if len(below) > 1 and _are_units(below[0].cells):
        skip = below[0].line + 1
        for index, cell in enumerate(below[0].cells[: len(names)]):
            if (unit := cell.strip("()[] ").casefold()) in UNIT_SPELLINGS:
                names[index] += f" ({unit})"
    return Layout(separator, names, skip, sum(r.line < skip and r is not header for r in plain))


def _is_misfit_header(row: _Row, separator: str, known: Callable[[str], bool]) -> bool:
    """Whether a line is a row of names, though their number is not that of the columns."""
    names = len(row.cells) > 1 and not re.search(r"\d", "".join(row.cells))
    return names and bool(separator.strip(" ")) and any(map(known, row.cells))


def _begins_data(row: _Row, usual: tuple[bool, ...]) -> bool:
    """Whether a line is a row of data, sound or not, rather than a title."""
    doubtful = list(map(_could_be_value, row.cells))
    return (
        (len(row.cells) == len(usual) and any(doubtful))
        or all(doubtful)
        or (doubtful[0] and usual[0])
    )
