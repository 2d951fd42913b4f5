"""Stochastic declustering: the probability of each event's origin, given the whole record."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypedDict, Unpack, overload

import numpy as np
from jax import random

from pplx._data import ORIGINS, Clock, Events, Tree, events_in
from pplx._errors import PplxError, whole_number
from pplx._keys import as_key
from pplx._memory import affordable
from pplx._types import KeyLike
from pplx.models._base import SAMPLERS, ModelLike, as_records, emit_warnings, prepare
from pplx.models._base.capabilities import BranchingModel, Origins, as_capable
from pplx.models._base.clocks import as_given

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
    _origins: Origins
    _clock: Clock  # that of the origins

    @cached_property
    def _likeliest(self) -> tuple[np.ndarray, np.ndarray]:
        return self._origins.likeliest_parents()

    @property
    def parent(self) -> np.ndarray:
        """The position of the event that is likeliest to be each event's parent.

        It is -1 where that is an event of the history, or where no event can be. Having no parent
        may be likelier still: compare `parent_probability` with `immigrant`.
        """
        return self._likeliest[0]

    @property
    def parent_probability(self) -> np.ndarray:
        """The probability of that parent, which is sampled where the model has hidden state."""
        return self._likeliest[1]

    def sample(self, key: KeyLike) -> Tree:
        """Draw a family tree, given the whole record."""
        tree, move = self._origins.draw_tree(as_key(key)), self._clock.move_to(self.events.clock)
        return dataclasses.replace(tree, parent_time=move(tree.parent_time))

    def sample_immigrants(self, key: KeyLike, draws: int = 1) -> np.ndarray:
        """Draw which events are immigrants, given the whole record: a row for each draw."""
        draws = affordable("draws", whole_number("draws", draws), 16 * (len(self.events) + 32))
        drawn = self._origins.draw_immigrants(draws, as_key(key))
        return drawn[:, len(self.events.history) :]

    def summary(self) -> "pd.DataFrame":
        """A row for each event, with its time and its probabilities."""
        import pandas as pd

        columns = {origin: getattr(self, origin) for origin in ORIGINS}
        return pd.DataFrame({"time": self.events.recorded_times} | columns)

    def __repr__(self) -> str:
        shares = {name: np.sum(getattr(self, name)) / max(len(self.events), 1) for name in ORIGINS}
        listed = "".join(f", {share:.1%} {origin}" for origin, share in shares.items() if share)
        return f"Declustering({len(self.events)} events{listed})"


class _Options(TypedDict, total=False):
    method: str
    key: KeyLike
    progress: bool | None


@overload
def decluster(model: ModelLike, events: Events, **options: Unpack[_Options]) -> Declustering: ...
@overload
def decluster(
    model: ModelLike, events: Sequence[Events], **options: Unpack[_Options]
) -> list[Declustering]: ...
def decluster(
    model: ModelLike,
    events: Events | Sequence[Events],
    *,
    method: str = "auto",
    key: KeyLike = 0,
    progress: bool | None = None,
) -> Declustering | list[Declustering]:
    """Each event's probability of being an immigrant, MA or AR offspring, as a `Declustering`.

    Args:
        model: A model of the ARMA family, with or without types or places, or its `Fit`.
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
    remedy = "Use a model of the ARMA family, such as Hawkes."
    model = as_capable(model, BranchingModel, "decluster", remedy)
    if not events_in(records):
        remedy = "Pass the events' times."
        raise PplxError(f"decluster takes Events, and counts have no family tree to show. {remedy}")
    if method not in ("auto", *SAMPLERS):
        raise PplxError(f"method must be one of {('auto', *SAMPLERS)}; got {method!r}.")
    emit_warnings(model)
    key, found = as_key(key), []
    pairs = zip(events_in(records), events_in(as_records(events)), strict=True)
    for index, (record, given) in enumerate(pairs):
        origins = model.origins_of(record, method, random.fold_in(key, index))
        shares, error = origins.probabilities(progress)
        if np.shape(shares) != (wanted := (len(ORIGINS), len(record))):
            name, rest = f"{type(origins).__name__}.probabilities", "without the history"
            raise PplxError(f"{name} gave the shape {np.shape(shares)}. Give {wanted}, {rest}.")
        if not np.allclose(shares.sum(axis=0), 1.0, atol=0.05):
            raise PplxError("The record is impossible under this model: some event has no cause.")
        (immigrant, ma, ar, background), shown = shares, as_given(record, given)
        each = Declustering(immigrant, ma, ar, background, error, shown, origins, record.clock)
        found.append(each)
    return found[0] if isinstance(events, Events) else found
