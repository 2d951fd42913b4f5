"""Units of time: their names and their lengths."""

import numpy as np

from pplx._errors import PplxError

_DAY = 86_400 * 10**9
# Each unit's length in nanoseconds, and its other names.
_UNITS = {
    "ns": (1, ["nanosecond"]),
    "us": (10**3, ["microsecond", "\N{GREEK SMALL LETTER MU}s"]),
    "ms": (10**6, ["millisecond"]),
    "s": (10**9, ["second", "sec"]),
    "min": (60 * 10**9, ["minute", "min"]),
    "h": (3_600 * 10**9, ["hour", "hr"]),
    "d": (_DAY, ["day"]),
    "w": (7 * _DAY, ["week"]),
    "y": (_DAY * 1461 // 4, ["year", "yr"]),
}
NANOSECONDS = {unit: length for unit, (length, _) in _UNITS.items()}
_NAMES = {unit: names for unit, (_, names) in _UNITS.items()}
UNIT_SPELLINGS = {unit: unit for unit in _NAMES} | {
    name + plural: unit for unit in _NAMES for name in _NAMES[unit] for plural in ("", "s")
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
    return _NAMES[unit][0]


def tick(moments: np.ndarray | np.datetime64) -> int:
    """The nanoseconds in one step of a `datetime64` or `timedelta64` in ns or us."""
    return NANOSECONDS[np.datetime_data(moments.dtype)[0]]


def fine(moments: np.ndarray) -> np.ndarray:
    """Dates or durations in ns if they are, and otherwise in us."""
    step = np.datetime_data(moments.dtype)[0]
    if moments.dtype.kind == "m" and step in ("Y", "M"):
        raise PplxError("Months and years have no fixed length. Give durations in days or less.")
    return moments.astype(f"{moments.dtype.kind}8[{'ns' if step in ('ns', 'ps') else 'us'}]")
