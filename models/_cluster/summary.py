"""What follows from the parameters of a model of the ARMA family."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pplx._compiled import compiled
from pplx.marks import GutenbergRichter


@compiled
def _offspring(model: Any, clock: Any) -> Any:
    """The mean number of MA and of AR offspring, for a parent at each time."""
    return [
        side.mean_offspring() * (1.0 if side.trend is None else side.trend._rate(clock))
        for side in (model._ma, model._ar)
    ]


def _mean_offspring(model: Any, data: Sequence[Any]) -> tuple[float, float]:
    """The same, averaged over the time that the records cover."""
    start, end = (min(r.start for r in data), max(r.end for r in data)) if data else (0.0, 0.0)
    clock = start + (end - start) * (np.arange(1009) + 0.5) / 1009
    ma, ar = (float(np.mean(x)) for x in jax.device_get(_offspring(model, clock)))
    return ma, ar


def derived(model: Any, data: Sequence[Any]) -> dict[str, float]:
    """The branching ratio, the size of a burst and the b-value, as far as the model has them."""
    burst, branching = _mean_offspring(model, data)
    values = {} if model.ar is None else {"branching_ratio": branching}
    if model.ma is not None:
        values["burst_size"] = burst
    if model._renews:
        values["mean_wait"] = float(model.immigration.mean_wait())
    for name in model._observed_marks()[:1]:
        if isinstance(law := getattr(model, name), GutenbergRichter):
            values["b_value"] = float(law.beta) / np.log(10)
            if law.step is not None and law.step > 0:
                values["b_value_allowing_for_rounding"] = values["b_value"]
    return values


def _has_unbounded_marks(model: Any) -> bool:
    law = model.ar_marks
    return isinstance(law, GutenbergRichter) and law.largest is None and bool(law.alpha >= law.beta)


def doubts(model: Any, data: Sequence[Any]) -> list[str]:
    """Whether the process is stationary."""
    branching = _mean_offspring(model, data)[1]
    if branching < 1:
        return []
    if np.isinf(branching):
        return [
            "The process is not stationary: its branching ratio is infinite, as the kernel's tail "
            "or the marks' is too heavy. It can describe a window, but not the long run."
            + " Bound the magnitudes with largest=."
            * _has_unbounded_marks(model)
        ]
    return [
        f"The process is not stationary: its branching ratio is {branching:.3g}, which is 1 or "
        "more. A trend in the data can cause this; try an immigration that varies."
    ]
