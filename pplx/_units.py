"""Units of time: their names and their lengths."""

import numpy as np

from pplx._errors import PplxError

_DAY = 86_400 * 10**9
NANOSECONDS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "min": 60 * 10**9,
    "h": 3_600 * 10**9,
    "d": _DAY,
    "w": 7 * _DAY,
    "y": _DAY * 1461 // 4,
}
_NAMES = {
    "ns": "nanosecond",
    "us": "microsecond \N{GREEK SMALL LETTER MU}s",
    "ms": "millisecond",
    "s": "second sec",
    "min": "minute min",
    "h": "hour hr",
    "d": "day",
    "w": "week",
    "y": "year yr",
}
UNIT_SPELLINGS = {unit: unit for unit in _NAMES} | {
    name + plural: unit
    for unit, names in _NAMES.items()
    for name in names.split()
    for plural in ("", "s")
}


def unit_named(name: object) -> str | None:
    """The short form of a unit of time."""
    if name is None:
        return None
    if (unit := UNIT_SPELLINGS.get(str(name).strip().casefold())) is None:
        raise PplxError(f"unit must be one of {', '.join(NANOSECONDS)}; got {name!r}.")
    return unit


def unit_word(unit: str) -> str:
    """A unit written out, such as `"day"`."""
    return _NAMES[unit].split()[0]


def tick(moments: np.ndarray | np.datetime64) -> int:
    """The nanoseconds in one step of a `datetime64` or `timedelta64` in ns or us."""
    return NANOSECONDS[np.datetime_data(moments.dtype)[0]]


def fine(moments: np.ndarray) -> np.ndarray:
    """Dates or durations in ns if they are, and otherwise in us."""
    step = np.datetime_data(moments.dtype)[0]
    if moments.dtype.kind == "m" and step in ("Y", "M"):
        raise PplxError("Months and years have no fixed length. Give durations in days or less.")
    return moments.astype(f"{moments.dtype.kind}8[{'ns' if step in ('ns', 'ps') else 'us'}]")
