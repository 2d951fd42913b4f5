"""Finds `pplx.models` and `pplx.inference` in a clone without symbolic links, as on Windows."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path


class _AtTheTop:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in ("pplx.models", "pplx.inference"):
            return None
        return PathFinder.find_spec(name, [str(Path(__file__).parents[1])])


def find_linked_packages() -> None:
    """Look for the two packages where the links would lead."""
    sys.meta_path.append(_AtTheTop)
