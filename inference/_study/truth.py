"""Which true value an estimate stands for: terms and types are matched by what they are."""

import numpy as np

from pplx._parameters import Part, map_parts, parts_of, replace
from pplx.inference._coordinates import entries, entry_values
from pplx.inference._names import row_names
from pplx.kernels import Kernel, Sum
from pplx.marks._observed import Marks
from pplx.models._base.model import Model


def values_of(model: Model) -> dict[str, float]:
    """Every entry, by the name that tables show."""
    return dict(zip(row_names(model), entry_values(model).tolist(), strict=True))


def _matched(truth: Sum, fitted: Sum, ordered: bool) -> Sum | None:
    """The true terms in the fitted ones' places: by their kind, and within a kind by speed."""
    kinds = [[type(term).__qualname__ for term in kernel.terms] for kernel in (truth, fitted)]
    if len(kinds[0]) != len(kinds[1]):
        return None
    if sorted(kinds[0]) != sorted(kinds[1]) and any(len(set(each)) > 1 for each in kinds):
        return None

    def speed(term: Kernel) -> float:
        return 0.0 if term.lacks_size else float(term.guess_time_scale())

    ranked = sorted(zip(kinds[0], truth.terms, strict=True), key=lambda x: (x[0], speed(x[1])))
    speeds = [0.0 if ordered else speed(term) for term in fitted.terms]
    places = sorted(range(len(speeds)), key=lambda place: (kinds[1][place], speeds[place]))
    return replace(truth, terms=tuple(ranked[places.index(i)][1] for i in range(len(places))))


def _kind(part: Part | None) -> tuple[type, list[float] | None]:
    edges = getattr(part, "edges", None)
    return type(part), None if edges is None else np.asarray(edges).tolist()


def _multipliers(parts: dict[str, Part], term: str) -> tuple[object, ...]:
    """What multiplies a kernel by other than one on average, and so changes what its mass means."""
    marks = parts.get(f"{term}_marks")
    observed = isinstance(marks, Marks) and (type(marks), float(getattr(marks, "floor", 0)))
    return observed, type(parts.get(f"{term}_trend"))


def true_values(truth: Model, model: Model, ordered: bool = True) -> dict[str, float]:
    """The entries that mean the same in both: of parts of one class, and every mass and rate.

    `ordered` says that the fit puts terms of one kind in order, the fastest first.
    """
    fitted, unmatched = parts_of(model), []

    def aligned(path: str, part: Part) -> Part:
        if isinstance(part, Sum) and isinstance(other := fitted.get(path), Sum):
            if (found := _matched(part, other, ordered)) is not None:
                return found
            unmatched.append(f"{path}.")
        return part

    truth = map_parts(aligned, truth)
    own, found = parts_of(truth), {}
    for entry, (name, value) in zip(entries(truth), values_of(truth).items(), strict=True):
        path, _, field = entry.rpartition(".")
        # One immigration may stand for that of each type, until a record tells their number.
        other = fitted.get(path, fitted.get(path.partition("[")[0]))
        alike = field.partition("[")[0] in ("mass", "rate") or _kind(own[path]) == _kind(other)
        term = path.partition(".")[0]
        if field.partition("[")[0] == getattr(own[path], "amplitude_name", None):
            alike &= _multipliers(own, term) == _multipliers(fitted, term)
        if alike and not entry.startswith(tuple(unmatched)):
            found[name] = value
    return found
