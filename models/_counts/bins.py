"""Counts as the filters see them, and what every filter of counts has in common."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pplx._compiled import Module
from pplx._data.counts import Counts
from pplx._data.record import bucket, on_device
from pplx._errors import PplxError
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.models._clocks import common_width
from pplx.models._filter import Filter, Rows, Score

# What a row stands for, in a record that has a row for each event.
EVENT, CLOSE, EMPTY, PADDING = range(4)
# Independent runs of a particle filter, from whose spread its error is told.
_RUNS = 4


class Bins(Module):
    """Padded rows in time order: one for each bin, perhaps after one for each of its events."""

    counts: Int[Array, " rows"]  # of the row's bin
    times: Float[Array, " rows"]  # where that bin ends, since the window's start
    widths: Float[Array, " rows"]
    kinds: Int[Array, " rows"]
    left: Int[Array, " rows"]  # events of the bin from this row on
    inside: Bool[Array, " rows"]  # the row ends a bin of the window
    start: Float[Array, ""]
    horizon: Float[Array, ""]  # how far past the end the final state will be carried

    @property
    def span(self) -> Float[Array, ""]:
        """The length of the window."""
        return self.times[-1]

    @property
    def onset(self) -> Float[Array, ""]:
        """When the process began, empty."""
        return self.times[0] - self.widths[0]

    @property
    def longest_lag(self) -> Float[Array, ""]:
        """The longest lag at which a kernel will be needed."""
        return self.span - self.onset + self.horizon


def to_bins(observed: Counts, by_event: bool = False, join_empty: bool = False) -> Bins:
    """The record on the device, built once. A run of empty bins may be joined into one."""
    name = ("bins", by_event, join_empty)
    if name in observed._records:
        return observed._records[name]
    counts, edges = observed._counts, observed._edges - observed.start
    if join_empty:
        opens = np.append(True, (counts[1:] > 0) | (counts[:-1] > 0)) | (edges[:-1] == 0)
        counts, edges = counts[opens], edges[np.append(opens, True)]
    repeats = 1 + counts * by_event
    owner = np.repeat(np.arange(len(counts)), repeats)
    left = np.cumsum(repeats)[owner] - 1 - np.arange(len(owner))
    padding = (0, bucket(len(owner)) - len(owner))
    kinds = np.where(left > 0, EVENT, np.where(counts[owner] > 0, CLOSE, EMPTY))
    fields = {
        "counts": np.pad(counts[owner], padding),
        "times": np.pad(edges[1:][owner], padding, "edge"),
        "widths": np.pad(np.diff(edges)[owner], padding, "edge"),
        "kinds": np.pad(kinds, padding, constant_values=PADDING),
        "left": np.pad(left, padding),
        "inside": np.pad((left == 0) & (edges[1:][owner] > 0), padding),
        "start": np.float64(observed.start),
        "horizon": np.float64(0.0),
    }
    return observed._records.setdefault(name, Bins(**on_device(fields)))


def bin_integrals(part: Any, bins: Bins, sizes: Sizes) -> tuple[Rows, Needs]:
    """The integral of an immigration over each row's bin."""
    if part._constant:
        return part.rate * bins.widths, {}
    integral, needs = part._accumulator(bins.start, bins.onset, bins.span, sizes)
    return jnp.maximum(integral(bins.times) - integral(bins.times - bins.widths), 0.0), needs


def log_poisson(count: Any, mean: Array) -> Array:
    """The log of a Poisson probability, with a finite gradient at a mean of zero."""
    logs = count * jnp.log(jnp.where(mean > 0, mean, 1.0)) - mean - gammaln(count + 1.0)
    return jnp.where((mean == 0) & (count > 0), -jnp.inf, logs)


