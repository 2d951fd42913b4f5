"""The checks that a method for counts makes of its model and its records."""

from pplx._data import counts_in
from pplx._errors import PplxError
from pplx.inference._problem import Problem
from pplx.models._arma.model import ClusterModel


def check_counts(problem: Problem, method: str, complete: bool = True) -> None:
    """Refuse anything but counts; and if they must be `complete`, any with gaps or series."""
    if not (records := counts_in(problem.data)):
        remedy = "Leave it out, or bin the events with Events.bin."
        raise PplxError(f"method={method!r} is for Counts. {remedy}")
    if complete and not all(x.is_complete and x.counts.ndim == 1 for x in records):
        cause = f"method={method!r} takes one series in which every bin was observed"
        raise PplxError(f"{cause}. Leave method out.")


def cluster_model(problem: Problem, method: str) -> ClusterModel:
    """The model, if it is of the ARMA family and the data are complete counts."""
    check_counts(problem, method)
    if not isinstance(problem.model, ClusterModel):
        cause = f"method={method!r} fits a process in continuous time, such as pplx.Hawkes()."
        raise PplxError(f"{cause} For {problem.model.display_name()}, leave it out.")
    return problem.model
