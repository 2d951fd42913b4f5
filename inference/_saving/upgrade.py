"""A fit of format version 1, brought up to date."""

import dataclasses

import jax
import numpy as np

from pplx._parameters import Part, map_parts, replace
from pplx.immigration import PiecewiseConstant, Spline
from pplx.inference._names import with_labels
from pplx.inference._result import Fit
from pplx.marks import Observed

_FILLED_IN = {Spline: "window", PiecewiseConstant: "edges", Observed: "values"}


def from_version_1(fit: Fit) -> Fit:
    """It named entries by position, and did not note what a part took from the record."""
    records = fit._records()

    def noted(path: str, part: Part) -> Part:
        if (name := _FILLED_IN.get(type(part))) is None:
            return part
        marks = [record._columns["marks"] for record in records if name == "values"]
        anew = replace(part, **{name: None})._adapted(np.concatenate(marks) if marks else records)  # type: ignore[attr-defined]
        same = map(np.array_equal, jax.tree.leaves(anew), jax.tree.leaves(part))
        return anew if all(same) else part

    return with_labels(dataclasses.replace(fit, model=map_parts(noted, fit.model)))
