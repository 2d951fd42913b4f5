"""This module detects a text file's separator, its header and its first row of data."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from pplx._errors import PplxError
from pplx._io.files import header as headers
from pplx._io.files.header import Known, are_units, is_malformed_value, row_of_names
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
from pplx._units import UNIT_SPELLINGS

# Of two that do equally well, the earlier is taken.
_SEPARATORS = ("\t", ";", "|", ",", SPACES, SPACES_WITHIN_DATES, UNSPLIT)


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
        header = row_of_names(rows, usual, known)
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
        if (
            separator == SPACES_WITHIN_DATES
            and any(
                names_a_time(first) and names_a_time(second) for first, second in pairwise(names)
            )
            and sum(kind_of(cell) == "date" for cell in cells) == 1
        ):
            return False, 0, 0  # the header names the date and the time apart
        if separator == SPACES_WITHIN_DATES and fits < 2:
            # A date and its time are one column only where the header or the rows say so.
            apart = data_widths(rows_of(lines, SPACES))
            if len(apart) <= len(widths) or len(widths) > 1:
                return False, 0, 0
        if not separator.strip(" ") and any(
            re.search(r"^[,;]\d|\d[,;]$", c) for c in cells if is_value(c)
        ):
            return False, 0, 0  # the spaces only pad another separator
        return False, fits, sum(len(cell.strip()) for cell in cells if is_value(cell))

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
    if header is not False and (named := row_of_names(rows, usual, known) if usual else plain[0]):
        return _below_names(separator, named, plain, len(usual))
    width = len(usual) or len(plain[0].cells)
    begun = (
        row
        for row in plain
        if not usual or _begins_data(row, usual) or (width == 1 and is_malformed_value(row, plain))
    )
    at = plain.index(first := next(begun))
    below = plain[at + 1 :]
    if header is not False and at and separator == SPACES and any(map(known, plain[at - 1].cells)):
        line, body = plain[at - 1].line, [lines[row.line] for row in plain[at:]]
        if aligned := headers.aligned_names(lines[line], body, width):
            return _below_names(separator, Row(line, aligned, False), plain, width)
    for row in plain[:at] if header is not False else ():
        if _is_mismatched_header(row, separator, known):
            raise PplxError(
                f"In {source}, line {row.line + 1} names {len(row.cells)} columns, but line "
                f"{first.line + 1} has {width}. Give each column one name, and quote the cells "
                "that hold the separator."
            )
    if header or (header is None and headers.names_are_values(first, below, known)):
        layout = _below_names(separator, first, plain, width)
        otherwise = "" if header else " If it is data, pass header=False."
        layout.notes.append(f"Line {first.line + 1} is taken for the header.{otherwise}")
        return layout
    layout = FileLayout(separator, [""] * width, first.line, at)
    if header is None and headers.may_be_numbered(first, below):
        layout.warnings.append(
            f"Line {first.line + 1} of {source} is read as data, but may number the columns. Pass "
            "header=True if it does, or header=False."
        )
    return layout


def _below_names(separator: str, header: Row, plain: list[Row], width: int) -> FileLayout:
    names = [" ".join(cell.split()) for cell in header.cells]
    skip = header.line + 1 + "".join(header.cells).count(BREAK)
    below = [row for row in plain if row.line > header.line]
    if min(data_widths(below), default=width) >= width and data_widths(below[:5]) <= {width}:
        names += [""] * (width - len(names))
    if len(below) > 1 and are_units(below[0].cells):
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


def _is_mismatched_header(row: Row, separator: str, known: Known) -> bool:
    """Whether a line is a row of names, though their number is not that of the columns."""
    names = len(row.cells) > 1 and not re.search(r"\d", "".join(row.cells))
    return names and bool(separator.strip(" ")) and any(map(known, row.cells))


def _begins_data(row: Row, usual: tuple[bool, ...]) -> bool:
    """Whether a line is a row of data, valid or not, rather than a title."""
    possible = list(map(could_be_value, row.cells))
    return (
        (len(row.cells) == len(usual) and any(possible))
        or all(possible)
        or (possible[0] and usual[0])
    )
