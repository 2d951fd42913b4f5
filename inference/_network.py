"""A model's network as a table, and the edges that the data show at a rate of false discovery."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from numpyro.distributions import constraints

from pplx._errors import PplxError, probability, warn
from pplx._parameters import parameters, with_values
from pplx._progress import progress_bar
from pplx.inference._entries import by_path, entries, entry_count, entry_values
from pplx.inference._optimize import ROUGH, batch_of, impossible, search
from pplx.inference._optimize.linear import LinearProfile, searched_objective
from pplx.inference._optimize.rows import Row, best_weights
from pplx.inference._problem import Problem
from pplx.inference._result import Fit, problem_of
from pplx.models._base import (
    LinearIntensity,
    Model,
    ModelLike,
    NetworkModel,
    as_capable,
    as_model,
    tied,
)
from pplx.models._base.capabilities import NO_MASS

if TYPE_CHECKING:
    import pandas as pd

_REMEDY = "Use a model with types, such as MultivariateHawkes."
_Positions = Int[np.ndarray, "targets sources terms"]
_Matrix = Float[np.ndarray, "targets sources"]


def network(model: ModelLike) -> "pd.DataFrame":
    """The masses as a table, with a row for each target and a column for each source.

    >>> import pplx
    >>> kernel = pplx.kernels.Exponential([[0.5, 0.0], [0.3, 0.2]])
    >>> float(network(pplx.MultivariateHawkes(ar=kernel, types=["a", "b"])).loc["b", "a"])
    0.3
    """
    import pandas as pd

    bare = as_capable(tied(as_model(model)), NetworkModel, "network", _REMEDY)
    masses = np.asarray(bare.mass_matrix())
    axes = (pd.Index(bare.type_labels, name=name) for name in ("target", "source"))
    return pd.DataFrame(np.where(np.abs(masses) < NO_MASS, 0.0, masses), *axes)


def _tail(gains: np.ndarray, terms: np.ndarray, signed: bool) -> np.ndarray:
    """The p-values of gains in log-likelihood, each from so many parameters."""
    from scipy import stats

    if signed:
        return stats.chi2.sf(2 * gains, terms)
    # Under the null hypothesis, each mass is estimated as zero half of the time.
    counts = np.arange(1, terms.max(initial=0) + 1)[:, None]
    mixture = np.sum(stats.binom.pmf(counts, terms, 0.5) * stats.chi2.sf(2 * gains, counts), axis=0)
    return np.where(gains > 0, mixture, 1.0)


def _adjusted(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's: the least rate of false discovery at which each is one."""
    from scipy import stats

    return stats.false_discovery_control(pvalues)


class _RowTests:
    """The gains of a linear model, whose rows are solved again with the kernels' shapes held."""

    def __init__(self, profile: LinearProfile, positions: _Positions) -> None:
        problem = profile.problem
        self.rows, self.point = profile.rows, np.asarray(problem.coordinates.pack(problem.model))
        self.sizes = problem.likelihood.refined(problem.model, problem.key).sizes
        self.sources = np.full(len(self.point), -1)
        self.sources[positions] = np.arange(len(positions))[:, None]
        self.best: dict[int, np.ndarray] = {}

    def _bounds(self, row: Row) -> tuple[int, np.ndarray]:
        """A row's gains if the other weights could only grow in proportion, which is no less."""
        weights = self.best[row.type] = row.solved(self.point)
        active, gains = np.flatnonzero(weights), np.zeros(len(self.rows.table))
        sources = self.sources[row.coordinates[active]]
        members = 1.0 * ((found := np.setdiff1d(sources, -1))[:, None] == sources)
        parts, counts = weights[active, None] * row.features[active], (weights * row.totals)[active]
        rest = (1 - members) @ parts * (counts.sum() / ((1 - members) @ counts))[:, None]
        gains[found] = np.log((row.offset + parts.sum(axis=0)) / (row.offset + rest)).sum(axis=1)
        return row.type, np.nan_to_num(gains, nan=np.inf)

    def _gains(self, chosen: np.ndarray, row: Row) -> list[tuple[int, int, float]]:
        best, found = self.best[row.type], []
        for source in np.flatnonzero(chosen[row.type]).tolist():
            kept = self.sources[row.coordinates] != source
            null, weights = (
                row._replace(totals=row.totals[kept], features=row.features[kept]),
                best[kept],
            )
            if kept.any():
                weights = best_weights(null.features, null.offset, null.totals, null.start(weights))
            found.append((row.type, source, row.value(best) - null.value(weights)))
        return found

    def bounds(self) -> Iterator[tuple[int, np.ndarray]]:
        """For each target, a bound on the gain from each source."""
        return self.rows.map(self._bounds, self.rows.at(self.point, self.sizes))

    def gains(self, chosen: np.ndarray) -> Iterator[tuple[int, int, float]]:
        rows = self.rows.at(
            self.point, self.sizes, types=np.flatnonzero(chosen.any(axis=1)).tolist()
        )
        return chain.from_iterable(self.rows.map(partial(self._gains, chosen), rows))


