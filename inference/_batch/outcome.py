"""The outcome of fitting one record among many, and the way to it from the maxima of a batch.

Problems with one clear maximum are concluded together. Whatever may call for a warning about the
likelihood goes the way of a single fit, so that both say the same.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._errors import PplxError
from pplx.inference._coordinates import Coordinates
from pplx.inference._fit import as_fit, degrees_of_freedom, in_order
from pplx.inference._intervals import is_far_from_quadratic, requested_intervals
from pplx.inference._mle import AT_MAXIMUM, MLE
from pplx.inference._names import row_names
from pplx.inference._optimize import Runs, Status
from pplx.inference._optimize.batch import Batch, stacked
from pplx.inference._optimize.information import FLAT, HALF_CHI2_95, SLACK, information
from pplx.inference._optimize.multistart import Multistart
from pplx.inference._problem import Estimate, Problem, trace_of
from pplx.inference._result import TABLE_COLUMNS, Fit, estimate_table, wald_intervals
from pplx.models._base import Model, VectorizedModel

# What a record can cause. Anything else is a fault in the code, and ends the work.
FAILURES = (PplxError, ArithmeticError, np.linalg.LinAlgError)


class Outcome(NamedTuple):
    """A fit's numbers, with a way to make the `Fit`, which costs more than a short fit does."""

    names: list[str]
    table: np.ndarray  # the rows are the estimates, their errors, and the intervals' two ends
    converged: bool
    log_likelihood: float
    aic: float
    observations: int
    fit: Callable[[], Fit | None]
    warnings: Sequence[str] = ()
    error: str = ""


def failure(model: Model, error: Exception) -> Outcome:
    """The outcome of a record that could not be drawn or fitted."""
    names = row_names(model) or [""]
    table, reason = np.full((4, len(names)), np.nan), str(error) or type(error).__name__
    return Outcome(names, table, False, np.nan, np.nan, 0, lambda: None, (), reason)


def attempted(model: Model, make: Callable[[], Fit]) -> Outcome:
    try:
        fit = make()
    except FAILURES as error:
        return failure(model, error)
    numbers = (fit.converged, fit.log_likelihood, fit.aic, fit.observations)
    return Outcome(row_names(fit.model), estimate_table(fit), *numbers, lambda: fit, fit.warnings)


def tidy(outcomes: Sequence[Outcome], index: str, first: int = 0) -> dict[str, np.ndarray]:
    """Columns with a row for each outcome and parameter. The column `index` counts outcomes."""
    repeats = [len(outcome.names) for outcome in outcomes]

    def each(values: Iterable[float | str], dtype: type | None = None) -> np.ndarray:
        return np.repeat(np.array(list(values), dtype), repeats)

    table = np.concatenate([outcome.table for outcome in outcomes], axis=1)
    scalars = ("converged", "log_likelihood", "aic", "observations")
    return {
        index: each(range(first, first + len(outcomes))),
        "parameter": np.array([name for outcome in outcomes for name in outcome.names], object),
        **dict(zip(TABLE_COLUMNS, table, strict=True)),
        **{name: each(getattr(outcome, name) for outcome in outcomes) for name in scalars},
        "warnings": each((" ".join(outcome.warnings) for outcome in outcomes), object),
        "error": each((outcome.error for outcome in outcomes), object),
    }


def _has_clear_maximum(optima: Runs) -> bool:
    if not optima or optima[0].status is not Status.CONVERGED or optima[0].at_bound.any():
        return False
    clear = len(optima) == 1 or optima[0].value - optima[1].value > HALF_CHI2_95
    return clear and optima[0].log_likelihood is not None


