"""This module classifies irregular rows: footers, and rows with another number of cells."""

import re
from collections.abc import Sequence

from pplx._io.files.lines import could_be_value, filled
from pplx._io.values.kinds import VALUES, Kind, kind_of

TOTAL = re.compile(r"\s*((grand )?totals?|sum|summe|gesamt)\s*:?\s*", re.I)
_CAPTION = re.compile(
    r"\s*((stop|end|eof|notes?|sources?|copyright|generated|exported|downloaded|total)\b|[©*†]"
    r"|[^\W\d][^\d:]*:(\s|$)|\(?\d+ +(rows?|records?|events?|lines?)\b)",
    re.I,
)


def is_footer(cells: list[str], kinds: Sequence[Kind], separator: str, apart: bool) -> bool:
    """Whether a last row is a note, and not data, valid or malformed. `apart`: after a gap."""
    text = separator.join(cells[: filled(cells)])
    valued = [index for index, kind in enumerate(kinds) if kind in VALUES]
    full = len(cells) == len(kinds)
    if _CAPTION.match(text) and (0 in valued or not full):
        return True
    if len(kinds) == 1:
        return not could_be_value(text) and (apart or len(text.split()) > 2)
    possible = [index for index in valued if index < len(cells) and could_be_value(cells[index])]
    if possible:
        return 0 in valued and 0 not in possible and not full and 2 * len(possible) < len(valued)
    prose = apart or len(cells[0].split()) > 2
    return not full or (prose and (0 in valued or filled(cells) == 1))


def _fit(cells: Sequence[str], kinds: Sequence[Kind]) -> bool:
    def fits(found: Kind, kind: Kind) -> bool:
        return found == kind or "nothing" in (found, kind) or {found, kind} == {"clock", "duration"}

    return all(fits(kind_of(cell), kind) for cell, kind in zip(cells, kinds, strict=False))


def cells_in_place(cells: list[str], kinds: Sequence[Kind], separator: str) -> int:
    """How many cells of a row of another length surely stand in their own columns.

    A cell may have been split by a separator inside it, or, among spaces, have been left out.
    The cells from the first place at which that would explain the row may be misplaced.
    """
    width, spaces = len(kinds), separator == " "
    excess = len(cells) - width
    if excess > 0 and filled(cells) <= width and _fit(cells, kinds):
        return width
    for at, kind in enumerate(kinds):
        if excess > 0:
            pieces, rest = (
                cells[at : at + excess + 1],
                _fit(cells[at + excess + 1 :], kinds[at + 1 :]),
            )
            found = [kind_of(piece) for piece in pieces]
            words = kind in ("text", "nothing") and set(found) <= {"text", "nothing"}
            whole = kind in VALUES and kind_of(separator.join(pieces).strip()) == kind
            stray = found[0] == "nothing" and found.count("nothing") == excess
            if rest and (words or whole or stray):
                return at
        elif spaces and _fit(cells[at:], kinds[at - excess :]):
            return at
        if not _fit(cells[at : at + 1], [kind]) and kind in VALUES:
            # The fault may lie in the text before it.
            return next((i for i in range(at - 1, -1, -1) if kinds[i] == "text"), at)
    return width
