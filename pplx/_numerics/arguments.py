"""Checks on the edges and sizes that the non-parametric parts take."""

import numpy as np
from jaxtyping import Array

from pplx._data.edges import as_float64
from pplx._errors import PplxError
from pplx._memory import affordable
from pplx._parameters import as_array, is_traced
from pplx._types import Numbers


def _on_host(values: Numbers) -> np.ndarray:
    """Plain numbers as floats; NaN for anything else, such as dates, which would be miscounted."""
    try:
        return np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        return np.full((), np.nan)


def increasing(
    name: str, values: Numbers | None, least: int = 2, most: float = np.inf
) -> Array | None:
    """`values` as an array, if they are finite times in increasing order. `None` stays."""
    if values is not None and not is_traced(values):
        host = _on_host(values)
        fits = host.ndim == 1 and least <= len(host) <= most and np.all(np.isfinite(host))
        if not fits or np.any(np.diff(host) <= 0):
            raise PplxError(
                f"{name} must be {least}{'' if least == most else ' or more'} finite numbers in "
                f"increasing order, in the unit of the record's times; got {values!r:.200}."
            )
        values = as_float64(values)
    return as_array(values)


def positive_time(name: str, value: Numbers | None) -> Array | None:
    """`value` as an array, if it is one positive length of time. `None` stays."""
    if value is not None and not is_traced(value):
        host = _on_host(value)
        if host.ndim or not 0 < host < np.inf:
            expected = "one positive number, in the unit of the record's times"
            raise PplxError(f"{name} must be {expected}; got {value!r:.200}.")
    return as_array(value)


def agreed_size(
    part: str, name: str, given: int | None, least: int, **implied: int | None
) -> int | None:
    """The one size on which the argument `name` and the sizes that others imply agree, if any."""
    if given is not None and (isinstance(given, bool) or not isinstance(given, int | np.integer)):
        raise PplxError(f"{part}: {name} must be a whole number; got {given!r}.")
    sizes = {key: int(size) for key, size in {name: given, **implied}.items() if size is not None}
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{size} by {key}" for key, size in sizes.items())
        raise PplxError(f"{part}: the arguments disagree on {name}: it is {found}.")
    size = next(iter(sizes.values()), None)
    if size is not None and size < least:
        raise PplxError(f"{part}: {name} must be at least {least}; got {size}.")
    return size and affordable(f"{part}: {name}", size, 100)


def length(name: str, values: Numbers | None, plus: int = 0) -> int | None:
    """The length of a flat list of numbers, plus a constant; `None` if it was left out."""
    if values is None:
        return None
    array = as_array(values)
    if array.ndim != 1:
        raise PplxError(f"{name} must be a flat list of numbers; got shape {array.shape}.")
    return len(array) + plus
