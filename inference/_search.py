"""The search for the local maxima of an exact likelihood, from several starts."""

import contextlib
from typing import Any

import numpy as np

from pplx._errors import PplxError
from pplx._numerics.sizes import SizeLimitError
from pplx._progress import progress_bar
from pplx.inference._ascent import ROUGH, LogLikelihood, Peak, ascend, is_nested
from pplx.inference._linear import is_concave, linear_coordinates
from pplx.inference._problem import Problem

_PILOT_EVENTS = 4000
LONG_RECORD = 5 * _PILOT_EVENTS  # events from which a fit of its own is quicker than a batch


def hopeless(value: Any, record: Any, events: Any) -> Any:
    """Whether a start is as far below the best top as default values in a foreign unit are."""
    return (record > -np.inf) & np.logical_not(value > record - 2 * events - 20)


def _ascend_all(problem: Problem, points: list[np.ndarray], max_steps: int | None) -> list[Peak]:
    """The distinct peaks above these starts, best first. The first start may be hopeless."""
    peaks: list[Peak] = []
    outgrown: list[float] = []
    with progress_bar(f"Fitting {problem.model._name()}", len(points), problem.progress) as bar:
        for index in [*range(1, len(points)), 0]:
            record = max((peak.summit.value for peak in peaks), default=-np.inf)
            if index == 0 and peaks:
                value = LogLikelihood(problem, peaks[0].sizes).slope(points[0])[0]
                if hopeless(value, record, problem.size):
                    break
            try:
                peaks.append(
                    ascend(
                        problem,
                        points[index],
                        ROUGH,
                        None,
                        None,
                        max_steps,
                        record,
                        None if is_nested(problem, points[index]) else outgrown,
                        [peak.summit for peak in peaks if peak.stands],
                    )
                )
            except SizeLimitError:
                if index == 0 and not peaks:
                    raise
            bar.update()
    return ranked(problem, peaks)


def ranked(problem: Problem, peaks: list[Peak]) -> list[Peak]:
    peaks = [peak for peak in peaks if peak.summit.value > -np.inf]
    if any(r._doubts and getattr(r, "_has_ties", False) for r in problem.data):
        # With ties, a time scale that shrinks to nothing is no maximum.
        times = np.array([p.time > 0 for _, p in problem.coordinates.described()])
        least = np.log(problem.coordinates.unit * 1e-13)
        peaks = [p for p in peaks if np.all(p.summit.point[times] > least)] or peaks
    peaks.sort(key=lambda peak: -peak.summit.value)
    gaps = -np.diff([peak.summit.value for peak in peaks], prepend=np.inf)
    return [peak for peak, gap in zip(peaks, gaps, strict=True) if gap > 20 * ROUGH]


def pilot_of(problem: Problem, events: int) -> Problem | None:
    """The problem on about so many leading events, if those can stand for a far longer record."""
    if problem.size < 5 * events or not problem.model._homogeneous():
        return None
    data, left = [], events
    for record in problem.data:
        if left <= 0 or not hasattr(record, "times"):
            break
        cut = len(record) > left + 1 and record.times[left] > record.start
        data.append(record.window(end=record.times[left]) if cut else record)
        left -= len(record)
    return problem.but(data=data, whole=problem) if data else None


def search(problem: Problem, max_steps: int | None = None) -> list[Peak]:
    """The local maxima above the starts, and their neighbours while those rise; best first."""
    return with_neighbours(problem, _from_starts(problem, max_steps), max_steps)


def with_neighbours(problem: Problem, peaks: list[Peak], max_steps: int | None) -> list[Peak]:
    """Ranked peaks, with the best one's neighbours while those rise."""
    coordinates = problem.coordinates
    while peaks and problem.starts != 1:
        top = peaks[0].summit
        if (near := coordinates.unpack(top.point)._neighbour(problem.data)) is None:
            break
        with contextlib.suppress(SizeLimitError):
            start = np.asarray(coordinates.pack(near))
            peak = ascend(problem, start, ROUGH, max_steps=max_steps, record=top.value)
            peaks = ranked(problem, [*peaks, peak])
        if not peaks[0].summit.value > top.value + 20 * ROUGH:
            break
    return peaks


def _from_starts(problem: Problem, max_steps: int | None) -> list[Peak]:
    if is_concave(problem):
        return _ascend_all(
            problem, [np.asarray(problem.coordinates.pack(problem.model))], max_steps
        )
    points = problem.starting_points()
    free, linear = problem.coordinates.free, linear_coordinates(problem)
    events = max(_PILOT_EVENTS, int(problem.size) // 64, int(200 * free.sum() - 150 * linear.sum()))
    pilot = pilot_of(problem, events) if problem.optimizer is None and len(points) > 1 else None
    if pilot is None:
        return _ascend_all(problem, points, max_steps)
    found = _ascend_all(pilot, points, max_steps)
    # What imitates a trend in the pilot says nothing of the whole record.
    if not (found := [peak for peak in found if not peak.halted]):
        return _ascend_all(problem, points, max_steps)
    ratio = problem.size / pilot.size
    # What the whole record adds to a pilot's maximum by chance alone.
    chance = ratio * (10 + 2 * problem.coordinates.free.sum())
    objective, peaks = LogLikelihood(problem, found[0].sizes), list[Peak]()
    values = [objective.slope(peak.summit.point)[0] for peak in found] if len(found) > 1 else []
    for index, peak in enumerate(found):
        record = max((peak.summit.value for peak in peaks), default=-np.inf)
        if index == 0 or values[index] > record - chance / 4:
            start = peak.summit
            peaks.append(
                ascend(
                    problem,
                    start.point,
                    ROUGH,
                    peak.sizes,
                    start.inverse_hessian,
                    max_steps,
                    record,
                )
            )
    first, highest = peaks[0], max(peak.summit.value for peak in peaks)
    if not first.steps or first.summit.value - first.steps[0][1] > chance:
        # The record changes along its length, so its beginning may lack the best mode.
        return ranked(problem, peaks + _ascend_all(problem, points, max_steps))
    # The starts include the fits of nested models, which the answer must not fall below.
    nested = [p for p in points[1:] if is_nested(problem, p) and objective.slope(p)[0] > highest]
    return ranked(problem, peaks + [ascend(problem, p, ROUGH, record=highest) for p in nested])


def impossible(problem: Problem) -> PplxError:
    """The error for a record that no start can explain."""
    return PplxError(
        f"The record's likelihood under {problem.model._name()} is zero or undefined at every "
        "start: some event falls where the intensity is zero. Check the fixed parameters, the "
        "kernels' support and any known immigrants."
    )
