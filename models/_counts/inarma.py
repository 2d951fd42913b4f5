"""The integer-valued ARMA model with Poisson thinning."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpyro.distributions import constraints

from pplx._data.counts import Counts
from pplx._errors import PplxError, finite_number, warn, whole_number
from pplx._memory import affordable
from pplx._parameters import as_array, is_traced, param, replace
from pplx.immigration import Immigration
from pplx.models._base import Model, Solve, as_model
from pplx.models._cluster.model import ClusterModel
from pplx.models._counts.bins import CountFilter, equal_width
from pplx.models._counts.innovations import InnovationParticles, Innovations
from pplx.models._counts.series import draw_counts
from pplx.models._simulator import Order

# The most joint values of `q + 1` innovations that the exact filter sums: in a bin, and in all.
_MOST_TERMS, _MOST_WORK = 2**20, 5e7
_MOST_LAGS = 10_000


class INARMA(Model):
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

    rate: Any = param(constraints.nonnegative, default=1.0)
    ma: Any = param(constraints.nonnegative, default=None)
    ar: Any = param(constraints.nonnegative, default=None)
    immigration: Any = None

    _per_bin: ClassVar[bool] = True

    def __init__(self, rate: Any = 1.0, ma: Any = None, ar: Any = None) -> None:
        trend = isinstance(rate, Immigration)
        self.rate, self.immigration = (None, rate) if trend else (rate, None)
        if not trend and (rate is None or as_array(rate).ndim):
            raise PplxError(f"INARMA: rate must be one number, or an immigration; got {rate!r}.")
        for name, given in (("ma", as_array(ma)), ("ar", as_array(ar))):
            if given is not None and given.ndim > 1:
                raise PplxError(f"INARMA: {name} must list one coefficient for each lag.")
            setattr(self, name, None if given is None or not given.size else given.reshape(-1))

    @classmethod
    def order(cls, p: int = 1, q: int = 0, rate: Any = 1.0) -> Self:
        """A model to fit, with `p` AR and `q` MA coefficients.

        >>> INARMA.order(2, 1)
        INARMA(rate=1, ma=[0.5], ar=[0.25, 0.25])
        """
        lags = [affordable(n, whole_number(n, x, least=0), 24) for n, x in (("q", q), ("p", p))]
        return cls(rate, *(np.full(count, 0.5 / max(count, 1)) for count in lags))

    @classmethod
    def from_process(
        cls, model: Any, width: float, p: int | None = None, q: int | None = None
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
        process: Any = as_model(model)
        plain = isinstance(process, ClusterModel) and not process.hidden
        if not (plain and {*process._parts()} <= {"immigration", "ma", "ar"}) or not (
            process.immigration._constant
        ):
            raise PplxError(
                f"{process._name()} has no INARMA counterpart. That needs a model of the ARMA "
                "family with constant immigration, observed immigrants, and no marks or trends."
            )
        if finite_number("width", width) <= 0:
            raise PplxError(f"width must be positive; got {width}.")
        sides = (("ma", "q", q), ("ar", "p", p))
        lists = (_coefficients(getattr(process, side), width, *rest) for side, *rest in sides)
        return cls(process.immigration.rate * width, *lists)

    @property
    def p(self) -> int:
        """The number of AR coefficients."""
        return 0 if self.ar is None else self.ar.shape[-1]

    @property
    def q(self) -> int:
        """The number of MA coefficients."""
        return 0 if self.ma is None else self.ma.shape[-1]

    def _lists(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.ma if self.q else []), np.asarray(self.ar if self.p else [])

    def _autocovariance(self, lags: int) -> np.ndarray:
        """For a rate of one. The counts are a linear ARMA series driven by two white noises."""
        (ma, ar), p = self._lists(), self.p
        if (self.immigration is not None and not self.immigration._constant) or ar.sum() >= 1:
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

    def _filter(self, observed: Any) -> CountFilter:
        if not isinstance(observed, Counts):
            raise PplxError("INARMA takes Counts. Bin the events first, with events.bin(edges).")
        values = 4 * (int(observed._counts.max()) // 4 + 1) if self.q else 1
        terms = values ** (self.q + 1)
        affordable = terms <= _MOST_TERMS and terms * len(observed._counts) <= _MOST_WORK
        return Innovations(values) if affordable else InnovationParticles()

    def _simulate(self, order: Order) -> Any:
        return draw_counts(self, order)

    def _adapted(self, data: Sequence[Any]) -> Self:
        equal_width("INARMA", "Leave edges out to count in steps, or use pplx.ARMA.", *data)
        if self.immigration is None:
            return self
        model = replace(self, immigration=self.immigration._adapted(data))
        for record in data:
            model._check_window(record.start, record.end)
        return model

    def _needs_origin(self) -> bool:
        return self.immigration is not None and not self.immigration._constant

    def _typical(self, data: Sequence[Any]) -> dict[str, float]:
        return {"rate": max(np.concatenate([record.counts for record in data]).mean(), 0.01) / 2}

    def _check_window(self, start: float, end: float) -> None:
        if self.immigration is not None:
            self.immigration._check_window(start, end)

    def _candidates(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        if self.immigration is None or not self.immigration._is_open:
            return [self]
        return [replace(self, immigration=part) for part in self.immigration._candidates(data)]

    def _starts(self, data: Sequence[Any], solve: Solve) -> list[Self]:
        """The data's mean, with the dependence put mostly on one side and then on the other."""
        mean, first = np.concatenate([record.counts for record in data]).mean(), data[0]
        found = []
        for burst, branching in ((0.5, 0.6), (2.0, 0.15)):
            sides = {"ma": (burst, self.q), "ar": (branching, self.p)}
            changes = {
                name: as_array(total * 0.6 ** np.arange(lags) * 0.4 / (1 - 0.6**lags))
                for name, (total, lags) in sides.items()
                if lags
            }
            rate = mean * (1 - branching * bool(self.p)) / (1 + burst * bool(self.q))
            if self.immigration is None:
                changes["rate"] = as_array(rate)
            else:
                level = as_array([rate / first.widths[0], first.start, first.end - first.start])
                changes["immigration"] = self.immigration._matched(*level)
            found.append(replace(self, **changes))
        return found

    def _doubts(self) -> list[str]:
        return [] if self.immigration is None or is_traced(self) else self.immigration._doubts()

    def _fitted_doubts(self, data: Sequence[Any]) -> list[str]:
        if (branching := self._lists()[1].sum()) < 1:
            return []
        return [
            f"The series is not stationary: its AR coefficients sum to {branching:.4g}, which is 1 "
            "or more. A trend in the data can cause this; try a rate that varies."
        ]

    def _derived(self, data: Sequence[Any]) -> dict[str, float]:
        sums = zip(("burst_size", "branching_ratio"), self._lists(), strict=True)
        return {name: float(values.sum()) for name, values in sums if values.size}

    def _name(self) -> str:
        trend = "" if self.immigration is None else f", rate={type(self.immigration).__name__}"
        return f"INARMA({self.p}, {self.q}{trend})"


def _coefficients(kernel: Any, width: float, name: Any, lags: Any) -> np.ndarray | None:
    if kernel is None:
        return None
    mass = float(kernel.total_mass())
    if lags is None:
        lags = np.ceil(float(kernel.inverse(0.999 * mass)) / width) if mass else 0
        if not lags <= _MOST_LAGS:
            raise PplxError(
                f"The kernel spans over {_MOST_LAGS} bins. Give {name}=, or wider bins."
            )
    grid = width * np.arange(1, whole_number(name, lags, least=0) + 1)
    values = width * np.asarray(kernel._rate(grid))
    if abs(values.sum() - mass) > 0.05 * mass:
        warn(
            f"The {len(grid)} coefficients sum to {values.sum():.3g}, but the kernel's mass is "
            f"{mass:.3g}, so the counts will differ from the process's. Use narrower bins or a "
            f"larger {name}."
        )
    return values
