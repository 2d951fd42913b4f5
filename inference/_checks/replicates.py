"""The parametric bootstrap: records like the fitted ones, drawn from a fit and fitted again."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import random
from jaxtyping import PRNGKeyArray

from pplx._data.counts import Counts
from pplx._data.events import Events
from pplx._errors import PplxError, silenced
from pplx._progress import progress_bar
from pplx.inference._fit import fit
from pplx.inference._result import Fit
from pplx.models._simulate import simulate


def _limit(events: int) -> int:
    """More events than so many would take far longer to fit than the record did."""
    return 100 * int(events) + 10_000


def _counts_like(model: Any, record: Counts, key: PRNGKeyArray) -> Counts:
    options: Any = {"key": key, "max_events": _limit(record._counts.sum())}
    if model._simulators():
        events = simulate(model, start=record._edges[0], end=record.end, **options)
        return events.bin(record._edges).window(start=record.start)
    if record.history.size:
        past = Counts(record.history, record._edges[: len(record.history) + 1])
    else:
        # An empty bin before the first gives the width, and changes nothing.
        past = Counts([0], [record.start - record.widths[0], record.start])
    drawn = simulate(model, history=past, n=len(record), **options)
    return Counts(np.append(record.history, drawn.counts), record._edges, start=record.start)


def _events_like(model: Any, record: Events, key: PRNGKeyArray) -> Events:
    options: Any = {"start": record.start, "end": record.end, "key": key}
    options["max_events"] = _limit(len(record))
    if record.history.size:
        before = np.nextafter(record.start, -np.inf)
        options["history"] = copy.copy(record.window((record.history[-1] + before) / 2, before))
        options["history"]._end = record.start
    elif record._onset < record.start:
        options |= {"burn_in": record.start - record._onset}
    added, past = {}, len(record.history)
    if record.immigrants is None:
        drawn = simulate(model, **options)
    else:
        drawn, tree = simulate(model, **options, tree=True)
        added["immigrants"] = tree.immigrant
    # The model holds the marks to be independent of the times, but its rival may read them.
    if record.marks is not None and drawn.marks is None:
        generator = np.random.default_rng(np.asarray(random.key_data(key)))
        added["marks"] = generator.choice(record.marks, len(drawn))
    drawn = copy.copy(drawn)
    drawn._columns = drawn._columns | {
        name: np.append(record._columns[name][:past], new) for name, new in added.items()
    }
    return drawn


def refitted(original: Fit, data: Any, key: PRNGKeyArray) -> Fit:
    """The same model, by the same method, on other data."""
    options: Any = {name: getattr(original, name) for name in ("method", "fixed", "include_marks")}
    return fit(original.model, data, **options, key=key, progress=False)


def replicated(
    source: Fit,
    statistic: Callable[[list[Any], PRNGKeyArray], Any],
    replications: int,
    key: PRNGKeyArray,
    progress: bool | None,
) -> tuple[np.ndarray, list[str]]:
    """The statistic of each replication that could be drawn and fitted, and any warning."""
    values, failures, records = [], [], source._records()
    like: Any = _counts_like if isinstance(records[0], Counts) else _events_like
    with progress_bar("Bootstrap", replications, progress) as bar, silenced():
        for index in range(replications):
            keys = random.split(random.fold_in(key, index), len(records) + 1)
            try:
                data = [like(source.model, *each) for each in zip(records, keys[1:], strict=True)]
                if np.isnan(value := statistic(data, keys[0])).any():
                    raise PplxError("A fit has no log-likelihood.")
                values.append(value)
            except PplxError as error:
                failures.append(str(error))
            bar.update()
    if not values:
        raise PplxError(f"No replication could be drawn and fitted. {failures[0]}")
    failed = [f"{len(failures)} of {replications} replications failed. {why}" for why in failures]
    return np.array(values), failed[:1]
