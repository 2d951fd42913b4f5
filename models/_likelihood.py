"""A model and its records, made ready for each other and scored on the device."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import Module, compiled
from pplx._data.batch import Paths
from pplx._data.observed import Observed
from pplx._data.record import on_device
from pplx._errors import PplxError, warn
from pplx._numerics.lanes import map_lanes
from pplx._numerics.sizes import Needs, Sizes, merge, settle
from pplx._parameters import is_traced
from pplx.models._base import Model, as_model
from pplx.models._clocks import check_width, on_one_clock
from pplx.models._filter import Filter, Score


def as_records(data: Any) -> list[Any]:
    """One record, or several, as a list."""
    records = list(data) if isinstance(data, list | tuple | Paths) else [data]
    strangers = [record for record in records if not isinstance(record, Observed)]
    if strangers or not records:
        got = type(strangers[0]).__name__ if strangers else "an empty list"
        raise PplxError(
            f"Expected Events, Counts or a list of them; got {got}. Wrap plain times as "
            "pplx.Events(times, end=...)."
        )
    if len({type(record) for record in records}) > 1:
        raise PplxError("The records mix Events and Counts. Bin the events with Events.bin.")
    return records


def prepare(model: Any, data: Any) -> tuple[Model, list[Any]]:
    """A model and a list of records, checked and made ready for each other.

    Records come onto the clock of a `Fit`, so rates and log-likelihoods are in its unit.
    """
    source, model = model, as_model(model)
    records = on_one_clock(source, as_records(data))
    model._filter(records[0])
    check_width(source, records)
    model = model._adapted(records)
    return model, [model._usable(record) for record in records]


def voice_doubts(model: Model) -> None:
    """Warn of what is doubtful in a model whose values are known."""
    known = lax.stop_gradient(model)
    for doubt in () if is_traced(known) else known._doubts():
        warn(doubt)


def noise_doubts(error: float) -> list[str]:
    """A warning if a Monte Carlo error is large enough to sway a comparison of models."""
    if not error > 0.5:
        return []
    return [
        f"The log-likelihood has a Monte Carlo error of about {error:.2g}, and tends to be low. "
        "For a better value, pass particles=4096 or more to pplx.log_likelihood."
    ]


class Likelihood(Module):
    """Independent records on the device, each with its filter. Those of one shape are stacked."""

    filters: tuple[Filter, ...]
    records: tuple[Any, ...]
    stacked: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, model: Model, data: Sequence[Any]) -> None:
        groups: dict[Any, list[Any]] = {}
        for observed in data:
            filter = model._filter(observed)
            record = filter.record(model, observed)
            leaves, structure = jax.tree.flatten(record)
            groups.setdefault((filter, structure, *map(np.shape, leaves)), []).append(record)
        self.filters = tuple(kind[0] for kind in groups)
        self.stacked = tuple(len(group) > 1 for group in groups.values())
        self.records = tuple(
            on_device(jax.tree.map(lambda *x: np.stack(x), *group)) if len(group) > 1 else group[0]
            for group in groups.values()
        )

    @property
    def exact(self) -> bool:
        """Whether the value is smooth and free of Monte Carlo error."""
        return all(filter.exact for filter in self.filters)

    def sizes(self, model: Model, traced: bool = False) -> Sizes:
        """A first guess at the sizes, from the longest kind of record."""
        group = int(np.argmax([jax.tree.leaves(r)[0].shape[-1:] or (0,) for r in self.records]))
        filter, record = self.filters[group], self.records[group]
        if self.stacked[group]:
            record = jax.tree.map(lambda x: np.asarray(x)[0], record)
        return filter.traced_sizes(model, record) if traced else filter.sizes(model, record)

    def search_sizes(self, model: Model, events: float) -> Sizes | None:
        """`Filter.search_sizes`, if every filter has them."""
        each = [filter.search_sizes(model, events) for filter in self.filters]
        return None if None in each else each[0]

    def score(self, model: Model, sizes: Sizes, key: PRNGKeyArray) -> Score:
        """The sum over the records, on the device."""
        model, scores = model._tied(), []
        for index, (filter, record) in enumerate(zip(self.filters, self.records, strict=True)):

            def one(lane: tuple[Any, Any], filter: Filter = filter) -> Score:
                return filter.score(model, lane[0], sizes, lane[1])

            subkey = random.fold_in(key, index)
            if self.stacked[index]:
                keys = random.split(subkey, len(jax.tree.leaves(record)[0]))
                scores.append(map_lanes(one, (record, keys)))
            else:
                scores.append(one((record, subkey)))
        values, variances, needs = zip(*scores, strict=True)
        value, variance = (sum(map(jnp.sum, x), jnp.zeros(())) for x in (values, variances))
        return Score(value, variance, merge(*needs))

    @compiled
    def marks(self, model: Model) -> Array:
        """The log density of the observed marks."""
        return jnp.sum(jnp.stack([model._mark_log_likelihood(record) for record in self.records]))

    def settled(
        self, model: Model, key: PRNGKeyArray, sizes: Sizes | None = None
    ) -> tuple[tuple[Array, Array], Sizes]:
        """The value and its variance, with the sizes that were found to hold."""
        if sizes is None:
            rows = sum(np.size(jax.tree.leaves(record)[0]) for record in self.records)
            sizes = self.search_sizes(model, rows) or self.sizes(model)
        return settle(lambda sizes: compiled_score(self, model, sizes, key), sizes.but(check=True))


@compiled
def compiled_score(
    likelihood: Likelihood, model: Model, sizes: Sizes, key: PRNGKeyArray
) -> tuple[tuple[Array, Array], Needs]:
    score = likelihood.score(model, sizes, key)
    return (score.value, score.variance), score.needs
