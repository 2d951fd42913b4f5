"""Sweeps that move distant events at once leave the posterior of the labels as it is."""

import jax
import numpy as np
import pytest
from specimens import arma

import pplx
from pplx import kernels, marks
from pplx.models._arma.latent.chains import Chains, stacked_whole

MODELS = {
    "plain": arma(0.3, (2.0, 0.3), (0.3, 0.5)),
    "ma marks": arma(0.3, (2.0, 0.3), (0.3, 0.5), ma_marks=marks.Exponential()),
    "ar marks": pplx.Hawkes(0.5, kernels.Exponential(0.6, 0.3), marks.Exponential()),
}


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in list(MODELS)[1:])]
)
def test_the_shares_are_those_of_the_exact_filter(name, accelerator):
    model = MODELS[name]
    events = pplx.simulate(model, n=250, key=0)
    records = stacked_whole([(model.filter_for(events).pad(model, events), False)])
    chains = Chains(model, records, 2, "sweep", jax.random.key(0))
    chains.advance(model, 1)
    assert 32 <= chains.sizes.band <= 128  # so there are several windows
    exact, found = pplx.decluster(model, events), pplx.decluster(model, events, method="sweep")
    assert exact.error == 0 and found.error <= 0.01
    # `error` is the typical standard error; one event's may be twice that.
    differences = np.array([found.immigrant - exact.immigrant, found.ar - exact.ar])
    assert np.abs(differences).max() < 7 * found.error
    assert np.sqrt(np.mean(differences**2)) < 1.5 * found.error
