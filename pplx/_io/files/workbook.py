"""This module converts a sheet of an xlsx workbook to CSV."""

import datetime
import io
import warnings
from collections.abc import Iterable, Sequence
from itertools import islice, zip_longest

from pplx._errors import PplxError
from pplx._io.files.lines import is_value
from pplx._io.files.source import check_size, damaged
from pplx._io.files.text import as_csv
from pplx._io.names import key
from pplx._io.table import SAMPLE_ROWS

_DAY_0 = datetime.datetime(1899, 12, 31)


def sheet_as_csv(source: str, data: bytes, sheet: str | None) -> tuple[bytes, list[str]]:
    """A worksheet as CSV with a line for each row, and notes of what was guessed."""
    import openpyxl

    with damaged(source, "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
        pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        for page in pages:
            page.reset_dimensions()  # some programs understate them, which would drop rows
        filled = [
            page for page in pages if any(any(c is not None for c in row) for row in page.values)
        ]
        titles = [page.title for page in filled]
        chosen = [page for page in filled if sheet is None or key(page.title) == key(sheet)]
        if len(chosen) > 1:
            chosen = [page for page in chosen if _holds_values(page.values)]
        if len(chosen) != 1:
            raise PplxError(f"The sheets with data in {source} are {titles}. Pass one as sheet=.")
        values = list(chosen[0].values)
    check_size(source, max(map(len, values)) * len(values))
    rows = list(zip(*map(_texts, zip_longest(*values)), strict=True))
    notes = [f"The table is from sheet {chosen[0].title!r}."] * (len(pages) > 1 and sheet is None)
    return as_csv(source, rows), notes


def _texts(column: Sequence[object]) -> list[str]:
    # Among times of day, a sheet holds 26:00:00 as 1 January 1900 at 2:00.
    timed = any(isinstance(cell, datetime.time) for cell in column)
    cells = (
        c - _DAY_0 if timed and isinstance(c, datetime.datetime) and c.year == 1900 else c
        for c in column
    )
    return ["" if cell is None else " ".join(str(cell).splitlines()) for cell in cells]


def _holds_values(rows: Iterable[Sequence[object]]) -> bool:
    """Whether a sheet has rows of numbers or dates, and is not a cover or a page of notes."""
    return sum(any(is_value(str(cell)) for cell in row) for row in islice(rows, SAMPLE_ROWS)) > 1
