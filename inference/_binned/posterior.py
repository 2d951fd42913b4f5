"""The posterior of an exponential Hawkes process given counts, under flat priors, by quadrature.

Multiplying both the rate and the mass by a factor changes the likelihood in closed form, given the
filter's final weights. So only two dimensions need the filter: the scale, and the ratio of mass
to rate. The latter is taken as `depth = -log(1 - share)`, with `share` the mass at which the
process would have the data's mean rate.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data import Counts, event_count, observed_time
from pplx._data.bins import signed_wholes
from pplx._numerics import Required, Truncation, TruncationExceeded, refine
from pplx._parameters import with_values
from pplx.inference._optimize import HALF_CHI2_95
from pplx.models._arma.binned.exact import BinnedFilter, run_pass
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter import PaddedCounts

NAMES = ("immigration.rate", "ar.mass", "ar.scale")
_NODES, _FINE = np.polynomial.chebyshev.chebpts2(5), np.linspace(-1, 1, 81)
_INTERPOLATE = np.vander(_FINE, 5) @ np.linalg.inv(np.vander(_NODES))
_FACTORS = np.linspace(-7, 7, 57)  # in standard deviations of the log of the common factor
# Nats below the maximum at which a range of depths ends, and at which the range of scales does.
_DROP, _NEGLIGIBLE = 5.0, 8.0
_CAREFUL_NODES = 40


@compiled
def _passes(
    model: ARMAParts, values: np.ndarray, bins: PaddedCounts, states: int, nodes: int
) -> tuple[Array, ...]:
    def one(values: np.ndarray) -> tuple[Array, ...]:
        at = with_values(model, dict(zip(NAMES, values, strict=True)))
        found = run_pass(at, bins, states, nodes, repeated=True)
        return jnp.sum(found.log_probability), found.weights, found.crowding

    return jax.vmap(one)(values)


class _Slice(NamedTuple):
    """The posterior at one scale."""

    scale: float
    log_mass: float  # per unit of scale
    profile: float  # the highest log-likelihood
    best: np.ndarray  # the rate and the mass there
    moments: np.ndarray  # of the rate and the mass: means, logs of standard deviations, correlation
    depths: np.ndarray  # the range that holds it
    states: int
    cut_off: bool  # the common factor would leave its grid, as for a process that explodes


class ScalePosterior(NamedTuple):
    """Summaries, in the order of `NAMES`."""

    mean: np.ndarray
    covariance: np.ndarray
    best: np.ndarray  # roughly where the likelihood is highest
    log_scale_spread: float
    credible: tuple[float, float]  # the central 95% of the scale
    allowed: tuple[float, float]  # scales within the 95% profile-likelihood interval
    bound: float  # the longest scale that the prior allows
    states: int
    cut_off: bool


class Quadrature:
    """A grid of scales, in steps of a factor of two, with a range of depths adapted to each."""

    def __init__(self, model: ARMAParts, data: Sequence[Counts], careful: bool = False) -> None:
        self.model, self.data, self.careful = model, data, careful
        self.nodes, self.crowding = (_CAREFUL_NODES, 1e-6) if careful else (12, 0.03)
        self.watch: Callable[[], object] = lambda: None  # called after each pass over the data
        self.events = float(event_count(data))
        self.rate = self.events / observed_time(data)
        self.wholes = [(BinnedFilter().pad(model, r), sign) for r, sign in signed_wholes(data)]
        self.limits = (1e-3, np.log(self.events) + 3)
        self.factors = np.exp(_FACTORS / np.sqrt(self.events + 4))

    def likelihoods(self, values: np.ndarray, states: int) -> tuple[np.ndarray, int]:
        """The log-likelihood of each row of values at each common factor, and the states used."""
        total, sizes = refine(partial(self._likelihoods, values), Truncation(states=states))
        self.watch()
        return total, sizes.states

    def _likelihoods(self, values: np.ndarray, sizes: Truncation) -> tuple[np.ndarray, Required]:
        states = sizes.states
        total, crowding = np.zeros((len(values), len(self.factors))), np.zeros(len(values))
        for bins, sign in self.wholes:
            passes = _passes(self.model, values, bins, states, self.nodes)
            logs, weights, crowded = jax.device_get(passes)
            events = np.sum(np.asarray(bins.left) > 0)
            exposure = values[:, 1] * events + values[:, 0] * np.asarray(bins.times)[-1]
            powers = np.log(self.factors) * np.arange(states)[:, None]
            pending = np.log(weights @ np.exp(np.minimum(powers, 600)))
            change = events * np.log(self.factors) - np.outer(exposure, self.factors - 1) + pending
            total += sign * (logs[:, None] + change)
            crowding = np.maximum(crowding, crowded)
        if np.isnan(total).any():
            # Few nodes lose every digit of a count that is all but impossible.
            if self.nodes == _CAREFUL_NODES:
                raise TruncationExceeded("A count is all but impossible at these parameters.")
            self.nodes = _CAREFUL_NODES
            return self._likelihoods(values, sizes)
        enough = crowding[np.argmax(total.max(axis=1))] < self.crowding
        return total, {} if enough else sizes.doubled_unless("states", False)

    def _parameters(self, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.rate * np.exp(-depths), -np.expm1(-depths)

    def _slice(self, scale: float, depths: np.ndarray, states: int, floor: float) -> _Slice:
        """The range of depths is moved until it holds the peak, unless that is below `floor`."""
        for _ in range(12):
            low, high = np.clip(depths, *self.limits)
            low, high = min(low, self.limits[1] - 0.01), max(high, self.limits[0] + 0.01)
            middle, half = (low + high) / 2, (high - low) / 2
            values = np.column_stack([*self._parameters(middle + half * _NODES), [scale] * 5])
            logs, states = self.likelihoods(values, states)
            profiles = logs.max(axis=1)
            # The parabola `a x^2 + b x + c` through the profile locates its peak.
            a, b, c = np.polyfit(_NODES, np.nan_to_num(profiles, neginf=-1e12), 2)
            a = min(a, -0.5)
            peak = np.clip(-b / (2 * a), *(np.array(self.limits) - middle) / half)
            maximum = c + peak * (b + a * peak)
            radius = np.sqrt(1.5 * _DROP / -a)
            if peak * half + middle <= self.limits[0] + 1e-9:
                radius = min(radius, 1.5 * _DROP / abs(b + 2 * a * peak))
            depths = middle + half * (np.clip(peak, -3, 3) + np.array([-radius, radius]))
            drops = (_INTERPOLATE @ profiles).max() - profiles[[0, -1]]
            closed = (drops > 0.8 * _DROP) | np.isclose((low, high), self.limits)
            if (closed.all() and drops.max() < 8 * _DROP) or maximum < floor:
                break
            if not closed.all() and abs(peak) < 0.7:
                depths = np.where(closed, (low, high), middle + 1.6 * half * np.array([-1, 1]))
        grid = middle + half * _FINE
        fine = _INTERPOLATE @ logs
        rate, mass = (np.outer(x, self.factors) for x in self._parameters(grid))
        mode = np.unravel_index(np.argmax(fine), fine.shape)
        # The prior is flat in the rate and in the mass, which is below one.
        allowed = np.clip(-np.log(mass) / np.log(self.factors[1] / self.factors[0]) + 0.5, 0, 1)
        weights = np.exp(fine - fine[mode]) * rate * self.factors * allowed + 1e-300
        weights[[0, -1]] /= 2
        pair, shares = np.array([rate.ravel(), mass.ravel()]), weights.ravel() / weights.sum()
        within = np.cov(pair, aweights=shares, ddof=0)
        spreads = np.sqrt(np.maximum(np.diag(within), 1e-200))
        moments = np.array([*pair @ shares, *np.log(spreads), within[0, 1] / spreads.prod()])
        log_mass = fine[mode] + np.log(half * weights.sum())
        best, cut_off = np.array([rate[mode], mass[mode]]), mode[1] in (0, len(self.factors) - 1)
        return _Slice(scale, log_mass, fine[mode], best, moments, depths, states, cut_off)

    def _slices(self) -> tuple[list[_Slice], float]:
        widths = np.concatenate([record.widths for record in self.data])
        counts = np.concatenate([record.counts for record in self.data])
        width, span = np.median(widths), max(record.end - record.start for record in self.data)
        bound = max(span / 10, 2 * width)
        dispersion = np.mean((counts - self.rate * widths) ** 2 / (self.rate * widths))
        depth = np.log(max(dispersion, 1.5)) / 2
        start = min(max(width / 8, 1 / self.rate if width * self.rate < 2 else 0), bound / 4)
        slices = [self._slice(start, depth + np.array([-0.3, 0.9]), 32, -np.inf)]
        stopped: TruncationExceeded | None = None
        for step in (2.0, 0.5):
            series = slices[:1]
            while series[-1].scale < bound if step > 1 else series[-1].scale > widths.min() / 64:
                last, before = series[-1], series[max(len(series) - 2, 0)]
                highest = max(s.log_mass + np.log(s.scale) for s in slices)
                best = max(s.profile for s in slices)
                negligible = last.log_mass + np.log(last.scale) < highest - _NEGLIGIBLE
                if negligible and last.profile < best - 2 * HALF_CHI2_95 and last is not before:
                    break
                scale = bound if last.scale * step > bound / 1.3 else last.scale * step
                depths = np.add(last.depths, np.mean(last.depths) - np.mean(before.depths))
                try:
                    series.append(self._slice(scale, depths, last.states, best - 2 * _NEGLIGIBLE))
                except TruncationExceeded as error:
                    if step < 1:
                        raise
                    bound, stopped = last.scale, error
                    break
                slices.append(series[-1])
        slices.sort(key=lambda s: s.scale)
        # The prior may end early only where the likelihood has clearly fallen.
        if stopped and slices[-1].profile > max(s.profile for s in slices) - 2 * HALF_CHI2_95:
            raise stopped
        return slices, bound

    def posterior(self) -> ScalePosterior:
        """Integrate over the scale, with cubic splines between the slices."""
        from scipy.interpolate import CubicSpline

        slices, bound = self._slices()
        knots = np.log([s.scale for s in slices])
        table = np.array([[s.log_mass, s.profile, *s.best, *s.moments] for s in slices])
        grid = np.linspace(knots[0], knots[-1], 2001)
        log_mass, profile, *rest = CubicSpline(knots, table)(grid).T
        scales, (rate, mass, *log_spreads, correlation) = np.exp(grid), rest[2:]
        weights = np.exp(log_mass - log_mass.max()) * scales * (grid[1] - grid[0])
        # Below the shortest scale the likelihood has levelled off, or is negligible.
        weights[0] /= grid[1] - grid[0]
        weights /= weights.sum()
        mean = np.array([rate, mass, scales]) @ weights
        # Raw second moments would not do: their splines' errors can exceed the variance.
        covariance = np.cov([rate, mass, scales], aweights=weights, ddof=0)
        spreads, correlation = np.exp(log_spreads), np.clip(correlation, -1, 1)
        alike = np.where(np.eye(2)[..., None], 1.0, correlation)
        covariance[:2, :2] += (spreads[:, None] * spreads * alike) @ weights
        mode = np.argmax(profile)
        # The profile may go on rising, about linearly, from the shortest scale to zero.
        highest = max(profile[mode], 2 * slices[0].profile - slices[1].profile)
        inside = scales[profile >= min(highest - HALF_CHI2_95, profile[mode])]
        shortest = 0.0 if inside[0] == scales[0] else float(inside[0])
        longest = np.inf if inside[-1] == scales[-1] else float(inside[-1])
        low, high = np.interp([0.025, 0.975], np.cumsum(weights), scales)
        nearest = slices[np.argmin(np.abs(knots - np.log(mean[2])))]
        best = np.append(np.maximum([rest[0][mode], rest[1][mode]], 1e-3 * mean[:2]), scales[mode])
        spread = float(np.sqrt(weights @ (grid - weights @ grid) ** 2))
        of_scale = (spread, (float(low), float(high)), (shortest, longest), float(bound))
        return ScalePosterior(mean, covariance, best, *of_scale, nearest.states, nearest.cut_off)
