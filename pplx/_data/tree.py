"""Family trees of events."""

import dataclasses

import numpy as np

from pplx._data.events import Events

ORIGINS = ("immigrant", "ma", "ar", "background")
IMMIGRANT, MA, AR, BACKGROUND = range(len(ORIGINS))


@dataclasses.dataclass(frozen=True)
class Tree:
    """Where each event in a window came from.

    Attributes:
        origin: `"immigrant"`, `"ma"`, `"ar"` or `"background"`.
        parent: The parent's position in `events.times`; -1 if there is none, or if it is a hidden
            immigrant or lies before the window.
        parent_time: When the parent occurred, wherever it is; NaN if there is none.
    """

    origin: np.ndarray
    parent: np.ndarray
    parent_time: np.ndarray

    @property
    def immigrant(self) -> np.ndarray:
        """Which events are immigrants, as `Events(immigrants=)` takes it."""
        return self.origin == ORIGINS[IMMIGRANT]


def tree_of(events: Events, origin: np.ndarray, parent_time: np.ndarray) -> Tree:
    """A tree from codes of origin and the parents' times."""
    position = np.searchsorted(events.times, parent_time)
    found = np.append(events.times, np.nan)[position] == parent_time
    return Tree(np.array(ORIGINS)[origin], np.where(found, position, -1), parent_time)
