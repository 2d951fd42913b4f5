"""Time-rescaled residuals, and tests of them."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pplx._errors import PplxError
from pplx._keys import as_key
from pplx.models._base.model import emit_warnings
from pplx.models._base.pointwise import mark_transforms
from pplx.models._base.preparation import prepare


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Gaps that are independent and unit exponential if the model is right.

    The p-values take the model as given. For one fitted to the same data they are too large, so
    they err on the side of accepting it.

    Attributes:
        gaps: The compensator from each event to the next, beginning at the window's start.
        by_type: For a model with types, the residuals of each, by its label.
        marks: For a model that gives the marks a distribution, their probability transforms `u`
            as residuals too, `-log(1 - u)`. Rounded marks are spread over their cells at random.
        censored: The compensator after the last event: the part of one more gap that was seen.
    """

    gaps: np.ndarray
    by_type: dict[Any, "Residuals"] = dataclasses.field(default_factory=dict)
    marks: "Residuals | None" = None
    censored: float = 0.0

    @property
    def uniform(self) -> np.ndarray:
        """The gaps turned into uniform numbers, `1 - exp(-gaps)`."""
        return -np.expm1(-self.gaps)

    @cached_property
    def ks_pvalue(self) -> float:
        """The Kolmogorov-Smirnov test of their distribution; NaN if there are none.

        The censored gap gets a thousandth of the level, so a long silence at the end rejects too.
        """
        from scipy import stats

        if not len(self.gaps):
            return np.nan
        return float(
            min(stats.kstest(self.uniform, "uniform").pvalue, 1e3 * np.exp(-self.censored))
        )

    @cached_property
    def ljung_box_pvalue(self) -> float:
        """The Ljung-Box test of `uniform`'s first 10 autocorrelations; NaN for under 5 gaps."""
        from scipy import stats

        n, centred = len(self.gaps), self.uniform - np.sum(self.uniform) / max(len(self.gaps), 1)
        lags = np.arange(1, min(10, n // 5) + 1)
        if not lags.size or not centred.any():
            return np.nan
        correlations = np.array([centred[k:] @ centred[:-k] for k in lags]) / (centred @ centred)
        return float(stats.chi2.sf(n * (n + 2) * np.sum(correlations**2 / (n - lags)), len(lags)))

    def __repr__(self) -> str:
        return (
            f"Residuals({len(self.gaps)} gaps, ks_pvalue={self.ks_pvalue:.3g}, "
            f"ljung_box_pvalue={self.ljung_box_pvalue:.3g})"
        )


def joined(each: Sequence[np.ndarray]) -> Residuals:
    """Records end to end on the compensator's clock, where they make one Poisson process.

    Each record's last gap is censored, and the next record's first completes it. Leaving those out
    would favour short gaps.
    """
    pieces, censored = [], 0.0
    for gaps in each:
        gaps = np.append(censored + gaps[0], gaps[1:])
        pieces.append(gaps[:-1])
        censored = float(gaps[-1])
    return Residuals(np.concatenate(pieces), censored=censored)


def residuals(model: Any, data: Any, *, key: Any = 0) -> Residuals:
    """The gaps between events on the clock of the compensator, given the observed past alone.

    Several records are laid end to end, so that the time after each one's last event counts.
    Counts give randomised probability transforms on the same scale, one for each bin.

    >>> import pplx
    >>> residuals(pplx.Poisson(), pplx.Events([1.0, 3.0])).gaps
    array([1., 2.])
    """
    model, records = prepare(model, data)
    emit_warnings(model)
    key = as_key(key)
    each = [
        model.filter_for(record).gaps(model, record, jax.random.fold_in(key, index))
        for index, record in enumerate(records)
    ]
    found = joined([gaps for gaps, _ in each])
    if np.isnan(found.gaps).any():
        raise PplxError("The record is impossible under this model, so it has no residuals.")
    by_type = {label: joined([typed[label] for _, typed in each]) for label in each[0][1]}
    uniform = mark_transforms(model, records, key)
    marks = None if uniform is None else Residuals(-np.log1p(-np.minimum(uniform, 1 - 1e-16)))
    return dataclasses.replace(found, by_type=by_type, marks=marks)
