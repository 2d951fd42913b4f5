"""The integer-valued ARMA model with Poisson thinning."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Array

from pplx._data import Counts, Record, counts_in
from pplx._errors import PplxError, positive_number, warn, whole_number
from pplx._memory import affordable
from pplx._parameters import Part, as_array, child_parts, replace
from pplx._types import Key, Numbers
from pplx.immigration import Constant, Immigration
from pplx.kernels import Kernel
from pplx.models._base import BranchingModel, LatentModel, SomeSimulator
from pplx.models._base.ensemble import CountEnsemble, Ensemble
from pplx.models._base.model import ModelLike, Summary, Traits, as_model, stationarity
from pplx.models._filter import SomeFilter
from pplx.models._inarma.innovations import (
    InnovationChains,
    InnovationFilter,
    InnovationParticleFilter,
)
from pplx.models._inarma.parts import INARMAParts
from pplx.models._inarma.simulation import ThinningSimulator

# The most joint values of `q + 1` innovations that the exact filter sums: in a bin, and in all.
_MAX_TERMS, _MAX_WORK = 2**20, 5e7
_MAX_LAGS = 10_000


class INARMA(INARMAParts, LatentModel):
    """Counts `X[l] = e[l] + Poisson(sum(ma[k-1] * e[l-k]) + sum(ar[j-1] * X[l-j]))`.

    The innovations `e[l]` are independent and Poisson with mean `rate`. They are the immigrants of
    an ARMA point process, here in equal bins and with no offspring in their parent's bin. All is
    zero before the first bin. Without `ma` it is INAR(p), and without `ar` INMA(q).

    Args:
        rate: The mean innovation in a bin. For a trend, pass a part from `pplx.immigration`: its
            integral over each bin is then the mean, and its parameters are under `"immigration"`.
        ma: The `q` coefficients on earlier innovations, the latest first.
        ar: The `p` coefficients on earlier counts, the latest first.

    >>> INARMA(rate=1.0, ar=[0.5]).acf(2)
    array([1.  , 0.5 , 0.25])
    """

    def __init__(
        self,
        rate: Numbers | Immigration = 1.0,
        ma: Numbers | None = None,
        ar: Numbers | None = None,
    ) -> None:
        self.immigration = rate if isinstance(rate, Immigration) else None
        self.rate = None if isinstance(rate, Immigration) else as_array(rate)
        if self.immigration is None and (self.rate is None or self.rate.ndim):
            raise PplxError(f"INARMA: rate must be one number, or an immigration; got {rate!r}.")
        for name, given in (("ma", as_array(ma)), ("ar", as_array(ar))):
            if given is not None and given.ndim > 1:
                raise PplxError(f"INARMA: {name} must list one coefficient for each lag.")
            setattr(self, name, None if given is None or not given.size else given.reshape(-1))

    @classmethod
    def order(cls, p: int = 1, q: int = 0, rate: Numbers | Immigration = 1.0) -> Self:
        """A model to fit, with `p` AR and `q` MA coefficients.

        >>> INARMA.order(2, 1)
        INARMA(rate=1, ma=[0.5], ar=[0.25, 0.25])
        """
        lags = [affordable(n, whole_number(n, x, least=0), 24) for n, x in (("q", q), ("p", p))]
        return cls(rate, *(np.full(count, 0.5 / max(count, 1)) for count in lags))

    @classmethod
    def from_process(
        cls, model: ModelLike, width: float, p: int | None = None, q: int | None = None
    ) -> Self:
        """The model that an ARMA point process in bins of this width tends to as they shrink.

        It has `rate * width` innovations, and coefficients `width * kernel.intensity(k * width)`.
        It warns if their sum misses a kernel's mass by over 5%.

        Args:
            model: A process with constant immigration, observed immigrants and no marks or trends.
            width: The width of a bin.
            p: How many AR coefficients to keep; by default those that hold 99.9% of the mass.
            q: Likewise for the MA kernel.

        >>> import pplx
        >>> INARMA.from_process(pplx.Hawkes(), width=0.05).p
        139
        """
        process = as_model(model)
        parts = child_parts(process, Part)
        immigration = parts.pop("immigration", None)
        plain = isinstance(process, BranchingModel) and {*parts} <= {"ma", "ar"}
        plain &= not process.process_traits().hidden_immigrants
        if not (plain and isinstance(immigration, Constant) and immigration.is_constant):
            raise PplxError(
                f"{process.display_name()} has no INARMA counterpart. That needs an ARMA-family "
                "model with constant immigration, observed immigrants, and no marks or trends."
            )
        positive_number("width", width)
        kernels = child_parts(process, Kernel)
        ma = _coefficients(kernels.get("ma"), width, "q", q)
        return cls(immigration.rate * width, ma, _coefficients(kernels.get("ar"), width, "p", p))

    def _autocovariance(self, lags: int) -> np.ndarray:
        """For a rate of one. The counts are a linear ARMA series driven by two white noises."""
        (ma, ar), p = self.coefficients(), self.p
        if (self.immigration is not None and not self.immigration.is_constant) or ar.sum() >= 1:
            raise PplxError(
                "Only a stationary model has an autocorrelation. This one has a trend, or AR "
                "coefficients that sum to 1 or more."
            )
        count = max(lags, p, self.q) + 1
        direct, response = np.pad(np.append(1.0, ma), (0, count)), np.zeros(self.q + 1)
        for k in range(self.q + 1):
            response[k] = direct[k] + ar[:k] @ response[:k][::-1][:p]
        forcing = np.array([direct[k : k + self.q + 1] @ response for k in range(count)])
        forcing[0] += (1 + ma.sum()) / (1 - ar.sum()) - 1  # the noise of the thinning
        rows, system = np.arange(p + 1), np.eye(p + 1)
        for lag, coefficient in enumerate(ar, 1):
            system[rows, np.abs(rows - lag)] -= coefficient
        forcing[: p + 1] = np.linalg.solve(system, forcing[: p + 1])
        for k in range(p + 1, count):
            forcing[k] += ar @ forcing[k - p : k][::-1]
        return forcing[: lags + 1]

    def acf(self, lags: int = 20) -> np.ndarray:
        """The stationary autocorrelation of the counts at the lags 0 to `lags`."""
        covariance = self._autocovariance(affordable("lags", whole_number("lags", lags, 0), 100))
        return covariance / covariance[0]

    def pacf(self, lags: int = 20) -> np.ndarray:
        """The partial autocorrelation at the lags 0 to `lags`, by Durbin and Levinson's recursion.

        >>> INARMA(ar=[0.5]).pacf(2)
        array([1. , 0.5, 0. ])
        """
        correlation, predictor, partial = self.acf(lags), np.zeros(0), [1.0]
        for k in range(1, len(correlation)):
            known = correlation[1:k]
            partial.append((correlation[k] - predictor @ known[::-1]) / (1 - predictor @ known))
            predictor = np.append(predictor - partial[-1] * predictor[::-1], partial[-1])
        return np.array(partial)

    def filter_for(self, record: Record) -> SomeFilter:
        if not isinstance(record, Counts):
            return InnovationFilter(1)  # which refuses the record
        values = 4 * (int(record.all_counts.max()) // 4 + 1) if self.q else 1
        terms = values ** (self.q + 1)
        affordable = terms <= _MAX_TERMS and terms * len(record.all_counts) <= _MAX_WORK
        return InnovationFilter(values) if affordable else InnovationParticleFilter()

    def simulators(self) -> Mapping[str, SomeSimulator]:
        return {"thinning": ThinningSimulator()}

    def latent_chains(
        self, data: Sequence[Record], chains: int, sampler: str, key: Key
    ) -> Ensemble | None:
        if not self.q:
            return None
        return CountEnsemble(InnovationChains, self, counts_in(data), chains, sampler, key)

    def process_traits(self) -> Traits:
        steady = self.immigration is None or self.immigration.is_constant
        return Traits(per_bin=True, shift_invariant=steady)

    def typical_values(self, data: Sequence[Record]) -> dict[str, float]:
        return {"rate": max(_mean_count(data), 0.01) / 2}

    def initial_values(self, data: Sequence[Record], nested: Sequence[list[Self]]) -> list[Self]:
        """The data's mean, with the dependence mostly in the AR part and then in the MA part."""
        mean, first = _mean_count(data), counts_in(data)[0]
        found = []
        for burst, branching in ((0.5, 0.6), (2.0, 0.15)):
            changes: dict[str, Array | Immigration] = {
                name: as_array(total * 0.6 ** np.arange(lags) * 0.4 / (1 - 0.6**lags))
                for name, total, lags in (("ma", burst, self.q), ("ar", branching, self.p))
                if lags
            }
            rate = mean * (1 - branching * bool(self.p)) / (1 + burst * bool(self.q))
            if self.immigration is None:
                changes["rate"] = as_array(rate)
            else:
                level = as_array([rate / first.widths[0], first.start, first.end - first.start])
                changes["immigration"] = self.immigration.matched_to(*level)
            found.append(replace(self, **changes))
        return found

    def summarize_fit(self, data: Sequence[Record]) -> Summary:
        ma, ar = self.coefficients()
        sums = {"burst_size": ma, "branching_ratio": ar}
        found = stationarity("sum of AR coefficients", ar.sum(), "a rate that varies", "ar")
        return Summary({name: float(x.sum()) for name, x in sums.items() if x.size}, found)

    def display_name(self) -> str:
        trend = "" if self.immigration is None else f", rate={type(self.immigration).__name__}"
        return f"INARMA({self.p}, {self.q}{trend})"


def _mean_count(data: Sequence[Record]) -> float:
    return np.concatenate([record.counts for record in counts_in(data)]).mean()


def _coefficients(
    kernel: Kernel | None, width: float, name: str, lags: float | None
) -> np.ndarray | None:
    if kernel is None:
        return None
    mass = float(kernel.total_mass())
    if lags is None:
        lags = np.ceil(float(kernel.inverse(0.999 * mass)) / width) if mass else 0
        if not lags <= _MAX_LAGS:
            raise PplxError(f"The kernel spans over {_MAX_LAGS} bins. Give {name}= or wider bins.")
    grid = width * np.arange(1, whole_number(name, lags, least=0) + 1)
    values = width * np.asarray(kernel.intensity_at(grid))
    if abs(values.sum() - mass) > 0.05 * mass:
        warn(
            f"The {len(grid)} coefficients sum to {values.sum():.3g}, but the kernel's mass is "
            f"{mass:.3g}, so the counts will differ from the process's. Use narrower bins or a "
            f"larger {name}."
        )
    return values
