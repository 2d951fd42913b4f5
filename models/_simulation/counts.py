"""Drawing records from a model of counts."""

import numpy as np
from jax import random

from pplx._data import checks
from pplx._data.counts import Counts
from pplx._data.paths import CountPaths
from pplx._errors import PplxError
from pplx._memory import affordable
from pplx.models._base.model import Model
from pplx.models._base.simulator import CountSimulator, SimulationSettings
from pplx.models._simulation.batches import explosion_causes, final_state


def _bins_in(name: str, length: float, width: float) -> int:
    bins = round(length / width)
    if abs(bins * width - length) > 1e-6 * width:
        raise PplxError(
            f"{name} must span a whole number of bins, which are {width:g} wide; it spans "
            f"{length / width:.6g}."
        )
    return bins


def check_cells(bins: int, paths: int) -> None:
    """Refuse more counts than fit in memory."""
    checks.within_limit("bins", bins, checks.MAX_BINS, "Simulate fewer.")
    if bins < 1:
        raise PplxError("Simulate at least one bin.")
    affordable("paths", paths, 64 * bins)


def draw_counts(
    simulator: CountSimulator[Model], model: Model, settings: SimulationSettings
) -> Counts | CountPaths:
    """Draw records of counts. Bins have the width of the history or the fit, or else one."""
    if settings.tree or settings.method != "auto":
        raise PplxError(
            f"{model.display_name()} draws counts in one way only. Leave method= and tree= out."
        )
    past = settings.history if isinstance(settings.history, Counts) else None
    paths, (filter_key, key) = settings.paths or 1, random.split(settings.key)
    width = settings.width if past is None else float(past.widths.mean())
    span = (settings.end or 0.0) - settings.start
    bins = settings.n or _bins_in("The time to simulate", span, width)
    skipped = _bins_in("burn_in", settings.burn_in, width)
    check_cells(bins + skipped, paths)
    edges = settings.start + width * np.arange(-skipped, bins + 1)
    model.check_window(edges[skipped], edges[-1])
    state = None
    if past is not None:
        filter = model.filter_for(past)
        state = final_state(filter, model, filter.pad(model, past), filter_key)
    drawn = simulator.draw(model, edges, past, state, paths, key)[:, skipped:]
    if np.asarray(drawn).max() > settings.max_events:
        causes = explosion_causes(model)
        raise PplxError(
            f"The simulation passed its limit of {settings.max_events:,} events in a bin. {causes} "
            "Simulate fewer bins, or raise max_events."
        )
    batch = CountPaths(drawn, edges[skipped:], past, settings.clock)
    return batch if settings.paths else batch[0]
