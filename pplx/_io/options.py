"""The readers' options and their checks. `read_events` and `read_counts` explain them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pplx._data import Region
from pplx._errors import PplxError
from pplx._io.table import Name
from pplx._io.values import dates, epochs
from pplx._types import Label, TimeLike
from pplx._units import NANOSECONDS

Only = Label | Iterable[Label] | Mapping[Name, Label | Iterable[Label]]
PACKED_CLOCKS = ("hhmm", "hhmmss", "hhmmssff", "hhmmssfff", "mmss")


def listed(value: object) -> list[object]:
    """An option that takes one value or several, as a list."""
    if value is None or value is False:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _check(name: str, value: object, *allowed: object) -> None:
    if value is not None and value not in allowed:
        *others, last = map(repr, allowed)
        raise PplxError(f"{name} must be {', '.join(others)} or {last}; got {value!r}.")


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    sep: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        _check("header", self.header, True, False)


@dataclass(frozen=True, kw_only=True)
class Options:
    time: Name | Sequence[Name] | None = None
    type: Name | None = None
    only: Only | None = None
    by: Name | Sequence[Name] | None = None
    dropna: bool = False
    unit: str | None = None
    start: TimeLike | None = None
    end: TimeLike | None = None
    epoch: str | bool | None = None
    dayfirst: bool | None = None
    tz: object = None
    decimal: str | None = None
    clock: str | None = None
    calendar: str | None = None

    def __post_init__(self) -> None:
        _check("epoch", self.epoch, *epochs.UNITS, "excel", False)
        _check("dayfirst", self.dayfirst, True, False)
        _check("dropna", self.dropna, True, False)
        _check("clock", self.clock, *PACKED_CLOCKS, *list(NANOSECONDS)[:7])
        _check("calendar", self.calendar, "iso", "mmwr", "month")
        if self.tz is not None:
            dates.check_zone(self.tz)

    def asked(self) -> list[object]:
        """The names and positions of all columns that were asked for."""
        naming = ("time", "mark", "type", "count", "by", "columns", "covariates", "location")
        asked = [getattr(self, option, None) for option in naming]
        asked += list(self.only) if isinstance(self.only, Mapping) else []
        return [name for each in asked for name in listed(each)]


@dataclass(frozen=True, kw_only=True)
class EventOptions(Options):
    mark: Name | None = None
    columns: Name | Sequence[Name] | None = None
    covariates: Name | Sequence[Name] | None = None
    location: Sequence[Name] | None = None
    region: Region | None = None
    floor: float | None = None
    ties: str = "jitter"
    rows: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rows not in (None, "events"):
            raise PplxError(f"rows must be 'events' or left out; got {self.rows!r}.")
        if self.location is not None and len(listed(self.location)) != 2:
            example = "location=('longitude', 'latitude')"
            raise PplxError(f"location= names two columns, as in {example}; got {self.location!r}.")


@dataclass(frozen=True, kw_only=True)
class CountOptions(Options):
    count: Name | Sequence[Name] | None = None
    columns: Name | Sequence[Name] | None = None
    missing: str = "error"
    label: str | None = None
    cumulative: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check("missing", str(self.missing), "error", "zero", "widen", "unobserved")
        _check("label", self.label, "start", "end")
        _check("cumulative", self.cumulative, True, False)

    @property
    def fills_gaps(self) -> bool:
        """Whether an absent row is a bin of its own."""
        return self.missing in ("zero", "unobserved")

    @property
    def absent_bins(self) -> str:
        """What a note says of those."""
        return "were given a count of 0" if self.missing == "zero" else "count as not observed"
