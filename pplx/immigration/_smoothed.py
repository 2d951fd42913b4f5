"""Immigration estimated by smoothing the events that are likely to be immigrants."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from pplx._data.counts import counts_in
from pplx._data.events import events_in
from pplx._data.record import Record, event_count, observed_time, whole_window
from pplx._errors import Diagnostic, PplxError
from pplx._numerics.arguments import increasing, length, positive_time
from pplx._numerics.splines import Pieces
from pplx._numerics.truncation import Truncation
from pplx._parameters import as_array, is_traced, replace
from pplx._types import Numbers
from pplx.immigration._shaped import Shaped, View
from pplx.immigration._smoother import FEWEST_CELLS, Smoother

_MOST_CELLS = 2**22


class KernelSmoothed(Shaped):
    """`sum(p[i] * normal_pdf(t, t[i], bandwidth))`, reflected at both ends of the window.

    `p[i]` is the probability that event `i` is an immigrant, so the estimate comes from `fit`,
    which alternates it with the other parameters. Outside the fitted window the intensity stays
    at its value at the nearer end. It cannot be fitted as a trend.

    Args:
        bandwidth: The standard deviation of each bump. If it is left out, `fit` chooses it by
            penalised likelihood, or by leave-one-out likelihood for a model without kernels.
        window: Filled in by `fit`, like the rest: the start and end of the estimate.
        rates: The estimate at even steps over the window, ends included.
        df: Its effective degrees of freedom, which count in the AIC.
        automatic: Whether the bandwidth is chosen from the data.

    >>> print(KernelSmoothed(window=(0, 2), rates=[1.0, 3.0]).integral(2.0))
    4.0
    """

    bandwidth: Array | None = eqx.field(default=None, converter=as_array)
    window: Array | None = eqx.field(default=None, converter=as_array)
    rates: Array | None = eqx.field(default=None, converter=as_array, repr=False)
    df: Array = eqx.field(default=1.0, converter=as_array)
    automatic: bool = eqx.field(default=False, static=True)

    def __init__(
        self,
        bandwidth: Numbers | None = None,
        window: Numbers | None = None,
        rates: Numbers | None = None,
        df: Numbers = 1.0,
        automatic: bool = False,
    ) -> None:
        self.bandwidth = positive_time("KernelSmoothed: bandwidth", bandwidth)
        self.window = increasing("KernelSmoothed: window", window, most=2)
        nodes = length("KernelSmoothed: rates", rates)
        if (window is None) != (nodes is None):
            raise PplxError("KernelSmoothed: give window and rates together, or leave both to fit.")
        if nodes is not None and not is_traced(rates):
            host = np.asarray(rates, dtype=float)
            if nodes < 2 or not np.all(np.isfinite(host) & (host >= 0)):
                raise PplxError(
                    "KernelSmoothed: rates must be two or more finite numbers, 0 or more."
                )
        self.rates, self.df = as_array(rates), as_array(df)
        self.automatic = automatic or bandwidth is None

    def _fixed_bandwidth(self) -> float | None:
        return None if self.automatic or self.bandwidth is None else float(self.bandwidth)

    def shifted_by(self, start: ArrayLike, sizes: Truncation) -> View:
        window, rates = self._located(self.window) - start, self._located(self.rates)
        edges = jnp.linspace(window[0], window[1], len(rates))
        return View.of(Pieces(edges, jnp.column_stack([rates[:-1], rates[1:]])))

    def check_window(self, start: float, end: float) -> None:
        self._located(self.window)

    def _cells(self, data: Sequence[Record]) -> int:
        """A grid for these records: a power of two, and fine enough for the bandwidth."""
        start, end = whole_window(data)
        if (bandwidth := self._fixed_bandwidth()) is None:
            needed = min(4.0 * event_count(data), 2.0**17)
        else:
            needed = 2 * FEWEST_CELLS * (end - start) / bandwidth
        if needed > _MOST_CELLS:
            raise PplxError(
                f"KernelSmoothed: bandwidth={bandwidth:g} is too small for a window of length "
                f"{end - start:g}. Check its unit, or leave it out to have it chosen."
            )
        return 2 ** int(np.ceil(np.log2(max(needed, 4096))))

    def bind_to(self, data: Sequence[Record]) -> Self:
        if self.window is not None:
            return self
        window = whole_window(data)
        mean = max(event_count(data), 1) / observed_time(data)
        return replace(
            self,
            bandwidth=as_array(window[1] - window[0]) if self.automatic else self.bandwidth,
            window=as_array(window),
            rates=as_array(np.full(self._cells(data) + 1, mean)),
        )

    def unbound(self, data: Sequence[Record], warm: bool) -> Self:
        return type(self)(None if self.automatic else self.bandwidth)

    def matched_to(self, rate: Array, start: Array, span: Array) -> Self:
        return replace(self, rates=rate * jnp.ones_like(self._located(self.rates)))

    def smoothed_from(self, data: Sequence[Record], weights: Sequence[np.ndarray]) -> Self:
        """The next estimate. Its bandwidth is by leave-one-out if that is `automatic`."""
        if counts_in(data):
            raise PplxError("KernelSmoothed needs event times. For counts, use immigration.Spline.")
        window, bandwidth = whole_window(data), self._fixed_bandwidth()
        span, cells = window[1] - window[0], self._cells(data)
        times = np.concatenate([each.times for each in events_in(data)]) - window[0]
        windows = np.array([[each.start, each.end] for each in data]) - window[0]
        joined = np.concatenate([np.asarray(each, dtype=float) for each in weights])
        smoother = Smoother(times * cells / span, joined, windows * cells / span, cells)
        width = smoother.best_width() if bandwidth is None else bandwidth * cells / span
        rates, df = smoother.estimate(width)
        return replace(
            self,
            bandwidth=as_array(width * span / cells) if self.automatic else self.bandwidth,
            window=as_array(window),
            rates=as_array(rates * cells / span),
            df=as_array(df),
        )

    def extra_df(self) -> float:
        return float(self.df)

    def numerical_diagnostics(self) -> list[Diagnostic]:
        if not self.automatic or self.rates is None or self.bandwidth is None or is_traced(self):
            return []
        cell = np.diff(np.asarray(self.window))[0] / (len(self.rates) - 1)
        if float(self.bandwidth) > 1.01 * FEWEST_CELLS * cell:
            return []
        text = (
            f"KernelSmoothed chose the smallest bandwidth it tries, {float(self.bandwidth):.3g}: "
            "the immigration is absorbing clusters or ties. Add a kernel, or give bandwidth=."
        )
        return [Diagnostic("bandwidth", text)]
