"""Declustering: where each event came from, given the whole record."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from pplx._compiled import compiled
from pplx._data.clock import Clock
from pplx._data.events import Events
from pplx._data.record import Record
from pplx._data.tree import ORIGINS, Tree
from pplx._errors import PplxError, whole_number
from pplx._keys import as_key
from pplx._memory import affordable
from pplx._numerics.sizes import Sizes
from pplx.inference._origins import OriginSampler
from pplx.models._clocks import as_given
from pplx.models._cluster.chains.ensemble import SAMPLERS
from pplx.models._cluster.known import known_rates
from pplx.models._cluster.model import ClusterModel
from pplx.models._likelihood import Likelihood, as_records, prepare, voice_doubts

if TYPE_CHECKING:
    import pandas as pd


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
    _sampler: OriginSampler
    _clock: Clock  # the sampler's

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
        tree, move = self._sampler.tree(as_key(key)), self._clock.move_to(self.events._clock)
        return dataclasses.replace(tree, parent_time=move(tree.parent_time))

    def sample_immigrants(self, key: Any, draws: int = 1) -> np.ndarray:
        """Draw which events are immigrants, given the whole record: a row for each draw."""
        draws = affordable("draws", whole_number("draws", draws), 16 * (len(self.events) + 32))
        drawn = self._sampler.immigrants(draws, as_key(key))
        return drawn[:, len(self.events.history) :]

    def summary(self) -> "pd.DataFrame":
        """A row for each event, with its time and its probabilities."""
        import pandas as pd

        columns = {origin: getattr(self, origin) for origin in ORIGINS}
        return pd.DataFrame({"time": self.events.recorded_times} | columns)

    def __repr__(self) -> str:
        shares = {
            origin: np.sum(getattr(self, origin)) / max(len(self.events), 1) for origin in ORIGINS
        }
        listed = "".join(f", {share:.1%} {origin}" for origin, share in shares.items() if share)
        return f"Declustering({len(self.events)} events{listed})"


@compiled
def _exact_shares(filter: Any, model: Any, record: Record, sizes: Sizes) -> Array:
    """The log-likelihood's derivative by the log of a cause's rate is that cause's probability."""
    known = known_rates(model, record, sizes)

    def value(tilts: Array) -> Array:
        names = ("may_immigrate", "ar", "background")
        tilted = known._replace(
            **{n: getattr(known, n) * t for n, t in zip(names, tilts, strict=True)}
        )
        return filter.score_given(model, record, tilted, sizes, random.key(0)).value

    return jax.grad(value)(jnp.ones((3, len(record.times))))


def _decluster(model: Any, events: Events, method: str, key: Any, progress: bool | None) -> Any:
    sampler = OriginSampler(model, events, "sweep" if method == "auto" else method, key)
    filter = model._filter(events)
    # One pool of unborn offspring of both kinds cannot tell them apart.
    exact = filter.exact and not (model._ar.latent and model.ma is not None)
    if (method != "auto" or not exact) and not sampler.chains.idle:
        shares, error = sampler.shares(progress)
        explained = np.allclose(shares.sum(axis=0), 1.0, atol=0.05)
    else:
        likelihood = Likelihood(model, [events])
        sizes = likelihood.sizes(model).but(exact="if affordable")
        (value, _), sizes = likelihood.settled(model, key, sizes)
        found = _exact_shares(filter, model._tied(), sampler.original, sizes.but(check=False))
        immigrant, ar, background = np.clip(np.asarray(found)[:, sampler.scored], 0.0, 1.0)
        rest = np.maximum(1 - immigrant - ar - background, 0.0)
        ma, ar = (0 * rest, ar + rest * model._ar.latent) if model.ma is None else (rest, ar)
        shares, error = np.stack([immigrant, ma, ar, background]), 0.0
        explained = bool(np.isfinite(value))
    if not explained:
        raise PplxError("The record is impossible under this model: some event has no cause.")
    origins, clock = dict(zip(ORIGINS, shares, strict=True)), events._clock
    return Declustering(**origins, error=error, events=events, _sampler=sampler, _clock=clock)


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
    found = []
    for index, (record, given) in enumerate(zip(records, as_records(events), strict=True)):
        each = _decluster(model._tied(), record, method, random.fold_in(key, index), progress)
        found.append(dataclasses.replace(each, events=as_given(record, given)))
    return found[0] if isinstance(events, Events) else found
