"""The integer-valued GARCH model, whose mean depends on the earlier counts and means."""

from typing import Self

from pplx._errors import PplxError
from pplx._types import Numbers
from pplx.models._inarma.parts import INARMAParts, RateLike, even_coefficients


class INGARCH(INARMAParts):
    """Counts with the means `m[l] = rate + sum(ar[j-1] * X[l-j]) + sum(feedback[k-1] * m[l-k])`.

    Counts and means are zero before the first bin. With `ar` alone it is INARCH(p), and with no
    coefficients given it is INGARCH(1, 1). See Ferland, Latour and Oraichi (2006).

    Args:
        rate: A number, a `surveillance.LogLinear` or an immigration, as for `INARMA`.
        ar: The `p` coefficients on earlier counts, the latest first.
        feedback: The `q` coefficients on earlier means, the latest first.
        noise: `"poisson"`, or `"negative-binomial"` for the variance `m * (1 + dispersion * m)`.
        dispersion: Its value. Giving one implies negative binomial noise.

    >>> import pplx
    >>> pplx.fitted(INGARCH(1.0, ar=[0.5], feedback=[0.25]), pplx.Counts([4, 0, 2]))
    array([1.    , 3.25  , 1.8125])
    """

    def __init__(
        self,
        rate: RateLike = 1.0,
        ar: Numbers | None = None,
        feedback: Numbers | None = None,
        *,
        noise: str | None = None,
        dispersion: Numbers | None = None,
    ) -> None:
        if ar is None and feedback is None:
            ar, feedback = [0.4], [0.3]
        self._assemble(rate, noise, dispersion, ar=ar, feedback=feedback)
        if self.ar is None and self.feedback is not None:
            raise PplxError("INGARCH: without ar, nothing tells feedback from the rate. Use p=1.")

    @classmethod
    def order(cls, p: int = 1, q: int = 1, rate: RateLike = 1.0, noise: str = "poisson") -> Self:
        """A model to fit, on `p` earlier counts and `q` earlier means.

        >>> INGARCH.order(1, 1, noise="negative-binomial")
        INGARCH(rate=1, ar=[0.4], feedback=[0.3], dispersion=0.5)
        """
        return cls(
            rate, even_coefficients("p", p, 0.4), even_coefficients("q", q, 0.3), noise=noise
        )

    @property
    def q(self) -> int:
        """The number of coefficients on earlier means."""
        return self.lag_orders().means

    def display_name(self) -> str:
        return self._named("INGARCH", self.q)
