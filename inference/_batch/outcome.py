"""The result of fitting one record among many, and the table of all such results."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pplx._errors import PplxError
from pplx.inference._names import row_names
from pplx.inference._result import TABLE_COLUMNS, Fit, estimate_table
from pplx.models._base.model import Model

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
    """The outcome of making a fit."""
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
