"""Records of events, on the host and on the device."""

from pplx._data.events import Events

__all__ = ["Events"]
