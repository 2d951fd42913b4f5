"""The reading of the record that the options name."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pplx
from pplx._cli.messages import tell
from pplx._cli.options import Source
from pplx._errors import PplxError

if TYPE_CHECKING:
    from pplx._data.record import Record
    from pplx.models._base.preparation import Data

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def read(
    source: Source,
    *,
    counts: bool = False,
    saved: "Data | None" = None,
    columns: Sequence[str] = (),
) -> "Data":
    """The record that the options name, or else `saved`. Its notes go to standard error."""
    given = {k: v for k, v in dataclasses.asdict(source).items() if v is not None}
    file, example, flagged = (given.pop(name, None) for name in ("file", "example", "counts"))
    if file is not None and example is not None:
        raise PplxError("Give either FILE or --example, not both.")
    if "series" in given:
        _refuse(given, ["count"], "names one column, and --series several. Use one of the two")
        given["count"] = given.pop("series")
    given |= {name: time_from(given[name]) for name in ("start", "end") if name in given}
    if file is not None:
        given |= {"columns": list(columns)} if columns else {}
        record = _from_file(file, given, counts and "bin" not in given, flagged)
    elif (loaded := saved if example is None else pplx.datasets.load(example)) is not None:
        record = _narrowed(loaded, given | ({"counts": True} if flagged else {}))
    else:
        raise PplxError("Give a FILE, or try --example ridgecrest.")
    records = each_of(record)
    for note in records[0].notes:
        tell(f"Note: {note}")
    if isinstance(record, list):
        tell(f"Note: There are {len(records):,} records. The notes above are those of the first.")
    if source.bin is not None:
        records = [_binned(each, source.bin) for each in records]
    return records if isinstance(record, list) else records[0]


def before_last(record: "Record", bins: int) -> float:
    """The edge at which the last so many bins begin."""
    if not (isinstance(record, pplx.Counts) and 0 < bins < len(record)):
        raise PplxError(f"--last must be at least 1, and less than the {len(record)} bins.")
    return float(record.edges[-1 - bins])


def each_of(data: "Data") -> "Sequence[Record]":
    return data if isinstance(data, Sequence) else [data]


def _from_file(file: str, given: Mapping[str, Any], counts: bool, flagged: bool | None) -> "Data":
    """Counts or events as the flags say, or as the model needs, or else as the rows look."""
    from pplx._io.readers import FOR_COUNTS, FOR_EVENTS, read_either

    arguments = _reader_arguments(given)
    if "bin" in given:  # bins go by the recorded times, so ties need no jitter and no warning
        arguments.setdefault("ties", "keep")
    if flagged is False:
        _refuse(given, FOR_COUNTS, "is for a file of counts. Leave it out, or --events")
        return pplx.read_events(file, **arguments, rows="events")
    if flagged or counts or given.keys() & set(FOR_COUNTS):
        _refuse(given, FOR_EVENTS, "is for a file of events, not of counts")
        return pplx.read_counts(file, **arguments)
    return read_either(file, {**given, **arguments})


def _refuse(given: Mapping[str, object], names: Iterable[str], reason: str) -> None:
    for name in names:
        if name in given:
            raise PplxError(f"--{name} {reason}.")


def time_from(text: str) -> float | str:
    """A number, or else text that the record will read as a date."""
    try:
        return int(text) if text.lstrip("-").isdigit() else float(text)
    except ValueError:
        return text


def region_from(text: str) -> "pplx.Region":
    """A box, or a polygon by its vertices."""
    planar, cells = (
        text.startswith("plane:"),
        re.split(r"[\s,;]+", text.removeprefix("plane:").strip()),
    )
    try:
        numbers = list(map(float, cells))
    except ValueError:
        numbers = []
    if len(numbers) == 4:
        west, east, south, north = numbers
        return pplx.Region.box(west, east, south, north, planar=planar)
    if len(numbers) < 6 or len(numbers) % 2:
        forms = "WEST,EAST,SOUTH,NORTH, or three or more vertices as 'LON,LAT LON,LAT ...'"
        raise PplxError(f"--region takes {forms}; got {text!r:.100}.")
    return pplx.Region(numbers[::2], numbers[1::2], planar=planar)


def _reader_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    arguments = {name: value for name, value in given.items() if name != "bin"}
    for name in ("time", "by"):
        if len(given.get(name, ())) == 1:
            arguments[name] = given[name][0]
    if alone := re.fullmatch(r"\[(.+)\]", str(given.get("time", [""])[0])):
        arguments["time"] = [alone[1]]
    if arguments.get("by") == "none":
        arguments["by"] = False
    if "only" in given:
        arguments["only"] = _only(given["only"], given.get("type"))
    if "location" in given:
        arguments["location"] = [name.strip() for name in given["location"].split(",")]
    if "region" in given:
        arguments["region"] = region_from(given["region"])
    if "sep" in given:
        arguments["sep"] = _SEPARATORS.get(given["sep"], given["sep"])
    if given.get("epoch", "").lower() in ("none", "no", "false"):
        arguments["epoch"] = False
    return arguments


def _only(labels: list[str], typed: str | None) -> list[str] | dict[str, list[str]]:
    """The values of --only: each a label of the column `typed`, or else COL=LABEL."""
    # A type may itself hold an equals sign, so beside --type the pairs must include its column.
    if not any(label.startswith(f"{typed}=") if typed else "=" in label for label in labels):
        return labels
    wanted: dict[str, list[str]] = {}
    for column, named, label in (text.partition("=") for text in labels):
        if not (named or typed):
            raise PplxError(f"--only {column} names no column. Write each as COL=LABEL.")
        wanted.setdefault(column if named else str(typed), []).append(label if named else column)
    return wanted


def _narrowed(record: "Data", given: Mapping[str, Any]) -> "Record":
    """A record that comes from no file takes a window, and no option of the readers."""
    if not isinstance(record, pplx.Events | pplx.Counts):
        raise PplxError(f"The saved fit is of {len(record)} records. Give one as FILE.")
    others = [name for name in given if name not in ("start", "end", "bin")]
    _refuse(given, others, "says how to read a FILE, and there is none. Leave it out")
    if "start" in given or "end" in given:
        return record.window(given.get("start"), given.get("end"))
    return record


def _binned(events: "Record", width: float) -> "pplx.Counts":
    """Whole bins from the window's start; the history and a last part of a bin are left out."""
    import numpy as np

    from pplx._data import checks
    from pplx._data.binning import covered_end

    if not isinstance(events, pplx.Events):
        raise PplxError("--bin is for events, and these are counts already.")
    span = covered_end(events) - events.start
    if not 0 < width <= span:
        raise PplxError(f"--bin must be positive and at most the window's length, {span:.6g}.")
    bins = math.floor(min(span / width, 1e18) + 1e-9)
    checks.within_limit("bins", bins, checks.MAX_BINS, "Use wider bins.")
    counts = events.bin(events.start + width * np.arange(bins + 1))
    left_out = len(events) + len(events.history) - int(counts.counts.sum())
    outside = f" {left_out:,} lie outside the whole bins, and are left out." * bool(left_out)
    unit = events.unit or "units"
    tell(f"Note: The events are counted in {bins:,} bins of {width:g} {unit}.{outside}")
    return counts
