"""What INARMA, INGARCH and the endemic-epidemic model share: filters, noise and rates."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Array

from pplx._data import Counts, Record, counts_in
from pplx._errors import Diagnostic, PplxError
from pplx._numerics import Curve
from pplx._parameters import Part, as_array, map_parts, parts_of
from pplx._types import Numbers
from pplx.models._base import SomeSimulator
from pplx.models._base.model import Traits
from pplx.models._filter import SomeFilter
from pplx.models._inarma.enumeration import EnumerationFilter
from pplx.models._inarma.innovations import InnovationParticleFilter
from pplx.models._inarma.means import LinearCounts, Orders
from pplx.models._inarma.moments import LinearCountsFilter
from pplx.models._inarma.observed import ObservedFilter
from pplx.models._inarma.simulation import ThinningSimulator
from pplx.surveillance import LogLinear

# The most joint values that the exact filter sums: in a bin, and in all.
_LIMITS, _LIMITS_WITH_GAPS = (2.0**20, 5e7), (6e6, 2e7)
_QUICK_WORK = 3e6  # the most in a pass of the default fit
NOISES = ("poisson", "negative-binomial")


def dispersion_for(name: str, noise: str | None, dispersion: Numbers | None) -> Array | None:
    """The parameter that the arguments `noise` and `dispersion` stand for."""
    if noise is not None and not (isinstance(noise, str) and noise in NOISES):
        raise PplxError(f"{name}: noise must be {NOISES[0]!r} or {NOISES[1]!r}; got {noise!r}.")
    if noise == "poisson" and dispersion is not None:
        raise PplxError(f"{name}: Poisson noise has no dispersion. Leave one of the two out.")
    return as_array(0.5 if dispersion is None and noise == NOISES[1] else dispersion)


def coefficients_for(name: str, field: str, given: Numbers | None) -> Array | None:
    """One coefficient for each lag; `None` for no lags."""
    if (values := as_array(given)) is not None and values.ndim > 1:
        raise PplxError(f"{name}: {field} must list one coefficient for each lag.")
    return None if values is None or not values.size else values.reshape(-1)


def mean_counts(data: Sequence[Record]) -> np.ndarray:
    """The mean of each series' observed counts, and never zero."""
    records = counts_in(data)
    totals = np.sum([x.counts.sum(axis=0) for x in records], axis=0)
    bins = np.sum([x.observed.sum(axis=0) for x in records], axis=0)
    return np.atleast_1d(np.maximum(totals, 0.5) / np.maximum(bins, 1))


def _enumeration(record: Counts, orders: Orders, overdispersed: bool) -> EnumerationFilter | None:
    """The exact filter of one series if it is affordable."""
    q, largest = orders.innovations, int(record.all_counts.max())
    gaps = np.flatnonzero(~record.all_observed)
    memory = len(record.all_counts) if orders.means else orders.counts
    # The most unobserved counts that one mean depends on.
    within = np.arange(1, len(gaps) + 1) - np.searchsorted(gaps, gaps - memory, "right")
    slots, values, limits = int(within.max(initial=0)), 4 * (largest // 4 + 1), _LIMITS
    if len(gaps):
        least = 4 * largest + 24 if overdispersed else 2 * largest + 16
        power = 1 << (least - 1).bit_length()
        values, limits = power * 3 // 4 if least <= power * 3 // 4 else power, _LIMITS_WITH_GAPS
    observed = values ** min(q + slots + bool(q), 32)
    most = observed * values if len(gaps) else observed
    work = observed * len(record.all_counts) + most * len(gaps)
    if most > limits[0] or work > limits[1]:
        return None
    return EnumerationFilter(values, slots, record.is_complete, work <= _QUICK_WORK)


class CountModel(LinearCounts):
    """A subclass has a field `dispersion`, and gives its `Terms`."""

    def _is_overdispersed(self) -> bool:
        return getattr(self, "dispersion", None) is not None

    def filter_for(self, record: Record) -> SomeFilter:
        orders = self.lag_orders()
        if not isinstance(record, Counts):
            return ObservedFilter()  # which refuses the record
        if not orders.innovations and (record.is_complete or not orders.counts):
            return ObservedFilter()
        if record.all_by_type.shape[1] == 1 and not record.approximate:
            if (exact := _enumeration(record, orders, self._is_overdispersed())) is not None:
                return exact
            if record.is_complete:
                return InnovationParticleFilter()
        return LinearCountsFilter(self._count_series())

    def simulators(self) -> Mapping[str, SomeSimulator]:
        return {"thinning": ThinningSimulator()}

    def _log_linear(self) -> dict[str, LogLinear]:
        return {path: x for path, x in parts_of(self).items() if isinstance(x, LogLinear)}

    def _count_series(self) -> int:
        return len(self.process_traits().labels or [0])

    def _is_steady(self) -> bool:
        rates = (x for x in parts_of(self).values() if isinstance(x, LogLinear | Curve))
        return all(getattr(part, "is_constant", False) for part in rates)

    def _with_traits(self, traits: Traits) -> Traits:
        return traits._replace(
            per_bin=True,
            shift_invariant=self._is_steady(),
            memoryless=not any(self.lag_orders()),
            overdispersed=self._is_overdispersed(),
        )

    def with_rates_bound(self, data: Sequence[Record]) -> Self:
        def bound(_: str, part: Part) -> Part:
            return part.bind_to(counts_in(data)) if isinstance(part, LogLinear) else part

        return map_parts(bound, self)

    def with_rates_checked(self, data: Sequence[Record]) -> Self:
        for part in self._log_linear().values():
            for record in counts_in(data):
                part.check_bins(record.all_edges[0], record.end, self._count_series(), seen=True)
        return self

    def check_window(self, start: float, end: float) -> None:
        super().check_window(start, end)
        for part in self._log_linear().values():
            part.check_bins(start, end, self._count_series(), seen=False)

    def entry_label(self, entry: str) -> str:
        path, _, index = entry.partition(".coefficients[")
        if index and (part := self._log_linear().get(path)) is not None and part.covariates:
            return f"{path}.coefficients[{part.covariates[int(index[:-1])].name}]"
        return entry

    def _typical_rates(
        self, data: Sequence[Record], levels: Mapping[str, Numbers]
    ) -> dict[str, Numbers]:
        """The sizes of the log-linear parts' parameters, given each part's mean."""
        bins, parts = max(len(x.all_counts) for x in counts_in(data)), self._log_linear().items()
        each = ((path, part.typical_values(levels[path], bins)) for path, part in parts)
        return {f"{path}.{name}": size for path, sizes in each for name, size in sizes.items()}

    def _centring(self, data: Sequence[Record]) -> list[Diagnostic]:
        parts = self._log_linear().items() if data else ()
        return [each for path, part in parts for each in part.centring_diagnostics(path)]

    def _noise_in_name(self) -> list[str]:
        return [NOISES[1]] * self._is_overdispersed()
