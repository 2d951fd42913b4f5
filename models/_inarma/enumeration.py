"""The exact filter of one series, over its hidden innovations and its unobserved counts."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from pplx._data import Counts
from pplx._numerics import Required, Truncation, TruncationExceeded, power_of_two, scan_chunks
from pplx._numerics.special import split_series_term
from pplx._types import Key
from pplx.models._filter import CountFilter, PaddedCounts, Predicted, Predictive
from pplx.models._inarma.means import LinearCounts, Terms, total

T = TypeVar("T")
_MOST_TERMS = 2**25  # in one bin, once the values have grown
# The weight that the top quarter of the values may have, so that far less lies beyond them.
_CROWDING = 1e-6


class Hidden(NamedTuple):
    """Weighted values of the last innovations, and then of the last counts that were unobserved."""

    weights: Float[Array, " states"]
    values: Int[Array, "states hidden"]


class _Row(NamedTuple):
    events: Array
    observed: Array
    real: Array
    known: dict[str, Array]  # the mean by cause, if all that is hidden were zero
    loadings: dict[str, Array]  # what each hidden value adds to that


def _rows(terms: Terms, bins: PaddedCounts, slots: int) -> _Row:
    observed = bins.observed.ravel()
    known = {name: x[:, 0] for name, x in terms.means(bins.counts).items()}
    loadings = {"ma": jnp.tile(jnp.pad(terms.ma, (0, slots)), (len(observed), 1))}
    if slots:
        # Of every `slots`-th unobserved count, only one at a time is within the mean's memory.
        earlier = jnp.cumsum(~observed) - ~observed
        turns = ~observed & (earlier % slots == np.arange(slots)[:, None])
        alone = terms._replace(by_bin=terms.by_bin | {"endemic": 0 * terms.by_bin["endemic"]})
        latest_first = (earlier[:, None] - 1 - np.arange(slots)) % slots
        for name, response in jax.vmap(alone.means)(turns).items():
            response = jnp.take_along_axis(response[..., 0].T, latest_first, axis=1)
            loadings[name] = jnp.pad(response, ((0, 0), (len(terms.ma), 0)))
    return _Row(bins.counts.ravel(), observed, ~bins.padding, known, loadings)


class EnumerationFilter(CountFilter[LinearCounts]):
    """Sums over the last `q` innovations, and over the last `slots` counts that were not seen.

    An innovation is at most its count. Nothing bounds an unobserved count, so its values grow
    until the highest have no weight.
    """

    values: int  # of each hidden number, from 0
    slots: int = 0
    complete: bool = True  # every count was observed
    quick: bool = True

    name: ClassVar[str] = "exact filter on the last innovations and unobserved counts"
    sums_out_unobserved: ClassVar[bool] = True

    def default_method(self) -> str:
        return "mle" if self.complete and self.quick else "binned"

    def is_quick(self, model: LinearCounts | None, record: Counts) -> bool:
        return self.quick

    def traced_sizes(self, model: LinearCounts, padded: PaddedCounts) -> Truncation:
        return Truncation.generous(Truncation().states)

    def _scan(
        self,
        terms: Terms,
        bins: PaddedCounts,
        sizes: Truncation,
        read: Callable[[_Row, Hidden, Array], T],
    ) -> tuple[Hidden, Array, T, Required]:
        """Each count's log probability; and `read(row, hidden state before it, means)`."""
        q, slots = len(terms.ma), self.slots
        growth = 1 if self.complete else max(sizes.states // Truncation().states, 1)
        size = self.values * growth
        if (work := size ** (q + slots + bool(q) + (not self.complete))) > _MOST_TERMS:
            raise TruncationExceeded(
                "The unobserved counts may be too large to sum over at these parameters. Fit with "
                "method='moments', and pass that fit in place of the model."
            )
        states = jnp.indices((size,) * (q + slots)).reshape(q + slots, -1).T
        innovation, crowded = np.arange(size)[:, None], 4 * states.max(axis=1) >= 3 * size

        def joint(count: Array, rate: Array, means: Array) -> tuple[Array, Array]:
            """Of the count and each new innovation, given each state, as `exp(log) * factor`."""
            if not q:
                return terms.law(means).log_pmf(count)[None], jnp.ones(())
            rest = jnp.maximum(count - innovation, 0)
            new, old = split_series_term(innovation, rate), split_series_term(rest, means - rate)
            logs = new[0] + old[0] + terms.law(means).log_factor(count)
            return logs, new[1] * old[1] * (innovation <= count)

        def forgetting(weights: Array) -> Array:
            """Summed over the oldest innovation."""
            return weights.reshape(-1, size if q else 1, size**slots).sum(axis=1)

        def observed(weights: Array, row: _Row, means: Array) -> tuple[Array, Array]:
            logs, factors = joint(row.events, row.known["endemic"], means)
            # A term that is zero, as with a coefficient of zero, still has derivatives.
            shift = jnp.max(jnp.where(factors * weights > 0, logs, -jnp.inf), initial=-1e300)
            shift = lax.stop_gradient(shift)
            after = forgetting(jnp.exp(jnp.minimum(logs - shift, 200.0)) * factors * weights)
            return after.ravel(), shift

        @jax.checkpoint
        def unobserved(weights: Array, row: _Row, means: Array) -> tuple[Array, Array]:
            def given(count: Array) -> Array:
                logs, factors = joint(count, row.known["endemic"], means)
                return forgetting(jnp.exp(logs) * factors * weights)

            after = jax.vmap(given, out_axes=1)(jnp.arange(size))
            # The new count takes the place of the oldest, or is itself forgotten.
            return after.reshape(-1, size).sum(axis=1) + 1e-300, jnp.zeros(())

        def step(weights: Array, row: _Row) -> tuple[Array, tuple[Array, Array, T]]:
            means = total(row.known) + states @ total(row.loadings)
            if self.complete:
                after, shift = observed(weights, row, means)
            else:
                after, shift = lax.cond(row.observed, observed, unobserved, weights, row, means)
            found = read(row, Hidden(weights, states), means)
            weights = jnp.where(row.real, after / after.sum(), weights)
            return weights, (shift + jnp.log(after.sum()), weights @ crowded, found)

        empty, rows = (jnp.arange(len(states)) == 0) * 1.0, _rows(terms, bins, slots)
        chunk = power_of_two(2**21 // (work if self.complete else work // size))
        weights, outputs = scan_chunks(partial(lax.scan, step), empty, rows, chunk)
        logs, crowding, found = outputs
        required = (
            {} if self.complete else sizes.doubled_unless("states", ~jnp.any(crowding > _CROWDING))
        )
        return Hidden(weights, states), logs, found, terms.required | required

    def run(
        self, model: LinearCounts, padded: PaddedCounts, sizes: Truncation, key: Key
    ) -> Predicted:
        terms, shape = model.terms_on(padded, sizes), padded.counts.shape

        def at_least(row: _Row, hidden: Hidden, means: Array) -> Array:
            tails = terms.law(means).log_at_least(row.events)
            return logsumexp(tails, b=lax.stop_gradient(hidden.weights))

        hidden, exactly, tails, required = self._scan(terms, padded, sizes, at_least)
        return Predicted(exactly.reshape(shape), tails.reshape(shape), required, hidden)

    def predictive(
        self, model: LinearCounts, padded: PaddedCounts, sizes: Truncation
    ) -> Predictive:
        terms = model.terms_on(padded, sizes)

        def moments(row: _Row, hidden: Hidden, means: Array) -> Predictive:
            mean, expected = hidden.weights @ means, hidden.weights @ hidden.values
            variance = hidden.weights @ (terms.law(means).variance + (means - mean) ** 2)
            names = row.known.keys() & {"feedback"}
            others = {name: row.known[name] + expected @ row.loadings[name] for name in names}
            return Predictive.of(mean, variance, row.known["endemic"], **others)

        return self._scan(terms, padded, sizes, moments)[2]
