"""The goodness-of-fit test that draws the immigrants."""

from typing import Any

import numpy as np
from jax import random

from pplx._data.events import Events
from pplx._errors import PplxError, whole_number
from pplx._keys import as_key
from pplx._memory import affordable
from pplx.inference._residuals import joined
from pplx.models._base.capabilities import BranchingModel, as_capable
from pplx.models._base.model import emit_warnings
from pplx.models._base.preparation import prepare


def monte_carlo_pvalue(model: Any, events: Events, *, draws: int = 100, key: Any = 0) -> float:
    """The mean Kolmogorov-Smirnov p-value of the residuals given a draw of who is an immigrant.

    Each draw's p-value is uniform under the model, but their mean gathers around 0.5, so the test
    errs on the side of accepting. `residuals` sums the immigrants out, and holds its level.

    Args:
        model: A model of the ARMA family whose immigrants are in the record, or its `Fit`.
        events: One record.
        draws: How many vectors of immigrants to draw, each given the whole record.
        key: For the draws.
    """
    model, records = prepare(model, events)
    model = as_capable(
        model,
        BranchingModel,
        "monte_carlo_pvalue",
        "For any other model than one of the ARMA family, use residuals.",
    )
    if model.process_traits().hidden_immigrants or not isinstance(events, Events):
        raise PplxError(
            "monte_carlo_pvalue takes one record of Events, and a model of the ARMA family whose "
            "immigrants are not hidden. For any other, use residuals."
        )
    emit_warnings(model)
    (events,), keys = records, random.split(as_key(key), 3)
    if not np.isfinite(model.filter_for(events).gaps(model, events, keys[2])[0]).all():
        raise PplxError("The record is impossible under this model, so it has no residuals.")
    sampler, pvalues = model.origins_of(events, "sweep", keys[0]), []
    draws = affordable("draws", whole_number("draws", draws), 16 * (len(events) + 32))
    for labels in sampler.draw_immigrants(draws, keys[1]):
        labelled = events.with_columns({"immigrants": labels})
        pvalues.append(
            joined([model.filter_for(labelled).gaps(model, labelled, keys[2])[0]]).ks_pvalue
        )
    return float(np.mean(pvalues))
