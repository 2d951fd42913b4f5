"""Ranking fits of one record."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pplx._data.counts import Counts
from pplx._data.edges import tolerance
from pplx._data.events import Events
from pplx._errors import PplxError, warn
from pplx._parameters import parts_of
from pplx.inference._result import Fit

if TYPE_CHECKING:
    import pandas as pd


def _scored(fit: Fit, record: Events | Counts) -> list[np.ndarray]:
    """What a fit's likelihood is the probability of, wherever time 0 lies."""
    if isinstance(record, Counts):
        return [record._edges - record.start, record._counts]
    found = [np.append(record._columns["times"], record.end) - record.start]
    found += [] if record.immigrants is None else [record.immigrants * 1.0]
    if not fit.include_marks:
        return found
    # The density of a rounded mark is not that of an exact one.
    steps = [getattr(part, "step", None) for part in parts_of(fit.model).values()]
    return [*found, np.asarray(record.marks), np.array([float(step) for step in steps if step][:1])]


def _types(fit: Fit, records: list[Events]) -> list[int]:
    """Each event's type, numbered in the order in which the types first occur."""
    if len(fit.model._labels() or ()) < 2:
        return []
    first: dict[object, int] = {}
    labels = (label for record in records for label in np.asarray(record.types).tolist())
    return [first.setdefault(label, len(first)) for label in labels]


def _score_the_same(*fits: Fit) -> bool:
    def key(record: Events | Counts) -> tuple[float, ...]:
        sums = (x.sum() / (record.end - record.start) for x in _scored(fits[0], record)[:2])
        return len(record), *(float(f"{x:.6g}") for x in (record.end - record.start, *sums))

    def close(a: np.ndarray, b: np.ndarray, size: float) -> bool:
        return a.shape == b.shape and np.allclose(a, b, 0, 4 * tolerance(size, 0.0))

    if len({fit.include_marks for fit in fits}) > 1 or len({f.unit for f in fits} - {None}) > 1:
        return False
    one, other = (sorted(fit._records(), key=key) for fit in fits)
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
                f"{fits[0].model._name()} and {fit.model._name()} were fitted to different data, "
                "so their likelihoods cannot be compared. Use the same events, window and unit, "
                "and score the same marks, types and known immigrants in both or in neither."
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
