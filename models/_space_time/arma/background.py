"""The smoothed background of the ARMA process, from the sampled labels."""

from collections.abc import Sequence

import numpy as np

from pplx._compiled import compiled
from pplx.models._space_time.arma.origins import BurstOrigins
from pplx.models._space_time.filter import background_density
from pplx.models._space_time.sampled import neighbourhoods
from pplx.spatial import Smoothed

_ROUNDS = 5


def smoothed_from_labels(part: Smoothed, each: Sequence[BurstOrigins]) -> Smoothed:
    """The likelihood is linear in an event's background density, as that of a Hawkes process is.

    So its odds of being an immigrant give what stands for the triggered intensity there.
    """
    model, records = each[0].model, [x.events for x in each]
    density = np.hstack(
        [np.asarray(compiled(background_density)(model, x.padded))[x.scored] for x in each]
    )
    shares = np.hstack([x.immigrant_shares()[x.scored] for x in each])
    triggered = density * (1 / np.clip(shares, 1e-4, 1.0) - 1)
    near = neighbourhoods(part, model.study_region(), records)
    for _ in range(_ROUNDS):
        part, density = part.smoothed_from(near, density / (density + triggered), triggered)
    return part
