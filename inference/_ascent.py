"""The way from one start to its local maximum, with sizes that grow until they hold there."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from pplx._numerics.sizes import SizeLimitError, Sizes
from pplx.inference._climb import Objective, Summit, climb
from pplx.inference._coordinates import Coordinates, Point
from pplx.inference._linear import LinearProfile
from pplx.inference._problem import Problem
from pplx.models._likelihood import Likelihood

ROUGH = 1e-3  # nats left to gain at which a start is left
_CREEP = 0.1  # a gain, in nats, that does not repay twice the states along an endless ridge
_COSTLY_STATES = 512  # with more, a climb takes minutes
_FAR = 10.0  # nats below the best top


class LogLikelihood(Objective):
    """The log-likelihood at fixed sizes, with the observed marks' and less any penalty."""

    coordinates: Coordinates
    likelihood: Likelihood
    sizes: Sizes
    events: Any

    def __init__(self, problem: Problem, sizes: Sizes) -> None:
        self.coordinates, self.likelihood = problem.coordinates, problem.likelihood
        self.sizes, self.events = sizes.but(check=False), problem.size

    def __call__(self, point: Point) -> Array:
        model = self.coordinates._unpack(point)
        value = self.likelihood.score(model, self.sizes, jax.random.key(0)).value
        marks = self.likelihood.marks(model) if model._mark_parameters() else 0.0
        return value + marks - model._penalty()


class Peak(NamedTuple):
    """A local maximum, with the sizes that hold there and the way up."""

    summit: Summit
    sizes: Sizes
    steps: list[tuple[np.ndarray, float]]
    outgrown: str | None = None  # why the sizes could not be made to hold at the top
    halted: str | None = None  # why the climb ended short of the top, at a point where they hold

    @property
    def stands(self) -> bool:
        """Whether this is a top that was reached and checked, with its curvature known."""
        found = self.summit.settled and self.summit.inverse_hessian is not None
        return found and self.summit.value > -np.inf and not (self.outgrown or self.halted)


def is_nested(problem: Problem, point: np.ndarray) -> Any:
    """Whether a start has switched a part off, which makes it the fit of a nested model."""
    unitless = np.array([p.time == 0 for _, p in problem.coordinates.described()], dtype=bool)
    return ((np.asarray(point) < -25) & unitless).any(axis=-1)


def left_behind(value: Any, doubled: Any, record: Any) -> Any:
    """Whether a top is so far below the best that larger sizes could not make up for it.

    Where too few states hold a climb back, doubling them shows it: the gain to be had is then up to
    about a hundred times the change.
    """
    return record - value > _FAR + 300 * np.abs(doubled - value)


def runaway(
    problem: Problem, start: np.ndarray, end: np.ndarray, gain: float, larger: Sizes
) -> str | None:
    """Why to stop, if larger sizes would only let a slow kernel grow slower still.

    A burst as long as the record imitates a trend. Its mass and scale then grow together for ever,
    each doubling of the states gaining half as much as the last and costing four times as much.
    """
    creeps, costly = gain < _CREEP, larger.states > _COSTLY_STATES
    slow = problem.coordinates.unit / 10 if costly else problem.coordinates.unit
    rising = end > np.maximum(np.log(slow), start + 0.3)
    name = problem.model._pending_scale()
    if not (creeps or costly) or name not in np.array(problem.coordinates.names())[rising]:
        return None
    return (
        f"{name} is running off to the window's length and beyond, where a kernel acts "
        f"as a trend. Its last rise gained {gain:.2g} nats, and about as much may be left. Give "
        "the immigration a trend, or use a simpler model. To climb on, fit this fit with starts=1."
    )


def ascend(
    problem: Problem,
    point: np.ndarray,
    tolerance: float,
    sizes: Sizes | None = None,
    inverse_hessian: np.ndarray | None = None,
    max_steps: int | None = None,
    record: float = -np.inf,
    outgrown: list[float] | None = None,
    rivals: Sequence[Summit] = (),
) -> Peak:
    """Climb, check the sizes at the top, and climb on with larger ones until they hold.

    A point above `record` becomes the problem's best. `outgrown` collects the heights at which
    sizes were found too small; a climb that meets one of them would only repeat another, and ends.
    So does one that leads to any of the `rivals`.
    """
    unpack, likelihood, steps = problem.coordinates.unpack, problem.likelihood, []
    passed: list[Summit] = []  # at each of them, the sizes that followed hold
    if sizes is None:
        sizes = likelihood.sizes(unpack(point))
        if is_nested(problem, point) or problem.starts == 1:
            # Too few states could lead away from a start that is a maximum already.
            with contextlib.suppress(SizeLimitError):
                sizes = likelihood.settled(unpack(point), problem.key, sizes)[1]

    def watch(point: np.ndarray, value: float) -> None:
        steps.append((point, value))
        if value > record:
            problem.reached(point)

    def halt(summit: Summit, sizes: Sizes, reason: str) -> Peak:
        value = LogLikelihood(problem, sizes).slope(summit.point)[0]
        steps.append((summit.point, value))
        return Peak(summit._replace(value=value), sizes, steps, halted=reason)

    while True:
        objective, first = LogLikelihood(problem, sizes), len(steps)
        if profile := LinearProfile.of(problem, sizes, objective.slope):
            summit = profile.climb(point, tolerance, inverse_hessian, max_steps, watch, rivals)
        else:
            summit = climb(
                objective,
                point,
                tolerance=tolerance,
                optimizer=problem.optimizer,
                inverse_hessian=inverse_hessian,
                max_steps=max_steps,
                watch=watch,
                rivals=rivals,
            )
        if any(abs(summit.value - height) < 2 * ROUGH for height in outgrown or ()):
            summit = summit._replace(value=-np.inf)
        if summit.value == -np.inf:
            return Peak(summit, sizes, steps)
        if record - summit.value > _FAR:
            doubled = likelihood.doubled(unpack(summit.point), problem.key, sizes)
            if left_behind(summit.value, doubled, record):
                return Peak(summit, sizes, steps)
        try:
            larger = likelihood.settled(unpack(summit.point), problem.key, sizes)[1]
        except SizeLimitError as error:
            if not passed:
                return Peak(summit, sizes, steps, str(error))
            reason = f"it stopped at the last point that could be checked. {error}"
            return halt(passed[-1], sizes, reason)._replace(outgrown=str(error))
        if larger == sizes:
            peak = Peak(summit, sizes, steps)
            break
        gain = summit.value - (passed[-1].value if passed else steps[first][1])
        if halted := runaway(problem, point, summit.point, gain, larger):
            peak = halt(summit, larger, halted)._replace(outgrown=None if gain < _CREEP else halted)
            break
        passed.append(summit)
        point, sizes, inverse_hessian = summit.point, larger, summit.inverse_hessian
    if outgrown is not None:
        outgrown += [each.value for each in passed]
    return peak
