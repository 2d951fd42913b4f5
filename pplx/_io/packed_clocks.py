"""This module detects times of day written as numbers, such as 93000 or seconds since midnight."""

import re

import numpy as np

from pplx._io import names
from pplx._io.table import Table
from pplx._units import UNIT_SPELLINGS


def packed_clock(table: Table, index: int, surely: bool = True) -> str | None:
    """The form in which numbers are times of day without colons, if they are.

    Seconds after midnight would soon show a minute or a second above 59. With `surely`, there must
    be too many values for chance, or another sign.
    """
    numbers, name = table.sampled_numbers(index), names.key(table.names[index])
    lengths = {len(cell.partition(".")[0]) for cell in table.cells(index)}
    padded = len(lengths) == 1 and any(re.match(r"0\d", cell) for cell in table.cells(index))
    sizes = digits_as_clock(table, index)
    if len(sizes := sizes[:1] if padded else sizes) != 1:
        return None
    digits, clock = sizes[0], np.floor(numbers * 10.0 ** (6 - sizes[0]))
    if not names.names_a_packed_clock(name):
        if clock.max() < 10000 or (unit_of_day(table.names[index]) and "hour" not in name):
            return None
        many = len(set(numbers)) >= 20 and len(set(clock // 100 % 100)) >= 4
        many = many and (digits == 4 or (clock % 10000).max() > 0)
        beyond = digits == 4 or numbers.max() > 86400 * 10 ** (digits - 6) or digits == 8
        if not (many or (padded and clock.max() >= 50000) or (not surely and (beyond or padded))):
            return None
    return "hhmmssfff"[:digits]


def digits_as_clock(table: Table, index: int) -> list[int]:
    """With how many digits, from 4 for 09:30 to 9 for 09:30:00.250, numbers are times of day."""
    numbers = table.sampled_numbers(index)
    if table.kind(index) != "number" or not numbers.size or numbers.min() < 0:
        return []
    longest = max(len(cell.partition(".")[0]) for cell in table.cells(index))
    sizes = [digits for digits in (4, 6, 8, 9) if digits >= longest]
    if (numbers % 1).any() or ("hhmmss" in names.key(table.names[index]) and longest <= 6):
        sizes = [6] * (longest <= 6)
    clocks = {digits: numbers * 10.0 ** (6 - digits) for digits in sizes[: 1 + (longest > 6)]}
    return [
        digits
        for digits, clock in clocks.items()
        if ((clock <= 240000) & (clock // 100 % 100 < 60) & (clock % 100 < 60)).all()
    ]


def unit_of_day(name: str) -> str | None:
    """The unit in a name such as "ms_of_day" or "seconds since midnight"."""
    units = (UNIT_SPELLINGS.get(word) for word in names.words(name) if len(word) > 1 or word == "s")
    return next((unit for unit in units if unit not in (None, "d", "w", "y")), None)
