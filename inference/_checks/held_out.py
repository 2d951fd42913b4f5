"""How well a fit predicts what came after its window."""

from typing import Any

import numpy as np

from pplx._errors import PplxError
from pplx.inference._result import Fit
from pplx.models._evaluation import log_likelihood
from pplx.models._likelihood import as_records


def _later(seen: Any, whole: Any, start: Any) -> Any:
    """The longer record from `start` on, if it continues the one that was fitted."""
    start = whole._time("start", start, seen.end)
    if not seen.end <= start < whole.end:
        raise PplxError(
            f"The fit saw the record up to {seen.end:.15g}, which leaves nothing held out on "
            f"[{start:.15g}, {whole.end:.15g}]. Fit record.window(end=...), then pass the "
            "whole record."
        )
    if (whole.unit, whole.origin) != (seen.unit, seen.origin):
        raise PplxError("The record is on another clock than the fitted one. Cut both from one.")
    # An event at the very end of the fitted window was seen.
    seen_last = start in getattr(seen, "times", ())[-1:]
    return whole.window(start=np.nextafter(start, np.inf) if seen_last else start)


def held_out_log_likelihood(fit: Fit, data: Any, *, start: Any = None, key: Any = 0) -> float:
    """The log-likelihood of what follows the fitted window, given all that came before it.

    Higher is better. The difference between two models, over the number of held-out events, is
    the information gain for each event.

    Args:
        fit: A fit to the beginning of a record, such as `events.window(end=100)`.
        data: The whole record; or a list of them, in the order in which they were fitted.
        start: Where the scoring begins; by default where the fitted window ends.
        key: For the particle filter.

    >>> import pplx
    >>> events = pplx.Events([1.0, 2.0, 2.5], end=5.0)
    >>> fit = pplx.fit(pplx.Poisson(), events.window(end=2.0))
    >>> print(f"{held_out_log_likelihood(fit, events):.3f}")
    -3.000
    """
    if not isinstance(fit, Fit):
        raise PplxError(f"Expected the result of pplx.fit; got {type(fit).__name__}.")
    seen, records = fit._records(), as_records(data)
    if len(seen) != len(records) or type(seen[0]) is not type(records[0]):
        raise PplxError(
            "data must continue the records that were fitted, one for each. Other records are "
            "held out as they are: use pplx.log_likelihood(fit, records)."
        )
    later = [_later(*pair, start) for pair in zip(seen, records, strict=True)]
    return float(log_likelihood(fit, later, key=key, include_marks=fit.include_marks))
