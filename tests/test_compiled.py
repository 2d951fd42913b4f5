"""What pplx keeps compiled is bounded, and what its user keeps is left alone."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from specimens import DOZEN, compilations

import pplx
from pplx import _compiled

MAPS = Path("/proc/self/maps")


def another_model(index):
    return pplx.Hawkes(ar_trend=lambda t: 1 + 0.1 * jnp.sin(t * index))


@pytest.mark.skipif(not MAPS.exists(), reason="only Linux lists a process's memory maps")
def test_old_programs_are_freed_and_recent_ones_and_the_users_stay(monkeypatch):
    def maps_after(indices):
        for index in indices:
            pplx.log_likelihood(another_model(index), DOZEN)
        gc.collect()
        return MAPS.read_text().count("\n")

    own, often = jax.jit(lambda x: jnp.cos(x) * 3), another_model(0)
    own(1.0)
    monkeypatch.setattr(_compiled, "_PROGRAMS", _compiled._Programs(10**9))
    first = maps_after([1])
    unbounded = maps_after(range(2, 8)) - first
    monkeypatch.setattr(_compiled, "_ALWAYS_KEPT", 5)
    _compiled._PROGRAMS.budget = 0
    expected, first = pplx.log_likelihood(often, DOZEN), maps_after([8, 9, 10])
    assert unbounded > 100 and maps_after(range(11, 17)) - first < unbounded / 4

    assert pplx.log_likelihood(often, DOZEN) == expected
    maps_after([17])
    with compilations() as names:
        own(1.0)
        pplx.log_likelihood(often, DOZEN)
    assert not names
