"""Penalties and edges, against conditions of optimality, refits and simulation."""

import jax
import numpy as np
import pairwise
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pplx
from pplx import MultivariateHawkes
from pplx.inference._forecast.verb import _parameter_draws
from pplx.kernels import Exponential

pytestmark = pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
TYPES = 12
MASSES = pairwise.sparse_masses(TYPES, parents=2, low=0.15, high=0.35)
TRUTH = MultivariateHawkes(np.full(TYPES, 0.05), Exponential(MASSES, 1.0))
GIVEN = {"fixed": "ar.scale"}


@pytest.fixture(scope="module")
def events():
    return pplx.simulate(TRUTH, n=900, key=0)


def test_a_network_has_targets_as_rows_and_keeps_its_labels():
    table = pplx.network(
        MultivariateHawkes(ar=Exponential([[0.1, 0.0], [0.3, 0.2]]), types=["=x", "$a$"])
    )
    assert table.loc["$a$", "=x"] == 0.3 and (table.index.name, table.columns.name) == (
        "target",
        "source",
    )
    with pytest.raises(pplx.PplxError, match="NetworkModel"):
        pplx.network(pplx.Hawkes())


def test_edges_are_those_of_refits_and_of_benjamini_and_hochberg(events):
    fit = pplx.fit(TRUTH, events, **GIVEN)
    statistics = np.zeros((TYPES, TYPES))
    for pair in np.argwhere(fit.params["ar.mass"] > 1e-9):
        held = np.zeros((TYPES, TYPES), bool)
        held[*pair] = True
        null = MultivariateHawkes(TRUTH.immigration, Exponential(MASSES * ~held))
        null = pplx.fit(null, events, fixed={"ar.mass": held, "ar.scale": True})
        statistics[*pair] = 2 * (fit.log_likelihood - null.log_likelihood)
    pvalues = np.where(statistics > 0, stats.chi2.sf(statistics, 1) / 2, 1.0)
    ranked = np.sort(pvalues.ravel())
    count = 1 + np.flatnonzero(ranked <= 0.2 * np.arange(1, ranked.size + 1) / ranked.size).max()
    found = pplx.edges(fit, fdr=0.2)
    assert_allclose(found["pvalue"], ranked[:count], 1e-4)
    assert_allclose(found["statistic"], statistics[found["target"], found["source"]], 1e-5)
    table = pplx.network(fit, fdr=0.2).to_numpy()
    assert_allclose(table, np.where(pvalues <= ranked[count - 1], fit.params["ar.mass"], 0))
    penalised = pplx.edges(pplx.fit(MultivariateHawkes(penalty=20.0), events, **GIVEN), fdr=0.2)
    assert_allclose(penalised["statistic"], found["statistic"], 1e-5)


def test_the_rate_of_false_discovery_holds():
    shares, powers = [], []
    for path in pplx.simulate(TRUTH, n=900, paths=30, key=1):
        found = pplx.edges(pplx.fit(TRUTH, path, starts=1), fdr=0.2)
        true = MASSES[found["target"], found["source"]] > 0
        shares.append(np.mean(~true))
        powers.append(true.sum() / np.count_nonzero(MASSES))
    assert np.mean(shares) < 0.2 + 3 * stats.sem(shares) and np.mean(powers) > 0.8


def test_pairs_that_were_not_fitted_are_not_tested(events):
    held = np.arange(TYPES)[:, None] >= np.full(TYPES, 3)
    assert set(pplx.edges(pplx.fit(TRUTH, events, fixed={"ar.mass": held}))["target"]) == {0, 1, 2}
    with pytest.raises(pplx.PplxError, match="none can be tested"):
        pplx.edges(pplx.fit(TRUTH, events, fixed="ar"))


