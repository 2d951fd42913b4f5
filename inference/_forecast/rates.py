"""A forecast's expected events in the cells of a grid, and in bins of magnitude."""

import dataclasses
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import random

from pplx._data import Events, Grid, Paths
from pplx._data.region import Locations
from pplx._errors import PplxError
from pplx._types import Key
from pplx.marks import GutenbergRichter
from pplx.models._base import SpatialModel
from pplx.models._base.marks import magnitudes_of

_DRAWS = 2**21


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A model with places, with the record and the futures on its clock."""

    model: SpatialModel
    events: Events
    futures: Paths
    key: Key

    @cached_property
    def _places(self) -> Locations:
        key = random.fold_in(self.key, _DRAWS)
        return self.model.expected_places(self.events, _DRAWS, key, self.futures)[0]

    @cached_property
    def _mean_inside(self) -> float:
        places = np.asarray(self.futures.columns["locations"])[np.asarray(self.futures.mask)]
        return float(self.model.study_region().contains(places).sum() / len(self.futures))

    def cell_rates(self, grid: Grid) -> np.ndarray:
        """The futures' mean count in the region, shared out as their mean intensity is.

        Counting their events instead would leave most cells empty.
        """
        shares = grid.spread(self._places)
        return shares / shares.sum() * max(self._mean_inside, 0.5 / len(self.futures))

    @property
    def magnitudes(self) -> GutenbergRichter:
        if (law := magnitudes_of(self.model.mark_distributions())) is None:
            raise PplxError("This needs a model that draws magnitudes, such as SpaceTimeETAS.")
        return law

    def share_reaching(self, levels: np.ndarray) -> np.ndarray:
        """The probability that a magnitude is at least each of these."""
        law = self.magnitudes
        return np.where(levels > law.top() + 1e-9, 0.0, 1 - law.share_missed(jnp.asarray(levels)))