def _refitted_gains(
    problem: Problem, positions: _Positions, chosen: np.ndarray
) -> Iterator[tuple[int, int, float]]:
    """The gains of any model, from a fit without each pair."""
    model, names = problem.model, entries(problem.model)
    # Where parts can stand in for each other, the best fit without a pair may lie far away.
    starts = None if model.process_traits().confounded else 1

    def highest(each: Problem) -> float:
        found = search(each.but(progress=False), ROUGH)
        return found[0].value if found else -np.inf

    if (best := highest(problem.but(starts=1))) == -np.inf:
        raise impossible(problem)
    for target, source in np.argwhere(chosen).tolist():
        values, own = entry_values(model), positions[target, source]
        values[own] = 0.0
        fixed, null = (
            (*problem.fixed, *(names[index] for index in own)),
            with_values(model, by_path(model, values)),
        )
        gain = best - highest(problem.but(model=null, fixed=fixed, starts=starts))
        # A start without the pair may be impossible, where others are not.
        gain = best - highest(problem.but(model=null, fixed=fixed)) if gain == np.inf else gain
        if gain < -0.1:
            warn("The fit is not the highest maximum, as one without an edge is. Use more starts=.")
        yield target, source, gain


def _unpenalised(model: Model) -> Model:
    if not isinstance(model, LinearIntensity):
        return model
    return model.with_penalties(dict.fromkeys(model.penalty_strengths(), 0.0), final=False)


def edges(fit: Fit, *, fdr: float = 0.05, progress: bool | None = None) -> "pd.DataFrame":
    """The edges that the data show, of which on average at most the share `fdr` are false.

    Each pair of types that was fitted is tested by the likelihood ratio, without any penalty, and
    the procedure of Benjamini and Hochberg chooses among them. The table has a row for each edge,
    the surest first: its `source`, `target` and `mass`, the test's `statistic` and `pvalue`, and
    the `qvalue`, which is the least `fdr` at which it is chosen.

    Args:
        fit: Of a model with a kernel for each pair of types.
        fdr: The rate of false discovery.
        progress: Whether to show a bar; by default in a terminal or a notebook.
    """
    import pandas as pd

    if not isinstance(fit, Fit):
        raise PplxError(f"Expected the result of pplx.fit; got {type(fit).__name__}.")
    model, fdr = as_capable(fit.model, NetworkModel, "edges", _REMEDY), probability("fdr", fdr)
    problem, types = problem_of(fit).but(model=_unpenalised(model)), len(model.type_labels)
    places, paths = by_path(model, np.arange(entry_count(model))), model.edge_paths()
    positions = np.concatenate([places[path].reshape(types, types, -1) for path in paths], axis=2)
    sources, free = problem.coordinates.sources(), problem.coordinates.free[positions]
    single = (np.bincount(sources)[sources] == 1)[positions].all(axis=2)
    tested = single & free.any(axis=2) & (free | (entry_values(model)[positions] == 0)).all(axis=2)
    if not tested.any():
        raise PplxError(
            "No pair of types has a mass of its own that was fitted, so none can be tested."
        )
    if fit.weights is not None or not fit.converged:
        warn(
            "The fit is weighted or did not converge, so the rate of false discovery may not hold."
        )
    signed, gains = (
        parameters(model)[paths[0]].constraint is constraints.real,
        np.zeros((types, types)),
    )

    def pvalues() -> np.ndarray:
        return _tail(np.maximum(gains[tested], 0.0), free.sum(axis=2)[tested], signed)

    profile, chosen = searched_objective(batch_of(problem)), tested.copy()
    with np.errstate(all="ignore"), progress_bar("Testing edges", None, progress) as bar:
        if isinstance(profile, LinearProfile):
            tests = _RowTests(profile, positions)
            for target, bounds in tests.bounds():
                gains[target] = bounds
            # Only pairs that pass with their bounds can pass with their own gains.
            chosen[tested] = _adjusted(pvalues()) <= fdr
            each = tests.gains(chosen)
        else:
            chosen &= np.abs(entry_values(model)[positions]).max(axis=2) > NO_MASS
            each = _refitted_gains(problem, positions, chosen)
        gains[:] = 0.0
        for target, source, gain in each:
            gains[target, source] = gain
            bar.update()
    labels, (targets, origins) = pd.Index(model.type_labels), np.nonzero(tested)
    table = {
        "source": labels[origins],
        "target": labels[targets],
        "mass": network(model).to_numpy()[tested],
    }
    table |= {"statistic": 2 * gains[tested], "pvalue": pvalues(), "qvalue": _adjusted(pvalues())}
    found = pd.DataFrame(table).sort_values(["pvalue", "statistic"], ascending=[True, False])
    return found[found["qvalue"] <= fdr].reset_index(drop=True)
