"""The hot paths lower for CUDA, with no call back to the host. This needs no GPU."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax import export
from specimens import DOZEN, Rayleigh, arma, hawkes

import pplx
from pplx import immigration
from pplx.inference._optimize.batch import Batch, in_batch, stacked, with_gradient
from pplx.inference._problem import Problem
from pplx.models._arma.latent.chains import Chains, advance_chains, stacked_whole
from pplx.models._base.simulator import SimulationSettings
from pplx.models._simulation.batches import _request, draw_paths

KEY = jax.random.key(0)


def assert_lowers(monkeypatch, function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), rest)))

    # Some scans choose their form by the backend. The other precision keeps these traces apart
    # from those that run here.
    with monkeypatch.context() as patch, jax.default_matmul_precision("highest"):
        patch.setattr(jax, "default_backend", lambda: "gpu")
        module = export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo" in module and "callback" not in module


@pytest.mark.parametrize(
    "model",
    [hawkes(), arma(), pplx.Hawkes(immigration.WeibullRenewal(), Rayleigh())],
    ids=["hawkes", "arma", "renewal"],
)
def test_the_likelihood_and_its_gradient(monkeypatch, model):
    assert_lowers(monkeypatch, lambda m: jax.value_and_grad(pplx.log_likelihood)(m, DOZEN), model)


def test_the_particle_filter(monkeypatch):
    assert_lowers(monkeypatch, lambda m: pplx.log_likelihood(m, DOZEN), arma(ma=Rayleigh()))


@pytest.mark.parametrize("model, method", [(arma(), "cluster"), (hawkes(), "markov")])
def test_simulation(monkeypatch, model, method):
    simulator, request = (
        model.simulators()[method],
        _request(model, SimulationSettings(0, 5, None, KEY), KEY),
    )
    assert_lowers(
        monkeypatch,
        draw_paths,
        simulator,
        model,
        request,
        simulator.sizes(model, request),
        KEY,
        np.arange(8),
    )


@pytest.mark.parametrize("model", [hawkes(), arma()], ids=["hawkes", "arma"])
def test_the_batched_fit(monkeypatch, model):
    record = model.filter_for(DOZEN).pad(model, DOZEN)
    batch = Batch([Problem(model, [DOZEN], KEY)], stacked([record], 4))
    lanes = (np.zeros(4, int), np.zeros((4, len(batch.searched))), np.ones(4, bool))
    assert_lowers(monkeypatch, in_batch, with_gradient, batch.stack, *lanes)


def test_the_sweep(monkeypatch):
    model = arma()
    records = stacked_whole([(model.filter_for(DOZEN).pad(model, DOZEN), False)])
    chains = Chains(model, records, 256, "sweep", KEY)
    arguments = (model, records, chains.states, chains.sizes, "sweep", np.asarray(2), KEY)
    assert_lowers(monkeypatch, advance_chains, *arguments)
