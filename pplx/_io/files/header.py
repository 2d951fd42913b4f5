"""This module finds the row that names the columns, in a sample of a text file."""

import re
from collections.abc import Callable

import numpy as np

from pplx._io.files.lines import Row, could_be_value, data_widths, is_value
from pplx._io.values.kinds import kind_of
from pplx._io.values.periods import parse_period
from pplx._units import UNIT_SPELLINGS

Known = Callable[[str], bool]  # whether a column's name is a familiar one
_UNIT = re.compile(r"-+|[(\[].*[)\]]|utc|units?|km|deg\w*|[ymdh]{2,4}([-/:. ][ymdhsf]+)+")


def row_of_names(rows: list[Row], usual: tuple[bool, ...], known: Known) -> Row | None:
    """The row of names above the first typical row, preferring one with a familiar name."""
    body = next((i for i, r in enumerate(rows) if not r.comment and r.values == usual), len(rows))
    needed = max((i + 1 for i, value in enumerate(usual) if value), default=0)
    above = [row for row in rows[:body] if not any(map(could_be_value, row.cells))]
    widths = data_widths(rows)
    fitting = [row for row in above if needed <= len(row.cells) and row.filled <= len(usual)]
    familiar = [row for row in fitting if any(map(known, row.cells))]
    # Among ragged rows, the usual length need not be the header's.
    familiar = familiar or [
        row
        for row in above[-1:]
        if len(row.cells) > 1 and any(map(known, row.cells)) and not row.comment
        if len(row.cells) in widths or (len(widths) > 1 and len(row.cells) < max(widths))
    ]
    if familiar:
        return max(reversed(familiar), key=lambda row: (not row.comment, row.filled))
    if body and not (last := rows[body - 1]).comment and len(last.cells) == len(usual):
        over_values = [
            value
            for cell, value in zip(last.cells, usual, strict=True)
            if known(cell) and not could_be_value(cell)
        ]
        if over_values and all(over_values):
            return last  # some of its names are numbers
    plain = [row for row in fitting if row.filled >= needed and not row.comment]
    plain = [row for row in plain if not are_units(row.cells)] or plain
    return plain[-1] if plain and not is_malformed_value(plain[-1], rows[body:]) else None


def is_malformed_value(row: Row, below: list[Row]) -> bool:
    """Whether the line above a single column is like "about 0.5", and so no name or title."""
    touching = len(row.cells) == 1 and any(other.line == row.line + 1 for other in below)
    return touching and len(parts := row.cells[0].split()) == 2 and any(map(is_value, parts))


def are_units(cells: list[str]) -> bool:
    """Whether a row is like "s, km, Mw"."""
    cells = [cell.strip().casefold() for cell in cells]
    units = [cell in UNIT_SPELLINGS or bool(_UNIT.fullmatch(cell)) for cell in cells]
    others = [cell for cell, unit in zip(cells, units, strict=True) if not unit]
    named = any(cell for cell, unit in zip(cells, units, strict=True) if unit)
    return named and all(len(cell) <= 6 and not could_be_value(cell) for cell in others)


def _columns(first: Row, below: list[Row]) -> list[list[str]]:
    rows = [row.cells for row in below if len(row.cells) == len(first.cells)]
    return [[cell.strip() for cell in column] for column in zip(*rows, strict=True)]


def names_are_values(first: Row, below: list[Row], known: Known) -> bool:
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
    empty_corner = (len(names) > 1 or cells == ["", "0"]) and any(
        columns[index] and all(map(is_value, columns[index])) for index in others
    )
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
    return (
        min(digits) > 2 and len(columns[0]) > 2 and (codes > (2 if listed else 10) * largest).all()
    )


def names_a_bin(name: str) -> bool:
    """Whether a name is a date, or a period with its year."""
    period = parse_period(name := without_x(name))
    return kind_of(name) == "date" or bool(period and period.year and period.kind)


def without_x(name: str) -> str:
    """A name without the X that R puts before one that begins with a digit."""
    return re.sub(r"^X(?=\d)", "", name)


def may_be_numbered(first: Row, below: list[Row]) -> bool:
    """Whether a row that reads 0, 1, 2 or 1, 2, 3 could as well be names as counts."""
    cells, columns = [cell.strip() for cell in first.cells], _columns(first, below)
    if len(cells) < 2 or not columns or not all(c.isdecimal() for col in columns for c in col):
        return False
    numbered = any(cells == [str(low + i) for i in range(len(cells))] for low in (0, 1))
    return numbered and bool((np.diff([float(c) for c in [cells[0], *columns[0]]]) < 0).any())


def aligned_names(header: str, lines: list[str], width: int) -> list[str] | None:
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
