"""The choice of the columns that hold the counts and the times of their bins."""

import re
from typing import NamedTuple

import numpy as np

from pplx._errors import PplxError
from pplx._io import names
from pplx._io.calendars import are_periods, period_columns
from pplx._io.options import CountOptions, listed
from pplx._io.row_kind import could_be_counts
from pplx._io.selection import codes_of
from pplx._io.table import Table
from pplx._io.time_columns import find_time

EVERY = "*"  # in place of a column, for `count`


class CountColumns(NamedTuple):
    counts: list[int]  # several if each is a series
    times: list[int]  # none if the bins follow the rows
    ends: list[int]  # where the bins have both edges
    periods: bool  # whether the times are weeks, months or the like
    others: list[int]  # that the record keeps

    @property
    def used(self) -> list[int]:
        return [*self.counts, *self.times, *self.ends, *self.others]


def count_columns(table: Table, options: CountOptions, besides: list[int]) -> CountColumns:
    kept = [table.find("columns", name) for name in listed(options.columns)]
    besides = [*besides, *kept]
    free = [index for index in table.columns if index not in besides]
    every = isinstance(options.count, str) and options.count == EVERY and EVERY not in table.names
    if every:
        found = []
    elif options.count is not None:
        found = list(dict.fromkeys(table.find("count", name) for name in listed(options.count)))
    elif len(free) == 1 and not names.names_a_time_or_period(table.names[free[0]]):
        found = free
    else:
        found = [i for i in free if names.key(table.names[i]) in ("count", "counts")]
        found = found or [i for i in free if names.names_a_count(table.names[i])]
        whole = [i for i in found if table.kind(i) == "number"]
        found = [i for i in whole if not (table.sampled_numbers(i) % 1).any()] or found
    asked = options.count is not None
    times, ends = _time_columns(
        table, options.time, [*besides, *found * (asked or len(found) == 1)]
    )
    rest = table.having("number", besides=besides + times + ends)
    rest = [index for index in rest if not names.period_in(table.names[index])]
    possible = could_be_counts(table, set(table.columns) - set(rest))
    if every:
        # A series with no count among its first rows is one too, unlike an unnamed index.
        empty = [i for i in table.having("nothing", besides=besides) if table.names[i]]
        found = sorted([i for i in rest if table.names[i] or not any(table.names)] + empty)
    found = found or (rest if len(rest) == 1 else possible)
    if len(found) != 1 and not (asked and found):
        choices = " or ".join(table.option("count", index) for index in found[:20]) or "count="
        choices += f", or count={EVERY!r} for a series from each" * (len(found) > 1)
        raise PplxError(f"No column plainly holds the counts. {table.listing()} Pass {choices}.")
    more = f" and {len(found) - 20} more" * (len(found) > 20)
    table.notes.append(f"The counts are from {table.titles(found[:20])}{more}.")
    if options.count is None and (others := [i for i in possible if i != found[0]]):
        other = others[0]
        table.notes[-1] += f" For column {table.title(other)}, pass {table.option('count', other)}."
    if times:
        table.notes.append(f"The times are from {table.titles(times + ends)}.")
    periods = bool(times) and not ends and are_periods(table, times, options.calendar)
    return CountColumns(found, times, ends, periods, kept)


def _time_columns(table: Table, wanted: object, besides: list[int]) -> tuple[list[int], list[int]]:
    if wanted is not None:
        return find_time(table, wanted, besides), []
    free = [index for index in table.columns if index not in besides]
    valued = [index for index in free if table.kind(index) != "text"]
    starts = [index for index in valued if names.edge_in(table.names[index]) == "start"]
    ends = [index for index in valued if names.edge_in(table.names[index]) == "end"]
    if len(starts) == len(ends) == 1:
        return starts, ends
    # The date of the download is the same in every row, unlike the bins' own.
    dated = table.having("date", besides=besides)
    fixed = [index for index in dated if table.distinct(index) == 1]
    fixed = [index for index in fixed if not codes_of(table.column(index).values).any()]
    periods = period_columns(table, besides)
    clocked = any(table.kind(i) == "clock" or names.part_in(table.names[i]) == "hour" for i in free)
    if not clocked and (periods or len(fixed) < len(dated)):
        besides = [*besides, *fixed]
    # A week or a month beside the dates of the bins adds nothing to them.
    if set(dated) - {*periods, *besides}:
        besides = [*besides, *(index for index in periods if index in dated)]
    elif set(periods) & set(dated):
        return periods, []
    numbers = [i for i in valued if names.period_in(table.names[i]) and table.kind(i) == "number"]
    return find_time(table, None, besides) or starts[:1] or ends[:1] or periods or numbers[:1], []


def warn_of_unused_times(table: Table, used: list[int]) -> None:
    """Warn of whatever suggests that the bins do not simply follow the rows."""
    if table.blank_lines:
        problem = f"{table.blank_lines:,} empty lines among the counts were skipped."
        remedy = "If they stand for bins, all later bins are misplaced: fill them in."
        table.warnings.append(f"{problem} {remedy}")
    for index in sorted(set(table.columns) - set(used)):
        name, steps = table.names[index], np.diff(table.sampled_numbers(index))
        unchecked = f"The bins follow the rows of {table.source}, but column {table.title(index)}"
        if names.period_in(name) and re.search(r"\d", "".join(table.cells(index))):
            problem = "cannot be read as periods. Write them like 2024-W05."
            table.warnings.append(f"{unchecked} {problem}")
        elif len(steps) > 2 and table.kind(index) == "number" and steps.all():
            usual = np.isclose(steps, np.median(steps))
            regular = table.is_ordered(index) and usual.mean() > 0.6
            if regular and (steps[0] < 0 or not usual.all()):
                remedy = f"If it holds their times, pass {table.option('time', index)}."
                table.warnings.append(f"{unchecked} runs backwards or has gaps. {remedy}")
