"""The Gutenberg-Richter law of magnitudes, exact or rounded, and checks of a catalogue by it."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from pplx._data.edges import at_least, mark_tolerance
from pplx._errors import PplxError
from pplx._numerics.xla import divided
from pplx._parameters import Param, as_array, is_traced, names_from_record, param, setting
from pplx._types import Key
from pplx.marks._observed import IndependentMarks

# Of a step, so that a level that equals a limit but for rounding counts as within it.
_SLACK = 1e-3
_STEPS = (1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005)
_FEWEST = 10
# Minus the log of a probability that is too small to believe.
_SURPRISE = 14.0


class GutenbergRichter(IndependentMarks):
    """A magnitude `m` multiplies the kernel by `exp(alpha * (m - floor))`.

    Magnitudes are exponential at rate `beta`, which is `b * log(10)`. Rounded ones are geometric:
    each level is `exp(-beta * step)` times as likely as the one below.

    Attributes:
        floor: The least magnitude in the record. Like all that follow, it is not a parameter.
        largest: The largest possible magnitude, if there is one.
        step: To which magnitudes are rounded; 0 if they are not. By default a fit finds it.
        lowest: The least magnitude that occurs; by default the first multiple of `step` from
            `floor` on. A fit finds it if the levels lie elsewhere, or begin far above the floor.
    """

    alpha: Param = param(constraints.real, default=1.0)
    beta: Param = param(constraints.positive, default=float(np.log(10)))
    floor: Array = eqx.field(default=0.0, converter=as_array)
    largest: Array | None = eqx.field(default=None, converter=as_array)
    step: Array | None = setting(converter=as_array)
    lowest: Array | None = setting(converter=as_array)
    from_record: tuple[str, ...] = names_from_record()

    density_parameters: ClassVar[tuple[str, ...]] = ("beta",)

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        if not -np.inf < float(self.floor) < self.top():
            got = f"{self.floor} and {self.largest}"
            raise PplxError(f"GutenbergRichter: floor must be finite and below largest; got {got}.")
        if self.step is not None and not 0 <= float(self.step) < np.inf:
            raise PplxError(f"GutenbergRichter: step must be 0 or more; got {self.step}.")
        if self.lowest is not None and not self.floor - 1e-4 <= float(self.lowest) <= self.top():
            raise PplxError(f"GutenbergRichter: lowest={self.lowest} is outside [floor, largest].")

    def top(self) -> float:
        return np.inf if self.largest is None else float(self.largest)

    def _rounded(self, excess: Array, slack: float = 0.0) -> Array:
        """Down to a whole number of steps."""
        if self.step is None:
            return excess
        steps = jnp.floor(excess / jnp.where(self.step > 0, self.step, 1.0) + slack)
        return jnp.where(self.step > 0, steps * self.step, excess)

    def _lowest(self) -> Array:
        return -self._rounded(-self.floor, _SLACK) if self.lowest is None else self.lowest

    def area(self, rate: Array) -> Array:
        """The integral of `exp(-rate * x)` over the excesses `x`, before they are rounded down."""
        if self.largest is None:
            return jnp.where(rate > 0, 1 / jnp.where(rate > 0, rate, 1), jnp.inf)
        reach = self._rounded(self.largest - self._lowest(), _SLACK)
        reach += 0.0 if self.step is None else self.step
        return _mean_decay(rate * reach) * reach

    def _total(self, rate: Array) -> Array:
        """The same, after they are rounded down."""
        return self.area(rate) / (1.0 if self.step is None else _mean_decay(rate * self.step))

    def check(self, marks: np.ndarray) -> None:
        if is_traced((self.floor, self.largest)):
            return
        floor, top = float(self.floor), self.top()
        outside = ~at_least(marks, floor) | (marks > top + mark_tolerance(top))
        if outside.any():
            raise PplxError(
                f"{outside.sum()} of {len(marks)} magnitudes (first {marks[outside][0]:g}) lie "
                f"outside [floor, largest] = [{floor:g}, {top:g}]. Change the limits, or leave "
                "those events out of the record, as read_events does with floor=."
            )

    def _on_grid_of(self, marks: np.ndarray) -> Self:
        """The law with the step and the levels of these magnitudes, unless they are given."""
        if is_traced((self.floor, self.step)) or not marks.size:
            return self
        step, level = _grid(marks)
        law = self.filled_in(step=as_array(step)) if step and self.step is None else self
        if not step or law.lowest is not None or not np.isclose(float(law.step or 0), step):
            return law
        lowest = level - step * np.floor((level - float(self.floor)) / step + _SLACK)
        return law.filled_in(lowest=as_array(round(lowest, 9)))

    def bind_for_fit(self, marks: np.ndarray) -> Self:
        law = self._on_grid_of(marks)
        if self.lowest is not None or is_traced((self.floor, self.step)) or not marks.size:
            return law
        lowest = max(float(self.floor), float(self.floor if law.lowest is None else law.lowest))
        lowest += float(law.step or 0) * (law.lowest is None)
        if _lies_above(marks, lowest):
            return law.filled_in(lowest=as_array(marks.min()))
        return law

    def fit_warnings(self, marks: np.ndarray, history: np.ndarray) -> list[str]:
        lowest = self._lowest() if "lowest" in self.from_record else self.floor
        floor, step = float(self.floor), float(self.step or 0)
        absent = _placeholders(np.append(history, marks), step)
        return absent or _misfit_warnings(marks, floor, float(lowest), step)

    def multiplier(self, marks: Array) -> Array:
        return jnp.exp(self.alpha * (marks - self.floor))

    def draw(self, key: Key, shape: tuple[int, ...]) -> Array:
        below_top = self.beta * self.area(self.beta)
        excess = -jnp.log1p(-below_top * random.uniform(key, shape)) / self.beta
        marks = self._lowest() + self._rounded(excess)
        if self.step is None:
            return marks
        # A level must be the very decimal that users compare it with.
        return jnp.where(self.step > 0, divided(jnp.rint(marks * 1e9), 1e9), marks)

    def log_pdf(self, marks: Array) -> Array:
        """For rounded magnitudes, the probability of the level over the step."""
        return -self.beta * (marks - self._lowest()) - jnp.log(self._total(self.beta))

    def cdf(self, marks: Array) -> Array:
        """Before rounding."""
        excess = marks - self._lowest()
        return -jnp.expm1(-self.beta * excess) / (self.beta * self.area(self.beta))

    def to_uniform(self, marks: np.ndarray, jitter: np.ndarray) -> np.ndarray:
        law = self._on_grid_of(marks)
        ends = marks + np.array([[0.0], [float(law.step or 0)]])
        low, high = np.clip(law.cdf(jnp.asarray(ends)), 0.0, 1.0)
        return low + jitter * (high - low)

    def moments(self) -> tuple[Array, Array]:
        def moment(power: Array) -> Array:
            shift = jnp.exp(power * (self._lowest() - self.floor))
            return shift * self._total(self.beta - power) / self._total(self.beta)

        return moment(self.alpha), moment(2 * self.alpha)


def _mean_decay(x: ArrayLike) -> Array:
    """The mean of `exp(-u)` for `u` from 0 to `x`."""
    small = jnp.abs(x) < 1e-5
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x / 2 + x**2 / 6, -jnp.expm1(-safe) / safe)


def _grid(marks: np.ndarray) -> tuple[float, float]:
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


def _lies_above(marks: np.ndarray, lowest: float) -> bool:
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


def _placeholders(marks: np.ndarray, step: float) -> list[str]:
    """A warning if some magnitudes seem to stand for missing ones."""
    if not (absent := _absent(marks, step)).any():
        return []
    return [
        f"{absent.sum()} of {len(marks)} magnitudes, such as {marks[absent][0]:g}, look like "
        "placeholders for missing ones, and distort the b-value and alpha. Leave those events "
        "out, as read_events does with a floor= above them."
    ]


def _misfit_warnings(marks: np.ndarray, floor: float, lowest: float, step: float) -> list[str]:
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
            "the floor."
        )
    return found
