"""A table with a column for each series, such as one of neighbours or of populations."""

from typing import TYPE_CHECKING

import numpy as np

from pplx._errors import PplxError
from pplx._io.count_values import numbers_in_column
from pplx._io.files.opening import open_table
from pplx._io.options import FileOptions, Options
from pplx._io.values import numerals

if TYPE_CHECKING:
    import pandas as pd


def read_by_series(path: str, square: bool) -> "pd.DataFrame":
    """Numbers under a header of labels. A `square` table may have a column of labels too."""
    import pandas as pd

    table = open_table(path, FileOptions(header=True), Options())
    table.load(table.columns)
    used = [i for i in table.columns if table.names[i] or table.kind(i) != "nothing"]
    count, rows = len(table.column(0).values), None
    if square and len(used) == count + 1:
        used.remove(labelling := next(iter(table.having("text")), used[0]))
        rows = [numerals.label(cell) for cell in table.column(labelling).as_text().values]
    if square and len(used) != count:
        shape = f"{table.source} has {count} rows of {len(used)} columns"
        raise PplxError(f"{shape}. Give a header of the series' labels, and a row for each.")
    numbers = np.column_stack([numbers_in_column(table, table.column(i), None) for i in used])
    return pd.DataFrame(numbers, rows, [numerals.label(table.names[i]) for i in used])
