"""This module finds the series in a long table, which has a row for each time and series."""

from collections.abc import Collection

import numpy as np

from pplx._errors import PplxError
from pplx._io import names
from pplx._io.table import Table
from pplx._io.values import numerals


def codes_of(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct row of these columns."""
    import pandas as pd

    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def series_columns(
    table: Table, times: np.ndarray, rows: np.ndarray, besides: Collection[int]
) -> tuple[list[int], int]:
    """The fewest columns that tell apart all rows with one time, and how many series they make.

    `times` are codes, of the table's `rows`. There are no columns if none can do it.
    """
    most = int(np.bincount(times).max())
    others = [i for i in table.columns if i not in besides and table.kind(i) in ("text", "number")]
    others = [index for index in others if not names.names_what_is_counted(table.names[index])]
    # The months of a year, spelled in some unknown way, are no series.
    others = [index for index in others if names.period_in(table.names[index]) in (None, "season")]
    if most == 1:
        return [], 1
    codes = {i: codes_of(c.values[rows]) for i, c in zip(others, table.peek(others), strict=True)}
    # A series recurs at many times, so a measurement or an identifier has too many values.
    chosen = [i for i in others if 0 < codes[i].max() < min(3 * most, len(times) / 2)]

    def tell_apart(indices: list[int]) -> bool:
        return bool(codes_of(times, *(codes[i] for i in indices)).max() + 1 == len(times))

    if not tell_apart(chosen):
        return [], 1
    for index in sorted(chosen, key=lambda i: (table.kind(i) != "text", codes[i].max(), i))[::-1]:
        if tell_apart(rest := [other for other in chosen if other != index]):
            chosen = rest
    number = int(codes_of(*(codes[index] for index in chosen)).max()) + 1
    return (chosen, number) if number <= 3 * most else ([], 1)


def several_series(
    table: Table, indices: list[int], rows: np.ndarray, only: dict[int, list[object]], by: list[int]
) -> PplxError:
    """The refusal that names the series to choose from."""
    columns = [column.take(rows).as_text().values for column in table.peek(indices)]
    labels = [list(dict.fromkeys(map(numerals.label, column))) for column in columns]
    shown = [", ".join([*map(repr, each[:20]), *["..."] * (len(each) > 20)]) for each in labels]
    listed = "; ".join(
        f"column {table.title(i)} has {s}" for i, s in zip(indices, shown, strict=True)
    )
    first = {table.name(i): each[0] for i, each in zip(indices, labels, strict=True)}
    one = f"only={ {table.name(i): wanted[0] for i, wanted in only.items()} | first!r}"
    if len(first) == 1 and not only:
        one = f"{table.option('type', *indices)} and only={labels[0][0]!r}"
    return PplxError(
        f"{table.source} holds several series: {listed}. Pass {one} for one of them, or "
        f"{table.option('by', *by, *indices)} for a list of all."
    )
