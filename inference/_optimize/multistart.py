"""The search for the local maxima of an exact likelihood, from several starts."""

from collections.abc import Sequence

import numpy as np

from pplx._data import windows
from pplx._data.events import Events, events_in
from pplx._errors import PplxError
from pplx._progress import progress_bar
from pplx.inference._optimize.batch import Batch, batch_of
from pplx.inference._optimize.information import HALF_CHI2_95
from pplx.inference._optimize.linear import searched_function
from pplx.inference._optimize.local import by_problem, distinct, local_maxima
from pplx.inference._optimize.result import DISTINCT, FINE, ROUGH, OptimizeResult
from pplx.inference._optimize.starts import maxima_with, points_on_host, starts_of
from pplx.inference._optimize.step import Watch, maximize
from pplx.inference._problem import Problem
from pplx.models._base.model import Model

_PILOT_EVENTS = 4000
LONG_RECORD = 5 * _PILOT_EVENTS  # events from which a fit of its own is quicker than a batch
# How many times its bound a time scale is followed, to see whether the likelihood falls again.
_FURTHEST = 100.0

Lanes = list[OptimizeResult]


def is_nested(problem: Problem, point: np.ndarray) -> bool:
    """Whether a point has switched a part off, which makes it the fit of a nested model."""
    unitless = np.array([p.time == 0 for _, p in problem.coordinates.described()], dtype=bool)
    return bool(((np.asarray(point) < -25) & unitless).any())


def pilot_of(problem: Problem, events: int) -> Problem | None:
    """The problem on about so many leading events, if those can stand for a far longer record."""
    if (
        problem.size < 5 * events
        or problem.weights
        or not problem.model.process_traits().homogeneous
    ):
        return None
    data, left = [], events
    for record in problem.data:
        if left <= 0 or not isinstance(record, Events):
            break
        cut = len(record) > left + 1 and record.times[left] > record.start
        data.append(windows.cut(record, record.start, record.times[left]) if cut else record)
        left -= len(record)
    return problem.but(data=data, whole=problem) if data else None


