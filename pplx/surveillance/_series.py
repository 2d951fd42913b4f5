"""Tables that are labelled by series, and their order in a model."""

from collections.abc import Iterable, Sequence

import numpy as np

from pplx._errors import PplxError
from pplx._types import Label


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
