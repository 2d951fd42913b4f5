"""The argument `weights`, which multiplies each event's term in the log-likelihood."""

from collections.abc import Sequence, Sized
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import ArrayLike

from pplx._data import checks
from pplx._data.events import events_in
from pplx._data.record import Record
from pplx._errors import PplxError
from pplx._parameters import is_traced
from pplx._types import Weights
from pplx.models._base.preparation import Data, as_records

WeightsLike: TypeAlias = str | ArrayLike | Sequence[ArrayLike]


def as_weights(weights: WeightsLike | None, data: Data, used: Sequence[Record]) -> Weights | None:
    """The weights of the records as they are `used`, in which a first event may be history."""
    if weights is None:
        return None
    records = as_records(data)
    if not events_in(records):
        raise PplxError("weights are for Events; counts have none. Leave weights out.")
    each: Sequence[object]
    if isinstance(weights, str):
        if not all(weights in record.columns for record in events_in(records)):
            raise PplxError(
                f"weights names the column {weights!r}, which a record lacks. Pass it to Events, "
                f"as columns={{{weights!r}: ...}}."
            )
        each = [record.columns[weights] for record in events_in(records)]
    elif isinstance(data, Record):
        each = [weights]
    elif not (isinstance(weights, Sized) and len(each := list(weights)) == len(records)):
        raise PplxError(f"For {len(records)} records, weights is a list with an array for each.")
    found = []
    for given, record, scored in zip(each, records, used, strict=True):
        values = jnp.asarray(given, float) if is_traced(given) else checks.numbers("weights", given)
        if values.shape != (len(record),):
            raise PplxError(
                f"weights has shape {values.shape}, but there are {len(record)} events in the "
                "window. Give one for each, in the order of events.times; the history has none."
            )
        if not is_traced(values) and (values < 0).any():
            raise PplxError(f"weights must be 0 or more; the least is {values.min():g}.")
        found.append(values[len(record) - len(scored) :])
    return found
