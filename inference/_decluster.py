"""Declustering: where each event came from, given the whole record."""

import copy
import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, PRNGKeyArray

from pplx._data.events import Events
from pplx._data.record import Record
from pplx._data.tree import ORIGINS, Tree
from pplx._errors import PplxError, warn
from pplx._keys import as_key
from pplx._numerics.sizes import Sizes, settle
from pplx._progress import progress_bar
from pplx.inference import _parents
from pplx.inference._mcem.ensemble import stacked_whole
from pplx.models._cluster.chains.ensemble import SAMPLERS, Chains
from pplx.models._cluster.known import known_rates
from pplx.models._cluster.model import ClusterModel
from pplx.models._likelihood import Likelihood, prepare, voice_doubts

if TYPE_CHECKING:
    import pandas as pd

_BURN_IN, _MOST_ROUNDS = 40, 50


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[0], tree)


class _Sampler:
    """Chains over one record, which are started only when something needs them."""

    def __init__(self, model: Any, events: Events, sampler: str, key: PRNGKeyArray) -> None:
        self.model, self.events, self.sampler, self.key = model, events, sampler, key
        self.original = model._filter(events).record(model, events)
        self.scored = np.flatnonzero(np.asarray(self.original.scored))

    @cached_property
    def chains(self) -> Chains:
        count = 256 if len(self.original.times) <= 32 else 16
        records = stacked_whole([(self.original, False)])
        chains = Chains(self.model, records, count, self.sampler, self.key)
        chains.advance(self.model, _BURN_IN)
        return chains

    @cached_property
    def record(self) -> Record:
        return _first(self.chains.records)

    def shares(self, progress: bool | None) -> tuple[np.ndarray, float]:
        """The origins' probabilities, sampled until their typical standard error is small."""
        chains, total = self.chains, np.zeros(())
        target = 0.002 if len(self.original.times) <= 32 else 0.01
        with progress_bar("Declustering", None, progress) as bar:
            for draws in range(1, 10 * _MOST_ROUNDS + 1):
                states = _first(chains.advance(self.model, 2))
                shares = _parents.origin_shares(self.model, self.record, states, chains.sizes)
                total = total + np.asarray(shares)[..., self.scored]
                bar.update()
                # The chains are independent, so their spread allows for slow mixing too.
                variance = np.var(total / draws, axis=0, ddof=1).max(axis=0) / len(total)
                error = float(np.sqrt(variance.sum() / max(len(variance), 1)))
                if draws >= 20 and error < target:
                    break
        if error > 2 * target:
            warn(f"The chains mix slowly: the probabilities have a standard error of {error:.2g}.")
        return total.mean(axis=0) / draws, error

    def positions(self, rows: Any) -> np.ndarray:
        """For the events in the window, the given rows as positions in `events.times`, or -1."""
        position = np.full(len(self.original.times) + 1, -1)
        position[self.scored] = np.arange(len(self.scored))
        return position[np.asarray(rows)[self.scored]]

    @cached_property
    def likeliest(self) -> tuple[np.ndarray, np.ndarray]:
        chains, draws = self.chains, int(np.clip(2**18 // len(self.original.times), 2, 32))
        states = self.chains.states
        if not chains.idle:
            # A copy of the chains, so that `tree` does not hang on whether this was asked for.
            drawn = copy.copy(chains).draws(self.model, draws, 2)
            states = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), drawn)
        (probability, rows), _ = settle(
            lambda sizes: _parents.likeliest_parents(self.model, self.record, states, sizes),
            chains.sizes,
        )
        return self.positions(rows), np.asarray(probability)[self.scored]

    def tree(self, key: PRNGKeyArray) -> Tree:
        pick_key, sweep_key, key = random.split(key, 3)
        chains = copy.copy(self.chains)
        if not chains.idle:
            count = jax.tree.leaves(chains.states)[0].shape[1]
            pick = int(random.randint(pick_key, (), 0, count))
            chains.states = jax.tree.map(lambda x: np.asarray(x)[:, pick : pick + 1], chains.states)
            chains.key = sweep_key
            chains.advance(self.model, _BURN_IN // 2)
        latent = jax.tree.map(lambda x: np.asarray(x)[0, 0], chains.states)
        (origin, rows, times), _ = settle(
            lambda sizes: _parents.draw_tree(self.model, self.record, latent, sizes, key),
            chains.sizes,
        )
        parent = self.positions(rows)
        clock = float(self.record.start) + np.asarray(times)[self.scored]
        clock = np.where(parent >= 0, self.events.times[parent], clock)
        return Tree(np.array(ORIGINS)[np.asarray(origin)[self.scored]], parent, clock)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Declustering:
    """For each event in the window, the probability of each origin, given the whole record.

    Attributes:
        immigrant: That it is an immigrant; zero if the model's immigrants are hidden.
        ma: That it is MA offspring.
        ar: That it is AR offspring.
        background: That it is a background event.
        error: The typical Monte Carlo standard error of these; 0 if they are exact.
        events: The record.
    """

    immigrant: np.ndarray
    ma: np.ndarray
    ar: np.ndarray
    background: np.ndarray
    error: float
    events: Events
    _sampler: _Sampler

    @property
    def parent(self) -> np.ndarray:
        """The position of the event that is likeliest to be each event's parent.

        It is -1 where that is an event of the history, or where no event can be. Having no parent
        may be likelier still: compare `parent_probability` with `immigrant`.
        """
        return self._sampler.likeliest[0]

    @property
    def parent_probability(self) -> np.ndarray:
        """The probability of that parent, which is sampled where the model has hidden state."""
        return self._sampler.likeliest[1]

    def sample(self, key: Any) -> Tree:
        """Draw a family tree, given the whole record."""
        return self._sampler.tree(as_key(key))

    def summary(self) -> "pd.DataFrame":
        """A row for each event, with its time and its probabilities."""
        import pandas as pd

        columns = {origin: getattr(self, origin) for origin in ORIGINS}
        return pd.DataFrame({"time": self.events.times} | columns)

    def __repr__(self) -> str:
        shares = {
            origin: np.sum(getattr(self, origin)) / max(len(self.events), 1) for origin in ORIGINS
        }
        listed = "".join(f", {share:.1%} {origin}" for origin, share in shares.items() if share)
        return f"Declustering({len(self.events)} events{listed})"


@eqx.filter_jit
def _exact_shares(filter: Any, model: Any, record: Record, sizes: Sizes) -> Array:
    """The log-likelihood's derivative by the log of a cause's rate is that cause's probability."""
    known = known_rates(model, record, sizes)

    def value(tilts: Array) -> Array:
        names = ("may_immigrate", "ar", "background")
        tilted = known._replace(
            **{n: getattr(known, n) * t for n, t in zip(names, tilts, strict=True)}
        )
        return filter.complete(model, record, tilted, sizes, random.key(0)).log_likelihood(record)

    return jax.grad(value)(jnp.ones((3, len(record.times))))


def _decluster(model: Any, events: Events, method: str, key: Any, progress: bool | None) -> Any:
    sampler = _Sampler(model, events, "sweep" if method == "auto" else method, key)
    filter = model._filter(events)
    # One pool of unborn offspring of both kinds cannot tell them apart.
    exact = filter.exact and not (model._ar.latent and model.ma is not None)
    if (method != "auto" or not exact) and not sampler.chains.idle:
        shares, error = sampler.shares(progress)
        explained = np.allclose(shares.sum(axis=0), 1.0, atol=0.05)
    else:
        (value, _), sizes = Likelihood(model, [events]).settled(model, key)
        found = _exact_shares(filter, model._tied(), sampler.original, sizes.but(check=False))
        immigrant, ar, background = np.clip(np.asarray(found)[:, sampler.scored], 0.0, 1.0)
        rest = np.maximum(1 - immigrant - ar - background, 0.0)
        ma, ar = (0 * rest, ar + rest * model._ar.latent) if model.ma is None else (rest, ar)
        shares, error = np.stack([immigrant, ma, ar, background]), 0.0
        explained = bool(np.isfinite(value))
    if not explained:
        raise PplxError("The record is impossible under this model: some event has no cause.")
    origins = dict(zip(ORIGINS, shares, strict=True))
    return Declustering(**origins, error=error, events=events, _sampler=sampler)


def decluster(
    model: Any, events: Any, *, method: str = "auto", key: Any = 0, progress: bool | None = None
) -> Any:
    """Each event's probability of being an immigrant, MA or AR offspring, as a `Declustering`.

    Args:
        model: A model of the ARMA family, or its `Fit`.
        events: A record; a list of them gives a list.
        method: `"auto"` is exact where the filter is, and otherwise samples. `"sweep"` and
            `"birth-death"` always sample.
        key: For the chains.
        progress: Whether to show a bar; by default in a terminal or a notebook.

    >>> import pplx
    >>> decluster(pplx.Hawkes(), pplx.Events([1.0, 2.0])).ar.round(3)
    array([0.   , 0.155])
    """
    model, records = prepare(model, events)
    if not isinstance(model, ClusterModel) or not isinstance(records[0], Events):
        raise PplxError(
            f"decluster takes Events and a model of the ARMA family, such as Hawkes; got "
            f"{type(records[0]).__name__} and {model._name()}."
        )
    if method not in ("auto", *SAMPLERS):
        raise PplxError(f"method must be one of {('auto', *SAMPLERS)}; got {method!r}.")
    voice_doubts(model)
    key = as_key(key)
    found = [
        _decluster(model._tied(), record, method, random.fold_in(key, index), progress)
        for index, record in enumerate(records)
    ]
    return found[0] if isinstance(events, Events) else found
