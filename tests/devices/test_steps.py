"""An accelerator's path has few sequential steps, and gives the answers of a CPU."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import pplx

STEPS = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "bench" / "steps.py"))
measure, JOBS = STEPS["measure"], STEPS["JOBS"]


def test_the_counter_counts_each_step_and_each_test():
    def program(limits):
        def one(limit):
            total = lax.while_loop(lambda x: x < limit, lambda x: x + 1, 0)
            return lax.scan(lambda x, _: (x + total, None), 0, length=5)[0]

        return lax.cond(limits[0] > 0, jax.vmap(one), lambda x: x, limits)

    result, steps = STEPS["counted"](program)(jnp.array([3, 7]))
    assert list(result) == [15, 35] and steps == 1 + 8 + 5


def test_a_long_path_goes_by_generations():
    events, steps = measure("path")
    assert 0 < steps.total() <= 2_000
    # The count's variance is the mean over (1 - mass) squared.
    assert abs(len(events) - 1e6) < 4 * 2e3
    assert stats.kstest(pplx.residuals(STEPS["HAWKES"], events).gaps, "expon").pvalue > 1e-3
    on_cpu = pplx.simulate(STEPS["HAWKES"], end=1e6, key=0, method="generations")
    np.testing.assert_allclose(events.times, on_cpu.times, rtol=1e-12)


@pytest.mark.slow
def test_the_arma_gradient_goes_by_blocks():
    found, steps = measure("gradient")
    assert 0 < steps.total() <= 5_000
    np.testing.assert_allclose(*map(jax.tree.leaves, (found, JOBS["gradient"]()())), rtol=1e-7)


@pytest.mark.slow
def test_mcem_moves_distant_events_at_once():
    (fit, steps), on_cpu = measure("mcem"), JOBS["mcem"]()()
    assert 0 < steps.total() <= 30_000 and fit.converged
    for name, value in on_cpu.params.items():
        assert fit.params[name] == pytest.approx(value, abs=0.3 * on_cpu.stderr[name])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:. of 2000 draws diverged")
def test_the_chains_of_a_posterior_are_one_batch():
    (found, steps), on_cpu = measure("posterior"), JOBS["posterior"]()()
    assert 0 < steps.total() <= 864_000 / 4
    tables = found.summary(), on_cpu.summary()
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess"] for table in tables))
    assert (abs(tables[0]["mean"] - tables[1]["mean"]) < 4 * error).all()
