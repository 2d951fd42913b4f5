"""The parameters of INARMA and INGARCH, which are models of one series."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import constraints

from pplx._data import Record, counts_in
from pplx._errors import PplxError, whole_number
from pplx._memory import affordable
from pplx._numerics import Required, Truncation
from pplx._parameters import Part, as_array, optional_param, param, replace
from pplx._types import Numbers
from pplx.immigration import Immigration
from pplx.models._base.model import Summary, Traits, stationarity
from pplx.models._filter import PaddedCounts
from pplx.models._inarma.base import CountModel, coefficients_for, dispersion_for, mean_counts
from pplx.models._inarma.means import Orders, Terms, or_none, rates_in
from pplx.surveillance import LogLinear

RateLike = Numbers | Immigration | LogLinear


def even_coefficients(name: str, lags: int, total: float) -> np.ndarray:
    """So many coefficients with this sum."""
    count = affordable(name, whole_number(name, lags, least=0), 24)
    return np.full(count, total / max(count, 1))


class INARMAParts(CountModel):
    """A mean innovation or an immigration, the coefficients, and any dispersion."""

    rate: Array | None = param(constraints.nonnegative, default=1.0)
    ma: Array | None = param(constraints.nonnegative, default=None)
    ar: Array | None = param(constraints.nonnegative, default=None)
    immigration: Immigration | LogLinear | None = None
    feedback: Array | None = optional_param(constraints.nonnegative)
    dispersion: Array | None = optional_param(constraints.nonnegative)

    def _assemble(
        self, rate: RateLike, noise: str | None, dispersion: Numbers | None, **lists: Numbers | None
    ) -> None:
        name = type(self).__name__
        self.immigration = rate if isinstance(rate, Immigration | LogLinear) else None
        self.rate = None if isinstance(rate, Part) else as_array(rate)
        self.dispersion = dispersion_for(name, noise, dispersion)
        several = isinstance(rate, LogLinear) and (rate.rate.ndim or np.ndim(rate.trend))  # type: ignore[arg-type]
        if several or (self.immigration is None and (self.rate is None or self.rate.ndim)):
            raise PplxError(f"{name}: rate must be one number, or an immigration; got {rate!r}.")
        if self.dispersion is not None and self.dispersion.ndim:
            raise PplxError(f"{name}: dispersion must be one number; got {dispersion!r}.")
        for field in ("ma", "ar", "feedback"):
            setattr(self, field, coefficients_for(name, field, lists.get(field)))

    @property
    def p(self) -> int:
        """The number of AR coefficients."""
        return self.lag_orders().counts

    def lag_orders(self) -> Orders:
        return Orders(*(0 if x is None else x.shape[-1] for x in (self.ar, self.ma, self.feedback)))

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray([] if self.ma is None else self.ma), np.asarray(self.ar if self.p else [])

    def terms_on(self, bins: PaddedCounts, sizes: Truncation) -> Terms:
        ones = jnp.ones((len(bins.times), 1))
        if self.immigration is None:
            rates, required = jnp.asarray(self.rate) * ones, Required()
        else:
            rates, required = rates_in(self.immigration, bins, sizes)
        ar, ma, feedback = map(or_none, (self.ar, self.ma, self.feedback))
        return Terms({"endemic": rates, "own": ones}, ar, ma, feedback, self.dispersion, required)

    def bind_to(self, data: Sequence[Record]) -> Self:
        return super().bind_to(data).with_rates_bound(data).with_rates_checked(data)

    def process_traits(self) -> Traits:
        return self._with_traits(Traits())

    def typical_values(self, data: Sequence[Record]) -> dict[str, Numbers]:
        level = max(mean_counts(data)[0], 0.01) / 2
        return {"rate": level} | self._typical_rates(data, {"immigration": level})

    def initial_values(self, data: Sequence[Record], nested: Sequence[list[Self]]) -> list[Self]:
        """The data's mean, with the dependence mostly in the AR part and then in the other."""
        (mean,), first, (p, q, r) = mean_counts(data), counts_in(data)[0], self.lag_orders()
        found = []
        for burst, branching, carried in ((0.5, 0.6, 0.1), (2.0, 0.15, 0.7)):
            sums = (("ma", burst, q), ("ar", branching, p), ("feedback", carried, r))
            changes: dict[str, Array | Part] = {
                name: as_array(total * 0.6 ** np.arange(lags) * 0.4 / (1 - 0.6**lags))
                for name, total, lags in sums
                if lags
            }
            rate = mean * (1 - branching * bool(p) - carried * bool(r)) / (1 + burst * bool(q))
            if self.immigration is None:
                changes["rate"] = as_array(rate)
            elif isinstance(self.immigration, LogLinear):
                changes["immigration"] = self.immigration.matched_to(rate)
            else:
                level = as_array([rate / first.widths[0], first.start, first.end - first.start])
                changes["immigration"] = self.immigration.matched_to(*level)
            changes |= {} if self.dispersion is None else {"dispersion": as_array(0.2)}
            found.append(replace(self, **changes))
        return found

    def summarize_fit(self, data: Sequence[Record]) -> Summary:
        (ma, ar), carried = self.coefficients(), float(np.sum(np.asarray(or_none(self.feedback))))
        name = "sum of AR coefficients" + " and feedback" * (self.feedback is not None)
        found = stationarity(name, ar.sum() + carried, "a rate that varies", "ar")
        found += self._centring(data)
        sums = {
            "burst_size": ma,
            "branching_ratio": ar / (1 - carried) if carried < 1 else ar + np.inf,
        }
        return Summary({name: float(x.sum()) for name, x in sums.items() if x.size}, found)

    def _named(self, name: str, q: int) -> str:
        trend = [] if self.immigration is None else [f"rate={type(self.immigration).__name__}"]
        return f"{name}({', '.join([str(self.p), str(q), *trend, *self._noise_in_name()])})"
