"""What follows from the parameters of a model of the ARMA family: its branching ratio and more."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.record import Record, event_count, whole_window
from pplx._errors import Diagnostic
from pplx.marks._gutenberg_richter import GutenbergRichter
from pplx.marks._observed import Marks
from pplx.models._arma.parts import ARMAParts
from pplx.models._base.marks import depend_on_past, marks_in
from pplx.models._base.model import Summary, stationarity


@compiled
def _offspring(model: ARMAParts, clock: np.ndarray) -> list[Array]:
    """The mean number of MA and of AR offspring, averaged over parents at these times."""
    terms = (model.ma_term, model.ar_term)
    trends = [1.0 if x.trend is None else x.trend.intensity_at(clock).mean() for x in terms]
    return [term.mean_offspring() * trend for term, trend in zip(terms, trends, strict=True)]


def _mean_offspring(model: ARMAParts, data: Sequence[Record]) -> list[float]:
    """The same over the records' time. Marks that depend on the past count as they were seen."""
    start, end = whole_window(data) if data else (0.0, 0.0)
    clock = start + (end - start) * (np.arange(1009) + 0.5) / 1009
    means = jax.device_get(_offspring(model, clock))
    for index, law in enumerate((model.ma_marks, model.ar_marks)):
        if isinstance(law, Marks) and depend_on_past([law]) and event_count(data):
            multipliers = law.multiplier(jnp.asarray(marks_in(data, law.column), float))
            means[index] = means[index] * np.mean(multipliers)
    return list(map(float, means))


def _stationarity(model: ARMAParts, branching: float) -> list[Diagnostic]:
    if not np.isinf(branching):
        return stationarity("branching ratio", branching, "an immigration that varies", "ar")
    law = model.ar_marks
    unbounded = isinstance(law, GutenbergRichter) and law.largest is None and law.alpha >= law.beta
    text = (
        "The process is not stationary: its branching ratio is infinite, as the kernel's tail or "
        "the marks' is too heavy. It can describe a window, but not the long run."
    )
    remedy = " Bound the magnitudes with largest=." if unbounded else ""
    return [Diagnostic("not-stationary", text + remedy, ("ar",))]


def summarize(model: ARMAParts, data: Sequence[Record]) -> Summary:
    """The branching ratio, the size of a burst and the b-value, as far as the model has them."""
    burst, branching = _mean_offspring(model, data)
    values = {} if model.ar is None else {"branching_ratio": branching}
    if model.ma is not None:
        values["burst_size"] = burst
    if model.is_renewal:
        values["mean_wait"] = float(model.renewal_hazard().mean_wait())
    for law in model.mark_distributions().values():
        if isinstance(law, GutenbergRichter):
            values["b_value"] = float(law.beta) / np.log(10)
            if law.step is not None and law.step > 0:
                values["b_value_allowing_for_rounding"] = values["b_value"]
    return Summary(values, _stationarity(model, branching))
