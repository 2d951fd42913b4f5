"""Records as dicts of arrays and plain values."""

from typing import Any

import numpy as np

from pplx._data import checks
from pplx._data.clock import Clock
from pplx._data.counts import Counts
from pplx._data.events import Events
from pplx._errors import PplxError, warn
from pplx._io.values import dates
from pplx._units import unit_named

_NAMED = ("marks", "types", "immigrants")


def _zone_name(zone: object) -> str | None:
    if zone is None:
        return None
    try:
        dates.check_zone(str(zone))
    except PplxError:
        warn(f"The time zone {zone} has no standard name, so the saved record takes dates as UTC.")
        return "UTC"
    return str(zone)


def fields_of(record: Events | Counts) -> dict[str, object]:
    """All that a record holds, history included."""
    own: dict[str, object]
    if isinstance(record, Counts):
        own = {"counts": record.all_counts, "edges": record.all_edges}
    else:
        own = {**record.all_columns}
        # A user's columns lie apart, as they may have any name.
        others = {name: own.pop(name) for name in record.columns if name not in _NAMED}
        own |= {"end": record.end, "onset": record.onset} | ({"columns": others} if others else {})
        own |= {"resolution": record.tie_resolution} if "recorded" in own else {}
    return own | {
        "start": record.start,
        "unit": record.unit,
        "origin": None if record.origin is None else str(record.origin),
        "zone": _zone_name(record.clock.zone),
        "notes": list(record.notes),
        "doubts": list(record.warnings),
    }


def record_from(fields: dict[str, Any]) -> Events | Counts:
    """The record, through the checks of its constructor."""
    record: Events | Counts
    if "counts" in fields:
        record = Counts(fields["counts"], fields["edges"], start=fields["start"])
    else:
        columns = {name: fields.get(name) for name in (*_NAMED, "columns")}
        window = {name: fields[name] for name in ("start", "end")}
        record = Events(fields["times"], **window, **columns, ties="keep")
        vars(record).update(_start=float(fields["start"]), _end=float(fields["end"]))  # unrounded
        record.onset = min(record.onset, float(fields["onset"]))
        if "recorded" in fields:
            recorded = checks.numbers("recorded", fields["recorded"]).reshape(len(fields["times"]))
            recorded.flags.writeable = False
            record.all_columns["recorded"] = recorded
            record.tie_resolution = float(fields["resolution"])
    origin = None if fields["origin"] is None else np.datetime64(fields["origin"])
    record.clock = Clock(unit_named(fields["unit"]), origin, fields["zone"])
    record.notes, record.warnings = (tuple(map(str, fields[key])) for key in ("notes", "doubts"))
    return record
