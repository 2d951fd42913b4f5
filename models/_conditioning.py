"""Records whose first event lies at the very start of their window."""

from typing import Any

from pplx._data import windows
from pplx._data.events import Events
from pplx._errors import warn


def after_first_event(observed: Any) -> Any:
    """Such a record with that event as history, and a warning; any other as it is."""
    if not (isinstance(observed, Events) and observed._onset in observed.times[:1]):
        return observed
    if "conditioned" not in observed._records:
        later = windows.cut(observed, observed.start, observed.end, holds_start=False)
        later._doubts += (
            "The first event lies at the very start of the window, where this model's "
            "intensity may be zero or infinite, so it is conditioned on and not scored. To compare "
            "models, give them all a window that starts after it: events.window(start=...).",
        )
        observed._records["conditioned"] = later
    warn(observed._records["conditioned"]._doubts[-1])
    return observed._records["conditioned"]
