"""Ranking fits of one record."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pplx._errors import PplxError, warn
from pplx.inference._result import Fit

if TYPE_CHECKING:
    import pandas as pd


def comparable(fits: Any) -> list[Fit]:
    """The fits as a list, if their likelihoods are of the same data."""
    fits = list(fits[0] if len(fits) == 1 and isinstance(fits[0], list | tuple) else fits)
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise PplxError("Expected one or more results of pplx.fit.")
    for fit in fits:
        if fit._fingerprint != fits[0]._fingerprint:
            raise PplxError(
                f"{fits[0].model._name()} and {fit.model._name()} were fitted to different data, "
                "so their likelihoods cannot be compared. Use the same events and window, and "
                "score marks, types and known immigrants in both or in neither."
            )
    return fits


def compare(*fits: Any) -> "pd.DataFrame":
    """A table of fits of the same data, best AIC first, with the differences from the best.

    >>> import pplx
    >>> coal = pplx.datasets.load("coal")
    >>> list(compare(pplx.fit(pplx.Poisson(), coal), pplx.fit(pplx.Hawkes(), coal))["model"])
    ['Hawkes', 'Poisson']
    """
    import pandas as pd

    checked = comparable(fits)
    names = ("method", "df", "log_likelihood", "aic", "bic", "converged")
    table = pd.DataFrame(
        [{"model": fit.model._name()} | {n: getattr(fit, n) for n in names} for fit in checked]
    )
    for name in ("aic", "bic"):
        table.insert(list(table).index(name) + 1, f"delta_{name}", table[name] - table[name].min())
    if any(errors := [fit.log_likelihood_error for fit in checked]):
        table.insert(list(table).index("aic"), "log_likelihood_error", errors)
    table["warnings"] = [len(fit.warnings) for fit in checked]
    for fit in checked:
        if np.isnan(fit.log_likelihood):
            warn(f"{fit.model._name()} has no log-likelihood, so it is listed last, not ranked.")
    return table.sort_values("aic", kind="stable", ignore_index=True)
