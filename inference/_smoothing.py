"""Immigration that is smoothed from the immigrants, in turn with fitting the other parameters."""

from typing import Any

import numpy as np

from pplx._errors import PplxError, silenced
from pplx._parameters import replace
from pplx.immigration import Constant, KernelSmoothed
from pplx.inference._decluster import decluster
from pplx.inference._optimize.local import local_maximum, start_at
from pplx.inference._optimize.multistart import impossible
from pplx.inference._problem import Estimate, Method, Problem
from pplx.models._cluster.starts import simplified

_MOST_ROUNDS, _MOST_SAMPLED_ROUNDS = 300, 6


def is_smoothed(problem: Problem) -> bool:
    """Whether the fit must estimate a `KernelSmoothed` immigration."""
    model = problem.model
    for name in ("background", "ma_trend", "ar_trend"):
        if isinstance(getattr(model, name, None), KernelSmoothed):
            raise PplxError(f"KernelSmoothed cannot be fitted as {name}. Use immigration.Spline.")
    if not isinstance(getattr(model, "immigration", None), KernelSmoothed):
        return False
    if getattr(model, "hidden", False) or not hasattr(problem.data[0], "times"):
        raise PplxError(
            "KernelSmoothed smooths the times of the immigrants, which this record does not hold. "
            "Use immigration.Spline."
        )
    return True


def _resmoothed(problem: Problem, model: Any, part: Any) -> tuple[Any, np.ndarray, float]:
    """The next immigration, the weights behind it, and their Monte Carlo error."""
    with silenced():
        found = decluster(model, problem.data, key=problem.key, progress=False)
    weights = [each.immigrant for each in found]
    return part._smoothed(problem.data, weights), np.concatenate(weights), found[0].error


def _alternate(problem: Problem, model: Any) -> tuple[Any, bool]:
    """Smooth and maximise in turn, with an exact likelihood, until the weights stand still."""
    given: Any = problem.model
    part, before = given.immigration, np.array(np.inf)
    for _ in range(_MOST_ROUNDS):
        part, weights, _ = _resmoothed(problem, model, part)
        each = problem.but(model=replace(model, immigration=part), optimizer=None)
        found = local_maximum(each, start_at(each, each.coordinates.pack(each.model)), 1e-6)
        if found.value == -np.inf:
            raise impossible(problem)
        model = each.coordinates.unpack(found.point)
        if np.mean(np.abs(weights - before)) < 2e-5:
            return model, True
        before = weights
    return model, False


def fit_smoothed(problem: Problem, method: Method) -> Estimate:
    """The method's estimate at the immigration that it reproduces."""
    given: Any = problem.model
    exact = problem.likelihood.exact
    # Weights from a poor kernel are clustered, and would choose a bandwidth that absorbs clusters.
    flat = replace(given if exact else simplified(given), immigration=Constant())
    model: Any
    model, steady = _alternate(problem, problem.solve(flat)[0])
    each = (
        problem.but(model=model, starts=1)
        if exact
        else problem.but(model=replace(given, immigration=model.immigration))
    )
    estimate, before = method._run(each), np.array(np.inf)
    for _ in range(0 if exact else _MOST_SAMPLED_ROUNDS):
        model = estimate.model
        part, weights, error = _resmoothed(problem, model, model.immigration)
        if steady := abs(np.mean(weights - before)) < max(error, 0.01 * np.mean(weights)):
            break
        estimate = method._run(problem.but(model=replace(model, immigration=part), starts=1))
        before = weights
    if not steady:
        estimate.converged = False
        estimate.warnings.append("The smoothed immigration did not settle. Try a wider bandwidth=.")
    model = estimate.model
    reach = max((float(k._median()) for k in model._parts(("ma", "ar")).values()), default=0.0)
    if float(model.immigration.bandwidth) < 5 * reach < np.inf:
        estimate.warnings.append(
            f"The bandwidth, {float(model.immigration.bandwidth):.3g}, is not much longer than the "
            f"median lag of offspring, {reach:.3g}, so trend and clusters cannot be told apart."
        )
    return estimate
