"""The ends of profile-likelihood intervals."""

from typing import Any

import numpy as np
from numpyro.distributions import constraints

from pplx._errors import PplxError, warn
from pplx._numerics.sizes import SizeLimitError
from pplx.inference._ascent import Peak, ascend
from pplx.inference._coordinates import entries
from pplx.inference._problem import Problem
from pplx.inference._search import search

# Nats to which maxima are found, and by which another maximum must be higher to count.
_PRECISION, _HIGHER = 1e-5, 0.02
# How far past both the estimate and its natural size the log of a parameter is followed.
_REACH, _LONGEST_STEP = 12.0, 3.0


class Profile:
    """The highest log-likelihood as a function of one coordinate."""

    def __init__(self, problem: Problem, top: Peak, index: int, fall: float) -> None:
        self.problem, self.top, self.index, self.fall = problem, top.summit, index, fall
        self.name, self.parameter = problem.coordinates.described()[index]
        self.sizes, self.highest = top.sizes, top.summit.value

    def _held_at(self, point: np.ndarray, value: float) -> Problem:
        moved = np.where(np.arange(len(point)) == self.index, value, point)
        model = self.problem.coordinates.unpack(moved)
        return self.problem.but(model=model, fixed=(*self.problem.fixed, self.name))

    def _climb(
        self, point: np.ndarray, value: float, widely: bool = False
    ) -> tuple[float, np.ndarray]:
        """The maximum above a point, or from all of a fit's starts, with the coordinate held."""
        held = self._held_at(point, value)
        start = np.asarray(held.coordinates.pack(held.model))
        peaks = search(held) if widely else [ascend(held, start, _PRECISION, self.sizes)]
        if not peaks or peaks[0].outgrown:
            raise SizeLimitError(peaks[0].outgrown if peaks else "No start led to a maximum.")
        self.highest = max(self.highest, peaks[0].summit.value)
        return peaks[0].summit.value, peaks[0].summit.point

    def _excess(self, height: float) -> float:
        """Positive outside the interval, and nearly linear in the coordinate."""
        return float(np.sqrt(np.clip(self.top.value - height, 0, 1e6)) - np.sqrt(self.fall))

    def _limit(self, sign: int, step: float) -> float:
        here = self.top.point[self.index]
        if self.parameter.constraint is constraints.real:
            return here + sign * step * 2**_REACH
        span, power = float(self.problem.coordinates.unit), self.parameter.time
        natural = power * np.log([span, span / self.problem.size])
        return sign * (max(sign * here, *(sign * natural)) + _REACH)

    def end(self, sign: int, step: float) -> float:
        """The coordinate at which the profile has fallen far enough; infinite if it never does."""
        from scipy.optimize import brentq

        inside, point, limit = self.top.point[self.index], self.top.point, self._limit(sign, step)
        longest = np.inf if self.parameter.constraint is constraints.real else _LONGEST_STEP
        known = {inside: self.top.value}

        def excess(value: float) -> float:
            if value not in known:
                known[value] = self._climb(point, value)[0]
            return self._excess(known[value])

        while sign * inside < sign * limit:
            trial, step = inside + sign * min(step, longest), 2 * step
            known[trial], reached = self._climb(point, trial)
            if excess(trial) > 0:
                trial = brentq(excess, inside, trial, xtol=1e-3 * abs(trial - inside))
                # The other parameters may have a higher maximum elsewhere.
                height, reached = self._climb(point, trial, widely=True)
                if height < max(self.top.value - self.fall, known.get(trial, -np.inf)) + _HIGHER:
                    return trial
                known = {trial: max(height, self.top.value - self.fall + _HIGHER)}
            inside, point = trial, reached
        return sign * np.inf


def profile_intervals(
    problem: Problem, chosen: list[str], stderr: dict[str, float], fall: float, bar: Any
) -> np.ndarray:
    """The lower and the upper end for each of the chosen entries, on their natural scale."""
    if not problem.likelihood.exact:
        raise PplxError(
            f"The likelihood of {problem.model._name()} comes from particles, so it cannot be "
            "profiled. Use method='bootstrap', or pplx.posterior."
        )
    coordinates, names = problem.coordinates, entries(problem.model)
    if coordinates.names() != names:
        raise PplxError("Some parameters' entries hang together. Use method='bootstrap'.")
    top = ascend(problem, np.asarray(coordinates.pack(problem.model)), _PRECISION)
    slopes, ends = (
        np.diag(coordinates.values(top.summit.point)[1]),
        np.full((len(chosen), 2), np.nan),
    )
    for row, name in enumerate(chosen):
        index = names.index(name)
        profile = Profile(problem, top, index, fall)
        step = np.nan_to_num(1.2 * np.sqrt(2 * fall) * stderr[name] / abs(slopes[index]), nan=1.0)
        for column, sign in enumerate((-1, 1)):
            point = top.summit.point.copy()
            try:
                point[index] = profile.end(sign, step)
                ends[row, column] = _natural(profile, point)
            except SizeLimitError as limit:
                warn(f"One end of the interval of {name} could not be reached. {limit}")
            bar.update()
        if profile.highest > top.summit.value + _HIGHER:
            warn(
                f"The profile of {name} rises {profile.highest - top.summit.value:.2g} above the "
                "fit, which is not the highest maximum. Fit again with more starts=."
            )
    return ends


def _natural(profile: Profile, point: np.ndarray) -> float:
    """The parameter's value; at an infinite coordinate, the end of those that it may take."""
    coordinate, constraint = point[profile.index], profile.parameter.constraint
    if np.isinf(coordinate):
        bound = getattr(constraint, "upper_bound" if coordinate > 0 else "lower_bound", coordinate)
        return float(bound)
    return float(profile.problem.coordinates.values(point)[0][profile.index])
