"""Ranking fits of one record."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pplx._data.counts import Counts
from pplx._data.edges import tolerance
from pplx._data.events import Events
from pplx._errors import PplxError, warn
from pplx._parameters import parts_of
from pplx.inference._result import Fit
from pplx.models._base.clocks import fitted_records

if TYPE_CHECKING:
    import pandas as pd


def _scored(fit: Fit, record: Events | Counts) -> list[np.ndarray]:
    """What a fit's likelihood is the probability of, wherever time 0 lies."""
    if isinstance(record, Counts):
        return [record.all_edges - record.start, record.all_counts]
    found = [np.append(record.all_columns["times"], record.end) - record.start]
    found += [] if record.immigrants is None else [record.immigrants * 1.0]
    if fit.weights is not None:
        found += [w for r, w in zip(fitted_records(fit), fit.weights, strict=True) if r is record]
    if not fit.include_marks:
        return found
    # The density of a rounded mark is not that of an exact one.
    steps = [getattr(part, "step", None) for part in parts_of(fit.model).values()]
    columns = sorted(
        law.column for law in fit.model.mark_distributions().values() if law.has_density
    )
    return [
        *found,
        *(record.columns[name] * 1.0 for name in columns),
        np.array([float(step) for step in steps if step][:1]),
    ]


def _types(fit: Fit, records: list[Events]) -> list[int]:
    """Each event's type, numbered in the order in which the types first occur."""
    if len(fit.model.process_traits().labels or ()) < 2:
        return []
    first: dict[object, int] = {}
    labels = (label for record in records for label in np.asarray(record.types).tolist())
    return [first.setdefault(label, len(first)) for label in labels]


def _score_the_same(*fits: Fit) -> bool:
    def key(fit: Fit, record: Events | Counts) -> tuple[float, ...]:
        sums = (x.sum() / (record.end - record.start) for x in _scored(fit, record)[:2])
        return len(record), *(float(f"{x:.6g}") for x in (record.end - record.start, *sums))

    def close(a: np.ndarray, b: np.ndarray, size: float) -> bool:
        return a.shape == b.shape and np.allclose(a, b, 0, 4 * tolerance(size, 0.0))

    if len({fit.include_marks for fit in fits}) > 1 or len({f.unit for f in fits} - {None}) > 1:
        return False
    one, other = (sorted(fitted_records(fit), key=partial(key, fit)) for fit in fits)
    if list(map(type, one)) != list(map(type, other)):
        return False
    for a, b in zip(one, other, strict=True):
        x, y, size = _scored(fits[0], a), _scored(fits[1], b), np.abs([a.start, a.end, b.end]).max()
        if len(x) != len(y) or not all(close(*pair, size) for pair in zip(x, y, strict=True)):
            return False
    return _types(fits[0], one) == _types(fits[1], other)


def comparable(fits: Any) -> list[Fit]:
    """The fits as a list, if their likelihoods are of the same data."""
    fits = list(fits[0] if len(fits) == 1 and isinstance(fits[0], list | tuple) else fits)
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise PplxError("Expected one or more results of pplx.fit.")
    for fit in fits:
        if not _score_the_same(fit, fits[0]):
            raise PplxError(
                f"{fits[0].model.display_name()} and {fit.model.display_name()} were fitted to different data, "
                "so their likelihoods cannot be compared. Use the same events, window and unit, "
                "and score the same marks, types, weights and known immigrants in both or in neither."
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
        [
            {"model": fit.model.display_name()} | {n: getattr(fit, n) for n in names}
            for fit in checked
        ]
    )
    for name in ("aic", "bic"):
        table.insert(list(table).index(name) + 1, f"delta_{name}", table[name] - table[name].min())
    if any(errors := [fit.log_likelihood_error for fit in checked]):
        table.insert(list(table).index("aic"), "log_likelihood_error", errors)
    table["warnings"] = [len(fit.warnings) for fit in checked]
    for fit in checked:
        if np.isnan(fit.log_likelihood):
            warn(
                f"{fit.model.display_name()} has no log-likelihood, so it is listed last, not ranked."
            )
    return table.sort_values("aic", kind="stable", ignore_index=True)
