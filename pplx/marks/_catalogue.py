"""What a catalogue's magnitudes show of themselves: their rounding, placeholders and misfit."""

import numpy as np

from pplx._data.edges import at_least

_STEPS = (1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005)
_FEWEST = 10
# Minus the log of a probability that is too small to believe.
_SURPRISE = 14.0


def magnitude_grid(marks: np.ndarray) -> tuple[float, float]:
    """The coarsest step that holds nine in ten of the marks, or zero; and one of its levels."""
    levels, counts = np.unique(marks.round(5), return_counts=True)
    # A few marks always lie on some coarse grid.
    if len(marks) < _FEWEST or len(levels) in (1, len(marks)):
        return 0.0, 0.0
    commonest = float(levels[counts.argmax()])
    others = np.where(levels == commonest, 0, counts)
    for step in sorted({*_STEPS, float(np.diff(levels).min().round(5))}, reverse=True):
        multiples = (levels - commonest) / step
        held = others[np.abs(multiples - np.rint(multiples)) < 2e-3].sum()
        if step >= _STEPS[-1] and held >= 0.9 * others.sum():
            return step, commonest
    return 0.0, 0.0


def _scale(marks: np.ndarray) -> float:
    """The mean excess of an exponential law, from quantiles that a few wild values do not move."""
    low, high = np.quantile(marks, [0.5, 0.9])
    return float(high - low) / np.log(5)


def lies_above(marks: np.ndarray, lowest: float) -> bool:
    """Whether it is implausible that magnitudes down to `lowest` were recorded."""
    scale = max(_scale(marks), float(marks.mean() - marks.min()))
    empty = float(marks.min()) - lowest
    return len(marks) >= _FEWEST and empty > 1e-4 and len(marks) * empty > _SURPRISE * scale > 0


def _absent(marks: np.ndarray, step: float) -> np.ndarray:
    """Which marks stand for a missing one: a heap at 0, or values far from all others."""
    zero = marks == 0
    if (others := marks[~zero]).size < _FEWEST or (scale := _scale(others)) <= 0:
        return np.zeros(len(marks), bool)
    reach = max(0.3, step)
    expected = np.count_nonzero(np.abs(others) <= reach * 1.001) * (step or 1e-3) / reach
    if others.min() > 0:
        expected *= 10**reach  # as the lowest level is the likeliest
    heaped = zero.sum() > 3 * expected + 4 * np.sqrt(expected) + (2 if expected else 0)
    alone = heaped and (zero.sum() > 1 or np.abs(others).min() > 2 * scale)
    far = np.abs(marks - np.median(others)) > scale * (np.log(len(marks)) + _SURPRISE)
    return (zero & alone) | far


def _completeness(marks: np.ndarray, step: float) -> float | None:
    """The commonest magnitude, if the smallest are clearly rarer (maximum curvature)."""
    width = step * np.ceil(0.199 / step) if step else 0.2
    classes = (marks - marks.min()) / width + 1e-3
    counts = np.bincount(classes[classes < 100].astype(int))
    if counts.max() - counts[0] <= 4 * np.sqrt(counts.max() + counts[0]):
        return None
    return float(marks.min() + width * counts.argmax())


def _coarser(marks: np.ndarray, step: float) -> tuple[float, float] | None:
    """The share of marks that have a coarser step, and that step, if it biases the b-value."""
    excess, error = max(float(marks.mean() - marks.min()), 1e-9), len(marks) ** -0.5
    rate = np.log1p(step / excess) / step if step else 1 / excess
    coarse = np.array([each for each in _STEPS if each > 1.9 * step])
    if not coarse.size or len(marks) < 100:
        return None
    held, above = (
        np.array([np.mean(np.abs(x / each - np.rint(x / each)) < 1e-4) for each in coarse])
        for x in (marks, marks - step)
    )
    # By chance, a coarse level is only as common as the level above it suggests.
    chance = above * np.exp(rate * step) * (step > 0)
    # A finer grid holds the levels of a coarser one too, so the coarsest that serves is taken.
    surplus = held - chance
    k = int(np.argmax(surplus >= 0.85 * surplus.max()))
    clear = surplus[k] > 5 * error * np.sqrt(held[k] + chance[k])
    biases = surplus[k] * rate * (coarse[k] - step) > error
    return (float(surplus[k]), float(coarse[k])) if clear and biases else None


def placeholder_warnings(marks: np.ndarray, step: float) -> list[str]:
    """A warning if some magnitudes seem to stand for missing ones."""
    if not (absent := _absent(marks, step)).any():
        return []
    return [
        f"{absent.sum()} of {len(marks)} magnitudes, such as {marks[absent][0]:g}, look like "
        "placeholders for missing ones, and distort the b-value and alpha. Leave those events "
        "out, as read_events does with a floor= above them."
    ]


def misfit_warnings(marks: np.ndarray, floor: float, lowest: float, step: float) -> list[str]:
    """Reasons why a law that begins at `lowest` does not describe these magnitudes."""
    if len(marks) < _FEWEST:
        return []
    found = []
    if not at_least(np.array(floor + max(step, 1e-4)), lowest):
        found.append(
            f"The floor is {floor:g}, but no magnitude lies below {lowest:g}. The b-value and "
            f"simulations count from {lowest:g}, and only the productivity from the floor. Pass "
            f"floor={lowest:g}."
        )
    if mixed := _coarser(marks, step):
        found.append(
            f"About {mixed[0]:.0%} of the magnitudes are rounded to {mixed[1]:g} and the rest more "
            f"finely, which biases the b-value. Round them all to {mixed[1]:g}."
        )
    if (complete := _completeness(marks, step)) is not None:
        found.append(
            f"Magnitudes near the floor are rarer than those near {complete:.3g}, so the record is "
            "incomplete there and the b-value is too low. Leave out the smaller events, and raise "
            "the floor; pplx.marks.estimate_floor suggests one."
        )
    return found
