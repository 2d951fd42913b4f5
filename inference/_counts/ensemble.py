"""The chains of Monte Carlo EM for counts: over times inside the bins, or over innovations."""

import abc
from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import compiled
from pplx._data.counts import Counts
from pplx._data.record import Record, bucket
from pplx._errors import PplxError
from pplx._numerics.lanes import map_lanes
from pplx._numerics.sizes import Sizes, settle
from pplx.inference._counts.records import bounds_of, signed_wholes, uniform_times
from pplx.inference._counts.times import move_times
from pplx.inference._mcem.ensemble import Ensemble, Sample
from pplx.models._cluster.chains.ensemble import Chains
from pplx.models._cluster.chains.latent import TINY, Latent, complete_terms
from pplx.models._cluster.known import known_rates
from pplx.models._counts.bins import Bins, log_poisson, to_bins
from pplx.models._counts.inarma import INARMA
from pplx.models._counts.innovations import known_means, lagged_sum
from pplx.models._counts.moments import Independent, MomentFilter

_BLOCK = 32


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *trees)


class _CountSample(Sample):
    """For each group of records of one shape, states with the axes [draws, records * chains]."""

    states: tuple[Any, ...]
    weights: tuple[np.ndarray, ...]
    sizes: tuple[Sizes, ...]
    row_terms: Any = eqx.field(static=True)

    def terms(self, model: Any) -> tuple[Array, Array]:
        blocks = []
        for states, weights, sizes in zip(self.states, self.weights, self.sizes, strict=True):

            def one(state: Any, sizes: Sizes = sizes) -> Array:
                return self.row_terms(model, *state, sizes).reshape(-1, _BLOCK).sum(axis=1)

            terms = lax.map(jax.checkpoint(lambda lanes, one=one: map_lanes(one, lanes)), states)
            terms = (
                terms.reshape(len(terms), len(weights), -1, terms.shape[-1])
                * weights[:, None, None]
            )
            blocks.append(jnp.moveaxis(terms, 1, 2).reshape(len(terms), terms.shape[2], -1))
        return jnp.zeros(()), jnp.concatenate(blocks, axis=2)

    def signs(self) -> np.ndarray:
        pairs = zip(self.weights, self.states, strict=True)
        return np.concatenate([np.repeat(w, s[0].times.shape[-1] // _BLOCK) for w, s in pairs])


class _Group(abc.ABC):
    """Chains over whole records of one shape, with a lane for each record and chain."""

    sizes: Sizes

    @staticmethod
    @abc.abstractmethod
    def rows(counts: Counts) -> int:
        """The padded length of a record."""

    @staticmethod
    @abc.abstractmethod
    def row_terms(model: Any, record: Any, hidden: Any, sizes: Sizes) -> Array:
        """The complete-data log-likelihood of one lane, row by row."""

    @abc.abstractmethod
    def advance(self, model: Any, sweeps: int, key: PRNGKeyArray) -> tuple[Any, Any]:
        """Move every lane on, and give its record and its hidden state."""

    @abc.abstractmethod
    def reach(self, model: Any) -> float:
        """Over how many rows the missing data hang together."""


@compiled
def _move_lanes(
    model: Any, records: Record, states: Latent, bounds: Any, sizes: Sizes, key: Any
) -> Any:
    def one(lane: Any) -> Any:
        record, state, bounds, key = lane
        state = jax.tree.map(lambda x: x[0], state)
        needs = known_rates(model._tied(), record, sizes).needs
        record, state = move_times(model._tied(), record, state, bounds, sizes, key)
        return (record, jax.tree.map(lambda x: x[None], state)), needs

    return map_lanes(one, (records, states, bounds, random.split(key, len(records.times))))


class _Times(_Group):
    """Moves of the times alternate with the sweeps that a record of events would get."""

    def __init__(self, model: Any, lanes: list[Counts], sampler: str, key: PRNGKeyArray) -> None:
        built = [self._lane(counts, random.fold_in(key, i)) for i, counts in enumerate(lanes)]
        records, self.bounds = jax.device_put(_stacked(built))
        self.chains = Chains(model, records, 1, sampler, key)
        self.crowd = max(np.sum(c._counts**2.0) / max(c._counts.sum(), 1) for c in lanes)
        self.rate = max(c._counts.sum() / (c.end - c.start) for c in lanes)

    @staticmethod
    def rows(counts: Counts) -> int:
        return bucket(int(counts._counts.sum()) + 2)

    def _lane(self, counts: Counts, key: PRNGKeyArray) -> tuple[Record, Any]:
        rows, span = np.arange(self.rows(counts)), counts.end - counts.start
        times, low, high = (
            np.pad(x - counts.start, (1, len(rows) - 1 - len(x)), constant_values=(0.0, span))
            for x in (uniform_times(counts, key), *bounds_of(counts))
        )
        occurred = (rows > 0) & (rows <= counts._counts.sum())
        fields: Any = (times, np.diff(times, prepend=0.0), occurred, rows > 0, counts.start, 0.0)
        return Record(*fields), (low, high)

    @staticmethod
    def row_terms(model: Any, record: Record, hidden: Latent, sizes: Sizes) -> Array:
        known = known_rates(model, record, sizes)
        terms = complete_terms(model, record, known, hidden, sizes)
        if model.ar is None or model._ar.latent:
            return terms.at[0].add(-known.total)
        # Each parent's part of the total is booked to its own row, which keeps the terms local.
        shares = model._ar.weights(record) * model.ar._window_shares(record)
        return (terms - shares).at[0].add(shares.sum() - known.total)

    def advance(self, model: Any, sweeps: int, key: PRNGKeyArray) -> tuple[Record, Latent]:
        chains = self.chains
        for sweep in range(sweeps):
            lanes = (model, chains.records, chains.advance(model, 1), self.bounds)
            move = partial(_move_lanes, *lanes, key=random.fold_in(key, sweep))
            (chains.records, chains.states), chains.sizes = settle(move, chains.sizes)
        self.sizes = chains.sizes
        return chains.records, jax.tree.map(lambda x: x[:, 0], chains.states)

    def reach(self, model: Any) -> float:
        return self.crowd + self.rate * float(_longest_lag(model, self.chains.records.times))


@compiled
def _longest_lag(model: Any, times: Array) -> Array:
    kernels = model._parts(("ma", "ar")).values()
    return jnp.nanmax(
        jnp.array([0.0, *(k.inverse(0.95 * k._cumulative(times.max())) for k in kernels)])
    )


def _innovation_terms(model: Any, bins: Bins, known: Any, innovations: Array) -> Array:
    means = known[1] + lagged_sum(model.ma, innovations)
    terms = log_poisson(innovations, known[0]) + log_poisson(
        bins.counts - innovations, means + TINY
    )
    return jnp.where(bins.inside, terms, 0.0)


@compiled
def _move_innovations(model: Any, lanes: Any, sweeps: Any, key: PRNGKeyArray, sizes: Sizes) -> Any:
    """Metropolis steps, at once for innovations more than `q` bins apart, which share no term."""

    def one(lane: tuple[Bins, Array], key: PRNGKeyArray) -> Any:
        bins, innovations = lane
        known, rows = known_means(model, bins, sizes), jnp.arange(len(innovations))
        stride = 1 + 2 * jnp.sqrt(jnp.minimum(known[0], bins.counts))

        def step(index: Array, innovations: Array) -> Array:
            u = random.uniform(random.fold_in(key, index), (3, len(rows)))
            move = jnp.where(u[0] < 0.5, -1, 1) * jnp.floor((1 + stride) ** u[1]).astype(int)
            tried = innovations + move
            moving = (
                (rows % (model.q + 1) == index % (model.q + 1))
                & (tried >= 0)
                & (tried <= bins.counts)
            )
            old, new = (
                _innovation_terms(model, bins, known, x)
                for x in (innovations, jnp.where(moving, tried, innovations))
            )
            gain = jnp.convolve(
                jnp.nan_to_num(new - old, neginf=-1e9, posinf=1e9), jnp.ones(model.q + 1)
            )[model.q :]
            return jnp.where(moving & (jnp.log(u[2]) < gain), tried, innovations)

        return lax.fori_loop(0, 2 * sweeps * (model.q + 1), step, innovations), known[2]

    return jax.vmap(one)(lanes, random.split(key, len(lanes[1])))


class _Innovations(_Group):
    def __init__(self, model: Any, lanes: list[Counts], sampler: str, key: PRNGKeyArray) -> None:
        self.bins, self.sizes = jax.device_put(_stacked([to_bins(c) for c in lanes])), Sizes()
        ma, ar = model._lists()
        share = max(1 - ar.sum(), 0.05) / (1 + ma.sum())
        self.innovations: Any = np.ceil(share * np.asarray(self.bins.counts)).astype(int)

    @staticmethod
    def rows(counts: Counts) -> int:
        return bucket(len(counts))

    @staticmethod
    def row_terms(model: Any, record: Bins, hidden: Array, sizes: Sizes) -> Array:
        return _innovation_terms(model, record, known_means(model, record, sizes), hidden)

    def advance(self, model: Any, sweeps: int, key: PRNGKeyArray) -> tuple[Bins, Array]:
        move = partial(
            _move_innovations, model, (self.bins, self.innovations), np.asarray(sweeps), key
        )
        self.innovations, self.sizes = settle(move, self.sizes)
        return self.bins, self.innovations

    def reach(self, model: Any) -> float:
        return 2.0 * model.q


class _CountEnsemble(Ensemble):
    """A history gets chains of its own, whose terms are subtracted."""

    def __init__(
        self, kind: Any, model: Any, data: Any, chains: int, sampler: str, key: Any
    ) -> None:
        shapes: dict[int, list[tuple[Counts, float]]] = {}
        for counts, sign in signed_wholes(data):
            shapes.setdefault(kind.rows(counts), []).append((counts, sign))
        self.weights = tuple(np.array([sign for _, sign in group]) for group in shapes.values())
        self.key, *keys = random.split(key, len(shapes) + 1)
        self.groups: list[_Group] = [
            kind(model, [counts for counts, _ in group for _ in range(chains)], sampler, key)
            for group, key in zip(shapes.values(), keys, strict=True)
        ]

    def _advance(self, group: _Group, model: Any, sweeps: int) -> Any:
        self.key, key = random.split(self.key)
        return group.advance(model, sweeps, key)

    def draw(self, model: Any, burn_in: int, draws: int, spacing: int) -> Sample:
        states = []
        for group in self.groups:
            drawn = [self._advance(group, model, burn_in + spacing)]
            while len(drawn) < draws:
                sizes, latest = group.sizes, self._advance(group, model, spacing)
                drawn = [*drawn, latest] if group.sizes == sizes else [latest]
            states.append(jax.device_put(_stacked(drawn)))
        all_sizes = tuple(group.sizes for group in self.groups)
        return _CountSample(tuple(states), self.weights, all_sizes, self.groups[0].row_terms)

    def dependence(self, model: Any) -> float:
        return max(2 * group.reach(model) / _BLOCK + 1 for group in self.groups)


def count_ensemble(
    model: Any, data: Sequence[Counts], chains: int, sampler: str, key: PRNGKeyArray
) -> Ensemble | None:
    """The chains for these counts, or `None` if they leave nothing to sample."""
    filters = [model._filter(record) for record in data]
    if isinstance(model, INARMA):
        return _CountEnsemble(_Innovations, model, data, chains, sampler, key) if model.q else None
    if isinstance(filters[0], Independent):
        return None
    if any(isinstance(filter, MomentFilter) for filter in filters):
        raise PplxError(
            "These counts hold too many events to sample their times. Leave method out."
        )
    return _CountEnsemble(_Times, model, data, chains, sampler, key)
