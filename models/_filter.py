"""Filters: a model's intensity and compensator along a record, given the observed past alone."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from pplx._compiled import Module, compiled
from pplx._data.record import Record, host_record, on_device
from pplx._numerics.sizes import Needs, Sizes, merge, settle

Rows = Float[Array, " rows"]

# How far doubling an exact filter's size may move the log-likelihood, and any one row's term.
_TOLERANCES = (1e-6, 1e-4)


class Filtered(NamedTuple):
    """A filter's account of a record. Compiled code drops whatever its caller leaves unused."""

    intensity: Rows  # of events of any kind, just before each row
    compensator: Rows  # over the gap before each row
    needs: Needs
    own: Rows | None = None  # the intensity of the row's own type or label, if that differs
    total: Array | None = None  # the window's compensator, if there is a shorter way than the sum
    parts: dict[str, Rows] | None = None  # the intensity, split by cause
    by_type: tuple[Float[Array, "rows types"], Float[Array, "rows types"]] | None = None
    state: Any = None  # what a simulator needs to know of the hidden state at the end
    variance: Array | float = 0.0  # of the log-likelihood, for a Monte Carlo filter

    def log_intensities(self, record: Record) -> Rows:
        """Each event's term in the log-likelihood; zero for other rows."""
        own = self.intensity if self.own is None else self.own
        return jnp.log(jnp.where(record.scored, own, 1.0))

    def log_likelihood(self, record: Record) -> Array:
        """The sum of the log intensities, less the compensator."""
        logs = self.log_intensities(record)
        total = self.total
        if total is None:
            total = jnp.sum(jnp.where(record.inside, self.compensator, 0.0))
        # Nothing is defined after an impossible event.
        return jnp.where(jnp.any(logs == -jnp.inf), -jnp.inf, jnp.sum(logs) - total)

    def score(self, record: Record) -> "Score":
        """The log-likelihood, with its variance and the sizes that it needs."""
        return Score(self.log_likelihood(record), jnp.asarray(self.variance), self.needs)


class Design(NamedTuple):
    """Intensities that are linear: an event of type k has `features[row] @ weights[k]`."""

    features: Float[Array, "rows terms"]
    totals: Float[Array, "types terms"]  # each term's integral over the window, at unit weight
    weights: Float[Array, "types terms"]


class Score(NamedTuple):
    """A log-likelihood, with the square of its error and the sizes that it needs."""

    value: Array
    variance: Array
    needs: Needs


class Layout(NamedTuple):
    """What a filter asks of a record of events, beyond their times."""

    columns: tuple[str, ...] = ()
    probes: tuple[float, ...] = ()
    lead: float = 0.0  # by which the process begins before the record
    labels: tuple[Any, ...] | None = None  # of the types

    def record(self, events: Any, probes: Any = ()) -> Record:
        """The padded record, on the host."""
        columns = {
            name: events._type_codes(self.labels) if name == "types" else events._columns[name]
            for name in self.columns
        }
        return host_record(events, np.concatenate([probes, self.probes]), self.lead, **columns)


class Filter(Module):
    """One way to score one kind of data. It holds no arrays; the model is an argument.

    A filter of events defines `run`. One of counts defines `record`, `score` and `gaps` instead.
    """

    name: eqx.AbstractClassVar[str]  # as `Fit` shows it
    exact: ClassVar[bool] = True  # smooth in the parameters, with no Monte Carlo error

    def default_method(self, model: Any, data: list[Any]) -> str:
        """What `fit(method="auto")` runs."""
        return "mle" if self.exact else "mcem"

    def layout(self, model: Any, events: Any) -> Layout:
        """What the record of these events must hold."""
        return Layout()

    def record(self, model: Any, observed: Any, probes: Any = ()) -> Any:
        """The data as a padded pytree on the device, built once where there are no probes."""
        layout = self.layout(model, observed)
        if len(probes):
            return on_device(layout.record(observed, probes))
        if layout not in observed._records:
            observed._records[layout] = on_device(layout.record(observed))
        return observed._records[layout]

    def sizes(self, model: Any, record: Any) -> Sizes:
        """A first guess, on the host."""
        return Sizes()

    def search_sizes(self, model: Any, events: float) -> Sizes | None:
        """Those with which a fit of so many events starts; `None` if `sizes` must guess them."""
        return Sizes() if type(self).sizes is Filter.sizes else None

    def traced_sizes(self, model: Any, record: Any) -> Sizes:
        """Sizes for a model whose values are unknown."""
        return Sizes.generous()

    @abc.abstractmethod
    def run(self, model: Any, record: Any, sizes: Sizes, key: PRNGKeyArray) -> Filtered:
        """Filter a record, on the device."""

    def score(self, model: Any, record: Any, sizes: Sizes, key: PRNGKeyArray) -> Score:
        """The log-likelihood, on the device."""
        return self.run(model, record, sizes, key).score(record)

    def read(self, model: Any, record: Any, key: PRNGKeyArray, *fields: str) -> tuple[Any, ...]:
        """Some fields of `Filtered`, with all sizes grown until they hold."""
        sizes = self.sizes(model, record)
        return settle(lambda sizes: read_fields(self, model, record, sizes, key, fields), sizes)[0]

    def gaps(
        self, model: Any, observed: Any, key: PRNGKeyArray
    ) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """Residuals that are unit exponential under the model: of all events, and of each type.

        The last of each is censored: it is what had passed of a further one when the window ended.
        """
        record = self.record(model, observed)
        compensator, by_type = self.read(model, record, key, "compensator", "by_type")
        inside = np.asarray(record.inside)
        scored = inside & np.asarray(record.occurred)

        def between(compensator: Any, chosen: np.ndarray) -> np.ndarray:
            ends = np.flatnonzero(chosen) + 1
            pieces = np.append(np.where(inside, compensator, 0.0), 0.0)
            return np.add.reduceat(pieces, np.append(0, ends))

        each = {
            label: between(np.asarray(by_type[1])[:, k], scored & (np.asarray(record.types) == k))
            for k, label in enumerate(model._labels() or ())
        }
        return between(np.asarray(compensator), scored), each


@compiled
def read_fields(
    filter: Filter, model: Any, record: Any, sizes: Sizes, key: Any, fields: tuple[str, ...]
) -> tuple[tuple[Any, ...], Needs]:
    """Run a filter for the sake of some of its results."""
    filtered = filter.run(model._tied(), record, sizes, key)
    return tuple(getattr(filtered, field) for field in fields), filtered.needs


def checked_by_doubling(
    run: Callable[[Sizes], Filtered],
    record: Record,
    sizes: Sizes,
    name: str,
    tolerances: tuple[float, float] = _TOLERANCES,
) -> Filtered:
    """The answer at twice the size `name`, with the need to grow unless both sizes agree."""
    if not sizes.check:
        return run(sizes)
    coarse = lax.stop_gradient(run(sizes))
    fine = run(sizes.but(**{name: 2 * getattr(sizes, name)}))

    def terms(filtered: Filtered) -> Rows:
        return filtered.log_intensities(record) - jnp.where(record.inside, filtered.compensator, 0)

    a, b = terms(coarse), lax.stop_gradient(terms(fine))
    change = jnp.where((a == b) | (jnp.isnan(a) & jnp.isnan(b)), 0.0, b - a)
    agree = (jnp.abs(change.sum()) < tolerances[0]) & (jnp.abs(change).max() < tolerances[1])
    return fine._replace(needs=merge(fine.needs, sizes.doubled_unless(name, agree)))