class Predicted(NamedTuple):
    """What a filter expected of each bin, given the earlier ones, at the row that ends the bin."""

    log_probability: Rows  # of the count
    log_at_least: Rows  # of that count or more
    needs: Needs
    state: Any = None  # what a simulator needs to know of the hidden state at the end
    variance: Array | float = 0.0  # of the log-likelihood, for a Monte Carlo filter


class CountFilter(Filter):
    """A filter of counts. It defines `predict`."""

    approximate: ClassVar[bool] = False  # its likelihood is not quite the model's

    def record(self, model: Any, observed: Any, probes: Any = ()) -> Bins:
        return self.every_bin(observed)

    def every_bin(self, observed: Counts) -> Bins:
        """The record with no bins joined."""
        return to_bins(observed)

    @abc.abstractmethod
    def predict(self, model: Any, record: Bins, sizes: Sizes, key: PRNGKeyArray) -> Predicted:
        """Filter a record, on the device."""

    def run(self, model: Any, record: Bins, sizes: Sizes, key: PRNGKeyArray) -> Any:
        return self.predict(model, record, sizes, key)

    def score(self, model: Any, record: Bins, sizes: Sizes, key: PRNGKeyArray) -> Score:
        predicted = self.run(model, record, sizes, key)
        terms = jnp.where(record.inside, predicted.log_probability, 0.0)
        # Nothing is defined after an impossible count.
        value = jnp.where(jnp.any(terms == -jnp.inf), -jnp.inf, jnp.sum(terms))
        return Score(value, jnp.asarray(predicted.variance), predicted.needs)

    def gaps(
        self, model: Any, observed: Any, key: PRNGKeyArray
    ) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """Randomised probability transforms `u`, one for each bin, as `-log(1 - u)`."""
        record = self.every_bin(observed)
        found = self.read(model, record, key, "log_probability", "log_at_least")
        exactly, at_least = (np.asarray(x)[np.asarray(record.inside)] for x in found)
        at_least = np.minimum(np.fmax(at_least, exactly), 0.0)
        jitter = np.random.default_rng(np.asarray(random.key_data(key))).random(len(exactly))
        with np.errstate(invalid="ignore"):
            share = np.minimum(np.exp(exactly - at_least), 1.0)
        return np.append(-at_least - np.log1p(-jitter * share), 0.0), {}


def replicated(
    run: Callable[[PRNGKeyArray], Predicted], record: Bins, key: PRNGKeyArray
) -> Predicted:
    """The mean of independent runs of a particle filter, with its variance."""
    runs = lax.map(run, random.split(key, _RUNS))
    terms = jnp.where(record.inside, runs.log_probability, 0.0)
    # An error in one bin carries over to the next few, so they are summed in blocks.
    blocks = terms.reshape(_RUNS, 16, -1).sum(axis=2)
    exactly, at_least = (logsumexp(logs, axis=0) - np.log(_RUNS) for logs in runs[:2])
    return Predicted(
        exactly,
        at_least,
        needs=merge(runs.needs),
        state=jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), runs.state),
        variance=jnp.sum(jnp.var(blocks, axis=0, ddof=1)) / _RUNS,
    )


def resampled(log_weights: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The ancestors that systematic resampling picks, and the log of the mean weight."""
    total, count = logsumexp(log_weights), len(log_weights)
    reached = jnp.cumsum(jnp.exp(log_weights - total)) * count
    ends = jnp.ceil(reached - random.uniform(key)).astype(int)
    ancestors = jnp.cumsum(jnp.zeros(count, int).at[ends].add(1, mode="drop"))
    return jnp.minimum(ancestors, count - 1), total - np.log(count)


def equal_width(who: str, remedy: str, *records: Counts) -> float:
    """The common width, for something that cannot do without one."""
    if (width := common_width(*records)) is None:
        widths = np.concatenate([np.diff(record._edges) for record in records])
        raise PplxError(
            f"{who} needs equal bins, but these are from {widths.min():g} to {widths.max():g} "
            f"wide. {remedy}"
        )
    return width
