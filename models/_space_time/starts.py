"""Starting values for a space-time model, in any units of time and length."""

from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from pplx._compiled import compiled
from pplx._data import Record, events_in
from pplx._parameters import as_array, parameters, replace, with_values
from pplx.models._base import TimeScales
from pplx.models._base.marks import marks_in
from pplx.models._base.time_scales import time_scales
from pplx.models._space_time.parts import SpaceTimeParts, Triggering
from pplx.spatial import _geometry as geometry

M = TypeVar("M", bound=SpaceTimeParts)


def squared_spacing(model: SpaceTimeParts, data: Sequence[Record]) -> float:
    """The median squared distance from an event to the nearest other place."""
    from scipy.spatial import KDTree

    region, places = model.study_region(), np.unique(marks_in(events_in(data), "locations"), axis=0)
    if len(places) < 2:
        return region.area / 100
    points = np.column_stack(compiled(geometry.points)(region, jnp.asarray(places)))
    return float(np.median(KDTree(points).query(points, [2])[0]) ** 2)


@compiled
def _in_time(model: M, scales: TimeScales) -> M:
    multiplier = jnp.ones(())
    if model.ar_marks is not None and scales.marks is not None:
        multiplier = model.ar_marks.multiplier(jnp.asarray(scales.marks)).mean()
    rate, start, span, lags = (jnp.asarray(x) for x in scales[:4])
    immigration = model.immigration.matched_to(rate / 2, start, span)
    ar = model.ar.matched_to(0.5 / multiplier, jnp.minimum(jnp.sqrt(lags[0] * lags[2]), span / 300))
    return replace(model, immigration=immigration, ar=ar)


def first_guess(model: M, data: Sequence[Record]) -> M:
    """Half the events are offspring, and they lie about as far apart as all events do."""
    if model.ar_marks is not None:
        excess = max(float(np.mean(marks_in(data)) - model.ar_marks.floor), 0.05)
        model = with_values(model, {"ar_marks.beta": 1 / excess, "ar_marks.alpha": 0.5 / excess})
    model = _in_time(model, time_scales(data))
    model = replace(model, spatial=model.spatial.matched_to(squared_spacing(model, data)))
    return model if model.second is None else replace(model, second=second_term(model, data))


def second_term(model: SpaceTimeParts, data: Sequence[Record]) -> Triggering:
    """A term for the largest events, with a fifth of the offspring and a steeper decay."""
    assert model.ar_marks is not None
    law, given = model.ar_marks, model.second
    first = Triggering(model.ar, model.spatial, as_array(law.alpha) + law.beta / 2)
    if given is not None and parameters(given).keys() != parameters(first).keys():
        return given
    excess, declared = marks_in(data) - float(law.floor), parameters(first)
    ratio = np.exp(float(law.alpha) * excess).sum() / np.exp(float(first.alpha) * excess).sum()
    changes = {"ar.c": (10.0, 0.0), "ar.p": (1.0, 0.2), "spatial.gamma": (1.0, 0.5)}
    values = {k: declared[k].value * a + b for k, (a, b) in changes.items() if k in declared}
    second = with_values(first, values)
    return replace(second, ar=second.ar.scaled_by(ratio / 5))
