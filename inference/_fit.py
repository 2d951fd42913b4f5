"""The verb that fits any model by any method."""

import re
from typing import Any, ClassVar

import numpy as np

from pplx._data.counts import Counts
from pplx._data.observed import Observed
from pplx._errors import PplxError, warn, whole_number
from pplx._keys import as_key
from pplx._memory import affordable, limit, require
from pplx._numerics.sizes import SizeLimitError
from pplx._parameters import is_traced, parameters, users_parts
from pplx.inference._counts.doubts import count_doubts
from pplx.inference._names import as_names, checked_names, with_labels
from pplx.inference._optimize.transform import Coordinates, entries
from pplx.inference._own_code import fit_own_code
from pplx.inference._problem import Estimate, Method, Problem
from pplx.inference._result import Fit
from pplx.inference._smoothing import fit_smoothed, is_smoothed
from pplx.models._base import Model
from pplx.models._likelihood import noise_doubts
from pplx.models._refitting import prepare_to_fit

# Of the size of the covariance, that a fit holds at once.
_SQUARE_MATRICES = 10


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `FitInterrupted.fit` then holds the best point so far, as a `Fit`."""

    fit: ClassVar[Fit | None] = None


def fit(
    model: Any,
    data: Any,
    *,
    method: Any = "auto",
    fixed: Any = (),
    starts: int | None = None,
    optimizer: Any = None,
    key: Any = 0,
    progress: bool | None = None,
    include_marks: bool = False,
) -> Fit:
    """Estimate a model's parameters.

    Args:
        model: A model or a `Fit`. Its values are one start among several, and what it took from
            another record, such as a spline's window, it takes anew.
        data: A record, or a list of independent records.
        method: `"mle"`, `"em"`, `"mcem"`, one of those for counts, or an object with a method's
            settings, such as `MCEM(chains=32)`. `"auto"` is `"mle"` where the likelihood is exact.
        fixed: Parameters to hold at the model's values: paths such as `"ar.scale"`, single
            entries as `summary()` names them, such as `"ar.mass[0,1]"`, or whole parts.
        starts: How many starts to try. With 1, only the model's own values are used.
        optimizer: Any optax transformation. It sees the mean loss for each event, as a function
            of the unconstrained parameters.
        key: For methods that sample.
        progress: Whether to show a bar; by default in a terminal or a notebook.
        include_marks: Count the density of the observed marks in the log-likelihood and AIC.

    >>> import pplx
    >>> print(f"{fit(pplx.Poisson(), pplx.datasets.load('coal')).params['immigration.rate']:.4f}")
    1.7054
    """
    if is_traced(model):
        raise PplxError("fit cannot run under jit, grad or vmap. It is compiled already.")
    options = check_options(method, fixed, starts, optimizer)
    model, records = prepare_to_fit(model, data, options["fixed"], options["starts"] == 1)
    check_size(model)
    if not any(r.counts.any() if hasattr(r, "counts") else len(r) for r in records):
        raise PplxError("There are no events in the window, so there is nothing to fit.")
    if sum(len(r) if hasattr(r, "counts") else 2 for r in records) == 1 and len(entries(model)) > 1:
        raise PplxError(
            f"A single bin shows a mean rate and nothing else, so it cannot determine "
            f"{model._name()}. Use more bins, or fit pplx.Poisson()."
        )
    problem = Problem(model, records, as_key(key), (), options["starts"], optimizer, progress)
    # AIC would let a trend grow fine enough to absorb the clusters.
    trend = getattr(getattr(model, "immigration", None), "_is_open", False)

    def criterion(fit: Fit) -> float:
        return np.nan_to_num(fit.bic if trend else fit.aic, nan=np.inf)

    fits, FitInterrupted.fit = list[Fit](), None
    for candidate in model._candidates(records, problem.solve):
        each = problem.but(model=candidate, fixed=checked_names(candidate, options["fixed"]))
        if include_marks:
            each.likelihood.marks(candidate)
        chosen = _method(each, method)
        try:
            estimate = _estimate(each, chosen)
        except KeyboardInterrupt:
            if each.best is not None:
                stopped = Estimate(each.coordinates.unpack(each.best), False)
                fits.append(as_fit(each, chosen.name, stopped, data, include_marks))
            if not fits:
                raise
            FitInterrupted.fit = min(fits, key=criterion)
            FitInterrupted.fit.warnings.insert(
                0, "The fit was interrupted; this is the best point so far."
            )
            raise FitInterrupted("The best point so far is pplx.FitInterrupted.fit.") from None
        fits.append(as_fit(each, chosen.name, estimate, data, include_marks))
    best = min(fits, key=criterion)
    for warning in best.warnings:
        warn(warning)
    return best


def check_size(model: Model) -> None:
    """Refuse more parameters than there is room for, with their curvature and covariance."""
    count, each = sum(p.value.size for p in parameters(model).values()), 8 * _SQUARE_MATRICES
    if count > 100:
        most, types = (limit()[0] / each) ** 0.5, getattr(model, "types", None)
        room = f", as about {int(types * (most / count) ** 0.5):,} types have" if types else ""
        remedy = f"There is room for {int(most):,} parameters{room}. Use a smaller model."
        require(float(each) * count**2, f"A fit of {count:,} parameters", remedy)


def check_options(
    method: Any = "auto",
    fixed: Any = (),
    starts: Any = None,
    optimizer: Any = None,
    include_marks: bool = False,
) -> dict[str, Any]:
    """These arguments of `fit`, checked as far as they can be without the data."""
    if not isinstance(method, Method) and method not in ("auto", *Method._by_name):
        raise PplxError(
            f"There is no method {method!r}. Choose from "
            f"{', '.join(map(repr, ['auto', *Method._by_name]))}."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise PplxError(
            f"optimizer must come from optax, as optax.adam(0.05) does; got {optimizer!r}."
        )
    return {
        "method": method,
        "fixed": as_names(fixed),
        "starts": None
        if starts is None
        else affordable("starts", whole_number("starts", starts), 5e3),
        "optimizer": optimizer,
        "include_marks": include_marks,
    }


def _method(problem: Problem, method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if method == "auto":
        filters = [problem.model._filter(record) for record in problem.data]
        filter = min(filters, key=lambda filter: filter.exact)
        method = filter.default_method(problem.model, list(problem.data))
    return Method._by_name[method]()


def _estimate(problem: Problem, method: Method) -> Estimate:
    def run() -> Estimate:
        return fit_smoothed(problem, method) if is_smoothed(problem) else method._run(problem)

    own = users_parts(problem.model)
    return in_order(problem, fit_own_code(problem, method, run) if own else run())


def in_order(problem: Problem, estimate: Estimate) -> Estimate:
    """The estimate with interchangeable parts in their usual order."""
    ordered = estimate.model._ordered()
    before, after = (
        [id(p.value) for p in parameters(m).values()] for m in (estimate.model, ordered)
    )
    if before == after or any(".terms[" in name for name in problem.fixed):
        return estimate
    return _reordered(estimate, ordered)


def _reordered(estimate: Estimate, ordered: Any) -> Estimate:
    """The estimate with its covariance and its trace following the parts to their new places."""
    positions, count = {}, 0
    for parameter in parameters(estimate.model).values():
        positions[id(parameter.value)] = range(count, count := count + parameter.value.size)
    order = [i for p in parameters(ordered).values() for i in positions[id(p.value)]]
    names = entries(ordered)
    renamed = {names[old]: names[new] for new, old in enumerate(order)}
    if estimate.covariance is not None:
        estimate.covariance = estimate.covariance[np.ix_(order, order)]
    estimate.trace |= {renamed[name]: v for name, v in estimate.trace.items() if name in renamed}
    if "profiled" in (details := estimate.details):
        details["profiled"] = [renamed[name] for name in details["profiled"]]
    if known := details.get("profile_intervals"):
        details["profile_intervals"] = {renamed[name]: ends for name, ends in known.items()}
    pattern = re.compile("|".join(map(re.escape, sorted(renamed, key=len, reverse=True))))
    estimate.warnings = [pattern.sub(lambda m: renamed[m[0]], text) for text in estimate.warnings]
    estimate.model = ordered
    return estimate


def degrees_of_freedom(problem: Problem, model: Model, include_marks: bool) -> float:
    """The number of fitted parameters on which the reported likelihood hangs."""
    uncounted = () if include_marks else model._mark_parameters()
    return int(Coordinates(model, problem.fixed + uncounted).free.sum()) + model._extra_df()


def as_fit(
    problem: Problem, method: str, estimate: Estimate, data: Any, include_marks: bool
) -> Fit:
    """Add to a method's estimate all that does not depend on the method."""
    model, records, warnings = estimate.model, problem.data, list(estimate.warnings)
    if isinstance(records[0], Counts):
        warnings += count_doubts(problem, estimate)
    try:
        value, error = estimate.log_likelihood or _log_likelihood(problem, model)
    except SizeLimitError as reason:
        value, error = np.nan, 0.0
        warnings.append(f"There is no log-likelihood or AIC. {reason}")
    if include_marks:
        value += float(problem.likelihood.marks(model))
    df = degrees_of_freedom(problem, model, include_marks)
    observations = sum(map(len, records))
    if observations <= df:
        warnings.append(f"{observations} observations cannot determine {df:g} parameters.")
    warnings += model._doubts() + model._fitted_doubts(records) + noise_doubts(error)
    warnings += model._interval_doubts()
    warnings += [doubt for record in records for doubt in record._doubts]
    count = len(entries(model))
    fit = Fit(
        model=model,
        data=records[0] if isinstance(data, Observed) else list(records),
        method=estimate.method or method,
        filter=" and ".join(dict.fromkeys(model._filter(record).name for record in records)),
        log_likelihood=float(value),
        log_likelihood_error=float(error),
        df=int(df) if float(df).is_integer() else float(df),
        observations=observations,
        converged=bool(estimate.converged),
        warnings=list(dict.fromkeys(warnings)),
        covariance=np.full((count, count), np.nan)
        if estimate.covariance is None
        else estimate.covariance,
        fixed=problem.fixed,
        include_marks=include_marks,
        derived={name: float(value) for name, value in model._derived(records).items()},
        details=estimate.details,
        _trace=estimate.trace,
    )
    return with_labels(fit)


def _log_likelihood(problem: Problem, model: Any) -> tuple[float, float]:
    value, variance = problem.likelihood.settled(model, problem.key)[0]
    return float(value), float(np.sqrt(variance))
