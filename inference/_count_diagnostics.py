"""Diagnostics of a fit to counts: a hidden time scale, overdispersion and lack of fit."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array
from scipy import special

from pplx._compiled import compiled
from pplx._data import counts_in
from pplx._data.bins import typical_width
from pplx._numerics import TruncationExceeded
from pplx._parameters import child_parts, parameters
from pplx.inference._entries import entries
from pplx.inference._intervals import optimum_at
from pplx.inference._optimize import HALF_CHI2_95
from pplx.inference._optimize.profile import profile_intervals
from pplx.inference._problem import Estimate, Problem
from pplx.inference._residuals import Residuals, gaps_of
from pplx.kernels import Kernel
from pplx.models._base import Model
from pplx.models._base.fitted import count_filter

_MISFIT_PVALUE, _OVERDISPERSION_PVALUE = 1e-6, 1e-3
_LEAST_EXCESS = 1.1  # a ratio of variances that widens the errors by 5%
_SURPRISE = -np.log(1e-5)


def hidden_scale(name: str, low: float, high: float) -> str:
    """The warning for a time scale that the counts leave open."""
    if high == np.inf:
        allowed = "may have any value" + ("" if low == 0 else f" above {low:.3g}")
        return f"The counts do not show the time scale: {name} is not identified, and {allowed}."
    return (
        f"The bins are too wide to show the time scale: {name} is not identified, and the data "
        f"allow the interval from {low:.3g} to {high:.3g} (95%, by profile likelihood)."
    )


def _hidden_kernels(problem: Problem, model: Model, share: float) -> list[str]:
    """A phrase for each kernel of which more than this share lies within one bin."""
    lags, found = np.array([typical_width(counts_in(problem.data)), problem.coordinates.unit]), []
    for name, kernel in model.named_curves(Kernel).items():
        within, mass = np.asarray(_cumulative(kernel, lags))
        if mass > 0.01 and within > share * mass:
            found.append(f"{within / mass:.0%} of the fitted {name} kernel lies within one bin")
    return found


def note_wide_bins(problem: Problem, estimate: Estimate, method: str, share: float = 0.85) -> None:
    """Warn of a method that guesses or ignores what happens inside bins this wide."""
    for phrase in _hidden_kernels(problem, estimate.model, share):
        estimate.note(
            "wide-bins",
            f"The bins are too wide for method={method!r}: {phrase}, so its time scale owes more "
            "to the method than to the data. Leave method out.",
        )


@compiled
def _cumulative(kernel: Kernel, lags: np.ndarray) -> Array:
    return kernel.integral_to(jnp.asarray(lags))


def note_scale_intervals(problem: Problem, estimate: Estimate) -> None:
    """Note the profile-likelihood interval of each loose scale, and warn of the wide ones."""
    model, coordinates, data = estimate.model, problem.coordinates, counts_in(problem.data)
    intervals, names = estimate.details.setdefault("intervals", {}), coordinates.names()
    limits = (np.log(min(r.widths.min() for r in data) / 64), np.log(coordinates.unit / 10))
    for path, kernel in sorted(child_parts(model, Kernel).items()):
        if (name := f"{path}.scale") not in itertools.compress(names, coordinates.free):
            continue
        assert estimate.covariance is not None
        error = np.sqrt(np.diag(estimate.covariance)[entries(model).index(name)])
        # A kernel without mass is on the boundary, which has its own warning.
        if kernel.total_mass().max() < 1e-4 or error < 0.5 * float(parameters(model)[name].value):
            continue
        try:
            optima, indices = [optimum_at(problem, model)], [names.index(name)]
            found = profile_intervals(problem, optima, indices, HALF_CHI2_95, 0.05, limits=limits)
            low, high = np.where(np.isnan(found.ends[0]), (0.0, np.inf), found.ends[0]).tolist()
        except TruncationExceeded:
            low, high = 0.0, np.inf
        intervals[name] = [low, high]
        if not high < 10 * low:
            estimate.note("wide-bins", hidden_scale(name, low, high), name)


def _note_overdispersion(estimate: Estimate, gaps: np.ndarray) -> None:
    """The residuals' normal scores have a variance of one under any model that holds."""
    traits = estimate.model.process_traits()
    ratio = np.mean(special.ndtri_exp(-np.clip(gaps, 1e-12, 1e12)) ** 2)
    if traits.overdispersed or not ratio > _LEAST_EXCESS:
        return
    if special.chdtrc(len(gaps), len(gaps) * ratio) < _OVERDISPERSION_PVALUE:
        model = "" if traits.per_bin else "pplx.INARMA or pplx.EndemicEpidemic with "
        estimate.note(
            "overdispersed",
            f"The counts are overdispersed: the variance of their quantile residuals is {ratio:.3g}"
            " times the model's. The standard errors are then too small, and forecasts too sure. "
            f"Use {model}noise='negative-binomial'.",
        )


