"""The verbs that give a stationary model's moments."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from pplx._data import checks, timeline
from pplx._errors import PplxError
from pplx._parameters import is_traced
from pplx._types import Numbers, TimesLike
from pplx.models._base.capabilities import StationaryModel, as_capable
from pplx.models._base.clocks import fitted_clock
from pplx.models._base.model import ModelLike, as_model, emit_warnings, tied


def _known(model: ModelLike, verb: str) -> StationaryModel:
    remedy = "Estimate it on a long record from pplx.simulate."
    model = as_capable(as_model(model), StationaryModel, verb, remedy)
    if is_traced(model):
        raise PplxError(
            "Moments are computed and checked on the host, so they cannot run under jit, grad or "
            "vmap. Call them on one model at a time."
        )
    emit_warnings(model)
    return tied(model)


def _at(function: Callable[[np.ndarray], np.ndarray], name: str, points: TimesLike) -> np.ndarray:
    """At points of any shape. A negative one gives the same, or for a matrix its transpose."""
    given = np.asarray(points)
    flat = checks.numbers(name, given.ravel())
    values = function(np.abs(flat)) if flat.size else function(np.ones(1))[:0]
    if values.ndim > 1:
        values[flat < 0] = values[flat < 0].swapaxes(1, 2)
    return values.reshape(given.shape + values.shape[1:])[()]


def mean_rate(model: ModelLike) -> float | Float[np.ndarray, " types"]:
    """The events per unit of time in the long run; for a model with types, those of each.

    For `ARMA` it is `rate * (1 + ma.mass) / (1 - ar.mass)`.

    >>> import pplx
    >>> mean_rate(pplx.ARMA())
    3.0
    """
    return _known(model, "mean_rate").stationary_rate()


def covariance(model: ModelLike, lag: TimesLike) -> np.ndarray:
    """The density of `Cov(dN(t), dN(t + lag))`, without the spike of weight `mean_rate` at zero.

    It is even in the lag. At zero it is the limit from above, which may be infinite. A model with
    types gives two more axes, where `[i, j]` is for type `i` at the lag after type `j`.

    >>> import pplx
    >>> covariance(pplx.Hawkes(), [0.0, 2.0]).round(4)
    array([1.5   , 0.5518])
    """
    lags = timeline.lags_on("lag", lag, fitted_clock(model))
    return _at(_known(model, "covariance").second_order().covariance, "lag", lags)


def palm_intensity(model: ModelLike, lag: TimesLike) -> np.ndarray:
    """The mean rate of other events at a lag from an event: `mean_rate + covariance / mean_rate`.

    With types, entry `[i, j]` is the rate of type `i` at the lag after an event of type `j`.

    >>> import pplx
    >>> print(f"{palm_intensity(pplx.Hawkes(), 0.0):.2f}")
    2.75
    """
    lags = timeline.lags_on("lag", lag, fitted_clock(model))
    model = _known(model, "palm_intensity")
    moments, rate = model.second_order(), model.stationary_rate()
    if not np.all(rate):
        raise PplxError(
            "This model or a type has no events, so no palm intensity. Give it a positive rate."
        )
    return (np.asarray(rate)[:, None] if np.ndim(rate) else rate) + _at(
        moments.covariance, "lag", lags
    ) / rate


def spectrum(model: ModelLike, omega: Numbers) -> np.ndarray:
    """`mean_rate + integral(covariance(lag) * exp(-1j * omega * lag))`, over all lags.

    `omega` is in radians per unit of time. There is no factor of `2 pi`, so a Poisson process has
    its rate as its spectrum. The value at zero is the variance of a long count per unit of time.
    A model with types gives a Hermitian matrix at each frequency, with the axes of `covariance`.

    >>> import pplx
    >>> spectrum(pplx.Hawkes(), [0.0, 0.5]).round(4)
    array([8., 5.])
    """
    return _at(_known(model, "spectrum").second_order().spectrum, "omega", omega)
