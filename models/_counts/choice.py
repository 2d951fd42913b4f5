"""Which filter suits a model of the ARMA family on which counts."""

from typing import Any

from pplx._data.counts import Counts
from pplx._errors import PplxError
from pplx.kernels import Exponential
from pplx.models._clocks import common_width
from pplx.models._counts.bins import CountFilter
from pplx.models._counts.exact import Binned
from pplx.models._counts.kalman import Kalman
from pplx.models._counts.moments import Independent, Spread, is_roughly
from pplx.models._counts.particles import BinnedParticles

# The most events that a filter follows one by one, and the most events times the largest count:
# the larger the counts, the more offspring are pending at once.
_EXACT_LIMITS, _PARTICLE_LIMITS = (100_000, 1e7), (20_000, 1e7)


def _within(observed: Counts, limits: tuple[int, float]) -> bool:
    events = observed._counts.sum(dtype=float)
    return (
        not is_roughly(observed)
        and events <= limits[0]
        and events * observed._counts.max() <= limits[1]
    )


def count_filter(model: Any, observed: Counts) -> CountFilter:
    """The most exact filter that is affordable. The choice hangs on no parameter's value."""
    if model._observed_marks():
        raise PplxError(
            f"{model._name()} reads each event's mark, and counts have none. Use unobserved marks, "
            "such as marks.Gamma(), or none."
        )
    kernels = list(model._parts(("ma", "ar")).values())
    if not kernels and not model._renews and model.background is None:
        return Independent()
    one_pool = (len(kernels) == 1 or model._shares_scale) and type(kernels[0]) is Exponential
    others = model._parts(("background", "ma_trend", "ar_trend"))
    if one_pool and model.immigration._constant and not others and not model.hidden:
        if _within(observed, _EXACT_LIMITS):
            return Binned()
    elif _within(observed, _PARTICLE_LIMITS):
        return BinnedParticles()
    if not model._renews and all(type(kernel) is Exponential for kernel in kernels):
        return Kalman()
    return Spread(common_width(observed) is not None)
