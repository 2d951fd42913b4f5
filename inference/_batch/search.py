"""The search for maxima in all lanes together. It follows that of one problem, start for start.

A climb that needs a decision, as at the limit of a size, is handed to that search.
"""

import contextlib
import dataclasses
from functools import partial

import numpy as np

from pplx._numerics.sizes import SizeLimitError, Sizes
from pplx.inference._ascent import ROUGH, Peak, ascend, is_nested, left_behind, runaway
from pplx.inference._batch.lanes import Climbs, Lanes
from pplx.inference._climb import Summit
from pplx.inference._search import hopeless
from pplx.models._filter import Filter

# Lanes with more would hold up the others, and each further size is compiled anew.
_MOST_STATES = 256


@dataclasses.dataclass
class Tops:
    """The peak above one start, in each lane."""

    climbs: Climbs
    sizes: list[Sizes]
    handed: dict[int, Peak] = dataclasses.field(default_factory=dict)

    def peak(self, lane: int) -> Peak:
        """The peak of one lane."""
        point, value, _, settled, inverse = (field[lane] for field in self.climbs)
        summit = Summit(point, float(value), bool(settled), inverse)
        return self.handed.get(lane) or Peak(summit, self.sizes[lane], [(point, float(value))])


def highest(found: list[Tops]) -> Tops:
    """Each lane's highest peak."""
    best = np.argmax([tops.climbs.value for tops in found], axis=0)
    fields = zip(*(tops.climbs for tops in found), strict=True)
    return Tops(
        Climbs(*(np.array(field)[best, np.arange(len(best))] for field in fields)),
        [found[start].sizes[lane] for lane, start in enumerate(best)],
        {
            k: peak
            for i, tops in enumerate(found)
            for k, peak in tops.handed.items()
            if best[k] == i
        },
    )


def _first_sizes(lanes: Lanes, points: np.ndarray, active: np.ndarray) -> list[Sizes]:
    sizes = [Sizes()] * lanes.count
    if type(lanes.filter).sizes is not Filter.sizes:
        for lane in np.flatnonzero(active).tolist():
            problem = lanes.problems[lane]
            with contextlib.suppress(SizeLimitError):
                sizes[lane] = problem.likelihood.sizes(problem.coordinates.unpack(points[lane]))
    # Too few states could lead away from a start that is a maximum already.
    careful = is_nested(lanes.problems[0], points) | (lanes.problems[0].starts == 1)
    if lanes.has_sizes and (careful & active).any():
        return lanes.settled(points, sizes, careful & active)[1]
    return sizes


def _ascend(lanes: Lanes, starts: np.ndarray, active: np.ndarray, earlier: list[Tops]) -> Tops:
    """Climb, check the sizes at the tops, and climb on wherever those had to grow."""
    rivals = highest(earlier).climbs if earlier else None
    record = rivals.value if rivals else np.full(lanes.count, -np.inf)
    sizes = _first_sizes(lanes, starts, active)
    tops = Tops(lanes.climb(starts, sizes, active, ROUGH, rivals=rivals), sizes)
    climbs, before = tops.climbs, None
    while lanes.has_sizes and (active := active & (climbs.value > -np.inf)).any():
        behind = partial(left_behind, climbs.value, record=record)
        with np.errstate(invalid="ignore"):
            _, larger, failed = lanes.settled(climbs.point, tops.sizes, active, behind)
        active = failed | [old != new for old, new in zip(tops.sizes, larger, strict=True)]
        if before is None:
            before = lanes.climb(starts, sizes, active).value
        for lane in np.flatnonzero(active).tolist():
            problem, gain = lanes.problems[lane], climbs.value[lane] - before[lane]
            if (
                failed[lane]
                or larger[lane].states > _MOST_STATES
                or runaway(problem, starts[lane], climbs.point[lane], gain, larger[lane])
            ):
                active[lane], climbs.value[lane] = False, -np.inf
                with contextlib.suppress(SizeLimitError):
                    peak = ascend(problem, starts[lane], ROUGH, record=record[lane])
                    tops.handed[lane] = peak
                    climbs.point[lane], climbs.value[lane] = peak.summit[:2]
                    climbs.inverse_hessian[lane] = peak.summit.inverse_hessian
        before, tops.sizes = climbs.value.copy(), larger
        further = lanes.climb(climbs.point, larger, active, ROUGH, climbs.inverse_hessian, rivals)
        for old, new in zip(climbs, further, strict=True):
            old[active] = new[active]
    return tops


def _starting_points(lanes: Lanes) -> np.ndarray:
    first = lanes.problems[0]
    if first.starts == 1:
        return lanes.starting_points(None)
    if first.model._simpler() is None:
        points = [problem.starting_points() for problem in lanes.problems]
        table = np.full((max(map(len, points)), lanes.count, len(lanes.free)), np.nan)
        for lane, own in enumerate(points):
            table[: len(own), lane] = own
        return table
    fitted = []
    for models in zip(*(problem.model._simpler() or () for problem in lanes.problems), strict=True):
        problems = [p.but(model=model) for p, model in zip(lanes.problems, models, strict=True)]
        nested = Lanes(problems, lanes.records)
        fitted.append((nested, highest(search_lanes(nested)).climbs.point))
    return lanes.starting_points(fitted)


def search_lanes(lanes: Lanes) -> list[Tops]:
    """The peaks above each start."""
    (own, *guesses), found = _starting_points(lanes), list[Tops]()
    for points in guesses:
        found.append(_ascend(lanes, points, lanes.used & ~np.isnan(points).any(axis=1), found))
    active = lanes.used
    if found:
        value = lanes.climb(own, [Sizes()] * lanes.count, active).value
        active = active & ~hopeless(value, highest(found).climbs.value, lanes.events)
    return [*found, _ascend(lanes, own, active, found)]
