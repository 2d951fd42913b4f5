"""Maximum likelihood for a model whose intensities are linear in most of its parameters.

Given the other parameters, the log-likelihood is concave in the linear ones and falls apart by
type. Those are solved for exactly, zeros included, and only the few others are climbed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import constraints
from scipy.special import softmax

from pplx._compiled import compiled
from pplx._numerics.sizes import Sizes
from pplx.inference._bfgs import BFGS
from pplx.inference._climb import Summit, fresh_state, leads_to, step_limit
from pplx.inference._coordinates import Coordinates
from pplx.inference._curvature import Probes, Slope, information, probe
from pplx.inference._problem import Problem
from pplx.models._filter import Design
from pplx.models._likelihood import Likelihood

# The expected number of events that stands for none, as coordinates are logarithms.
_NO_EVENTS = 1e-10


@compiled
def _design(coordinates: Coordinates, likelihood: Likelihood, sizes: Sizes, point: Any) -> Design:
    """The design of all records, with their rows end to end and any penalty among the totals."""
    model, designs = coordinates._unpack(point), []
    groups = zip(likelihood.filters, likelihood.records, likelihood.stacked, strict=True)
    for filter, record, stacked in groups:

        def one(record: Any, filter: Any = filter) -> Design:
            return filter.design(model, record, sizes)

        each = lax.map(one, record) if stacked else jax.tree.map(lambda x: x[None], one(record))
        designs.append(each)
    features = jnp.concatenate([d.features.reshape(-1, d.features.shape[-1]) for d in designs])
    totals = sum(design.totals.sum(axis=0) for design in designs) + model._penalty_slopes()
    return Design(features, totals, designs[0].weights[0])


@jax.jit
def _bfgs_step(point: Any, state: Any, value: Any, gradient: Any) -> Any:
    move, state = BFGS.update(gradient, state, point, value=value)
    return point + move, state


def best_counts(features: np.ndarray, offset: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The `counts >= 0` that maximise `sum(log(offset + counts @ features)) - sum(counts)`.

    Newton steps from the given ones, each the solution of a non-negative least-squares problem.
    """
    from scipy.optimize import nnls

    def value(counts: np.ndarray) -> tuple[float, np.ndarray]:
        intensity = offset + counts @ features
        return np.sum(np.log(intensity)) - np.sum(counts), intensity

    here, intensity = value(counts)
    for _ in range(200):
        shares = features / intensity
        gradient, matrix = shares.sum(axis=1) - 1, shares @ shares.T
        if not (np.isfinite(here) and np.isfinite(matrix).all()):
            break
        size = np.sqrt(np.maximum(np.diag(matrix), 1e-12))
        root = np.linalg.cholesky(matrix / np.outer(size, size) + 1e-10 * np.eye(len(size)))
        goal = root.T @ (counts * size) + np.linalg.solve(root, gradient / size)
        move = nnls(root.T, goal, maxiter=30 * len(size))[0] / size - counts
        if (gain := gradient @ move) < 1e-7:
            # Too little to check against rounding, and well within Newton's reach.
            return counts + move if value(counts + move)[0] > here - 1e-6 else counts
        for step in (1.0, 0.9, *0.5 ** np.arange(1, 40)):
            there, reached = value(counts + step * move)
            if there > here + 0.1 * step * gain:
                counts, here, intensity = counts + step * move, there, reached
                break
        else:
            break
    return counts


def _table(problem: Problem) -> np.ndarray:
    """The coordinate behind each of `Design.weights`, or -1; empty if there is no profile."""
    names = problem.model._linear() if problem.optimizer is None else []
    if not names or not all(hasattr(each, "design") for each in problem.likelihood.filters):
        return np.zeros((0, 0), int)
    coordinates, logged = problem.coordinates, (constraints.positive, constraints.nonnegative)
    positions = {
        name: index
        for index, (name, parameter) in enumerate(coordinates.described())
        if coordinates.free[index] and any(parameter.constraint is c for c in logged)
    }
    return np.array([[positions.get(name or "", -1) for name in row] for row in names])


def linear_coordinates(problem: Problem) -> np.ndarray:
    """Which coordinates are solved for."""
    return np.isin(np.arange(len(problem.coordinates.free)), _table(problem))


def is_concave(problem: Problem) -> bool:
    """Whether all free coordinates are solved for, so that one solution from any start is exact."""
    linear = linear_coordinates(problem)
    return bool(linear.any()) and not (problem.coordinates.free & ~linear).any()


