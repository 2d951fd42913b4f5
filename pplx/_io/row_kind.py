"""Whether the rows of a table are events or bins, for Python and the command line alike."""

import math
from collections.abc import Collection

import numpy as np

from pplx._errors import PplxError
from pplx._io import names, time_parts
from pplx._io.bins import Steps, low_median, multiples_of
from pplx._io.calendars import period_columns
from pplx._io.files.transposed import bins_in_header
from pplx._io.options import EventOptions
from pplx._io.selection import codes_of, series_columns
from pplx._io.table import Table
from pplx._io.values import dates
from pplx._io.values.column import Column

_STEP_NAMES = {("M", 1.0): "month", ("D", 1.0): "day", ("D", 7.0): "week"}


class RowsAreBins(PplxError):
    """A table of counts was to be read as events."""

    def __init__(self, source: str, reason: str) -> None:
        super().__init__(source, reason)
        self.reason = reason

    def __str__(self) -> str:
        problem = f"The rows of {self.args[0]} look like bins, and not like events: {self.reason}."
        return f"{problem} Use read_counts; or if each row is one event, pass rows='events'."


def could_be_counts(table: Table, besides: Collection[int]) -> list[int]:
    """The columns of whole numbers that are no code, no running number and no part of a time."""
    found = []
    for index in table.having("number", besides=besides):
        if names.names_no_count(name := table.names[index]):
            continue
        numbers = table.sampled_numbers(index)
        running = len(numbers) > 2 and set(np.diff(numbers)) in ({1}, {-1})
        running = running or (not name and any(table.names))  # a DataFrame's index
        named = names.names_what_is_counted(name) and (numbers != 1).any()
        if named or ((numbers % 1 == 0).all() and (numbers >= 0).all() and not running):
            found.append(index)
    return found


def by_names(table: Table) -> str | None:
    """A reason to take the rows for bins: one column is named for counts, the rest for times."""
    if bins_in_header(table):
        return "the header holds dates or months"
    timed = {n for n in table.names if names.names_a_time_or_period(n) or names.edge_in(n)}
    others = [n for n in filter(names.key, table.names) if names.names_a_count(n) or n not in timed]
    if len(others) == 1 and names.names_a_count(others[0]) and names.key(others[0]) != "frequency":
        cells = [table.cells(index) for index in table.columns]
        repeating = len(set(zip(*cells, strict=False))) < len(cells[0])
        if repeating and set(cells[table.names.index(others[0])]) == {"1"}:
            return None  # a line list, with a 1 for each case
        return f"column {others[0]!r} is named for counts"
    return None


def by_spacing(
    table: Table, times: Column, rows: np.ndarray, own: Collection[int], used: Collection[int]
) -> str | None:
    """A reason to take the rows for bins: each series has one row for most days, weeks or steps.

    Events that fell so densely would often share a time. The table's `rows` have these `times`,
    which are from the columns `own`; `used` are those of marks and types.
    """
    ordered = np.sort(times.values)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    gaps = np.diff(distinct).astype(float)
    whole_days = dates.are_whole_days(times.head(1000))
    if not gaps.size or (multiples_of(gaps[:1000], gaps.min()) is None and not whole_days):
        return None
    steps = Steps.of(Column("", distinct, zone=times.zone))
    gaps = np.diff(steps.values)
    width = low_median(gaps)
    # Weeks and months may be off by a day here and there.
    nearly = steps.unit == "D" and width >= 7 and np.mean(np.abs(gaps / width - 1) < 0.15) > 0.8
    width = width if nearly else gaps.min()
    if (multiples := np.rint(gaps / width) if nearly else multiples_of(gaps, width)) is None:
        return None
    counts = could_be_counts(table, own)
    named = [index for index in counts if names.names_what_is_counted(table.names[index])]
    varying = [i for i in counts if i not in used and table.distinct(i) > 1]
    name = table.names[next(iter(own))]
    daily = times.values.dtype.kind != "f" and np.diff(distinct).min() >= np.timedelta64(23, "h")
    dated = daily or names.key(name) in names.DATES or bool(names.period_in(name))
    # The less the columns say, the more rows must be evenly spaced, and the fewer absent.
    if named:
        least, share = (3, 0.3) if dated else (4, 0.6)
    elif varying:
        least, share = (4, 0.6) if dated else (10, 0.9)
    elif daily:
        least, share = 10, 0.7
    else:
        return None
    codes = codes_of(times.values)
    columns, series = series_columns(table, codes, rows, own)
    repeats = np.bincount(codes)
    if repeats.max() > 1 and not (columns and named):
        share = max(share, 0.9)
    if repeats.max() > 1 and not columns:
        series = int(np.median(repeats))
        if np.mean(repeats == series) < 0.9 or not (named or varying):
            return None
    slots = int(multiples.sum()) + 1
    filled = min(len(codes) / series, slots)
    if len(distinct) < least - bool(columns) or filled < share * slots:
        return None
    # The log of the chance that no two events at random fall on the same step.
    apart = math.lgamma(slots + 1) - math.lgamma(slots - filled + 1) - filled * math.log(slots)
    if filled < slots and series * apart > math.log(0.01):
        return None
    step = _STEP_NAMES.get((steps.unit or "", width), "step of time")
    each = " and ".join([step, *map(table.title, columns)])
    return f"they are evenly spaced, with one for each {each}"


def note_unread_counts(table: Table, times: Column, used: Collection[int]) -> None:
    """Days without events may have been left out of a table of counts, which nothing else shows."""
    if dates.are_whole_days(times.head(1000)) and (counts := could_be_counts(table, used)):
        name = table.title(counts[0])
        table.notes.append(f"Each row is one event. If column {name} counts them, use read_counts.")


def by_periods(table: Table, options: EventOptions, used: list[int]) -> str | None:
    """A reason to take rows for bins, where they have no times that events could have."""
    counts, periods = could_be_counts(table, used), period_columns(table, used)
    # Beside the weeks, a column such as "Current week" holds their counts.
    later = table.columns[periods[-1] + 1 :] if periods[1:] else ()
    counts += [index for index in later if names.period_in(table.names[index]) == "week"]
    named = any(names.names_what_is_counted(table.names[index]) for index in counts)
    timed = [i for i in table.columns if names.names_a_time(table.names[i]) and i not in counts]
    edges = {names.edge_in(table.names[index]) for index in timed} >= {"start", "end"}
    if options.time is not None or not counts or (timed and not (named and edges)):
        return None
    # Days or years that lie far apart are those of events.
    steps = np.abs(np.diff(table.sampled_numbers(periods[-1]))) if periods else np.empty(0)
    dense = named or not steps.size or np.mean(steps <= 1) > 0.6
    if periods and dense and not time_parts.likely_parts(table)[3:]:
        return f"the periods in {table.titles(periods)} have whole numbers beside them"
    all_counts = len(counts) == len(table.names)
    if all_counts and not time_parts.likely_parts(table) and not any(map(table.is_ordered, counts)):
        return "every column holds whole numbers, and none is in order"
    return None