@pytest.mark.parametrize("penalty", [None, 5.0])
def test_a_low_rank_fit_is_no_worse_than_its_neighbours(penalty, events):
    """The objective is concave, so no move of any kind may gain."""
    fit = pplx.fit(MultivariateHawkes(penalty=penalty, low_rank=150.0), events, **GIVEN)
    rates, masses, _ = fit.params.values()
    law = stats.expon()
    sums = pairwise.source_sums(events, TYPES, events.times, law.pdf)
    totals = pairwise.source_sums(events, TYPES, events.end, law.cdf) + (penalty or 0)

    def value(rates, masses):
        own = rates[events.types] + np.sum(sums * masses[events.types], axis=1)
        spent = rates.sum() * events.end + np.sum(masses * totals)
        return np.log(own).sum() - spent - 150 * np.linalg.norm(masses, "nuc")

    # Proximal gradient steps keep the rank low, where random moves would not.
    best, step = value(rates, masses), 1e-4
    for _ in range(300):
        inverse = np.eye(TYPES)[events.types].T / (
            rates[events.types] + np.sum(sums * masses[events.types], axis=1)
        )
        rates = rates + 1e-2 * step * (inverse.sum(axis=1) - events.end)
        moved, dual = masses + step * (inverse @ sums - totals), np.zeros_like(masses)
        for _ in range(20):  # Dykstra's alternation between the norm and the signs
            left, values, right = np.linalg.svd(moved - dual)
            low = left * np.maximum(values - 150 * step, 0) @ right
            masses, dual = np.maximum(low + dual, 0), np.minimum(low + dual, 0)
        assert value(rates, masses) < best + 2e-3
    assert value(rates, masses) > best - 0.05
    rank = fit.derived["rank"]
    assert fit.converged and 0 < rank < TYPES and fit.df <= TYPES + 1 + rank * (2 * TYPES - rank)
    assert np.isnan(fit.stderr["ar.mass"]).all()


def test_the_held_out_strength_is_the_best_that_was_tried(events, tmp_path):
    fit = pplx.fit(MultivariateHawkes(penalty="held-out"), events)
    tried, scores = fit.details["penalties"].values()
    best = np.argmax(scores)
    assert 0 < best < len(scores) - 1 and fit.derived["penalty"] == tried[best]
    first, last = events.split(events.times[-225])
    own = pplx.fit(
        MultivariateHawkes(ar=fit.model.ar, penalty=tried[best] * np.sqrt(0.75)), first, **GIVEN
    )
    assert pplx.log_likelihood(own, last) == pytest.approx(scores[best], abs=1e-3)
    plain = pplx.fit(MultivariateHawkes(), events)
    assert (
        np.abs(fit.params["ar.mass"] - MASSES).sum()
        < np.abs(plain.params["ar.mass"] - MASSES).sum()
    )
    absent = pplx.network(plain, fdr=0.05) == 0
    sparse = pplx.fit(
        MultivariateHawkes(ar=Exponential(0.1 * ~absent)), events, fixed={"ar.mass": absent}
    )
    assert (
        fit.params["ar.scale"] == pytest.approx(sparse.params["ar.scale"], 0.01) and not fit.fixed
    )
    fit.save(tmp_path / "fit.json")
    assert pplx.fit(pplx.load(tmp_path / "fit.json"), first).derived["penalty"] != tried[best]


@pytest.mark.slow
def test_a_held_out_low_rank_beats_no_penalty_on_two_communities():
    masses = np.kron(np.eye(2), np.full((6, 6), 0.1))
    records = list(
        pplx.simulate(MultivariateHawkes(0.05, Exponential(masses)), n=60, paths=15, key=0)
    )
    fits = [pplx.fit(MultivariateHawkes(low_rank=x), records, **GIVEN) for x in ("held-out", None)]
    low, plain = (np.sum((fit.params["ar.mass"] - masses) ** 2) for fit in fits)
    assert fits[0].converged and low < plain / 2
    given = pplx.fit(MultivariateHawkes(low_rank=fits[0].derived["low_rank"]), records, **GIVEN)
    assert_allclose(fits[0].params["ar.mass"], given.params["ar.mass"], atol=2e-3)


def test_masses_near_zero_have_modest_intervals_and_draws(events):
    fit = pplx.fit(MultivariateHawkes(), events)
    table = fit.summary().dropna()
    small = table[table["stderr"] > table["estimate"]]
    assert len(small) > 5 and (small["lower"] == 0).all()
    assert_allclose(small["upper"], small["estimate"] + 1.96 * small["stderr"], 1e-4)
    draws = np.array([m.ar.mass for m in _parameter_draws(fit, 500, jax.random.key(0))])
    errors = np.nan_to_num(fit.stderr["ar.mass"])
    assert abs(draws.mean(0).sum() - fit.params["ar.mass"].sum()) < 4 * stats.sem(draws.sum((1, 2)))
    clear = fit.params["ar.mass"] > 3 * errors + 1e-6
    assert_allclose(draws.std(0)[clear], errors[clear], 0.2)  # 5 errors of a deviation


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MultivariateHawkes(penalty="auto"), "'held-out'"),
        (
            lambda: MultivariateHawkes(ar=Exponential() + Exponential(), low_rank=1.0),
            "single kernel",
        ),
        (
            lambda: pplx.fit(MultivariateHawkes(penalty="held-out"), pplx.Events([1.0], types=[0])),
            "set aside",
        ),
        (lambda: pplx.edges(TRUTH), "result of pplx.fit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pplx.PplxError, match=message):
        call()
