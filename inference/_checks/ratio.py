"""The likelihood-ratio test of one fit against another."""

import dataclasses

import numpy as np
from numpyro.distributions import constraints

from pplx._errors import PplxError, warn, whole_number
from pplx._keys import as_key
from pplx._types import KeyLike
from pplx.inference._batch.outcome import Outcome
from pplx.inference._checks.replicates import replicated
from pplx.inference._compare import comparable
from pplx.inference._coordinates import Coordinates
from pplx.inference._result import Fit, fixed_entries, penalty_warnings

# Statistics this close are equal but for the optimisers' error, as many are at zero.
_TIE = 0.01


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatio:
    """A test of a null model against a larger one.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        df: How many more parameters the larger model has.
        pvalue: The probability, under the null model, of so large a statistic.
        simulated: The statistics of the bootstrap's replications; empty for the chi-squared test.
        warnings: Every reason to distrust the p-value.
    """

    statistic: float
    df: float
    pvalue: float
    simulated: np.ndarray
    warnings: list[str]

    def __repr__(self) -> str:
        count = len(self.simulated)
        law = f"{count} replications" if count else f"chi-squared with {self.df:g} df"
        head = f"LikelihoodRatio(statistic={self.statistic:.3f}, pvalue={self.pvalue:.3g}, {law})"
        return "\n".join([head, *(f"Warning: {warning}" for warning in self.warnings)])


def _statistic(null: Fit | Outcome, alternative: Fit | Outcome) -> float:
    return 2 * (alternative.log_likelihood - null.log_likelihood)


def _may_vanish(fit: Fit) -> int:
    """How many fitted parameters are masses or rates, which a nested model may set to zero."""
    coordinates = Coordinates(fit.model, fixed_entries(fit))
    pairs = zip(coordinates.described(), coordinates.free, strict=True)
    return sum(bool(free) and p.constraint is constraints.nonnegative for (_, p), free in pairs)


def _chi_squared_warnings(null: Fit, alternative: Fit) -> list[str]:
    notes = []
    if _may_vanish(alternative) > _may_vanish(null):
        notes.append("If the null model sets a mass or a rate to zero, it lies on the boundary")
    other_methods = {null.method, alternative.method} - {"mle", "em", "mcem"}
    if other_methods or penalty_warnings(null) or penalty_warnings(alternative) or null.weights:
        notes.append("A fit is not a maximum of the likelihood")
    remedy = "so the chi-squared p-value is not valid. Use the bootstrap, with replications=199."
    return [f"{note}, {remedy}" for note in notes]


def likelihood_ratio_test(
    null: Fit,
    alternative: Fit,
    *,
    replications: int = 199,
    key: KeyLike = 0,
    progress: bool | None = None,
) -> LikelihoodRatio:
    """Test whether a larger model fits better than chance alone would let it.

    Records are drawn from the null fit, and both models fitted to each. That holds where the
    chi-squared law does not, as for Hawkes within ARMA, which lies on the boundary.

    Args:
        null: The fit of the smaller model.
        alternative: That of the larger, to the same data.
        replications: The least possible p-value is `1 / (replications + 1)`. With 0, the p-value
            is the chi-squared one.
        key: An integer or a JAX key.
        progress: Whether to show a bar; by default in a terminal or a notebook.
    """
    from scipy import stats

    fits = comparable([null, alternative])
    replications = whole_number("replications", replications, 0)
    statistic, df = _statistic(*fits), alternative.df - null.df
    if df < 0 or (df == 0 and not replications):
        raise PplxError(
            f"The null model has {null.df:g} parameters, and the alternative {alternative.df:g}. "
            "Pass the smaller model first."
        )
    if np.isnan(statistic):
        raise PplxError("A fit has no log-likelihood, so there is no ratio. See its warnings.")
    unconverged = [fit.model.display_name() for fit in fits if not fit.converged]
    notes = [f"The fit of {name} did not converge." for name in unconverged]
    if replications:
        pairs, failed = replicated(fits, replications, as_key(key), progress)
        simulated = np.array([_statistic(*pair) for pair in pairs])
        # A replication that failed counts against rejecting.
        pvalue = 1 - np.sum(simulated < statistic - _TIE) / (replications + 1)
        notes += failed
    else:
        simulated, pvalue = np.zeros(0), stats.chi2.sf(statistic, df)
        notes += _chi_squared_warnings(*fits)
    if statistic < -_TIE - 6 * sum(each.log_likelihood_error for each in fits):
        notes.append("The larger model fits worse, so it does not contain the null, or it stalled.")
    for note in notes:
        warn(note)
    return LikelihoodRatio(statistic, df, float(pvalue), simulated, notes)
