"""Numbers that stand for dates: Unix epochs, spreadsheet day numbers and packed dates."""

import re
from decimal import Decimal

import numpy as np

from pplx._io.values.column import Column, billionths, integers
from pplx._io.values.dates import since_1970
from pplx._units import NANOSECONDS

UNITS = ("s", "ms", "us", "ns")
_PACKED = re.compile(
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(([01]\d|2[0-3])([0-5]\d([0-5]\d(\.\d+|(\d{3})*))?)?)?"
)


def epoch_unit(numbers: np.ndarray, announced: bool = False) -> str | None:
    """The unit in which numbers are time since 1970, if they end between 1989 and 2103.

    Times that run up from near 0 are not epochs, unless their name `announced` it.
    """
    if not numbers.size:
        return None
    low, high = float(numbers.min()), float(numbers.max())
    if not (announced or low > high / 2 or abs(low) > 20 * (high - low) / len(numbers)):
        return None
    return next((unit for unit in UNITS if 6e17 <= high * NANOSECONDS[unit] <= 4.2e18), None)


def outliers(numbers: np.ndarray) -> np.ndarray:
    """Which numbers, if any, lie far below the other epochs: placeholders, or another unit."""
    small = np.abs(numbers) < numbers.max() / 100
    body = numbers[~small]
    apart = len(body) > 2 and body.min() > body.max() * 0.7 and epoch_unit(body) is not None
    return small & apart


def is_packed(cell: str) -> bool:
    """Whether a number is spelled like 20240131, 20240131093000 or 20240131093000250."""
    return bool(_PACKED.fullmatch(cell.strip().removesuffix(".0")))


def are_day_numbers(numbers: np.ndarray) -> bool:
    """Whether numbers could be a spreadsheet's dates from 1954 to 2091."""
    return bool(numbers.min() >= 20_000 and numbers.max() <= 70_000)


def are_whole_seconds_of_days(numbers: np.ndarray) -> bool:
    """Whether many numbers with long decimals fall on whole seconds if they are days."""
    long = numbers[np.abs(numbers * 1e5 - np.rint(numbers * 1e5)) > 1e-3]
    return len(long) > 2 and bool(np.abs(long * 86400 - np.rint(long * 86400)).max() < 0.005)


def from_day_numbers(numbers: np.ndarray) -> np.ndarray:
    """A spreadsheet's dates, to the millisecond that it keeps."""
    return np.datetime64("1899-12-30", "us") + np.rint(numbers * 86.4e6).astype("timedelta64[ms]")


def from_epochs(column: Column, numbers: np.ndarray, unit: str) -> np.ndarray:
    """Dates from every digit of the column, which `numbers`, being floats, may have lost."""
    size = NANOSECONDS[unit]
    limit = min(9e18, 1e21 / size)
    column.refuse(np.abs(numbers) > limit, f"is too large for an epoch in {unit}", "Check epoch=.")
    if column.values.dtype.kind == "f":
        whole = np.floor(numbers).astype(np.int64)
        # The digits of a float beyond its precision are noise, which would hide the resolution.
        noise = 10 ** np.ceil(np.log10(max(np.spacing(np.abs(numbers).max()) * 1e9, 1)))
        parts = (np.rint((numbers - whole) * 1e9 / noise) * noise).astype(np.int64)
    elif column.is_text:
        whole, parts = _exact(column)
    else:
        whole, parts = column.values.astype(np.int64), np.zeros(len(numbers), np.int64)
    seconds, rest = np.divmod(whole, 10**9 // size)
    return since_1970(seconds, rest * size + parts // (10**9 // size))


def _exact(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The whole part of each number, and the rest in units of 1e-9."""
    whole, parts = np.zeros((2, len(column.values)), np.int64)
    for shape, at, characters in column.by_shape():
        if match := re.fullmatch(r"(0+)\.?(0*)", shape):
            whole[at] = integers(characters, match.span(1))
            parts[at] = billionths(characters, match.span(2))
        else:
            exact = [divmod(int(Decimal(cell).scaleb(9)), 10**9) for cell in column.values[at]]
            whole[at], parts[at] = np.array(exact, np.int64).T
    return whole, parts
