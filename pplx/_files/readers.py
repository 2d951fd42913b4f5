"""The two readers."""

import re
from typing import Any

from pplx._data.count_table import counts_from, holds_counts, names_a_count
from pplx._data.counts import Counts
from pplx._data.event_table import events_from
from pplx._data.events import Events
from pplx._data.table import Table, key, words
from pplx._data.time_columns import names_a_time
from pplx._errors import PplxError
from pplx._files import formats
from pplx._files.layout import UNSPLIT
from pplx._files.source import as_utf8, read_bytes
from pplx._files.text import TextTable


def read_events(
    path: Any,
    *,
    time: Any = None,
    mark: str | int | None = None,
    type: str | int | None = None,
    unit: str | None = None,
    start: Any = None,
    end: Any = None,
    ties: str = "jitter",
    floor: float | None = None,
    only: Any = None,
    epoch: str | bool | None = None,
    dayfirst: bool | None = None,
    tz: str | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Events:
    r"""The events in a file with one row for each: delimited text, xlsx, JSON or Parquet.

    Dates and epochs become `(date - start) / unit`; plain numbers keep their values. What was
    guessed is in the record's `notes`, and a row that cannot be read is an error.

    Args:
        path: A local file, compressed or not; an open file; or `"-"` for standard input.
        time: The column of times, by name or by position from 0; or a list, such as
            `["date", "time"]`. By default, the one plain candidate.
        mark: The column of marks, such as magnitudes.
        type: The column of types.
        unit: The record's unit of time; by default `"d"` for dates and `"s"` for epochs.
        start: A number or a date. Earlier rows become history. By default 0, or the first event
            if the times are dates, negative or far from 0.
        end: A number or a date. Later rows are left out. By default the last event.
        ties: `"jitter"`, `"merge"`, `"keep"` or `"error"`, as for `Events`.
        floor: Leave out the rows whose mark is below this.
        only: Leave out the rows that are not of this type, or of these.
        epoch: `"s"`, `"ms"`, `"us"` or `"ns"` for time since 1970, `"excel"` for a
            spreadsheet's day numbers, or `False` for plain numbers.
        dayfirst: Whether 01/02/2024 is in February.
        tz: The time zone of dates that name none, such as `"Europe/Rome"`.
        decimal: The decimal mark, `"."` or `","`.
        sep: The separator of cells; `" "` is any run of spaces.
        encoding: That of a text file which is not Unicode or Windows-1252.
        sheet: The sheet of a workbook.

    >>> import io
    >>> file = io.StringIO("Time;Mag\n31.01.2024 06:00;3,5\n01.02.2024 18:00;4,1\n")
    >>> events = read_events(file, mark="mag", unit="h")
    >>> events.times, events.marks
    (array([ 0., 36.]), array([3.5, 4.1]))
    """
    return events_from(
        _open(path, (time, mark, type), decimal, sep, encoding, sheet),
        time=time,
        mark=mark,
        type=type,
        unit=unit,
        start=start,
        end=end,
        ties=ties,
        floor=floor,
        only=only,
        epoch=epoch,
        dayfirst=dayfirst,
        tz=tz,
        decimal=decimal,
    )


def read_counts(
    path: Any,
    *,
    time: Any = None,
    count: str | int | None = None,
    unit: str | None = None,
    start: Any = None,
    end: Any = None,
    missing: str = "error",
    epoch: str | bool | None = None,
    dayfirst: bool | None = None,
    tz: str | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Counts:
    r"""The counts in a file with one row for each bin. Options not below are `read_events`'s.

    Args:
        time: The column of the times at which bins begin. Without one, bins have width 1.
        count: The column of counts. By default, the one plain candidate.
        start: The edge at which the window begins; earlier bins become history.
        end: The edge at which it ends; later bins are left out.
        missing: What a gap in otherwise equal bins means: `"zero"` if absent rows had no events,
            `"widen"` if the row before covers the gap. By default it is an error.

    >>> import io
    >>> counts = read_counts(io.StringIO("date,cases\n2024-01-01,5\n2024-01-08,2\n"))
    >>> counts.counts, counts.edges, counts.unit
    (array([5, 2]), array([ 0.,  7., 14.]), 'd')
    """
    table = _open(path, (time, count), decimal, sep, encoding, sheet)
    window: dict[str, Any] = {"unit": unit, "start": start, "end": end, "missing": missing}
    spelling: dict[str, Any] = {"epoch": epoch, "dayfirst": dayfirst, "tz": tz, "decimal": decimal}
    return counts_from(table, time=time, count=count, **window, **spelling)


def read_either(path: Any, **options: Any) -> Events | Counts:
    """Counts if the columns' names plainly say so, and else events. The file is read once."""
    layout = (options.pop(name, None) for name in ("sep", "encoding", "sheet"))
    table = _open(path, (options.get("time"),), options.get("decimal"), *layout)
    return (counts_from if holds_counts(table) else events_from)(table, **options)


def _open(
    path: Any, asked: tuple[Any, ...], decimal: Any, sep: Any, encoding: Any, sheet: Any
) -> Table:
    """The table in a file, whose format is told by its content and not by its name."""
    keys = {key(name) for name in asked if isinstance(name, str) and not name.isdigit()} - {""}

    def known(name: str) -> bool:
        familiar = (
            len(words(name)) <= 4
            and ":" not in name
            and (names_a_time(name) or names_a_count(name))
        )
        return familiar or key(name) in keys

    source, data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return formats.parquet_table(source, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise PplxError(f"{source} is an old or encrypted workbook. Save it as xlsx or CSV.")
    table: Table
    if data.startswith(b"PK\x03\x04"):
        data, notes = formats.sheet_as_csv(source, data, sheet)
        table = TextTable(source, data, ",", known)
        table.notes += notes
        return table
    data, guessed = as_utf8(source, data, encoding)
    if re.match(rb"\s*<(\?xml|!doctype|html)", data[:200], re.I):
        raise PplxError(f"{source} is a web page or XML, not a table. Download the data as CSV.")
    if formats.is_json(data):
        table = formats.json_table(source, data)
    else:
        table = TextTable(source, data, sep, known)
        if sep is None and _could_be_one_column(table):
            if decimal == ",":
                table = TextTable(source, data, UNSPLIT, known)
            elif decimal is None and all(name in (None, 0, "0") for name in asked):
                raise PplxError(
                    f"The lines of {source} could be two columns, or one with decimal commas. "
                    f"{table.listing()} Pass decimal=',', or sep=',' and the columns' positions."
                )
    if guessed:
        table.guessed_encoding = True
        table.notes.append("The file is not UTF-8, and is read as Windows-1252.")
    return table


def _could_be_one_column(table: TextTable) -> bool:
    """Whether the lines are like 12,25 or 09:30:01,250."""
    if (table.separator, table.names) != (",", ["", ""]):
        return False
    lines = [f"{a},{b}" for a, b in zip(table.sample(0), table.sample(1), strict=False)]
    return any(
        all(re.fullmatch(pattern, line) for line in lines)
        for pattern in (r"-?\d+,\d+", r".*:\d\d:\d\d,(\d{3})+")
    )
