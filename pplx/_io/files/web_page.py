"""The table in a web page, as agencies' search forms return it."""

import html
import re
from html.parser import HTMLParser

from pplx._errors import PplxError

_PREFORMATTED = re.compile(rb"<pre\b[^>]*>(.*?)(?:</pre\s*>|\Z)", re.I | re.S)


def is_web_page(data: bytes) -> bool:
    """Whether a line near the top begins with a tag that no table's cell would."""
    top = rb"\s*<(\?xml|!doctype|!--|html|head|body|meta|table|div|h\d|p>)"
    return bool(re.match(top, data, re.I) or re.search(rb"(?im)^\s*<pre\b", data[:20_000]))


def preformatted_text(data: bytes) -> bytes | None:
    """The longest block of plain text in a page, on the lines that it has there."""
    block = max(_PREFORMATTED.finditer(data), key=lambda m: m.end() - m.start(), default=None)
    if block is None:
        return None
    text = re.sub(rb"</?[a-zA-Z][^<>\n]*>", b"", block[1])
    text = html.unescape(text.decode()).encode() if b"&" in text else text
    return b"\n" * data.count(b"\n", 0, block.start(1)) + text


class _Tables(HTMLParser):
    """The text of each cell of each row of each table."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[list[list[str]]] = []
        self._open: list[list[list[str]]] = []
        self._in_cell = False
        self._spanned = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self._open.append([])
            self.tables.append(self._open[-1])
            self._in_cell = False
        elif self._open and tag == "tr":
            self._open[-1].append([])
            self._in_cell, self._spanned = False, 0
        elif self._open and self._open[-1] and tag in ("td", "th"):
            self._open[-1][-1] += [""] * (1 + self._spanned)
            span = dict(attrs).get("colspan") or ""
            self._in_cell, self._spanned = (
                True,
                int(span) - 1 if re.fullmatch("[1-9][0-9]?", span) else 0,
            )
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self._in_cell = False
        if tag == "table" and self._open:
            self._open.pop()

    def handle_data(self, data: str) -> None:
        if self._in_cell:
            self._open[-1][-1][-1] += data


def table_rows(source: str, data: bytes) -> list[list[str]]:
    """The rows of the one table of numbers in a page."""
    parser = _Tables()
    parser.feed(data.decode())
    tables = [t for t in parser.tables if sum(bool(re.search(r"\d", "".join(r))) for r in t) > 1]
    if len(tables) != 1:
        raise PplxError(
            f"{source} is a web page or XML with {len(tables) or 'no'} tables of numbers. "
            "Download the data as CSV."
        )
    return [[" ".join(cell.split()) for cell in row] for row in tables[0]]
