"""Model comparison by AIC and BIC, among fits whose likelihoods are of the same data."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pplx._data.counts import Counts
from pplx._data.edges import tolerance
from pplx._data.events import events_in
from pplx._data.record import Record
from pplx._errors import PplxError, warn
from pplx._parameters import parts_of
from pplx.inference._result import Fit
from pplx.models._base.clocks import fitted_records

if TYPE_CHECKING:
    import pandas as pd


def _scored(fit: Fit, record: Record) -> list[np.ndarray]:
    """What a fit's likelihood is the probability of, wherever time 0 lies."""
    if isinstance(record, Counts):
        return [record.all_edges - record.start, record.all_counts]
    (events,) = events_in([record])
    found = [np.append(events.all_columns["times"], record.end) - record.start]
    found += [] if events.immigrants is None else [events.immigrants * 1.0]
    if fit.weights is not None:
        found += [w for r, w in zip(fitted_records(fit), fit.weights, strict=True) if r is record]
    if not fit.include_marks:
        return found
    # The density of a rounded mark is not that of an exact one.
    steps = [getattr(part, "step", None) for part in parts_of(fit.model).values()]
    columns = [law.column for law in fit.model.mark_distributions().values() if law.has_density]
    found += [events.columns[name] * 1.0 for name in sorted(columns)]
    return [*found, np.array([float(step) for step in steps if step][:1])]


def _types(fit: Fit, records: list[Record]) -> list[int]:
    """Each event's type, numbered in the order in which the types first occur."""
    if len(fit.model.process_traits().labels or ()) < 2:
        return []
    first: dict[object, int] = {}
    labels = (label for each in events_in(records) for label in np.asarray(each.types).tolist())
    return [first.setdefault(label, len(first)) for label in labels]


def _score_the_same(*fits: Fit) -> bool:
    def key(fit: Fit, record: Record) -> tuple[float, ...]:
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


def comparable(given: Sequence[object]) -> list[Fit]:
    """The fits as a list, if their likelihoods are of the same data."""
    given = given[0] if len(given) == 1 and isinstance(given[0], list | tuple) else given
    fits = [fit for fit in given if isinstance(fit, Fit)]
    if not fits or len(fits) < len(given):
        raise PplxError("Expected one or more results of pplx.fit.")
    for fit in fits:
        if not _score_the_same(fit, fits[0]):
            raise PplxError(
                f"{fits[0].model.display_name()} and {fit.model.display_name()} were fitted to "
                "different data, so their likelihoods cannot be compared. Use the same events, "
                "window and unit, and score the same marks, types, weights and known immigrants in "
                "both or in neither."
            )
    return fits


def compare(*fits: Fit | Sequence[Fit]) -> "pd.DataFrame":
    """A table of fits of the same data, best AIC first, with the differences from the best.

    >>> import pplx
    >>> coal = pplx.datasets.load("coal")
    >>> list(compare(pplx.fit(pplx.Poisson(), coal), pplx.fit(pplx.Hawkes(), coal))["model"])
    ['Hawkes', 'Poisson']
    """
    import pandas as pd

    checked = comparable(fits)
    names = ("method", "df", "log_likelihood", "aic", "bic", "converged")
    table = pd.DataFrame({name: [getattr(fit, name) for fit in checked] for name in names})
    table.insert(0, "model", [fit.model.display_name() for fit in checked])
    for name in ("aic", "bic"):
        table.insert(list(table).index(name) + 1, f"delta_{name}", table[name] - table[name].min())
    if any(errors := [fit.log_likelihood_error for fit in checked]):
        table.insert(list(table).index("aic"), "log_likelihood_error", errors)
    table["warnings"] = [len(fit.warnings) for fit in checked]
    for name in table["model"][table["log_likelihood"].isna()]:
        warn(f"{name} has no log-likelihood, so it is listed last, not ranked.")
    return table.sort_values("aic", kind="stable", ignore_index=True)
