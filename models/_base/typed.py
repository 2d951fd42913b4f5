"""The base class of multivariate models: the number of types of event, and their labels."""

import re
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import numpy as np

from pplx._data import Counts, Events, Record, checks, counts_in, events_in
from pplx._errors import Diagnostic, PplxError, whole_number
from pplx._memory import require
from pplx._parameters import names_from_record, replace
from pplx._types import Label
from pplx.models._base.covariates import coefficient_label
from pplx.models._base.model import Model, Traits
from pplx.models._filter import Filter, Layout

T = TypeVar("T", bound="TypedModel")
# From so many types on, a fit tries its starts on a sample of them, and follows only the best.
MANY_TYPES = 32


class TypedModel(Model):
    """`types` is the number of types, or `None` until a record tells; `labels` are their names."""

    types: int | None = eqx.field(static=True, default=None, repr=False)
    labels: tuple[Label, ...] | None = eqx.field(static=True, default=None)
    from_record: tuple[str, ...] = names_from_record()

    def _set_types(self, types: Any, **implied: int | None) -> None:
        """Set both fields from the argument `types` and the sizes that the parameters imply."""
        self.labels = None
        if isinstance(types, str) or np.ndim(types) > 1:
            raise PplxError(f"types must be a number or a list of labels; got {types!r}.")
        if np.ndim(types):
            self.labels = tuple(checks.labels(types).tolist())
            if not self.labels or len(set(self.labels)) < len(self.labels):
                raise PplxError(f"types must list each label once; got {types!r}.")
            types = len(self.labels)
        given = {"types": None if types is None else whole_number("types", types), **implied}
        sizes = {name: size for name, size in given.items() if size is not None}
        if len(set(sizes.values())) > 1:
            found = ", ".join(f"{size} by {name}" for name, size in sizes.items())
            name = self.display_name()
            raise PplxError(f"{name}: the number of types is {found}. Make them agree.")
        self.types = next(iter(sizes.values()), None)
        _check_pairs(self.types or 0)

    def _for_one_type(self) -> dict[str, Any]:
        """The fields with each parameter given once, as before the number of types was known."""
        raise NotImplementedError

    def unbound(self, data: Sequence[Record], warm: bool) -> Self:
        if not self.from_record or _labels_in(data) in (None, set(self.labels or ())):
            return self
        fields = self._for_one_type() | {"types": None} if "types" in self.from_record else {}
        return replace(self, **fields, labels=None, from_record=())

    def count_types(self) -> int:
        if self.types is None:
            raise PplxError(f"This {self.display_name()} has no number of types yet. Pass types=.")
        return self.types

    def entry_label(self, entry: str) -> str:
        return coefficient_label(self, entry, self.labels) or labelled(entry, self.labels)

    def process_traits(self) -> Traits:
        if self.labels is not None or self.types is None or self.types == 1:
            return Traits(self.labels)
        return Traits(tuple(range(self.types)))

    def _types_for(self, data: Sequence[Record]) -> dict[str, Any]:
        """The fields `types`, `labels` and `from_record` for these records."""
        if (seen := _labels_in(data)) is None:
            if self.types == 1 and self.labels is None:
                return {"types": 1, "labels": None}
            raise PplxError(
                f"{self.display_name()} reads each event's type, but the record has none. Pass "
                "types= to Events, name the column when reading the file, or give the model "
                "types=1." + " Counts need a column for each type." * isinstance(data[0], Counts)
            )
        labels = self.labels or self._inferred(seen, data)
        if unknown := sorted(map(repr, seen - set(labels))):
            raise PplxError(
                f"The record has the type {', '.join(unknown[:5])}, but the model's are "
                f"{list(labels)!r:.200}. Give the model all the labels, as types=[...]."
            )
        _check_pairs(len(labels))
        missing = tuple(name for name in ("labels", "types") if getattr(self, name) is None)
        return {"types": len(labels), "labels": labels, "from_record": self.from_record or missing}

    def _inferred(self, seen: set[Label], data: Sequence[Record]) -> tuple[Label, ...]:
        if self.types is not None and seen <= set(range(self.types)):
            return tuple(range(self.types))
        if len({isinstance(label, str) for label in seen}) > 1:
            raise PplxError("Some records' types are text and others' numbers. Use one kind.")
        if not seen or self.types not in (None, len(seen)):
            raise PplxError(
                f"The model has {self.types or 'no number of'} types, but the record has "
                f"{len(seen)}: {sorted(seen)!r:.200}. Say which is which, by giving the model all "
                "the labels in order, as types=[...]."
            )
        return tuple(sorted(seen))

    def _scarce_types(self, data: Sequence[Record]) -> list[Diagnostic]:
        """A diagnostic for the types that have too few events to say anything about them."""
        if not data or self.labels is None:
            return []
        counts = type_counts(self, data)
        scarce = [
            f"{label!r} has {('no events', 'one event')[count]}"
            for label, count in zip(self.labels, counts, strict=True)
            if count < 2
        ]
        more = f", as do {len(scarce) - 5:,} more types" * (len(scarce) > 5)
        text = (
            f"Type {', and type '.join(scarce[:5])}{more}, so the parameters that involve it "
            "mean little. Merge it with another type, or leave it out."
        )
        return [Diagnostic("scarce-type", text)] if scarce else []


def _labels_in(data: Sequence[Record]) -> set[Label] | None:
    """The labels that occur; `None` unless all the records have types."""
    typed = [record for record in events_in(data) if "types" in record.all_columns]
    each = [x.distinct_types[0] for x in typed] + [
        x.labels for x in counts_in(data) if x.labels is not None
    ]
    return None if len(each) < len(data) else {label for labels in each for label in labels}


def _check_pairs(types: int) -> None:
    require(48.0 * types**2, f"A model of {types:,} types", "Merge some, or leave out the rare.")


def labelled(entry: str, labels: Sequence[Label] | None) -> str:
    """An entry's name with the types' labels in place of their positions."""
    if labels is None:
        return entry
    match = re.fullmatch(r"(immigration|background)\[(\d+)\](.*)", entry)
    match = match or re.fullmatch(r"(.*)\[([\d,]+)\]()", entry)
    if match is None:
        return entry
    indices = match[2].split(",")
    named = [str(labels[int(index)]) for index in indices[:2]] + indices[2:]
    return f"{match[1]}[{','.join(named)}]{match[3]}"


def type_counts(model: TypedModel, data: Sequence[Record]) -> np.ndarray:
    """The number of events of each type in the windows."""
    if counts := counts_in(data):
        return np.sum([record.by_type.sum(axis=0) for record in counts], axis=0)
    codes = [r.type_codes(model.labels or ())[len(r.history) :] for r in events_in(data)]
    return np.bincount(np.concatenate(codes), minlength=model.count_types())


class TypedFilter(Filter[T]):
    """A filter whose record has each event's type."""

    def layout(self, model: T, events: Events) -> Layout:
        return Layout(labels=model.labels or ())
