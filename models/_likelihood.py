"""The log-likelihood, the intensity and the compensator of any model."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import Module, compiled
from pplx._data import checks
from pplx._data.batch import Paths
from pplx._data.events import Events
from pplx._data.observed import Observed
from pplx._data.record import on_device, probe_rows
from pplx._errors import PplxError, warn, whole_number
from pplx._keys import as_key
from pplx._numerics.lanes import map_lanes
from pplx._numerics.sizes import Needs, Sizes, merge, settle
from pplx._parameters import is_traced
from pplx.models._base import Model, as_model
from pplx.models._filter import Filter, Score, read_fields

T = TypeVar("T")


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
    if len(units := {record.unit for record in records} - {None}) > 1:
        raise PplxError(f"The records are in different units, {sorted(units)}. Use one unit.")
    return records


def prepare(model: Any, data: Any) -> tuple[Model, list[Any]]:
    """A model and a list of records, checked and made ready for each other."""
    model, records = as_model(model), as_records(data)
    model._filter(records[0])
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

    def doubled(self, model: Model, key: PRNGKeyArray, sizes: Sizes) -> float:
        """The value from one check, which doubles the sizes, whether or not they then hold."""
        return float(_score(self, model, sizes.but(check=True), key)[0][0])

    def settled(
        self, model: Model, key: PRNGKeyArray, sizes: Sizes | None = None
    ) -> tuple[tuple[Array, Array], Sizes]:
        """The value and its variance, with the sizes that were found to hold."""
        sizes = (sizes or self.sizes(model)).but(check=True)
        return settle(lambda sizes: _score(self, model, sizes, key), sizes)


@compiled
def _score(
    likelihood: Likelihood, model: Model, sizes: Sizes, key: PRNGKeyArray
) -> tuple[tuple[Array, Array], Needs]:
    score = likelihood.score(model, sizes, key)
    return (score.value, score.variance), score.needs


def _checked(
    compute: Callable[[Model, Sizes], tuple[T, Needs]],
    likelihood: Likelihood,
    model: Model,
    key: PRNGKeyArray,
    states: int | None,
    particles: int | None = None,
) -> T:
    """Grow the sizes where the model's values are known. Elsewhere, too small a size gives NaN."""
    # Outside `jit` and `vmap`, this strips a gradient's tracers down to their values.
    known = lax.stop_gradient(model)
    traced = is_traced((known, key))
    sizes = likelihood.sizes(known, traced)
    if states is not None:
        states = -(-whole_number("states", states) // 16) * 16
        sizes = sizes.but(states=states, band=states)
    if particles is not None:
        sizes = sizes.but(particles=whole_number("particles", particles, least=2))
    if traced:
        result, needs = compute(model, sizes)
        return jax.tree.map(lambda x: x * jnp.where(sizes.suffice(needs), 1.0, jnp.nan), result)
    for doubt in known._doubts():
        warn(doubt)
    result, sizes = settle(lambda sizes: compute(known, sizes), sizes)
    return compute(model, sizes)[0] if is_traced(model) else result


def log_likelihood(
    model: Any,
    data: Any,
    *,
    key: Any = None,
    states: int | None = None,
    particles: int | None = None,
    include_marks: bool = False,
    with_error: bool = False,
) -> Any:
    """The sum of the log intensities at the events, less the compensator over the window.

    Hidden state is summed out: exactly where the parts allow it, and otherwise by particles.
    It works under `jit`, `grad` and `vmap` over the model.

    Args:
        model: A model or a `Fit`.
        data: A record, or a list of independent records.
        key: For the particle filter; by default 0.
        states: How many hidden states an exact filter starts with. The answer is checked against
            twice as many, and they grow until it holds. Under `jit` or `vmap` they cannot grow, so
            a failed check gives NaN: pass more.
        particles: How many particles each of the particle filter's four runs has.
        include_marks: Add the log density of the observed marks.
        with_error: Return the value and its Monte Carlo standard error, which is 0 if it is exact.

    >>> import pplx
    >>> print(log_likelihood(pplx.Poisson(), pplx.Events([1.0, 2.0], end=3.0)))
    -3.0
    """
    model, records = prepare(model, data)
    likelihood, key = Likelihood(model, records), as_key(0 if key is None else key)
    value, variance = _checked(
        lambda model, sizes: _score(likelihood, model, sizes, key),
        *(likelihood, model, key, states, particles),
    )
    if not (likelihood.exact or with_error or is_traced(variance)):
        for doubt in noise_doubts(float(variance) ** 0.5):
            warn(doubt)
    if include_marks:
        value += likelihood.marks(model)
    return (value, jnp.sqrt(variance)) if with_error else value


def _probe(model: Any, events: Any, at: Any, key: Any, *fields: str) -> tuple[Any, Any, Any]:
    """Fields of the filter, with the record and the rows of probes at the times `at`."""
    if not isinstance(events, Events):
        raise PplxError(f"Expected one record of Events; got {type(events).__name__}.")
    shape, at = np.shape(at), checks.numbers("at", np.ravel(at))
    outside = at[(at < events.start) | (at > events.end)]
    if outside.size:
        raise PplxError(
            f"at holds {outside[0]:.15g}, outside the window [{events.start:.15g}, "
            f"{events.end:.15g}], where the past is not observed. Widen the window, or forecast."
        )
    model, (events,) = prepare(model, events)
    at, key = np.maximum(at, events.start), as_key(0 if key is None else key)
    filter = model._filter(events)
    record = filter.record(model, events, at)
    values = _checked(
        lambda model, sizes: read_fields(filter, model, record, sizes, key, fields),
        *(Likelihood(model, [events]), model, key, None),
    )
    values = values if is_traced(values) else jax.device_get(values)
    return values, record, probe_rows(record, at).reshape(shape)


def intensity(model: Any, events: Events, at: Any, *, key: Any = None, split: bool = False) -> Any:
    """The conditional intensity at each time in `at`, given the events strictly before it.

    A model with types gives a further last axis, one entry for each. With `split`, the result is
    a dict of the expected contributions, such as `"immigration"`, `"ma"` and `"ar"`.

    >>> import pplx
    >>> intensity(pplx.Hawkes(), pplx.Events([1.0], end=2.0), [1.0, 2.0]).round(3)
    array([1.   , 1.184])
    """
    (total, by_type, parts), _, rows = _probe(
        model, events, at, key, "intensity", "by_type", "parts"
    )
    if split:
        return {name: part[rows] for name, part in (parts or {"total": total}).items()}
    return total[rows] if by_type is None else by_type[0][rows]


def compensator(model: Any, events: Events, at: Any, *, key: Any = None) -> Any:
    """The integral of the conditional intensity from the window's start to each time in `at`.

    A model with types gives a further last axis, one entry for each.

    >>> import pplx
    >>> compensator(pplx.Hawkes(), pplx.Events([1.0], end=2.0), [1.0, 2.0]).round(3)
    array([1.   , 2.316])
    """
    (total, by_type), record, rows = _probe(model, events, at, key, "compensator", "by_type")
    pieces = total if by_type is None else by_type[1]
    xp = jnp if is_traced(pieces) else np
    return xp.cumsum(xp.where(np.asarray(record.inside), pieces.T, 0.0).T, axis=0)[rows]
