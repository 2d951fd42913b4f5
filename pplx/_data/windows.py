"""Records of events cut to narrower windows, and joined to their history."""

import copy
from typing import TYPE_CHECKING

import numpy as np

from pplx._data import ties as tie_rules
from pplx._data.edges import near, tolerance
from pplx._errors import PplxError

if TYPE_CHECKING:
    from pplx._data.events import Events


def just_before(time: float) -> float:
    """A time just before, which stays so when the start is taken off it."""
    return float(time - max(np.spacing(abs(time)), 1e-300))


def instant(start: float, end: float) -> float:
    """A length of time that moves a window's start, and is as nothing beside the window."""
    return float(max(np.spacing(abs(start)), 1e-12 * (end - start)))


def snapped(events: "Events", start: float, end: float) -> tuple[float, float]:
    """The bounds of a window, each moved onto any time that it equals but for rounding."""
    times = np.append(events._recorded, [events._onset, events._start, events._end])
    start, end = min(near(times, start), default=start), max(near(times, end), default=end)
    return float(start), float(end)


def cut(
    events: "Events", start: float, end: float, *, holds_start: bool = True, holds_end: bool = True
) -> "Events":
    """A narrower window, with or without the events on each of its bounds."""
    recorded = events._recorded
    if not events._onset <= start < end <= events._end:
        raise PplxError(
            f"The window [{start:.15g}, {end:.15g}] must have a positive length and lie within "
            f"the observed [{events._onset:.15g}, {events._end:.15g}]."
        )
    if not holds_start and start in recorded:
        start += instant(start, end)
    kept = recorded <= end if holds_end else recorded < end
    narrowed = copy.copy(events)
    narrowed._start, narrowed._end = start, end
    rows = slice(kept.sum()) if "recorded" not in events._columns else kept
    narrowed._columns = {name: column[rows] for name, column in events._columns.items()}
    if "recorded" in events._columns:
        _confine_jitter(narrowed)
    return narrowed


def _confine_jitter(events: "Events") -> None:
    """Jitter anew the tied events of which one has strayed across a bound of the window."""
    times, recorded = events._columns["times"].copy(), events._recorded
    strayed = (times > events._end) | ((times < events._start) != (recorded < events._start))
    rows = np.flatnonzero(np.isin(recorded, recorded[strayed]))
    rows = rows[np.argsort(recorded[rows], kind="stable")]
    if rows.size:
        bounds = (events._start, events._end, events._resolution, events._onset)
        times[rows] = tie_rules.jitter(recorded[rows], *bounds)
    events._columns["times"] = times
    events._sort()


def with_history(events: "Events", earlier: "Events", whole: bool = False) -> "Events":
    """This record with another as its history: all of it, or what precedes its own events."""
    joined, latest = copy.copy(events), just_before(events._start)
    slack = tolerance(abs(events._start), (events._end - events._start) / max(len(events), 1))
    first = events._recorded.min(initial=np.inf) - slack if events.history.size else np.inf
    rows = whole | (earlier._recorded < min(first, events._onset + slack))
    older, own = (
        r._columns | {"recorded": r._recorded} if earlier._resolution else r._columns
        for r in (earlier, events)
    )
    # An event at the very end of the earlier record must not fall into this window.
    older = older | {"times": np.minimum(older["times"], latest)}
    older |= {"recorded": np.minimum(earlier._recorded, latest)}
    joined._columns = {k: np.append(older[k][rows], v) for k, v in own.items() if k in older}
    joined._onset = min(events._onset, earlier._onset)
    joined._resolution = max(events._resolution, earlier._resolution)
    joined._sort()
    return joined
