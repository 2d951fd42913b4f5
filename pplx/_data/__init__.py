"""Records of events, on the host and on the device."""

from pplx._data.counts import Counts
from pplx._data.events import Events

__all__ = ["Counts", "Events"]
