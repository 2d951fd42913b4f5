"""The named members of the ARMA family."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
from jaxtyping import Array, ArrayLike

from pplx._errors import PplxError
from pplx._parameters import replace
from pplx.immigration import Constant, Immigration, RenewalImmigration, WeibullRenewal
from pplx.kernels import Exponential, Kernel, OmoriUtsu
from pplx.marks import GutenbergRichter
from pplx.marks._gutenberg_richter import FloorLike
from pplx.marks._unobserved import Multiplier
from pplx.models._arma.model import ClusterModel
from pplx.models._arma.parts import SomeImmigration

# A number stands for a constant rate.
ImmigrationLike: TypeAlias = SomeImmigration | ArrayLike
TrendLike: TypeAlias = Immigration | Callable[[Array], ArrayLike]


class ARMA(ClusterModel):
    """Immigrants, the MA bursts that they cause, and AR offspring of every event.

    The intensity is `immigration(t) + sum(ma(t - s) for immigrants s) + sum(ar(t - s) for all
    events s)`. The record does not say which events are immigrants; they are summed out.

    Args:
        immigration: How immigrants arrive; by default `Constant()`.
        ma: The kernel of an immigrant's burst; by default `Exponential()`.
        ar: The kernel of every event's offspring; by default `Exponential()`.
        ma_marks: A random multiplier on each immigrant's MA kernel.
        ar_marks: A random multiplier on each event's AR kernel.
        hidden: Immigrants are not in the record, and have no AR offspring.
        background: A rate, or an immigration, of further events that cause no MA burst.
        ma_trend: Multiplies the MA kernel by a function of the parent's time: a plain function,
            or an immigration part, which is fitted but for its level.
        ar_trend: The same for the AR kernel.

    >>> ARMA(ma=Exponential(mass=5.0, scale=2.0)).ma
    Exponential(mass=5, scale=2)
    """

    def __init__(
        self,
        immigration: ImmigrationLike | None = None,
        ma: Kernel | None = None,
        ar: Kernel | None = None,
        ma_marks: Multiplier | None = None,
        ar_marks: Multiplier | None = None,
        hidden: bool = False,
        background: Immigration | ArrayLike | None = None,
        ma_trend: TrendLike | None = None,
        ar_trend: TrendLike | None = None,
    ) -> None:
        ma_parts = {"ma": ma, "ma_marks": ma_marks, "ma_trend": ma_trend}
        ar_parts = {"ar": ar, "ar_marks": ar_marks, "ar_trend": ar_trend}
        self._assemble(immigration, hidden, background=background, **ma_parts, **ar_parts)


class Poisson(ClusterModel):
    """Immigrants alone.

    >>> Poisson(Constant(rate=2.0))
    Poisson(immigration=Constant(rate=2))
    """

    def __init__(self, immigration: ImmigrationLike | None = None) -> None:
        self._assemble(immigration)


class Renewal(ClusterModel):
    """Independent waiting times; by default Weibull ones.

    >>> Renewal()
    Renewal(immigration=WeibullRenewal(shape=1, scale=1))
    """

    def __init__(self, immigration: ImmigrationLike | None = None) -> None:
        self._assemble(WeibullRenewal() if immigration is None else immigration)
        if not isinstance(self.immigration, RenewalImmigration):
            raise PplxError("Renewal takes a renewal immigration, such as GammaRenewal().")


class Hawkes(ClusterModel):
    """`ARMA` without bursts: `immigration(t) + sum(ar(t - s) for all events s)`.

    >>> Hawkes()
    Hawkes(immigration=Constant(rate=1), ar=Exponential(mass=0.5, scale=1))
    """

    def __init__(
        self,
        immigration: ImmigrationLike | None = None,
        ar: Kernel | None = None,
        ar_marks: Multiplier | None = None,
        ar_trend: TrendLike | None = None,
    ) -> None:
        self._assemble(immigration, ar=ar, ar_marks=ar_marks, ar_trend=ar_trend)


class NeymanScott(ClusterModel):
    """`ARMA` without self-excitation. With `hidden`, it is the shot-noise Cox process.

    >>> NeymanScott(hidden=True)
    NeymanScott(immigration=Constant(rate=1), ma=Exponential(mass=0.5, scale=1), hidden=True)
    """

    def __init__(
        self,
        immigration: ImmigrationLike | None = None,
        ma: Kernel | None = None,
        ma_marks: Multiplier | None = None,
        hidden: bool = False,
        background: Immigration | ArrayLike | None = None,
        ma_trend: TrendLike | None = None,
    ) -> None:
        ma_parts = {"ma": ma, "ma_marks": ma_marks, "ma_trend": ma_trend}
        self._assemble(immigration, hidden, background=background, **ma_parts)


class DynamicContagion(ClusterModel):
    """Hidden shocks, a background rate and self-excitation: `ARMA(hidden=True, background=...)`.

    With `shared_scale`, both kernels are exponential and `ar.scale` follows `ma.scale`, as in
    Dassios and Zhao (2011). The likelihood is then exact even with unobserved `ar_marks`.

    >>> print(DynamicContagion(ma=Exponential(scale=3.0), shared_scale=True).ar.scale)
    3.0
    """

    shared_scale: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        immigration: ImmigrationLike | None = None,
        ma: Kernel | None = None,
        ar: Kernel | None = None,
        ma_marks: Multiplier | None = None,
        ar_marks: Multiplier | None = None,
        background: Immigration | ArrayLike | None = None,
        shared_scale: bool = False,
    ) -> None:
        background = Constant() if background is None else background
        terms = {"ma": ma, "ar": ar, "ma_marks": ma_marks, "ar_marks": ar_marks}
        self._assemble(immigration, hidden=True, background=background, **terms)
        self.shared_scale = bool(shared_scale)
        if shared_scale:
            if not type(self.ma) is type(self.ar) is Exponential:
                raise PplxError("shared_scale needs kernels.Exponential as both ma and ar.")
            self.ar = replace(self.ar_term.exponential, scale=self.ma_term.exponential.scale)

    @property
    def shares_scale(self) -> bool:
        return self.shared_scale and self.ma is not None and self.ar is not None


class ETAS(ClusterModel):
    """Earthquakes: an event of magnitude `m` adds `k * exp(alpha * (m - floor)) / (lag + c)**p`.

    This is `Hawkes` with `OmoriUtsu` and `GutenbergRichter`. Magnitudes are the record's marks.

    Args:
        immigration: The rate of spontaneous events.
        ar: The kernel; by default `OmoriUtsu()`.
        ar_marks: A `GutenbergRichter`, to set `alpha`, `beta` and `step`.
        floor: The least magnitude in the record, or a `marks.Completeness` if that changes.
        largest: The largest possible magnitude, if there is one.

    >>> print(ETAS(floor=2.5).ar_marks.floor)
    2.5
    """

    def __init__(
        self,
        immigration: ImmigrationLike | None = None,
        ar: Kernel | None = None,
        ar_marks: GutenbergRichter | None = None,
        *,
        floor: FloorLike | None = None,
        largest: float | None = None,
    ) -> None:
        marks = GutenbergRichter() if ar_marks is None else ar_marks
        if not isinstance(marks, GutenbergRichter):
            raise PplxError("ETAS takes marks.GutenbergRichter. For other marks, use Hawkes.")
        if floor is None and ar_marks is None:
            raise PplxError("ETAS needs the least magnitude in the record, as in ETAS(floor=2.5).")
        marks = marks.with_limits(floor, largest)
        self._assemble(immigration, ar=OmoriUtsu() if ar is None else ar, ar_marks=marks)

    def display_name(self) -> str:
        name = super().display_name().replace("ar=OmoriUtsu, ", "")
        return name.replace("ar_marks=GutenbergRichter", "").replace(", )", ")").replace("()", "")
