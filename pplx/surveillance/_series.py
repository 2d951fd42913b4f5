"""Tables that are labelled by series, and their order in a model."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from pplx._errors import PplxError
from pplx._labelled import is_table
from pplx._parameters import Part, as_array, on_host, replace
from pplx._types import Label, Numbers

P = TypeVar("P", bound=Part)
Labelled = tuple[tuple[str, tuple[str, ...]], ...]  # fields, each with the labels of its entries


def labels_of(axis: Iterable[object]) -> tuple[str, ...] | None:
    """The labels on an axis of a pandas table; `None` if it only counts 0, 1, ..."""
    labels = list(axis)
    return None if labels == list(range(len(labels))) else tuple(map(str, labels))


def _key(label: Label) -> str:
    # A code such as 03401 loses its zero when it is read as a number.
    text = str(label).strip()
    return text.lstrip("0") if text.isdigit() else text


def positions(given: Sequence[Label], wanted: Sequence[Label], where: str) -> np.ndarray:
    """For each wanted label, its position among the given ones."""
    known = {_key(label): position for position, label in enumerate(given)}
    absent = [label for label in wanted if _key(label) not in known]
    if absent or len(known) < len(given):
        fault = f"has no series {absent[0]!r}" if absent else "repeats a label"
        raise PplxError(
            f"{where} {fault}: it is labelled {list(given)!r:.100}. Use the labels of the counts, "
            "or pass .to_numpy() to go by position."
        )
    return np.array([known[_key(label)] for label in wanted])


def without_labels(**given: Numbers | None) -> tuple[dict[str, Array | None], Labelled]:
    """Values as arrays, and the labels of those that are a Series with one for each series."""
    series = {name: x for name, x in given.items() if is_table(x) and x.ndim == 1}
    found = ((name, labels_of(x.index)) for name, x in series.items())
    arrays = {name: as_array(np.asarray(x) if name in series else x) for name, x in given.items()}
    return arrays, tuple((name, labels) for name, labels in found if labels)


def reordered(part: P, labelled: Labelled, labels: Sequence[Label]) -> P:
    """A part with its `labelled` fields in this order of the series."""
    orders = {name: positions(own, labels, name) for name, own in labelled}
    values = {name: as_array(on_host(getattr(part, name))[x]) for name, x in orders.items()}
    named = tuple((name, tuple(map(str, labels))) for name in orders)
    return part if named == labelled else replace(part, **values, labelled=named)
