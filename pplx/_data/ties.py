"""Tied events: the resolution in which times were recorded, and uniform jitter within it."""

import numpy as np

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