class LinearProfile:
    """A problem's linear coordinates, in a table with a row for each type."""

    def __init__(self, problem: Problem, sizes: Sizes, slope: Slope) -> None:
        self.coordinates, self.likelihood = problem.coordinates, problem.likelihood
        self.events, self.sizes, self.slope = problem.size, sizes, slope
        self.table, self.linear = _table(problem), linear_coordinates(problem)
        self.others = self.coordinates.free & ~self.linear
        records = self.likelihood.records
        scored = np.concatenate([np.ravel(np.logical_and(r.occurred, r.inside)) for r in records])
        types: Any = 0
        if records[0].types is not None:
            types = np.concatenate([np.ravel(record.types) for record in records])
        self.rows = [np.flatnonzero(scored & (types == k)) for k in range(len(self.table))]
        self.last: tuple[bytes, list[Any]] | None = None  # `_by_type`, at the other coordinates

    @classmethod
    def of(cls, problem: Problem, sizes: Sizes, slope: Slope) -> "LinearProfile | None":
        """The profile, if the model has linear parameters and the optimiser is ours to choose."""
        if (sizes := sizes.but(check=False)) not in problem.profiles:
            problem.profiles.clear()
            problem.profiles[sizes] = cls(problem, sizes, slope) if _table(problem).size else None
        return problem.profiles[sizes]

    def _by_type(self, point: np.ndarray) -> list[Any]:
        """For each type: its coordinates, their totals, the features per event and the offset."""
        if self.last is not None and self.last[0] == point[~self.linear].tobytes():
            return self.last[1]
        self.last, found = None, []
        design = _design(self.coordinates, self.likelihood, self.sizes, point)
        features, totals, weights = map(np.asarray, design)
        for k, rows in enumerate(self.rows):
            own, solved = features.take(rows, axis=0).T, (self.table[k] >= 0) & (totals[k] > 1e-200)
            offset = np.where(solved, 0.0, weights[k]) @ own
            own = np.divide(
                own if solved.all() else own[solved], totals[k, solved, None], order="C"
            )
            found.append((self.table[k, solved], totals[k, solved], own, offset))
        self.last = (point[~self.linear].tobytes(), found)
        return found

    def solved(self, point: np.ndarray) -> np.ndarray:
        """The point with its linear coordinates at their best."""
        best = point.copy()
        with np.errstate(all="ignore"):
            for where, totals, features, offset in self._by_type(point):
                if not len(where):
                    continue
                # At the solution, with no offset, the counts add up to the number of events.
                shares = softmax(np.nan_to_num(point[where] + np.log(totals)))
                start = len(offset) * (shares + 1e-6 / len(where))
                counts = best_counts(features, offset, start)
                best[where] = np.log(np.maximum(counts, _NO_EVENTS) / totals)
        return best

    def climb(
        self,
        point: np.ndarray,
        tolerance: float,
        inverse_hessian: np.ndarray | None,
        max_steps: int | None,
        watch: Callable[[np.ndarray, float], None],
        rivals: Sequence[Summit],
    ) -> Summit:
        """BFGS on the other coordinates, whose gradient the solved ones leave as it is."""
        events, others, point = self.events, self.others, np.array(point)
        count, best, highest, settled = int(others.sum()), point, -np.inf, False
        block = np.ix_(others, others)
        tops = [
            Summit(r.point[others], r.value, True, np.asarray(r.inverse_hessian)[block])
            for r in rivals
        ]
        inverse = 5.0 * count * np.eye(len(point)) if inverse_hessian is None else inverse_hessian
        state = fresh_state(point[others], inverse[block])
        for _ in range(max_steps or step_limit(count)):
            trial = self.solved(np.where(self.linear, best, point))
            value, gradient = self.slope(trial)
            if highest < value < np.inf:
                best, highest = trial, value
                watch(best, highest)
                here = (best[others], value, gradient[others], events)
                if count and any(leads_to(top, *here) for top in tops):
                    return Summit(best, -np.inf, False, None)
            if highest == -np.inf or (settled := not count):
                break
            loss = (-value / events, -gradient[others] / events)
            point[others], state = _bfgs_step(point[others], state, *loss)
            if settled := bool(state.promise * events < tolerance):
                break
        inverse = np.array(inverse)
        inverse[block] = state.inverse_hessian
        return Summit(best, highest, settled, inverse)

    def curvature(self, point: np.ndarray, value: float, slack: float) -> tuple[np.ndarray, Probes]:
        """The information and the loose coordinates at a solved point, with few evaluations."""
        matrix = information(self.slope, point, self.others)
        # Only one of each mixed pair was measured, and then halved by symmetrising.
        matrix *= 1 + (self.linear[:, None] != self.linear)
        lifted = matrix + np.diag(self.linear * 1.0)
        better, loose = probe(self.slope, self.coordinates, point, value, lifted, slack)
        loose |= dict.fromkeys(np.flatnonzero(self.linear).tolist(), "both")
        for where, totals, features, offset in self._by_type(point):
            counts = np.exp(point[where]) * totals
            shares = counts[:, None] * features / (offset + counts @ features)
            matrix[np.ix_(where, where)] = shares @ shares.T - np.diag(shares.sum(axis=1) - counts)
            for index, count in zip(where.tolist(), counts, strict=True):
                loose[index] = "down"
                if count > 2 * _NO_EVENTS:
                    del loose[index]
        return matrix, Probes(better, dict(sorted(loose.items())))
