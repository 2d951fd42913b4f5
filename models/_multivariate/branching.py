"""What the branching processes with types share: their stationarity, and the lack of an E-step."""

from collections.abc import Sequence

import numpy as np

from pplx._data import Record
from pplx._errors import PplxError
from pplx._numerics import Truncation
from pplx.models._base import BranchingModel, ExpectedLogLikelihood, Likelihood, StationaryModel
from pplx.models._base.model import Summary, stationarity
from pplx.models._multivariate.moments import MatrixMoments
from pplx.models._multivariate.parts import ByType, MultivariateParts


class MultivariateBranching(MultivariateParts, BranchingModel, StationaryModel):
    """Every event has AR offspring of each type."""

    def check_expectation_step(self, likelihood: Likelihood) -> None:
        raise PplxError(f"method='em' is not for {self.display_name()}. Leave method out.")

    def expectation_step(
        self, likelihood: Likelihood, sizes: Truncation, parents: bool
    ) -> ExpectedLogLikelihood:
        raise PplxError(f"{self.display_name()} has no E-step. Fit it with method left out.")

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
