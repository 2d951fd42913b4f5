"""The built-in methods by name, the choice among them, and the check of a user's own."""

import dataclasses

import numpy as np

from pplx._errors import Diagnostic, PplxError
from pplx._parameters import parameters
from pplx.inference._binned.default import BinnedDefault, Moments, PosteriorMean
from pplx.inference._binned.imputation import BinnedHawkesEM, Uniform
from pplx.inference._binned.risc import RISC
from pplx.inference._binned.second_order import InarLeastSquares, Whittle
from pplx.inference._em import EM
from pplx.inference._entries import covered, entries, entry_positions, entry_values
from pplx.inference._mcem.method import MCEM
from pplx.inference._mle import MLE
from pplx.inference._problem import Estimate, Method, Problem
from pplx.inference._smoothing import is_smoothed
from pplx.inference._surrogate import smooths_places
from pplx.models._base import prepare

_BUILT_IN = (MLE, EM, MCEM, BinnedDefault, PosteriorMean, Moments, RISC, Uniform, BinnedHawkesEM)
METHODS: dict[str, type[Method]] = {x.name: x for x in (*_BUILT_IN, InarLeastSquares, Whittle)}


def check_method(method: object) -> None:
    """Refuse anything but a known name or a `Method`."""
    if isinstance(method, type) and issubclass(method, Method):
        raise PplxError(f"Pass a method, not its class: {method.__name__}() with the brackets.")
    if not isinstance(method, Method) and method not in ("auto", *METHODS):
        raise PplxError(
            f"There is no method {method!r}. Choose from {', '.join(map(repr, ['auto', *METHODS]))}"
            "; or pass an object of your own subclass of pplx.extend.Method."
        )
    if isinstance(method, Method) and not isinstance(method, METHODS.get(method.name, Method)):
        raise PplxError(f"pplx has a method named {method.name!r}. Give yours another name.")


def chosen_method(problem: Problem, method: str | Method) -> Method:
    """The method that runs. `"auto"` is the default of the least exact filter."""
    if method == "auto":
        filters = map(problem.model.filter_for, problem.data)
        method = min(filters, key=lambda filter: filter.exact).default_method()
    found = method if isinstance(method, Method) else METHODS[method]()
    if problem.weights is not None and (
        not found.takes_weights or is_smoothed(problem) or smooths_places(problem.model)
    ):
        raise PplxError(
            f"method={found.name!r} takes no weights for {problem.model.display_name()}. They need "
            "method='mle', with an exact likelihood and no KernelSmoothed or spatial.Smoothed; or "
            "a method of your own that sets takes_weights = True."
        )
    return found


def checked_estimate(problem: Problem, method: Method) -> Estimate:
    """The estimate of a user's method, if it answers the problem that was set."""
    estimate, given, name = method.estimate(problem), problem.model, type(method).__name__
    if not isinstance(estimate, Estimate):
        expected = "pplx.extend.Estimate(model, converged)"
        raise PplxError(f"{name}.estimate must return {expected}; got {type(estimate).__name__}.")
    model, names = prepare(estimate.model, problem.data)[0], entries(given)
    if type(model) is not type(given) or entries(model) != names:
        raise PplxError(
            f"{name} was given {given.display_name()}, and returned {model.display_name()} with "
            f"the parameters {entries(model)!r:.200}. Return the same model with other values."
        )
    values, held = entry_values(model), covered(given, problem.fixed)
    for entry, old, new, fixed in zip(names, entry_values(given), values, held, strict=True):
        if not np.isfinite(new):
            raise PplxError(f"{name} estimated {entry} as {new}. Check the method and its start.")
        if new != old and fixed:
            raise PplxError(f"{name} moved {entry}, which is fixed. Leave problem.fixed as given.")
    for group in problem.shared:
        if np.ptp(values[entry_positions(model, group)]):
            cause = f"{name} gave {group[0]} and the entries that share it different values"
            raise PplxError(f"{cause}. Keep to problem.shared, or leave shared out.")
    for path, p in parameters(model).items():
        if not np.all(p.constraint(p.value)):
            raise PplxError(f"{name} estimated {path} as {p.value}. Keep it in {p.constraint}.")
    covariance = None if estimate.covariance is None else np.asarray(estimate.covariance, float)
    if covariance is not None and covariance.shape != (len(names),) * 2:
        raise PplxError(
            f"{name} gave a covariance of shape {covariance.shape}. It needs a row and a column "
            f"for each of {names!r:.200}, with NaN for those that it does not estimate."
        )
    if not all(isinstance(each, Diagnostic) for each in estimate.diagnostics):
        raise PplxError(f"{name} must give its diagnostics as pplx.extend.Diagnostic(code, text).")
    estimate = dataclasses.replace(estimate, model=model, covariance=covariance)
    if not (estimate.converged or estimate.diagnostics):
        estimate.fail(f"method={method.name!r} did not converge.")
    return estimate
