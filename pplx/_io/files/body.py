"""This module indexes and reads the rows below a text file's header."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from pplx._errors import PplxError
from pplx._io.files.lines import UNIT_SEPARATOR, lines_of, split

if TYPE_CHECKING:
    from _csv import Reader

_NEWLINE, _QUOTE = b'\n"'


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
                reader = self._reader(self.data)
                with self._reporting_csv_errors():
                    found = np.array([(len(row), reader.line_num) for row in reader])
                return found[:, 0], found[:, 1]
        marks = np.frombuffer(self.data.translate(None, bytes({*range(256)} - {*kept})), np.uint8)
        lines = np.arange(1, np.count_nonzero(marks == _NEWLINE) + 1)
        if quoted:
            outside = ~np.logical_xor.accumulate(marks == _QUOTE) & (marks != _QUOTE)
            lines, marks = lines[outside[marks == _NEWLINE]], marks[outside]
        return np.diff(np.flatnonzero(marks == _NEWLINE), prepend=-1), lines

    def _reader(self, data: bytes) -> "Reader":
        return csv.reader(lines_of(data), delimiter=self.separator, skipinitialspace=True)

    @contextmanager
    def _reporting_csv_errors(self) -> Iterator[None]:
        try:
            yield
        except csv.Error as error:
            raise PplxError(
                f"{self.source} has a broken row ({error}). Look for a quote that is never closed."
            ) from None

    def cells(self, row: int) -> list[str]:
        text = self.data[self.offsets[row] : self.offsets[row + 1]]
        if b'"' not in text or self.quoting == csv.QUOTE_NONE:
            return [cell.lstrip(" ") for cell in text[:-1].decode().split(self.separator)]
        with self._reporting_csv_errors():
            return next(self._reader(text)) or [""]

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
