"""A record's covariates, as a model's parts read them."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from pplx._data import Record
from pplx._parameters import Part, child_parts, with_parts
from pplx._types import Label
from pplx.immigration import RecordCovariates

P = TypeVar("P", bound=Part)


def with_covariates(model: P, covariates: Mapping[str, float]) -> P:
    """The model of a record with these covariates."""
    parts = child_parts(model, RecordCovariates).items()
    return with_parts(model, {path: part.at(covariates) for path, part in parts})


def covariates_of(model: Part) -> dict[str, float]:
    """Those of the record that a model is bound to."""
    parts = [
        part for part in child_parts(model, RecordCovariates).values() if part.values is not None
    ]
    return {
        name: float(x)
        for p in parts
        for name, x in zip(p.covariates, np.asarray(p.values), strict=True)
    }


def typical_coefficients(model: Part, data: Sequence[Record]) -> dict[str, np.ndarray]:
    """By path, the coefficients that change the log of a rate by one over a covariate's spread."""
    parts = child_parts(model, RecordCovariates).items()
    return {f"{path}.coefficients": 1 / part.spreads(data) for path, part in parts}


def coefficient_label(model: Part, entry: str, labels: Sequence[Label] | None = None) -> str | None:
    """A coefficient's name with its covariate and any type; `None` for another entry."""
    match = ".coefficients[" in entry and re.fullmatch(
        r"(.*)\.coefficients\[(?:(\d+),)?(\d+)\]", entry
    )
    if not match or (part := child_parts(model, RecordCovariates).get(match[1])) is None:
        return None
    kind = "" if match[2] is None else f"{labels[int(match[2])] if labels else match[2]},"
    path = re.sub(r"(?<=\[)\d+", lambda k: str(labels[int(k[0])]), match[1]) if labels else match[1]
    return f"{path}.coefficients[{kind}{part.covariates[int(match[3])]}]"
