"""The parametric bootstrap: records like the fitted ones, drawn from a fit and fitted again."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import random

from pplx._data import Counts, Events, Record, windows
from pplx._errors import PplxError, silenced
from pplx._keys import generator
from pplx._memory import affordable
from pplx._progress import ProgressBar, progress_bar
from pplx._types import Key
from pplx.inference._batch.each import outcomes
from pplx.inference._batch.outcome import Outcome
from pplx.inference._intervals import without_intervals
from pplx.inference._methods import METHODS
from pplx.inference._result import Fit
from pplx.models._base import Model, fitted_records
from pplx.models._base.preparation import with_choices_kept
from pplx.models._simulation.simulate import checked_settings, draw_records, simulate

_EVENTS_AT_A_TIME = 2**22


def _limit(events: int) -> int:
    """More events than so many would take far longer to fit than the record did."""
    return 100 * int(events) + 10_000


def _counts_like(model: Model, record: Counts, key: Key) -> Counts:
    limit, edges = _limit(record.all_counts.sum()), record.all_edges
    traits, first = model.process_traits(), len(record.history)
    if not traits.per_bin:
        events = simulate(model, start=edges[0], end=record.end, key=key, max_events=limit)
        return record.with_counts(events.bin(edges).with_series(traits.labels).all_counts)
    if first:
        past = record.window(start=edges[0], end=record.start)
        drawn = simulate(model, history=past, n=len(record), key=key, max_events=limit)
    else:
        window: dict[str, Any] = {
            "start": record.start,
            "n": len(record),
            "width": record.widths.mean(),
        }
        drawn = draw_records(
            *checked_settings(model, **window, end=None, key=key, max_events=limit)
        )
    return record.with_counts(np.concatenate([record.history, drawn.counts]))


def _events_like(model: Model, record: Events, key: Key) -> Events:
    options: dict[str, Any] = {"start": record.start, "end": record.end, "key": key}
    options["max_events"] = _limit(len(record))
    if record.history.size:
        before = max(record.start - windows.instant(record.start, record.end), record.onset)
        options["history"] = windows.cut(record, before, record.start, holds_end=False)
    elif record.onset < record.start:
        options["burn_in"] = record.start - record.onset
    options["covariates"] = None if "history" in options else record.covariates
    added, past = {}, len(record.history)
    if record.immigrants is None or model.process_traits().spatial:
        drawn = simulate(model, **options)
    else:
        drawn, tree = simulate(model, **options, tree=True)
        added["immigrants"] = tree.immigrant
    # Columns that the model does not draw are independent of the times, but another may read them.
    if len(record):
        rows = generator(key).choice(len(record), len(drawn.all_columns["times"]) - past)
        added = {k: v[rows] for k, v in record.columns.items() if k not in drawn.columns} | added
    columns = {k: np.concatenate([record.all_columns[k][:past], v]) for k, v in added.items()}
    return drawn.with_columns(columns)


def replicated(
    fits: list[Fit], replications: int, key: Key, progress: bool | None
) -> tuple[list[tuple[Outcome, ...]], list[str]]:
    """Draw from the first fit, and repeat every fit on each draw, by the same method.

    Returns the replications in which all of that worked, and a warning if there were others.
    """
    affordable("replications", replications, 1000 + 40 * len(fits[-1].covariance))
    for fit in fits:
        if fit.weights is not None:
            raise PplxError(
                "A simulated record has no weights, so a weighted fit has no bootstrap. Use "
                "method='profile' for intervals, or bootstrap the whole procedure yourself."
            )
        if fit.estimator is None and fit.method not in METHODS:
            raise PplxError(
                f"A saved fit keeps only the name of your method {fit.method!r}. Fit again, or use "
                "dataclasses.replace(fit, estimator=your_method)."
            )
    records, done, failures = fitted_records(fits[0]), [], []
    like: Callable[..., Record] = _counts_like if isinstance(records[0], Counts) else _events_like

    def drawn(indices: range) -> Iterator[tuple[list[Record], Key]]:
        for index in indices:
            own, *keys = random.split(random.fold_in(key, index), len(records) + 1)
            try:
                yield [like(fits[0].model, *each) for each in zip(records, keys, strict=True)], own
            except PplxError as error:
                failures.append(str(error))

    def again(fit: Fit, draws: list[tuple[list[Record], Key]], bar: ProgressBar) -> list[Outcome]:
        model, method = with_choices_kept(fit.model), fit.estimator or fit.method
        options: dict[str, object] = {"method": method, "fixed": fit.fixed, "shared": fit.shared}
        options["include_marks"] = fit.include_marks
        data = [each for each, _ in draws]
        with without_intervals():
            return outcomes(model, data, options, lambda index: draws[index][1], bar.update)

    width = max(_EVENTS_AT_A_TIME // max(fits[0].observations, 1), 1)
    with progress_bar("Bootstrap", replications * len(fits), progress) as bar, silenced():
        for first in range(0, replications, width):
            draws = list(drawn(range(first, min(first + width, replications))))
            for row in zip(*(again(fit, draws, bar) for fit in fits), strict=True):
                if errors := [outcome.error for outcome in row if outcome.error]:
                    failures.append(errors[0])
                elif len(row) > 1 and np.isnan([outcome.log_likelihood for outcome in row]).any():
                    failures.append("A fit has no log-likelihood.")
                else:
                    done.append(tuple(outcome._replace(fit=lambda: None) for outcome in row))
    if not done:
        raise PplxError(f"No replication could be drawn and fitted. {failures[0]}")
    failed = [f"{len(failures)} of {replications} replications failed. {why}" for why in failures]
    return done, failed[:1]