@np.errstate(all="ignore")
def _covariances(batch: Batch, best: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Of the free coordinates, and whether each run is at a maximum that determines them all."""
    free, first = batch.searched, batch.problems[0]
    points, gradients = np.array([x.point for x in best]), np.array([x.gradient for x in best])
    matrix = information(batch.value_and_grad(*best), points, free, gradients)[:, free][:, :, free]
    diagonal = np.diagonal(matrix, axis1=1, axis2=2)
    clear = np.isfinite(matrix).all(axis=(1, 2)) & (diagonal > SLACK).all(axis=1)
    size = np.sqrt(np.where(clear[:, None], diagonal, 1.0))
    outer, identity = size[:, :, None] * size[:, None], np.eye(free.sum())
    scaled = np.where(clear[:, None, None], matrix / outer, identity)
    clear &= np.linalg.eigvalsh(scaled)[:, 0] > 100 * FLAT
    covariance = np.linalg.inv(np.where(clear[:, None, None], scaled, identity)) / outer
    left = np.einsum("li,lij,lj->l", gradients[:, free], covariance, gradients[:, free]) / 2
    variances = np.zeros_like(points)
    variances[:, free] = np.diagonal(covariance, axis1=1, axis2=2)
    loose = (variances[:, first.coordinates.logged()] > 1).any(axis=1)
    loose |= is_far_from_quadratic(first.coordinates, variances)
    return covariance, clear & (left < AT_MAXIMUM) & ~loose


@compiled
@jax.vmap
def _described(coordinates: Coordinates, point: np.ndarray) -> tuple[Array, Array, Array]:
    """The entries, their derivatives by the coordinates, and `has_no_diagnostics`."""
    model = coordinates.model_at(point)
    quiet = isinstance(model, VectorizedModel) and model.has_no_diagnostics()
    return *coordinates.values(point), jnp.asarray(quiet)


def _as_fit(problem: Problem, estimate: Estimate) -> Fit:
    return as_fit(problem, MLE(), in_order(problem, estimate), problem.data[0], False)


def _single_fit(batch: Batch, index: int, optima: Runs) -> Fit:
    problem, runs = batch.alone(index), [run._replace(problem=0) for run in optima]
    fit = _as_fit(problem, MLE().estimate_from(problem, runs))
    if "profiled" in fit.details:
        fit.details["profile_intervals"] = requested_intervals(problem, fit.model, fit.details)
    return fit


def _clear_fit(problem: Problem, optima: Runs, covariance: np.ndarray) -> Fit:
    coordinates, best = problem.coordinates, optima[0]
    trace = trace_of(coordinates, [best.point], log_likelihood=[best.value])
    details = {"local_maxima": [run.value for run in optima]}
    model = coordinates.unpack(best.point)
    estimate = Estimate(model, True, covariance, [], trace, details, best.log_likelihood)
    return _as_fit(problem, estimate)


def _clear_outcomes(batch: Batch, found: list[Runs]) -> dict[int, Outcome]:
    first, best = batch.problems[0], [optima[0] for optima in found if _has_clear_maximum(optima)]
    if not best:
        return {}
    covariances, clear = _covariances(batch, best)
    points = stacked([(optima or best)[0].point for optima in found], batch.width)
    described, rows = _described(batch.stack.coordinates, points), [run.problem for run in best]
    estimates, jacobians, unremarkable = (np.asarray(x)[rows] for x in described)
    with np.errstate(all="ignore"):
        jacobians = jacobians[:, :, batch.searched]
        known = np.where((jacobians != 0).any(axis=2), 1.0, np.nan)
        covariances = jacobians @ covariances @ jacobians.swapaxes(1, 2)
        covariances *= known[:, :, None] * known[:, None]
        errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    table = np.stack([estimates, errors, *wald_intervals(first.model, estimates, errors)], axis=1)
    names, df, outcomes = row_names(first.model), degrees_of_freedom(first, first.model, False), {}
    for row in np.flatnonzero(clear):
        index, (value, _) = best[row].problem, best[row].log_likelihood or (np.nan, 0.0)
        problem, record = batch.problems[index], batch.problems[index].data[0]
        made = partial(_clear_fit, problem, found[index], covariances[row])
        # Making the `Fit` costs more than a short fit does, so that waits if it has no warnings.
        if unremarkable[row] and len(record) > df and not record.warnings:
            numbers = (True, value, 2 * (df - value), len(record))
            outcomes[index] = Outcome(names, table[row], *numbers, made)
        else:
            outcomes[index] = attempted(problem.model, made)
    return outcomes


def fit_batch(batch: Batch) -> list[Outcome]:
    found = Multistart(batch).search()
    clear = _clear_outcomes(batch, found)
    return [
        clear.get(index) or attempted(problem.model, partial(_single_fit, batch, index, optima))
        for index, (problem, optima) in enumerate(zip(batch.problems, found, strict=True))
    ]
