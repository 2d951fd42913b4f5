"""A sheet of an xlsx workbook, or the table in a web page, converted to CSV."""

import csv
import html
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from datetime import datetime, time
from html.parser import HTMLParser
from itertools import count, islice, zip_longest

from pplx._errors import PplxError
from pplx._io.files.lines import is_value
from pplx._io.files.source import check_size, damaged
from pplx._io.names import key
from pplx._io.table import SAMPLE_ROWS

_DAY_0 = datetime(1899, 12, 31)
_TAG = rb"<[/!]?[a-zA-Z][^<>\n]*>"
_PREFORMATTED = re.compile(rb"<pre\b[^>]*>(.*?)(?:</pre\s*>|\Z)", re.I | re.S)


def sheet_as_csv(source: str, data: bytes, sheet: str | None) -> tuple[bytes, list[str]]:
    """A worksheet as CSV with a line for each row, and notes of what was guessed."""
    import openpyxl

    with damaged(source, "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
        pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        for page in pages:
            page.reset_dimensions()  # some programs understate them, which would drop rows
        filled = [p for p in pages if any(cell is not None for row in p.values for cell in row)]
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
    return _as_csv(source, rows), notes


def _texts(column: Sequence[object]) -> list[str]:
    # Among times of day, a sheet holds 26:00:00 as 1 January 1900 at 2:00.
    if any(isinstance(cell, time) for cell in column):
        column = [c - _DAY_0 if isinstance(c, datetime) and c.year == 1900 else c for c in column]
    return ["" if cell is None else " ".join(str(cell).splitlines()) for cell in column]


def _holds_values(rows: Iterable[Sequence[object]]) -> bool:
    """Whether a sheet has rows of numbers or dates, and is not a cover or a page of notes."""
    return sum(any(is_value(str(cell)) for cell in row) for row in islice(rows, SAMPLE_ROWS)) > 1


def _as_csv(source: str, rows: Sequence[Sequence[str]]) -> bytes:
    """Rows of cells as text, so that sheets and web pages are read as CSV is."""
    width, text = max(map(len, rows)), io.StringIO()
    check_size(source, width * len(rows))
    padded = ([*row, *[""] * (width - len(row))] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(padded)
    return text.getvalue().encode(errors="replace")


def is_web_page(data: bytes) -> bool:
    """Whether a line near the top begins with a tag that no table's cell would."""
    top = rb"\s*<(\?xml|!doctype|!--|html|head|body|meta|table|div|h\d|p>)"
    return bool(re.match(top, data, re.I) or re.search(rb"(?im)^\s*<pre\b", data[:20_000]))


def preformatted_text(source: str, data: bytes) -> bytes | None:
    """The longest block of plain text in a page, on the lines that it has there."""
    blocks = sorted(_PREFORMATTED.finditer(data), key=lambda match: -len(match[1]))
    if not blocks:
        # A script may have put a page's tags round rows, and nothing else.
        bare = re.sub(_TAG, b"", data)
        rows = len(re.findall(rb"(?m)^ *\d[^<\n]*(?i:<br ?/?>)?\r?$", data)) > 1
        return bare if rows and not re.search(rb"(?i)<(table|script|style|\?xml)", data) else None
    texts = [re.sub(_TAG, b"", block[1]) for block in blocks]
    shapes = [re.sub(rb"\d", b"0", text[:5000]) for text in texts]
    first, *others = (set(re.findall(rb"(?m)^ *0[0 :/.,T-]{7}", shape)) for shape in shapes)
    if any(first & other for other in others):
        raise PplxError(f"{source} has several blocks of rows. Save them as one table.")
    text = html.unescape(texts[0].decode()).encode() if b"&" in texts[0] else texts[0]
    return b"\n" * data.count(b"\n", 0, blocks[0].start(1)) + text


class _Tables(HTMLParser):
    """The text of each table's cells, by their row and column."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[list[dict[int, list[str]]]] = []
        self._open: list[tuple[list[dict[int, list[str]]], int]] = []  # and the row within each
        self._cell: list[str] | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append([])
            self._open.append((self.tables[-1], -1))
        elif self._open and tag == "tr":
            self._open[-1] = (self._open[-1][0], self._open[-1][1] + 1)
        elif self._open and tag in ("td", "th"):
            rows, at = self._open[-1][0], max(self._open[-1][1], 0)
            spans = (dict(attrs).get(name) or "" for name in ("rowspan", "colspan"))
            down, across = (int(s) if re.fullmatch(r"[1-9]\d?\d?", s) else 1 for s in spans)
            rows += [{} for _ in range(at + down - len(rows))]
            first = next(column for column in count() if column not in rows[at])
            self._cell = []
            for row in rows[at : at + down]:
                row |= {first + i: [] if i else self._cell for i in range(across)}
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self._cell = None
        if tag == "table" and self._open:
            self._open.pop()

    def handle_data(self, data: str) -> None:
        if self._cell is not None:
            self._cell.append(data)


def page_as_csv(source: str, data: bytes) -> bytes:
    """The one table of numbers in a page."""
    parser = _Tables()
    parser.feed(data.decode())

    def cells(row: dict[int, list[str]]) -> list[str]:
        return [" ".join("".join(row.get(i, ())).split()) for i in range(max(row, default=-1) + 1)]

    tables = [list(map(cells, table)) for table in parser.tables]
    tables = [t for t in tables if sum(bool(re.search(r"\d", "".join(row))) for row in t) > 1]
    if len(tables) != 1:
        problem = f"{source} is a web page or XML with {len(tables) or 'no'} tables of numbers."
        raise PplxError(f"{problem} Download the data as CSV.")
    return _as_csv(source, tables[0])
