"""Tied times and places: the resolution of the record, and uniform jitter within it."""

import numpy as np

from pplx._data.region import Region
from pplx._units import NANOSECONDS

POLICIES = ("jitter", "merge", "keep", "error")
_ENOUGH_GAPS = 8  # to believe in a grid that is not a round one
_SLACK = 0.02  # of a step, for times that were rounded after a change of unit


def heavy(tied: int, events: int) -> bool:
    """Whether so many events tie that a fit depends on how they are treated."""
    return tied >= max(3, 0.05 * events)


def resolution(times: np.ndarray, unit: str | None, span: float) -> float:
    """The step in which sorted times were recorded, as far as they show it.

    It is the coarsest grid that holds nine in ten of the times, or of the tied ones, which may
    come from a coarser part of the record. The smallest gap would be too wide for a sparse
    record, and too narrow if a few times are finer than the rest; it serves where no grid does.
    """
    gaps = np.diff(times)
    tied = np.unique(times[1:][gaps == 0])
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return min(1.0, span)
    finest = 50 * float(np.spacing(np.abs(times[[0, -1]]).max()))
    step = _grid(gaps, unit, finest)
    if len(tied) > _ENOUGH_GAPS:
        step = max(step, _grid(np.diff(tied), unit, finest, round_only=True))
    return step or float(gaps.min())


def coinciding(locations: np.ndarray, region: Region | None) -> np.ndarray:
    """Which places are shared with another event."""
    points = (locations if region is None else region.wrapped(locations)) @ np.array([1, 1j])
    _, groups, counts = np.unique(points, return_inverse=True, return_counts=True)
    return counts[groups] > 1


def place_resolution(locations: np.ndarray, tied: np.ndarray) -> float:
    """The side of the cell within which a shared place is known.

    It is the step of the recorded coordinates. But places are also copied, from a template or an
    address, with all their digits. Where many are shared, their usual distance to the next
    distinct place is the resolution, if that is coarser.
    """
    from scipy.spatial import KDTree

    gaps = np.concatenate([np.diff(np.unique(axis)) for axis in locations.T])
    if not gaps.size:
        return 1e-3
    step = _grid(gaps, None, 50 * float(np.spacing(np.abs(locations).max()))) or gaps.min()
    if len(shared := np.unique(locations[tied], axis=0)) < _ENOUGH_GAPS:
        return float(step)
    nearest = KDTree(np.unique(locations, axis=0)).query(shared, [2], p=np.inf)[0]
    return float(max(step, np.median(nearest)))


def jitter_places(
    locations: np.ndarray, tied: np.ndarray, step: float, region: Region | None
) -> np.ndarray:
    """Spread shared places evenly over their cell, each on its own side of the boundary."""
    moved, draws, waiting = locations.copy(), np.random.default_rng(0), np.flatnonzero(tied)
    for attempt in range(200):
        # A region may be far narrower than the cell.
        reach = step / 2 ** (1 + attempt // 10)
        trials = locations[waiting] + draws.uniform(-reach, reach, (len(waiting), 2))
        taken = np.ones(len(waiting), bool)
        if region is not None:
            taken = region.contains(locations[waiting]) == region.contains(trials)
        moved[waiting[taken]], waiting = trials[taken], waiting[~taken]
        if not waiting.size:
            break
    return moved


def _grid(gaps: np.ndarray, unit: str | None, finest: float, round_only: bool = False) -> float:
    """The coarsest step of which the gaps are multiples, or 0."""
    gaps = np.sort(gaps[:: len(gaps) // 2000 + 1])
    steps = [10.0**-power for power in range(16)]
    if unit is not None:
        named = ("d", "h", "min", "s")
        sizes = [NANOSECONDS[name] for name in named] + [10**power for power in range(9)]
        steps += [size / NANOSECONDS[unit] for size in sizes]
    few = len(gaps) < _ENOUGH_GAPS
    if not few:
        steps += [1 / 12, 1 / 24, 1 / 60, 1 / 365.25, 1 / 1440, 1 / 3600, 1 / 86400]
        steps += [10.0**power for power in range(1, 10)]
        if not round_only:
            steps += [_refined(gaps, gaps[len(gaps) // 10] / parts) for parts in range(1, 31)]
    for step in sorted(steps, reverse=True):
        if step < max(finest, gaps[-1] * 1e-15):
            break
        multiples = gaps / step
        whole = abs(multiples - np.rint(multiples)) < (1e-4 if few else _SLACK)
        if np.mean(whole & (multiples > 0.5)) >= 0.9:
            return float(step)
    return 0.0


def _refined(gaps: np.ndarray, step: float) -> float:
    """A step freed of the rounding in the one gap that it came from."""
    for reach in (32, 512, 8192):
        near = gaps[gaps <= reach * step]
        multiples = np.rint(near / step)
        close = (abs(near / step - multiples) < 0.1) & (multiples > 0)
        if close.any():
            step = near[close].sum() / multiples[close].sum()
    return step


def jitter(
    times: np.ndarray, start: float, end: float, step: float, onset: float = -np.inf
) -> np.ndarray:
    """Spread tied times over their recording step, in row order and on their side of `start`."""
    same = np.diff(times) == 0
    tied = np.append(same, False) | np.append(False, same)
    centre = times[tied]
    history = centre < start
    low = np.maximum(centre - step / 2, np.where(history, onset, start))
    high = np.minimum(centre + step / 2, np.where(history, np.nextafter(start, -np.inf), end))
    moved = times.copy()
    moved[tied] = np.sort(np.random.default_rng(0).uniform(low, high))
    return _parted(moved, start, end, step)


def _parted(times: np.ndarray, start: float, end: float, step: float) -> np.ndarray:
    """The times, with those that were drawn on one float moved to the floats next to it.

    Where a step holds few floats, as a nanosecond does late in a day, such draws are common.
    """
    order = np.argsort(times, kind="stable")
    ordered = times[order]
    if np.diff(ordered).all():
        return times
    # Floats as integers that count them, so that neighbours differ by 1.
    ranks = np.abs(ordered).view(np.int64) * np.sign(ordered).astype(np.int64)
    limits = np.where(ordered < start, np.nextafter(start, -np.inf), end)
    limits = np.abs(limits).view(np.int64) * np.sign(limits).astype(np.int64)
    rows = np.arange(len(ranks))
    ranks = np.minimum(np.maximum.accumulate(ranks - rows), limits - rows)
    ranks = np.minimum.accumulate(ranks[::-1])[::-1] + rows
    parted = np.abs(ranks).view(np.float64) * np.sign(ranks)
    reach = max(step, 1e-6 * (end - start) / len(times))
    if np.abs(parted - ordered).max() > reach or ((parted < start) != (ordered < start)).any():
        return times
    return parted[np.argsort(order)]
