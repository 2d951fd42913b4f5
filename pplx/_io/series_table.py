"""A table with a column for each series, such as one of neighbours or of populations."""

from typing import TYPE_CHECKING

import numpy as np

from pplx._errors import PplxError
from pplx._io.files.opening import open_table
from pplx._io.options import FileOptions, Options
from pplx._io.values import numerals

if TYPE_CHECKING:
    import pandas as pd


def read_by_series(path: str, square: bool) -> "pd.DataFrame":
    """Numbers under a header of labels. A `square` table may have its rows' labels first."""
    import pandas as pd

    table = open_table(path, FileOptions(header=True), Options())
    columns, names, rows = table.load(table.columns), table.names, None
    if square and len(columns) == len(columns[0].values) + 1:
        rows, columns, names = numerals.labels(columns[0]), columns[1:], names[1:]
    if square and len(columns) != len(columns[0].values):
        shape = f"{table.source} has {len(columns[0].values)} rows of {len(columns)} columns"
        raise PplxError(f"{shape}. Give a header of the series' labels, and a row for each.")
    numbers = np.column_stack([table.numbers(column, None) for column in columns])
    return pd.DataFrame(numbers, rows, list(map(numerals.label, names)))
