"""The names of entries as users see them, with types by label. Inside a fit they go by position."""

import dataclasses
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from pplx._errors import PplxError, warn
from pplx._parameters import covers, parameters
from pplx.inference._optimize.transform import entries
from pplx.models._base import Model

if TYPE_CHECKING:
    from pplx.inference._result import Fit

_ENTRY = re.compile(r"\w+(?:\.\w+|\[[\d,]+\])+")


def row_names(model: Model) -> list[str]:
    """The name of every entry as tables show it."""
    return [model._labelled(name) for name in entries(model)]


def as_names(fixed: object, argument: str = "fixed") -> tuple[str, ...]:
    """The argument `fixed`, or another like it, as a tuple."""
    names = (fixed,) if isinstance(fixed, str) else fixed
    if isinstance(names, dict) or not isinstance(names, Iterable):
        raise PplxError(
            f"{argument} lists the names of parameters, such as ['ar.scale']."
            + " They are held at the values that the model was built with." * (argument == "fixed")
        )
    return tuple(str(name).replace(" ", "") for name in names)


def _covered(name: str, known: Sequence[str], shown: Sequence[str]) -> list[str]:
    return [entry for entry, row in zip(known, shown, strict=True) if covers(name, row)]


def checked_names(model: Model, fixed: object, argument: str = "fixed") -> tuple[str, ...]:
    """`as_names` by position, each of which the model must have."""
    if not (names := as_names(fixed, argument)):
        return ()
    known, shown = entries(model), as_names(row_names(model))
    by_label, by_position = ({n: _covered(n, known, x) for n in names} for x in (shown, known))
    for name in names:
        if not (by_label[name] or by_position[name]):
            near = difflib.get_close_matches(name, shown, 1)
            raise PplxError(
                f"{argument} names {name!r}, which is no parameter of this model. "
                + (f"Did you mean {near[0]!r}? " if near else "")
                + f"It has {', '.join(parameters(model))}."
            )
    numbered = any(isinstance(label, int) for label in model._labels() or ())
    if numbered and not all(by_label.values()) and all(by_position.values()):
        stranger = next(name for name in names if not by_label[name])
        warn(
            f"No row is named {stranger!r}, so the indices in {argument} are taken as positions "
            f"from 0, and not as the types' labels {list(model._labels() or ())!r:.100}."
        )
        return names
    same = {name: by_label[name] in ([], by_position[name]) for name in names}
    return tuple(entry for name in names for entry in ([name] if same[name] else by_label[name]))


def with_labels(fit: "Fit") -> "Fit":
    """A fit with the types' labels in all its names."""
    known, shown = entries(fit.model), row_names(fit.model)
    if known == shown:
        return fit
    labelled = dict(zip(known, shown, strict=True))

    def label(name: str) -> str:
        return labelled.get(name, name)

    fixed: list[str] = []
    for name in fit.fixed:
        covered = _covered(name, known, known)
        fixed += [name] if covered == _covered(name, known, shown) else map(label, covered)
    details = dict(fit.details)
    if "profiled" in details:
        details["profiled"] = list(map(label, details["profiled"]))
    if "profile_intervals" in details:
        details["profile_intervals"] = {
            label(name): ends for name, ends in details["profile_intervals"].items()
        }
    return dataclasses.replace(
        fit,
        fixed=tuple(fixed),
        details=details,
        warnings=[_ENTRY.sub(lambda match: label(match[0]), text) for text in fit.warnings],
        _trace={label(name): column for name, column in fit._trace.items()},
    )
