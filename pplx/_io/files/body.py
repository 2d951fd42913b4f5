"""The rows of a text file below its header. pandas reads the regular ones."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from pplx._errors import PplxError
from pplx._io.files.lines import UNIT_SEPARATOR, lines_of, split

if TYPE_CHECKING:
    from _csv import Reader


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
        begins = np.append(0, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1)
        kept = (separator + "\n" + '"' * (self.quoting != csv.QUOTE_NONE)).encode()
        marks = data.translate(None, bytes(set(range(256)) - set(kept))).replace(b'""', b"")
        lines = np.arange(len(begins))
        if b'"' in marks:  # so a quoted cell may hold a separator, or several lines
            found = np.fromiter(self._widths_and_ends(), np.int64).reshape(-1, 2)
            self.widths, lines = found[:, 0], np.append(0, found[:, 1])
        else:
            ends = np.flatnonzero(np.frombuffer(marks, np.uint8) == ord("\n"))
            self.widths = np.diff(ends, prepend=-1)
        # Both have a last entry for the end of the file.
        self.offsets, self.lines = begins[lines], lines + skip + 1

    def _reader(self, data: bytes) -> "Reader":
        return csv.reader(lines_of(data), delimiter=self.separator, skipinitialspace=True)

    def _widths_and_ends(self) -> Iterator[int]:
        try:
            for row in (reader := self._reader(self.data)):
                yield from (len(row), reader.line_num)
        except csv.Error as error:
            raise PplxError(
                f"{self.source} has a broken row ({error}). Look for a quote that is never closed."
            ) from None

    def cells(self, row: int) -> list[str]:
        text = self.data[self.offsets[row] : self.offsets[row + 1]]
        if b'"' not in text or self.quoting == csv.QUOTE_NONE:
            return [cell.lstrip(" ") for cell in text[:-1].decode().split(self.separator)]
        try:
            return next(self._reader(text)) or [""]
        except csv.Error as error:
            raise PplxError(f"{self.source} has a broken row ({error}). Mend it.") from None

    def odd(self, width: int) -> np.ndarray:
        """Which rows need a closer look: those that may be no data, or no regular row."""
        odd = (self.widths != width) | (np.diff(self.lines) > 1)
        blank = rb'[ \t"\xc2\xa0\x1a' + re.escape(self.separator.encode()) + rb"]*\n"
        remark = re.compile(rb'\n(?=[ \t"]*(?:[#%<`=]|//|[-+]-)|' + blank + rb")")
        found = np.array([match.end() for match in remark.finditer(self.data)], np.int64)
        odd[np.searchsorted(self.offsets, found, "right") - 1] = True
        odd[:1] = odd[-1:] = True
        return odd

    def read(self, rows: np.ndarray, width: int, indices: list[int]) -> list[np.ndarray]:
        """Columns of the rows in a mask, all of which have `width` cells."""
        import pandas as pd

        bounds = self.offsets[np.flatnonzero(np.diff(rows, prepend=False, append=False))]
        view = memoryview(self.data)
        frame = pd.read_csv(
            io.BytesIO(b"".join(view[a:b] for a, b in bounds.reshape(-1, 2).tolist())),
            sep=self.separator,
            quoting=self.quoting,
            names=range(width),
            usecols=indices,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
        return [frame[index].to_numpy() for index in indices]
