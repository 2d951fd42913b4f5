"""The detection of a text file's separator, its header and its first row of data."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from pplx._errors import PplxError
from pplx._io.files.lines import (
    BREAK,
    SPACES,
    SPACES_WITHIN_DATES,
    UNSPLIT,
    ZONE_NAME,
    Row,
    could_be_data,
    could_be_value,
    data_widths,
    is_value,
    rows_of,
)
from pplx._io.names import names_a_time
from pplx._io.table import no_rows
from pplx._io.values.kinds import kind_of
from pplx._io.values.periods import parse_period
from pplx._units import UNIT_SPELLINGS

# Of two that do equally well, the earlier is taken.
_SEPARATORS = ("\t", ";", "|", ",", SPACES, SPACES_WITHIN_DATES, UNSPLIT)
Known = Callable[[str], bool]  # whether a column's name is a familiar one
_UNIT = re.compile(r"-+|[(\[].*[)\]]|utc|units?|km|deg\w*|[ymdh]{2,4}([-/:. ][ymdhsf]+)+")


@dataclass(frozen=True)
class FileLayout:
    separator: str
    names: list[str]
    skip: int  # the lines above the first row of data
    titles: int  # how many of those are neither blank, comments nor the header
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _usual(rows: list[Row]) -> tuple[bool, ...]:
    """Which cells of a typical row of data hold values."""
    patterns = [row.values for row in rows if not row.comment and any(row.values)][-60:]
    if not patterns:
        return ()
    width = Counter(map(len, reversed(patterns))).most_common(1)[0][0]
    return Counter(p for p in reversed(patterns) if len(p) == width).most_common(1)[0][0]


def _separator(lines: list[str], known: Known) -> str:
    def score(separator: str) -> tuple[bool, int, int]:
        """Whether the lines are times, how well a header fits, and how much text is values."""
        rows = rows_of(lines, separator)
        usual = _usual(rows)
        if len(usual) < (1 if separator == UNSPLIT else 2):
            return False, 0, 0
        header = _row_of_names(rows, usual, known)
        names = [] if header is None else header.cells
        cells = next(row.cells for row in rows[::-1] if not row.comment and row.values == usual)
        if separator == SPACES and re.search(rf"\d:\d[\d.]* ({ZONE_NAME})\b", " ".join(cells)):
            return False, 0, 0  # a zone that cannot be applied must stay with its time
        if separator == UNSPLIT:
            named = bool(names) and not re.search(r"[,;\t|]|^\s*[-\d.]+ +[-\d.]+\b", names[0])
            alone = named or not (names or re.search(r":\d\d,\d", cells[0]))
            return kind_of(cells[0]) in ("date", "clock", "duration") and alone, 2 * named, 1
        widths = data_widths(rows)
        fits = 2 if len(names) == len(usual) else int(1 < len(names) <= max(widths) > min(widths))
        if separator == SPACES_WITHIN_DATES:
            two_names = any(map(all, pairwise(map(names_a_time, names))))
            if two_names and sum(kind_of(cell) == "date" for cell in cells) == 1:
                return False, 0, 0  # the header names the date and the time apart
            # A date and its time are one column only where the header or the rows say so.
            if fits < 2 and not len(widths) == 1 < len(data_widths(rows_of(lines, SPACES))):
                return False, 0, 0
        values = list(filter(is_value, cells))
        if not separator.strip(" ") and any(re.search(r"^[,;]\d|\d[,;]$", c) for c in values):
            return False, 0, 0  # the spaces only pad another separator
        return False, fits, sum(len(cell.strip()) for cell in values)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    data = [line for line in lines[-5:] if could_be_data(line)]
    if scores["\t"][2] or any(scores[m][2] and all(m in line for line in data) for m in ";|"):
        del scores[SPACES], scores[SPACES_WITHIN_DATES]
    elif scores[SPACES][1] == 2:
        del scores[SPACES_WITHIN_DATES]
    if max(scores.values())[2]:
        return max(scores, key=scores.__getitem__)
    return next((mark for mark in "\t;|," if any(mark in line for line in lines)), UNSPLIT)


def find_layout(
    source: str, lines: list[str], separator: str | None, header: bool | None, known: Known
) -> FileLayout:
    """The layout that the first lines show. `known` recognizes familiar column names."""
    if declared := re.fullmatch(r'"?sep=([^\w"\n])"?[,;]*\s*', lines[0] if lines else ""):
        separator, lines = separator or declared[1], ["", *lines[1:]]
    lines = _naming_row_names(lines)
    if separator is None:
        separator = _separator(lines, known)
    elif separator == SPACES and _separator(lines, known) == SPACES_WITHIN_DATES:
        separator = SPACES_WITHIN_DATES
    rows = rows_of(lines, separator)
    plain = [row for row in rows if not row.comment]
    if not plain:
        raise no_rows(source)
    usual = _usual(rows)
    if header is not False and (named := _row_of_names(rows, usual, known) if usual else plain[0]):
        return _below_names(separator, named, plain, len(usual))
    width = len(usual) or len(plain[0].cells)
    at = next(i for i, row in enumerate(plain) if not usual or _begins_data(row, usual, plain))
    first, below = plain[at], plain[at + 1 :]
    if header is not False and at and separator == SPACES and any(map(known, plain[at - 1].cells)):
        line, body = plain[at - 1].line, [lines[row.line] for row in plain[at:]]
        if aligned := _aligned_names(lines[line], body, width):
            return _below_names(separator, Row(line, aligned, False), plain, width)
    for row in plain[:at] if header is not False else ():
        worded = len(row.cells) > 1 and not re.search(r"\d", "".join(row.cells))
        if worded and separator.strip(" ") and any(map(known, row.cells)):
            problem = f"In {source}, line {row.line + 1} names {len(row.cells)} columns"
            remedy = "Give each column one name, and quote the cells that hold the separator."
            raise PplxError(f"{problem}, but line {first.line + 1} has {width}. {remedy}")
    if header or (header is None and _names_are_values(first, below, known)):
        layout = _below_names(separator, first, plain, width)
        otherwise = "" if header else " If it is data, pass header=False."
        layout.notes.append(f"Line {first.line + 1} is taken for the header.{otherwise}")
        return layout
    layout = FileLayout(separator, [""] * width, first.line, at)
    if header is None and _may_be_numbered(first, below):
        problem = f"Line {first.line + 1} of {source} is read as data, but may number the columns."
        layout.warnings.append(f"{problem} Pass header=True if it does, or header=False.")
    return layout


def _below_names(separator: str, header: Row, plain: list[Row], width: int) -> FileLayout:
    names = [" ".join(cell.split()) for cell in header.cells]
    skip = header.line + 1 + "".join(header.cells).count(BREAK)
    below = [row for row in plain if row.line > header.line]
    if min(data_widths(below), default=width) >= width and data_widths(below[:5]) <= {width}:
        names += [""] * (width - len(names))
    if len(below) > 1 and _are_units(below[0].cells):
        skip = below[0].line + 1
        for index, cell in enumerate(below[0].cells[: len(names)]):
            if (unit := cell.strip("()[] ").casefold()) in UNIT_SPELLINGS:
                names[index] += f" ({unit})"
    titles = sum(row.line < skip and row.line != header.line for row in plain)
    return FileLayout(separator, names, skip, titles)


def _naming_row_names(lines: list[str]) -> list[str]:
    """The lines, with an empty name for the rows' numbers if R's `write.table` left it out."""
    if lines[1:] and lines[0].startswith('"') and (first := re.match(r'"\d+"([ ,;\t])', lines[1])):
        rows = rows_of(lines[:2], first[1].replace(SPACES, SPACES_WITHIN_DATES))
        if [len(row.cells) - len(rows[0].cells) for row in rows] == [0, 1]:
            return [f'""{first[1]}{lines[0]}', *lines[1:]]
    return lines


def _begins_data(row: Row, usual: tuple[bool, ...], rows: list[Row]) -> bool:
    """Whether a line is a row of data, valid or not, rather than a title."""
    possible = list(map(could_be_value, row.cells))
    aligned = len(row.cells) == len(usual) and any(possible)
    malformed = len(usual) == 1 and _is_malformed_value(row, rows)
    return aligned or all(possible) or (possible[0] and usual[0]) or malformed


def _row_of_names(rows: list[Row], usual: tuple[bool, ...], known: Known) -> Row | None:
    """The row of names above the first typical row, preferring one with a familiar name."""
    body = next((i for i, r in enumerate(rows) if not r.comment and r.values == usual), len(rows))
    needed = max((i + 1 for i, value in enumerate(usual) if value), default=0)
    above = [row for row in rows[:body] if not any(map(could_be_value, row.cells))]
    widths = data_widths(rows)
    fitting = [row for row in above if needed <= len(row.cells) and row.filled <= len(usual)]
    familiar = [row for row in fitting if any(map(known, row.cells))]
    if familiar:
        return max(reversed(familiar), key=lambda row: (not row.comment, row.filled))
    # Among ragged rows, the usual length need not be the header's.
    if above and (size := len(above[-1].cells)) > 1 and not above[-1].comment:
        possible = size in widths or (len(widths) > 1 and size < max(widths))
        if possible and any(map(known, above[-1].cells)):
            return above[-1]
    if body and not (last := rows[body - 1]).comment and len(last.cells) == len(usual):
        named = [i for i, cell in enumerate(last.cells) if known(cell) and not could_be_value(cell)]
        if named and all(usual[index] for index in named):
            return last  # some of its names are numbers
    plain = [row for row in fitting if row.filled >= needed and not row.comment]
    plain = [row for row in plain if not _are_units(row.cells)] or plain
    return plain[-1] if plain and not _is_malformed_value(plain[-1], rows[body:]) else None


def _is_malformed_value(row: Row, below: list[Row]) -> bool:
    """Whether the line above a single column is like "about 0.5", and so no name or title."""
    touching = len(row.cells) == 1 and any(other.line == row.line + 1 for other in below)
    return touching and len(parts := row.cells[0].split()) == 2 and any(map(is_value, parts))


def _are_units(cells: list[str]) -> bool:
    """Whether a row is like "s, km, Mw"."""
    cells = [cell.strip().casefold() for cell in cells]
    others = {cell for cell in cells if not (cell in UNIT_SPELLINGS or _UNIT.fullmatch(cell))}
    named = any(cell for cell in cells if cell not in others)
    return named and all(len(cell) <= 6 and not could_be_value(cell) for cell in others)


def _columns(first: Row, below: list[Row]) -> list[list[str]]:
    rows = [row.cells for row in below if len(row.cells) == len(first.cells)]
    return [[cell.strip() for cell in column] for column in zip(*rows, strict=True)]


def _names_are_values(first: Row, below: list[Row], known: Known) -> bool:
    """Whether a row of codes, years or dates is unlike the numbers below it, and so their names."""
    cells, columns = [cell.strip() for cell in first.cells], _columns(first, below)
    at = [index for index, cell in enumerate(cells) if could_be_value(cell)]
    names = [cells[index] for index in at]
    if not names or len(set(names)) < len(names):
        return False
    columns = columns or [[] for _ in cells]
    body = [[cell for cell in columns[index] if is_value(cell)] for index in at]
    if not all(kind_of(cell) == "number" for column in body for cell in column):
        return False
    if all(names_a_bin(name) for name in names):
        return len(names) > 2
    if not all(name.isdecimal() and len(name) < 16 for name in names):
        return False
    others = [index for index in range(len(cells)) if index not in at]
    pairs, codes = list(zip(names, body, strict=True)), np.array(list(map(int, names)))
    padded = any(
        re.match(r"0\d\d", name) and not any(c.isdigit() and len(c) == len(name) for c in column)
        for name, column in pairs
    )
    # A date or a running number has no value in this row, as it would in a row of data.
    valued = any(columns[index] and all(map(is_value, columns[index])) for index in others)
    empty_corner = valued and (len(names) > 1 or cells == ["", "0"])
    if padded or empty_corner or any(map(known, names)):
        return True
    if len(names) < 2 or not all(body):
        return False
    if len(columns[0]) > 2 and all(re.fullmatch(r"\d+\.0+", c) for col in body for c in col):
        return True
    if not all(re.fullmatch(r"\d+(\.0+)?", cell) for column in body for cell in column):
        return False
    largest = np.array([max(map(float, column)) for column in body])
    digits = set(map(len, names))
    listed = min(digits) > 3 and len(digits) == 1 and (np.diff(codes) > 0).all()
    if listed and len(names) > 2 and (np.diff(codes) == 1).all():
        return True
    far_above = (codes > (2 if listed else 10) * largest).all()
    return min(digits) > 2 and len(columns[0]) > 2 and far_above


def names_a_bin(name: str) -> bool:
    """Whether a name is a date, or a period with its year."""
    period = parse_period(name := without_x(name))
    return kind_of(name) == "date" or bool(period and period.year and period.kind)


def without_x(name: str) -> str:
    """A name without the X that R puts before one that begins with a digit."""
    return re.sub(r"^X(?=\d)", "", name)


def _may_be_numbered(first: Row, below: list[Row]) -> bool:
    """Whether a row that reads 0, 1, 2 or 1, 2, 3 could as well be names as counts."""
    cells, columns = [cell.strip() for cell in first.cells], _columns(first, below)
    if len(cells) < 2 or not columns or not all(c.isdecimal() for col in columns for c in col):
        return False
    numbered = any(cells == [str(low + i) for i in range(len(cells))] for low in (0, 1))
    return numbered and bool((np.diff([float(c) for c in [cells[0], *columns[0]]]) < 0).any())


def _aligned_names(header: str, lines: list[str], width: int) -> list[str] | None:
    """The words of a header, each given to the column of fixed width that it stands above."""
    rows = [[word.span() for word in re.finditer(r"\S+", line)] for line in lines]
    spans = np.array([row for row in rows if len(row) == width])
    if not spans.size:
        return None
    left, right = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    names, above = [""] * width, []
    for word in re.finditer(r"\S+", header):
        overlaps = np.minimum(right, word.end()) - np.maximum(left, word.start())
        names[overlaps.argmax()] += f" {word[0]}"
        above.append(overlaps.max() > 0)
    apart = (left[1:] > right[:-1]).all() and re.search(r"\S  +\S", header)
    return names if apart and np.mean(above) > 0.8 else None