def _note_running_start(problem: Problem, estimate: Estimate, firsts: list[np.ndarray]) -> None:
    """`firsts` are the residuals of the first bins of the records that have no history."""
    traits = problem.model.process_traits()
    if traits.per_bin and not traits.memoryless and np.any(np.hstack([0.0, *firsts]) > _SURPRISE):
        estimate.note(
            "running-start",
            "The first count is far too high for a process that begins empty, which biases the "
            "fit. Make the first bins history, with start= at a later edge.",
        )


def _ks_tail(uniform: np.ndarray) -> float:
    """The Kolmogorov-Smirnov p-value where it is small, without a second to load `scipy.stats`."""
    excess = np.sort(uniform) - np.arange(count := len(uniform)) / count
    return 2 * special.smirnov(count, max(excess.max(), 1 / count - excess.min()))


def _note_misfit(problem: Problem, estimate: Estimate) -> None:
    """Warn if the randomised residuals reject the model decisively."""
    model, key, data = estimate.model, problem.key, counts_in(problem.data)
    try:
        each = [gaps_of(model, x, random.fold_in(key, i)) for i, x in enumerate(data)]
    except TruncationExceeded:
        return
    found = Residuals(np.concatenate([gaps[:-1] for gaps, _ in each]))
    tests = {
        "are not spread as it predicts (Kolmogorov-Smirnov": _ks_tail(found.uniform),
        "depend on one another (Ljung-Box": found.ljung_box_pvalue,
    }
    if failed := [f"{what} p = {p:.1g})" for what, p in tests.items() if p < _MISFIT_PVALUE]:
        estimate.note(
            "misfit",
            f"The model suits these counts badly: its residuals {' and '.join(failed)}. The "
            "standard errors are then too small. Look for a trend, a weekly or seasonal pattern, "
            "or outbreaks.",
        )
    _note_overdispersion(estimate, found.gaps)
    fresh = [own for own, record in zip(each, data, strict=True) if not len(record.history)]
    firsts = [x[:1] for pooled, by_type in fresh for x in by_type.values() or [pooled]]
    _note_running_start(problem, estimate, firsts)


def diagnose_counts(problem: Problem, estimate: Estimate) -> None:
    """Add to any method's diagnostics. Those without standard errors get fewer checks."""
    filters = (count_filter(estimate.model, record) for record in counts_in(problem.data))
    if all(each.code != "approximate" for each in estimate.diagnostics):
        for text in dict.fromkeys(each.approximation() for each in filters if each.approximate):
            estimate.note("approximate", text)
    if estimate.covariance is None:
        return
    if problem.likelihood.exact and "intervals" not in estimate.details:
        note_scale_intervals(problem, estimate)
    hidden = [] if problem.likelihood.exact else _hidden_kernels(problem, estimate.model, 0.95)
    for phrase in hidden:
        estimate.note(
            "wide-bins",
            f"The bins are too wide to show the time scale: {phrase}, so its standard errors are "
            "only a rough guide. pplx.Hawkes() gives the interval that the data allow.",
        )
    _note_misfit(problem, estimate)
