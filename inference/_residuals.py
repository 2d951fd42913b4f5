"""Residual analysis by time rescaling.

Under the true model, the increments of the compensator between events are independent and unit
exponential. The Monte Carlo p-value is equation (34) of Wheatley, Filimonov and Sornette.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jax import random
from scipy import special

from pplx._data import Events, Record, events_in
from pplx._errors import PplxError, whole_number
from pplx._keys import as_key
from pplx._memory import affordable
from pplx._types import Key, KeyLike, Label
from pplx.models._base import BranchingModel, Data, NetworkModel, SpatialModel, as_capable, prepare
from pplx.models._base.model import Model, ModelLike, emit_warnings
from pplx.models._base.pointwise import mark_transforms

if TYPE_CHECKING:
    import pandas as pd

_IMPOSSIBLE = "The record is impossible under this model, so it has no residuals."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Gaps that are independent and unit exponential if the model is right.

    The p-values take the model as given. For one fitted to the same data they are too large, so
    they err on the side of accepting it.

    Attributes:
        gaps: The compensator from each event to the next, beginning at the window's start.
        by_type: For a model with types, the residuals of each, by its label.
        marks: For a model that gives the marks a distribution, their probability transforms `u`
            as residuals too, `-log(1 - u)`. Rounded marks are spread over their cells at random.
        spatial: For a model with places, the same for those. Each event is given a cause at
            random, and its distance from that parent is ranked among those that the model draws.
            An immigrant is ranked by its longitude.
        censored: The compensator after the last event: the part of one more gap that was seen.
    """

    gaps: np.ndarray
    by_type: dict[Label, "Residuals"] = dataclasses.field(default_factory=dict)
    marks: "Residuals | None" = None
    censored: float = 0.0
    spatial: "Residuals | None" = None

    @property
    def uniform(self) -> np.ndarray:
        """The gaps turned into uniform numbers, `1 - exp(-gaps)`."""
        return -np.expm1(-self.gaps)

    @cached_property
    def ks_pvalue(self) -> float:
        """The Kolmogorov-Smirnov test of their distribution; NaN if there are none.

        The censored gap gets a thousandth of the level, so a long silence at the end rejects too.
        """
        from scipy import stats

        if not len(self.gaps):
            return np.nan
        pvalue = stats.kstest(self.uniform, "uniform").pvalue
        return float(min(pvalue, 1e3 * np.exp(-self.censored)))

    @cached_property
    def ljung_box_pvalue(self) -> float:
        """The Ljung-Box test of `uniform`'s first 10 autocorrelations; NaN for under 5 gaps."""
        n, centred = len(self.gaps), self.uniform - np.sum(self.uniform) / max(len(self.gaps), 1)
        lags = np.arange(1, min(10, n // 5) + 1)
        if not lags.size or not centred.any():
            return np.nan
        correlations = np.array([centred[k:] @ centred[:-k] for k in lags]) / (centred @ centred)
        return float(special.chdtrc(len(lags), n * (n + 2) * np.sum(correlations**2 / (n - lags))))

    def __repr__(self) -> str:
        pvalues = f"ks_pvalue={self.ks_pvalue:.3g}, ljung_box_pvalue={self.ljung_box_pvalue:.3g}"
        return f"Residuals({len(self.gaps)} gaps, {pvalues})"


def gaps_of(model: Model, record: Record, key: Key) -> tuple[np.ndarray, dict[Label, np.ndarray]]:
    """The residuals of all events, and of each type. The last of each is censored."""
    return model.filter_for(record).gaps(model, record, key)


def _joined(each: Sequence[np.ndarray]) -> Residuals:
    """Records end to end on the compensator's clock, where they make one Poisson process.

    Each record's last gap is censored, and the next record's first completes it. Leaving those out
    would favour short gaps.
    """
    pieces, censored = [], 0.0
    for gaps in each:
        gaps = np.append(censored + gaps[0], gaps[1:])
        pieces.append(gaps[:-1])
        censored = float(gaps[-1])
    return Residuals(np.concatenate(pieces), censored=censored)


def residuals(model: ModelLike, data: Data, *, key: KeyLike = 0) -> Residuals:
    """The gaps between events on the clock of the compensator, given the observed past alone.

    Several records are laid end to end, so that the time after each one's last event counts.
    Counts give randomised probability transforms on the same scale, one for each bin.

    >>> import pplx
    >>> residuals(pplx.Poisson(), pplx.Events([1.0, 3.0])).gaps
    array([1., 2.])
    """
    model, records = prepare(model, data)
    emit_warnings(model)
    key = as_key(key)
    each = [gaps_of(model, record, random.fold_in(key, i)) for i, record in enumerate(records)]
    found = _joined([gaps for gaps, _ in each])
    if np.isnan(found.gaps).any():
        raise PplxError(_IMPOSSIBLE)
    by_type = {label: _joined([typed[label] for _, typed in each]) for label in each[0][1]}
    uniform = mark_transforms(model, records, key)
    marks, spatial = None if uniform is None else _from_uniform(uniform), None
    if isinstance(model, SpatialModel):
        keyed = zip(events_in(records), random.split(key, len(records)), strict=True)
        spatial = _from_uniform(np.concatenate([model.place_transforms(*each) for each in keyed]))
    return dataclasses.replace(found, by_type=by_type, marks=marks, spatial=spatial)


def _from_uniform(uniform: np.ndarray) -> Residuals:
    return Residuals(-np.log1p(-np.minimum(uniform, 1 - 1e-16)))


def cell_residuals(
    model: ModelLike, events: Events, *, step: float | None = None, key: KeyLike = 0
) -> "pd.DataFrame":
    """For each cell of a grid over the region, the events observed and those expected.

    `expected` is the intensity's integral over the cell and the window. It comes from a sample of
    places, with `error` as its standard error. `residual` is `sign * sqrt(deviance)`, which is
    about standard normal where a few events are expected.

    Args:
        model: A model with places, or its `Fit`.
        events: One record.
        step: The side of a cell, in degrees; by default there are about 60 across.
        key: For the sample.
    """
    import pandas as pd

    if not isinstance(events, Events):
        raise PplxError(f"Expected one record of Events; got {type(events).__name__}.")
    model, (events,) = prepare(model, events)
    model = as_capable(model, SpatialModel, "cell_residuals", "Use one such as SpaceTimeETAS.")
    emit_warnings(model)
    grid, draws = model.study_region().grid(step), int(np.clip(200 * len(events), 2**19, 2**22))
    places, mass = model.expected_places(events, draws, as_key(key))
    observed, expected = grid.count(events.columns["locations"]), mass * grid.spread(places)
    deviance = 2 * (special.xlogy(observed, observed / expected) - observed + expected)
    table = dict(zip(("longitude", "latitude"), grid.centres.T, strict=True))
    table |= {
        "observed": observed.astype(int),
        "expected": expected,
        "error": (mass * expected) ** 0.5,
    }
    table["residual"] = np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0.0))
    return pd.DataFrame(table)


def monte_carlo_pvalue(
    model: ModelLike, events: Events, *, draws: int = 100, key: KeyLike = 0
) -> float:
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
    remedy = "For any other model than one of the ARMA family, use residuals."
    model = as_capable(model, BranchingModel, "monte_carlo_pvalue", remedy)
    traits = model.process_traits()
    if (
        traits.hidden_immigrants
        or traits.spatial
        or isinstance(model, NetworkModel)
        or not isinstance(events, Events)
    ):
        raise PplxError(
            "monte_carlo_pvalue takes one record of Events, and a model of the ARMA family whose "
            "immigrants are not hidden. For any other, use residuals."
        )
    emit_warnings(model)
    (events,), keys = events_in(records), random.split(as_key(key), 3)
    if not np.isfinite(gaps_of(model, events, keys[2])[0]).all():
        raise PplxError(_IMPOSSIBLE)
    sampler = model.origins_of(events, "sweep", keys[0])
    draws = affordable("draws", whole_number("draws", draws), 16 * (len(events) + 32))
    each = (events.with_columns({"immigrants": x}) for x in sampler.draw_immigrants(draws, keys[1]))
    return float(np.mean([_joined([gaps_of(model, x, keys[2])[0]]).ks_pvalue for x in each]))
