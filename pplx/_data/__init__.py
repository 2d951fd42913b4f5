"""Records of events, on the host and on the device."""

from pplx._data.clock import Clock
from pplx._data.counts import Counts, counts_in
from pplx._data.edges import at_least, tolerance
from pplx._data.events import Events, events_in
from pplx._data.padded import PaddedEvents, bucket, on_device
from pplx._data.past import Past
from pplx._data.paths import Paths
from pplx._data.record import Record, event_count, observed_time, whole_window
from pplx._data.region import Grid, Region
from pplx._data.tree import AR, IMMIGRANT, MA, ORIGINS, Tree