class _Search:
    """The stages of a search. Each takes and gives lanes, by problem and best first."""

    def __init__(
        self, batch: Batch, tolerance: float | None, max_steps: int | None, watch: Watch | None
    ) -> None:
        self.batch, self.first = batch, batch.problems[0]
        self.tolerance, self.max_steps, self.watch = tolerance, max_steps, watch

    def maxima(self, lanes: Sequence[OptimizeResult], exploring: bool = True) -> Lanes:
        if self.tolerance is None:
            function = searched_function(self.batch)
            found = distinct(maximize(function, lanes, ROUGH, watch=self.watch))
        else:
            settings = (self.tolerance, self.max_steps, self.watch, exploring)
            found = local_maxima(self.batch, lanes, *settings)
        if any(r.warnings and r.has_ties for r in events_in(self.first.data)):
            # With ties, a time scale that shrinks to nothing is no maximum.
            coordinates = self.first.coordinates
            times = np.array([p.time > 0 for _, p in coordinates.described()])
            least = np.log(coordinates.unit * 1e-13)
            found = [lane for lane in found if np.all(lane.point[times] > least)] or found
        return found

    def from_starts(self) -> Lanes:
        return self.maxima(starts_of(self.batch, _rough))

    def through_pilot(self) -> Lanes:
        """On a long record, only the maxima of its beginning are starts, if they suit the rest."""
        problem, free = self.first, int(self.first.coordinates.free.sum())
        searched = int(searched_function(self.batch).searched.sum())
        events = max(_PILOT_EVENTS, int(problem.size) // 64, 150 * searched + 50 * free)
        several = searched and problem.starts != 1 and problem.optimizer is None
        if not several or (pilot := pilot_of(problem, events)) is None:
            return self.from_starts()
        found = _Search(batch_of(pilot), None, self.max_steps, self.watch).from_starts()
        if not found:
            return self.from_starts()
        # What the whole record adds to a pilot's maximum by chance alone.
        chance = problem.size / pilot.size * (10 + 2 * free)
        values = self.batch.value_and_grad(*found)(np.array([lane.point for lane in found]))[0]
        kept = [x for x, value in zip(found, values, strict=True) if not value < values[0] - chance]
        lanes = self.maxima([lane.restarted()._replace(trace=()) for lane in kept])
        if lanes and lanes[0].value - values[0] < chance:
            return lanes
        # The record changes along its length, so its beginning may lack the best mode.
        return self.maxima([*lanes, *starts_of(self.batch, _rough)])

    def with_neighbours(self, lanes: Lanes) -> Lanes:
        """Try the maxima that the model expects beside the best one, for as long as they rise."""
        heights = np.full(len(self.batch.problems), -np.inf)
        while self.first.starts != 1 and self.first.model.process_traits().multimodal:
            starts = []
            for best, *_ in filter(None, by_problem(self.batch, lanes)):
                gain, heights[best.problem] = best.value - heights[best.problem], best.value
                if gain <= DISTINCT:
                    continue
                problem = self.batch.problems[best.problem]
                for near in problem.coordinates.unpack(best.point).neighbouring_modes(problem.data):
                    start = best.restarted(np.asarray(problem.coordinates.pack(near)))
                    starts.append(start._replace(trace=(), inverse_hessian=None))
            if not starts:
                break
            lanes = self.maxima([*lanes, *starts])
        return lanes

    def past_the_bounds(self, lanes: Lanes) -> Lanes:
        """Let a time scale exceed the record's length where the data clearly place it there.

        That takes a maximum out there, which a likelihood-ratio test prefers. Many short records
        can give one. A kernel that imitates a trend has none.
        """
        stopped = [own[0] for own in by_problem(self.batch, lanes) if own and own[0].at_bound.any()]
        if not stopped or self.max_steps is not None:
            return lanes
        starts = [x.restarted()._replace(upper=x.upper + np.log(_FURTHEST)) for x in stopped]
        heights = {lane.problem: lane.value + HALF_CHI2_95 for lane in stopped}
        function = searched_function(self.batch)
        found = maximize(function, starts, ROUGH, optimizer=self.first.optimizer)
        found = [x for x in found if x.value > heights[x.problem] and not x.at_bound.any()]
        # A truncation that is too short can fake a maximum on a ridge.
        checks = self.batch.check(found)
        sound = [x.restarted() for x, c in zip(found, checks, strict=True) if c.sizes == x.sizes]
        return self.maxima([*lanes, *sound], exploring=False)


def search_each(
    batch: Batch,
    tolerance: float | None = FINE,
    max_steps: int | None = None,
    watch: Watch | None = None,
) -> list[Lanes]:
    """The local maxima of each problem, best first.

    The best is found to within `tolerance` nats. With `None` all are rough and unchecked, which
    serves for starts.
    """
    stages = _Search(batch, tolerance, max_steps, watch)
    lanes = stages.through_pilot() if batch.records is None else stages.from_starts()
    lanes = stages.with_neighbours(lanes)
    if tolerance is not None:
        lanes = stages.past_the_bounds(stages.maxima(lanes, exploring=False))
    return by_problem(batch, lanes)


def _rough(batch: Batch) -> list[Lanes]:
    return search_each(batch, None)


def starting_points(problem: Problem) -> list[np.ndarray]:
    """The model's own values, and then those that it finds from the data."""
    return points_on_host(problem, _rough)


def maxima_of(model: Model, problem: Problem) -> list[Model]:
    """The rough maxima of another model on a problem's data, best first."""
    return maxima_with(problem, model, _rough)


def search(problem: Problem, tolerance: float | None = FINE, max_steps: int | None = None) -> Lanes:
    """The local maxima of one problem, best first."""
    with progress_bar(f"Fitting {problem.model.display_name()}", None, problem.progress) as bar:

        def watch(best: np.ndarray, stopped: int) -> None:
            problem.reached(best)
            bar.update(stopped)

        return search_each(batch_of(problem), tolerance, max_steps, watch)[0]


def impossible(problem: Problem) -> PplxError:
    """The error for a record that no start can explain."""
    return PplxError(
        f"The record's likelihood under {problem.model.display_name()} is zero or undefined at every "
        "start: some event falls where the intensity is zero. Check the fixed parameters, the "
        "kernels' support and any known immigrants."
    )
