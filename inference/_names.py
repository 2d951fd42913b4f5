"""The names of entries as users see them, with types by label. Inside a fit they go by position."""

import difflib
from collections.abc import Iterable, Sequence

from pplx._errors import PplxError, warn
from pplx._parameters import covers, parameters
from pplx.inference._coordinates import entries
from pplx.inference._problem import Estimate
from pplx.models._base import Model


def row_names(model: Model) -> list[str]:
    """The name of every entry as tables show it."""
    return list(map(model.entry_label, entries(model)))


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
    labels = list(model.process_traits().labels or ())
    numbered = any(isinstance(label, int) for label in labels)
    if numbered and not all(by_label.values()) and all(by_position.values()):
        unknown = next(name for name in names if not by_label[name])
        warn(
            f"No row is named {unknown!r}, so the indices in {argument} are taken as positions "
            f"from 0, and not as the types' labels {labels!r:.100}."
        )
        return names
    same = {name: by_label[name] in ([], by_position[name]) for name in names}
    return tuple(entry for name in names for entry in ([name] if same[name] else by_label[name]))


def with_labels(estimate: Estimate, fixed: tuple[str, ...]) -> tuple[str, ...]:
    """Put the types' labels into all the names of an estimate. Gives `fixed` with them too."""
    known, shown = entries(estimate.model), row_names(estimate.model)
    if known == shown:
        return fixed
    estimate.rename(labels := dict(zip(known, shown, strict=True)))
    found: list[str] = []
    for name in fixed:
        covered = _covered(name, known, known)
        found += [name] if covered == _covered(name, known, shown) else [labels[x] for x in covered]
    return tuple(found)
