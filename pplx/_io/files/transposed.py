"""The transposition of tables in which time runs along the rows."""

from itertools import islice, pairwise

import numpy as np

from pplx._io.files.layout import names_a_bin, without_x
from pplx._io.files.lines import filled
from pplx._io.files.text import TextTable
from pplx._io.names import edge_in
from pplx._io.table import FrameTable, Table
from pplx._io.values import numerals
from pplx._io.values.kinds import VALUES, kind_of
from pplx._io.values.periods import is_month


def _rises(cells: list[str]) -> bool:
    return all(a <= b for a, b in pairwise(map(numerals.rough_number, cells)))


def values_along_lines(table: TextTable, least: int) -> Table:
    """One line of `least` values or more as a column; or lines of rising times, as of trials."""
    if any(table.names) or table.kind(0) not in VALUES:
        return table
    head = [cells[: filled(cells)] for _, cells in islice(table.rows(), 50)]
    lengths = set(map(len, head))
    if max(lengths) < least or any(kind_of(c) != table.kind(0) for cells in head for c in cells):
        return table
    if len(head) > 1:
        one_sequence = _rises([cell for cells in head for cell in cells])
        several = len(lengths) > 1 or max(lengths) > 4
        if not (one_sequence or (several and all(map(_rises, head)))):
            return table
    rows = [(line, cell) for line, cells in table.rows() for cell in cells[: filled(cells)]]
    lines, values = np.array([line for line, _ in rows]), np.array([c for _, c in rows], object)
    columns = [("", values)] if len(head) == 1 else [("time", values), ("line", lines)]
    note = "The values are read along the lines, not down a column."
    new = _rearranged(table, columns, lines, note)
    if np.diff(lines).max() > 1:
        new.warnings.append(f"Empty lines in {table.source} were skipped, and give no record.")
    return new


def bins_in_header(table: Table) -> list[int]:
    """The columns that are named for dates, or else for periods such as months; three or none."""
    dated = [index for index in table.columns if names_a_bin(table.names[index])]
    if len(dated) < 3:
        worded = [i for i in table.columns if table.names[i].strip().rstrip(".").isalpha()]
        dated = [i for i in worded if is_month(table.names[i])]  # not M1
    return dated * (len(dated) > 2)


def dates_along_header(table: Table) -> Table:
    """A row for each series and a column for each date, as a row for each series and date."""
    if not (dated := bins_in_header(table)):
        return table
    edges = [name for name in table.names if edge_in(name)]  # as in a corner "Week ended"
    name = edges[0] if edges else "date" if names_a_bin(table.names[dated[0]]) else "month"
    columns = table.load(table.columns)
    rows, size = columns[0].rows, len(columns[0].values)
    titles = {i: "series" if n == name else n for i, n in enumerate(table.names) if i not in dated}
    long = [(title, np.repeat(columns[i].values, len(dated))) for i, title in titles.items()]
    long.append((name, np.tile(np.array([without_x(table.names[i]) for i in dated], object), size)))
    long.append(("count", np.stack([columns[i].values for i in dated], axis=1).ravel()))
    lines = np.repeat(np.arange(size) if rows is None else rows, len(dated))
    return _rearranged(table, long, lines, "The header holds the dates, so each row is a series.")


def _rearranged(
    table: Table, columns: list[tuple[str, np.ndarray]], lines: np.ndarray, note: str
) -> Table:
    """A table of these columns, with all that was guessed of the source."""
    word = "line" if isinstance(table, TextTable) else "row"
    new = FrameTable(table.source, columns, word, lines)
    new.likely_decimal, new.guessed_encoding = table.likely_decimal, table.guessed_encoding
    new.notes, new.warnings = [*table.notes, note], list(table.warnings)
    return new
