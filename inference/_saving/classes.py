"""The names that parts have in a file. A name is looked up among classes that exist already."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from pplx._compiled import unchecked
from pplx._errors import PplxError
from pplx._parameters import Part, as_array


def name_of(kind: type) -> dict[str, str]:
    """A class and its module. Private modules of pplx are left out, so that they may move."""
    module = kind.__module__
    if module.startswith("pplx."):
        module = ".".join(module.split(".")[:2])
    return {"class": kind.__qualname__, "module": module}


def _descendants(kind: type[Part]) -> Iterator[type[Part]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def class_named(name: str, module: str) -> type[Part]:
    """The part of that name. A user's own may have moved, as from a notebook to a module."""
    ours = module.startswith("pplx.")
    # A class that was defined again, as in a notebook's cell, takes the place of the older one.
    found = {
        name_of(kind)["module"]: kind
        for kind in _descendants(Part)
        if kind.__qualname__ == name and kind.__module__.startswith("pplx.") == ours
    }
    if module in found:
        return found[module]
    if ours:
        raise PplxError(f"This pplx has no {f'{module}.{name}'!r:.200}. Upgrade pplx.")
    if len(found) == 1:
        return found.popitem()[1]
    if found:
        raise PplxError(
            f"The fit uses the class {name!r:.200} of {module!r:.200}, and {', '.join(found)} each "
            "define one of that name. Import just the one that was fitted."
        )
    raise PplxError(
        f"The fit uses the class {name!r:.200} of {module!r:.200}, which is not defined here. "
        "Loading imports nothing: define or import the class, then load again."
    )


def assembled(kind: type[Part], values: dict[str, Any]) -> Part:
    """A part from its fields, which its constructor need not take, checked as a new one is."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    # A setting that the class has gained since takes its default. A parameter must be in the file.
    defaults = {n: f.default for n, f in fields.items() if f.default is not dataclasses.MISSING}
    values = defaults | values
    if values.keys() != fields.keys():
        raise PplxError(
            f"The saved {kind.__name__} and the class of that name differ in the fields "
            f"{sorted(values.keys() ^ fields.keys())!r:.200}. Define it as it was when it was "
            "fitted; if it is a class of pplx, upgrade pplx."
        )
    values |= {n: as_array(v) for n, v in values.items() if "constraint" in fields[n].metadata}
    part = unchecked(kind, values)
    for base in kind.__mro__:
        if check := vars(base).get("__check_init__"):
            check(part)
    return part
