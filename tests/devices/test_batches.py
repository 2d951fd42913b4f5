"""Batches fit the memory, obey `chunk`, and are halved if the memory runs out all the same."""

import jax
import numpy as np
import pytest
from specimens import TABLE_2, hawkes

import pplx
from pplx._compiled import working_memory
from pplx.inference._bayes import marginal
from pplx.inference._optimize import batch
from pplx.models._simulation import batches

RECORDS = pplx.simulate(hawkes(), n=200, paths=8, key=0)


def watched(monkeypatch, module, name, width_of, most=np.inf):
    """The arguments of each call that ran. Wider ones than `most` fail as a full device does."""
    calls, function = [], getattr(module, name)

    def call(*arguments):
        if width_of(arguments) > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")
        calls.append(arguments)
        return function(*arguments)

    call.__wrapped__ = function.__wrapped__
    monkeypatch.setattr(module, name, call)
    return calls


def last_length(arguments):
    return len(arguments[-1])


def estimates(model, records, **options):
    return pplx.fit_each(model, records, **options).summary()["estimate"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fits have warnings")
def test_a_batch_is_sized_by_its_compiled_program(monkeypatch, accelerator):
    records = pplx.simulate(TABLE_2, n=200, paths=16, key=0)
    calls = watched(monkeypatch, batch, "in_batch", last_length)
    monkeypatch.setenv("PPLX_MEMORY_LIMIT", str(1 / 16))
    fits = pplx.fit_each(TABLE_2, records, starts=1)
    programs = {(call[0], call[1].sizes, last_length(call)): call for call in calls}
    needs = [working_memory(batch.in_batch, *call) for call in programs.values()]
    assert 2**26 / 8 < max(needs) <= 2**26 / 2 and min(map(last_length, calls)) < 16
    alone = pplx.fit(TABLE_2, records[-1], starts=1)
    assert fits[-1].log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-4)


def test_chunk_bounds_the_batch_of_a_study_and_of_fit_each(monkeypatch, accelerator):
    calls = watched(monkeypatch, batch, "in_batch", last_length)
    whole = estimates(pplx.Hawkes(), RECORDS)
    assert max(map(last_length, calls)) == 8
    alone = pplx.fit(pplx.Hawkes(), RECORDS[0]).summary()["estimate"]
    np.testing.assert_allclose(whole[:3], alone, rtol=1e-4)
    calls.clear()
    np.testing.assert_allclose(estimates(pplx.Hawkes(), RECORDS, chunk=2), whole, rtol=1e-6)
    table = pplx.study(hawkes(), fit=pplx.Hawkes(), replications=8, n=200, key=0, chunk=2)
    np.testing.assert_allclose(table["estimate"], whole, rtol=1e-6)
    assert set(map(last_length, calls)) == {2}
    with pytest.raises(pplx.PplxError, match="chunk must be a whole number"):
        estimates(pplx.Hawkes(), RECORDS, chunk=0)


def test_fits_go_on_when_the_memory_runs_out(monkeypatch, accelerator):
    whole = estimates(pplx.Hawkes(), RECORDS)
    calls = watched(monkeypatch, batch, "in_batch", last_length, most=3)
    np.testing.assert_allclose(estimates(pplx.Hawkes(), RECORDS), whole, rtol=1e-6)
    assert set(map(last_length, calls)) == {2}


def test_a_stack_of_records_that_does_not_fit_is_halved(monkeypatch, accelerator):
    whole, widths, build = estimates(pplx.Hawkes(), RECORDS), [], batch.Batch.__init__

    def cramped(self, problems, records=None):
        if records is not None and len(records.times) > 2:
            raise MemoryError
        widths.append(len(problems))
        build(self, problems, records)

    monkeypatch.setattr(batch.Batch, "__init__", cramped)
    np.testing.assert_allclose(estimates(pplx.Hawkes(), RECORDS), whole, rtol=1e-6)
    assert widths == [2] * 4


def test_paths_go_on_when_the_memory_runs_out(monkeypatch):
    calls = watched(monkeypatch, batches, "draw_paths", last_length, most=3)
    again = pplx.simulate(hawkes(), n=200, paths=8, key=0)
    assert list(map(last_length, calls)) == [2] * 4
    assert all(np.array_equal(a.times, b.times) for a, b in zip(again, RECORDS, strict=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
def test_chains_go_on_when_the_memory_runs_out(monkeypatch, accelerator):
    calls = watched(monkeypatch, marginal, "jumps_and_nuts", last_length, most=2)
    found = pplx.posterior(pplx.Poisson(), RECORDS[0], key=0, chains=3, warmup=200, draws=300)
    assert set(map(last_length, calls)) == {2}
    rate, row = 200 / RECORDS[0].end, found.summary().iloc[0]
    assert row["mean"] == pytest.approx(rate, abs=rate / 200 + 4 * row["sd"] / row["ess"] ** 0.5)


def test_a_single_member_that_does_not_fit_is_an_error(monkeypatch):
    watched(monkeypatch, batches, "draw_paths", last_length, most=0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        pplx.simulate(hawkes(), n=200, paths=8, key=0)


def test_paths_do_not_depend_on_the_number_of_cores(monkeypatch):
    drawn = []
    for cores in (1, 3):
        monkeypatch.setattr(batches, "thread_count", lambda cores=cores: cores)
        drawn.append(pplx.simulate(hawkes(), end=1000.0, paths=200, key=0))
    assert np.array_equal(drawn[0].times, drawn[1].times)
    assert np.array_equal(drawn[0].counts, drawn[1].counts)
