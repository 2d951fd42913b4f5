"""Reasons to doubt a fit to counts: a time scale that the bins hide, and a model that misfits."""

import itertools
from typing import Any

import numpy as np
from jax import random

from pplx._compiled import compiled
from pplx._numerics.sizes import SizeLimitError
from pplx._parameters import as_array, parameters, with_values
from pplx.inference._counts.records import typical_width
from pplx.inference._optimize.information import HALF_CHI2_95
from pplx.inference._optimize.local import local_maximum, start_at
from pplx.inference._optimize.result import ROUGH
from pplx.inference._optimize.transform import entries
from pplx.inference._problem import Estimate, Problem
from pplx.inference._residuals import Residuals
from pplx.models._cluster.model import ClusterModel
from pplx.models._counts.moments import APPROXIMATE

_MISFIT_PVALUE = 1e-6


def hidden_scale(name: str, low: float, high: float) -> str:
    """The warning for a time scale that the counts leave open."""
    if high == np.inf:
        allowed = "any value" if low == 0 else f"any value above {low:.3g}"
        return (
            f"The counts do not show the time scale: {name} is not identified, and may have "
            f"{allowed}."
        )
    return (
        f"The bins are too wide to show the time scale: {name} is not identified, and the data "
        f"allow the interval from {low:.3g} to {high:.3g} (95%, by profile likelihood)."
    )


def _hidden_kernels(problem: Problem, model: Any, share: float) -> list[str]:
    """A phrase for each kernel of which more than this share lies within one bin."""
    lags, found = np.array([typical_width(problem.data), problem.coordinates.unit]), []
    for name, kernel in model._parts(("ma", "ar")).items():
        within, mass = np.asarray(_cumulative(kernel, lags))
        if mass > 0.01 and within > share * mass:
            found.append(f"{within / mass:.0%} of the fitted {name} kernel lies within one bin")
    return found


def placement_doubts(problem: Problem, model: Any, method: str, share: float = 0.85) -> list[str]:
    """Warnings for a method that guesses or ignores what happens inside bins this wide."""
    return [
        f"The bins are too wide for method={method!r}: {phrase}, so its time scale owes more to "
        "the method than to the data. Leave method out."
        for phrase in _hidden_kernels(problem, model, share)
    ]


@compiled
def _cumulative(kernel: Any, lags: np.ndarray) -> Any:
    return kernel._cumulative(lags)


def _profile(problem: Problem, model: Any, name: str, scales: np.ndarray) -> np.ndarray:
    """The highest log-likelihood at each scale, until it has clearly fallen."""
    heights = np.full(len(scales), -np.inf)
    for index, scale in enumerate(scales):
        model = with_values(model, {name: as_array(scale)})
        each = problem.but(model=model, fixed=(*problem.fixed, name), optimizer=None, whole=None)
        found = local_maximum(each, start_at(each, np.asarray(each.coordinates.pack(model))), ROUGH)
        heights[index], model = found.value, each.coordinates.unpack(found.point)
        if heights[index] < heights.max() - 2 * HALF_CHI2_95:
            return heights[: index + 1]
    return heights


def scale_intervals(problem: Problem, estimate: Estimate) -> list[str]:
    """Note the profile-likelihood interval of each loose scale, and warn of the wide ones."""
    model, names, coordinates = estimate.model, entries(estimate.model), problem.coordinates
    free = [name for name, _ in itertools.compress(coordinates.described(), coordinates.free)]
    intervals, warnings = estimate.details.setdefault("intervals", {}), []
    shortest = min(record.widths.min() for record in problem.data) / 64
    longest = max(record.end - record.start for record in problem.data) / 10
    for name in sorted({"ma.scale", "ar.scale"} & set(free)):
        assert estimate.covariance is not None
        error = np.sqrt(np.diag(estimate.covariance)[names.index(name)])
        idle = getattr(model, name[:2]).total_mass() < 1e-4  # the boundary has its own warning
        if idle or error < 0.5 * float(parameters(model)[name].value):
            continue
        scales = shortest * 2.0 ** np.arange(max(np.log2(longest / shortest), 8))
        heights = _profile(problem, model, name, scales)
        if not np.isfinite(heights).any():
            continue
        highest = np.fmax(heights.max(), (estimate.log_likelihood or (np.nan,))[0])
        excess = heights - min(highest - HALF_CHI2_95, heights.max() - 1e-3)
        logs = np.log(scales[: len(heights)])
        first, last = np.flatnonzero(excess > 0)[[0, -1]]
        low, high = (
            float(np.exp(np.interp(0, excess[[outer, inner]], logs[[outer, inner]])))
            if 0 <= outer < len(heights)
            else end
            for outer, inner, end in ((first - 1, first, 0.0), (last + 1, last, np.inf))
        )
        intervals[name] = [low, high]
        if not high < 10 * low:
            warnings.append(hidden_scale(name, low, high))
    return warnings


def _misfit(problem: Problem, model: Any) -> list[str]:
    """A warning if the randomised residuals reject the model beyond reasonable doubt."""
    try:
        each = [
            model._filter(record).gaps(model, record, random.fold_in(problem.key, index))[0][:-1]
            for index, record in enumerate(problem.data)
        ]
    except SizeLimitError:
        return []
    found = Residuals(np.concatenate(each))
    tests = {
        "are not spread as it predicts (Kolmogorov-Smirnov": found.ks_pvalue,
        "depend on one another (Ljung-Box": found.ljung_box_pvalue,
    }
    failed = [f"{what} p = {p:.1g})" for what, p in tests.items() if p < _MISFIT_PVALUE]
    return [
        f"The model suits these counts badly: its residuals {' and '.join(failed)}. The standard "
        "errors are then too small. Look for a trend, a weekly or seasonal pattern, or outbreaks."
    ] * bool(failed)


def count_doubts(problem: Problem, estimate: Estimate) -> list[str]:
    """What `fit` adds to any method's warnings. Those without standard errors get fewer checks."""
    filters: list[Any] = [estimate.model._filter(record) for record in problem.data]
    found = [APPROXIMATE] * any(filter.approximate for filter in filters)
    if estimate.covariance is None:
        return found
    if problem.likelihood.exact and "intervals" not in estimate.details:
        found += scale_intervals(problem, estimate)
    elif not problem.likelihood.exact and isinstance(estimate.model, ClusterModel):
        found += [
            f"The bins are too wide to show the time scale: {phrase}, so its standard errors are "
            "only a rough guide. pplx.Hawkes() gives the interval that the data allow."
            for phrase in _hidden_kernels(problem, estimate.model, 0.95)
        ]
    return found + _misfit(problem, estimate.model)
