"""What the methods for counts need of their records."""

from typing import Any

from pplx._data.counts import Counts
from pplx._errors import PplxError
from pplx.inference._problem import Problem
from pplx.models._arma.model import ClusterModel


def check_counts(problem: Problem, method: str) -> None:
    """Refuse events."""
    if not isinstance(problem.data[0], Counts):
        raise PplxError(
            f"method={method!r} is for Counts. Leave it out, or bin the events with Events.bin."
        )


def cluster_model(problem: Problem, method: str) -> Any:
    """The model, if it is of the ARMA family and the data are counts."""
    check_counts(problem, method)
    if not isinstance(problem.model, ClusterModel):
        raise PplxError(
            f"method={method!r} fits a process in continuous time, such as pplx.Hawkes(). For "
            f"{problem.model.display_name()}, leave it out."
        )
    return problem.model
