"""What the branching processes with types share: their stationarity and their moments."""

from collections.abc import Sequence

import numpy as np

from pplx._data import Record
from pplx.models._base import StationaryModel
from pplx.models._base.capabilities import BranchingWithoutEM
from pplx.models._base.model import Summary, stationarity
from pplx.models._multivariate.moments import MatrixMoments
from pplx.models._multivariate.parts import ByType, MultivariateParts


class MultivariateBranching(MultivariateParts, BranchingWithoutEM, StationaryModel):
    """Every event has AR offspring of each type."""

    def summarize_fit(self, data: Sequence[Record]) -> Summary:
        radius = self.spectral_radius()
        found = stationarity("spectral radius", radius, "an immigration that varies", "ar")
        return Summary({"spectral_radius": radius}, self._scarce_types(data) + found)

    def _levels(self, path: str, parts: ByType) -> np.ndarray:
        each = parts if isinstance(parts, tuple) else (parts,)
        return np.hstack([self.constant_level(path, part) for part in each])

    def _outside_rate(self) -> np.ndarray:
        """The rate of each type's events that are not AR offspring."""
        each = (self._levels(path, parts) for path, parts in self.by_type().items())
        return sum(each, np.zeros(self.count_types()))

    def stationary_rate(self) -> np.ndarray:
        rates = self._outside_rate()
        if not (radius := self.spectral_radius()) < 1:
            raise self.not_stationary(f"its spectral radius is {radius:.4g}, and must be below 1")
        return np.linalg.solve(np.eye(len(rates)) - np.asarray(self.mass_matrix()), rates)

    def second_order(self) -> MatrixMoments:
        return MatrixMoments(self.stationary_rate(), self.ar)
