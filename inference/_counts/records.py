"""What the methods for counts need of their records."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import random
from jaxtyping import PRNGKeyArray

from pplx._data import checks
from pplx._data.counts import Counts
from pplx._data.events import Events
from pplx._errors import PplxError
from pplx.inference._problem import Problem
from pplx.models._cluster.model import ClusterModel


def cluster_model(problem: Problem, method: str) -> Any:
    """The model, if it is of the ARMA family and the data are counts."""
    if not isinstance(problem.data[0], Counts):
        raise PplxError(
            f"method={method!r} is for Counts. Leave it out, or bin the events with Events.bin."
        )
    if not isinstance(problem.model, ClusterModel):
        raise PplxError(
            f"method={method!r} fits a process in continuous time, such as pplx.Hawkes(). For "
            f"{problem.model._name()}, leave it out."
        )
    return problem.model


def typical_width(data: Sequence[Counts]) -> float:
    """The mean width of an event's bin."""
    return sum(r.counts @ r.widths for r in data) / sum(r.counts.sum() for r in data)


def signed_wholes(data: Sequence[Counts]) -> list[tuple[Counts, float]]:
    """Records without history whose log-likelihoods, with these signs, add up to the data's."""
    found = []
    for record in data:
        if not (first := len(record.history)):
            found.append((record, 1.0))
            continue
        found.append((Counts(record._counts, record._edges), 1.0))
        found.append((Counts(record.history, record._edges[: first + 1]), -1.0))
    return found


def bounds_of(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """The edges of each event's bin, history included."""
    checks.within_limit(
        "events", int(counts._counts.sum()), checks.MAX_EVENTS, "Use method='auto'."
    )
    return np.repeat(counts._edges[:-1], counts._counts), np.repeat(
        counts._edges[1:], counts._counts
    )


def as_events(counts: Counts, times: np.ndarray) -> Events:
    """Sorted times as a record that has exactly these counts, whatever rounding did to them."""
    low, high = bounds_of(counts)
    times = np.clip(times, low, np.nextafter(high, low))
    events = Events(times, start=counts.start, end=counts.end, ties="keep")
    events._onset, events._clock = float(counts._edges[0]), counts._clock
    return events


def uniform_times(counts: Counts, key: PRNGKeyArray) -> np.ndarray:
    """Sorted times, each uniform in its bin."""
    low, high = bounds_of(counts)
    shares = np.random.default_rng(np.asarray(random.key_data(key))).random(len(low))
    return np.sort(low + (high - low) * shares)


def uniform_events(data: Sequence[Counts], key: PRNGKeyArray) -> list[Events]:
    """Each record with its events placed uniformly."""
    return [as_events(r, uniform_times(r, random.fold_in(key, i))) for i, r in enumerate(data)]
