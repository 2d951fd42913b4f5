"""Studies: their table, and that nothing but the key decides it."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import constraints
from scipy import stats
from specimens import compilations, hawkes

import pplx
from pplx._parameters import parameters
from pplx.inference._study.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::pplx.PplxWarning")
OPTIONS = {"fit": pplx.Hawkes(), "replications": 14, "n": 200, "key": 0, "chunk": 4}
# The same study, for another process.
SCRIPT = """
import os, sys, pplx
truths = [pplx.Hawkes(0.5, pplx.kernels.Exponential(mass, 1.0)) for mass in (0.4, 0.6)]
{}
options = dict(fit=pplx.Hawkes(), replications=14, n=200, key=0, chunk=4)
pplx.study(truths, **options, checkpoint=sys.argv[1])
"""
TRUTHS = [hawkes(mass=0.4), hawkes(mass=0.6)]


@pytest.fixture(scope="module")
def undisturbed():
    return pplx.study(TRUTHS, **OPTIONS)


def elsewhere(folder, first, **environment):
    command = [sys.executable, "-c", SCRIPT.format(first), str(folder)]
    return subprocess.run(command, env=os.environ | environment, check=False).returncode


def test_the_summary_of_a_poisson_study_is_that_of_theory():
    # The estimate from n events is n over a gamma variable.
    n, count = 20, 2000
    table = pplx.study(pplx.Poisson(2.0), fit=pplx.Poisson(), replications=count, n=n, key=0)
    law, (row,) = stats.invgamma(n, scale=2.0 * n), pplx.study_summary(table).itertuples()
    assert stats.kstest(table["estimate"], law.cdf).pvalue > 1e-3
    assert row.bias_error == pytest.approx(law.std() / np.sqrt(count), rel=0.1)
    assert abs(row.bias - (law.mean() - 2)) < 4 * row.bias_error
    assert row.rmse**2 == pytest.approx(row.bias**2 + row.sd**2 * (1 - 1 / count))
    held = np.diff(law.cdf(2 * np.exp(np.array([-1.96, 1.96]) / np.sqrt(n))))[0]
    assert stats.binomtest(round(row.coverage * count), count, held).pvalue > 1e-3


def test_a_replication_is_that_path_of_simulate_fitted_alone(undisturbed):
    assert list(undisturbed["setting"].unique()) == ["ar.mass=0.4", "ar.mass=0.6"]
    rows = undisturbed.query("setting == 'ar.mass=0.6' and replication == 9")
    fit = pplx.fit(pplx.Hawkes(), pplx.simulate(TRUTHS[1], n=200, paths=10, key=0)[9])
    assert list(rows["truth"]) == [0.5, 0.6, 1.0]
    np.testing.assert_allclose(rows["estimate"], list(fit.params.values()), rtol=1e-3)


def test_the_chunks_do_not_matter_and_other_values_compile_nothing(undisturbed):
    pd.testing.assert_frame_equal(pplx.study(TRUTHS, **OPTIONS | {"chunk": 10}), undisturbed)
    with compilations() as compiled:
        pplx.study([hawkes(2.0, 0.55, 0.1), hawkes(0.1, 0.7, 3.0)], **OPTIONS | {"key": 1})
    assert not compiled


def test_failures_keep_their_rows_and_are_counted():
    truth = pplx.Poisson(0.7)
    with pytest.warns(pplx.PplxWarning, match="fits failed.*no events"):
        table = pplx.study(truth, fit=pplx.Poisson(), replications=30, end=1.0, key=0)
    empty = np.asarray(pplx.simulate(truth, end=1.0, paths=30, key=0).counts) == 0
    assert list(table["error"] != "") == list(empty) == list(table["estimate"].isna())
    (row,) = pplx.study_summary(table).itertuples()
    assert (row.replications, row.failed) == (30, empty.sum())


def test_several_fits_see_the_same_records_and_know_only_the_truths_that_are_theirs():
    fits = {"times": pplx.Poisson(), "bins": {"model": pplx.Poisson(), "edges": [0, 20, 50]}}
    table = pplx.study(hawkes(), fit=fits, replications=3, end=50.0, key=0)
    estimates = table.pivot(index="replication", columns="fit", values="estimate")
    np.testing.assert_allclose(estimates["times"], estimates["bins"], rtol=1e-5)
    table = pplx.study(pplx.Poisson(), fit=pplx.Hawkes(), replications=1, n=200, key=0)
    assert list(table["truth"].isna()) == [False, True, True]


def test_a_truth_that_draws_counts_refuses_edges():
    with pytest.raises(pplx.PplxError, match="draws counts"):
        pplx.study(pplx.INARMA(), fit="mle", replications=1, n=20, key=0, edges=[0, 10, 20])


def test_a_killed_study_goes_on_where_it_stopped(tmp_path, undisturbed):
    die_in_third_write = (
        "import itertools; writes, replace = itertools.count(), os.replace\n"
        "os.replace = lambda *a: os.kill(os.getpid(), 9) if next(writes) == 3 else replace(*a)"
    )
    assert elsewhere(tmp_path, die_in_third_write) == -signal.SIGKILL
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*.json")}
    assert len(kept) == 2 and len(pplx.load_study(tmp_path)) == 2 * 4 * 3
    pd.testing.assert_frame_equal(pplx.study(TRUTHS, **OPTIONS, checkpoint=tmp_path), undisturbed)
    pd.testing.assert_frame_equal(pplx.load_study(tmp_path), undisturbed)
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())


def test_several_devices_give_the_same_table(tmp_path, undisturbed):
    check = (
        "import jax; assert jax.local_device_count() == 3\n"
        "paths = pplx.simulate(truths[0], n=200, paths=6, key=0)\n"
        "assert len({str(shard.index) for shard in paths.times.addressable_shards}) == 3"
    )
    assert elsewhere(tmp_path, check, JAX_NUM_CPU_DEVICES="3") == 0
    pd.testing.assert_frame_equal(pplx.load_study(tmp_path), undisturbed)


@pytest.mark.slow
def test_chains_on_several_devices_find_the_same_estimate():
    code = (
        "import pplx; from pplx.kernels import Exponential\n"
        "truth = pplx.NeymanScott(0.1, Exponential(4.0, 1.0))\n"
        "events = pplx.simulate(truth, n=60, key=0)\n"
        "fit = pplx.fit(truth, events, method=pplx.MCEM(chains=8, tolerance=0.1), starts=1)\n"
        "print(pplx.fit(fit, events, starts=1).log_likelihood - fit.log_likelihood)"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert 0 <= float(subprocess.check_output([sys.executable, "-c", code], env=environment)) < 0.3


def test_a_cluster_that_loses_a_worker_gives_the_same_table(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")

    class Own(pplx.Kernel):  # no worker can import it
        mass: float = pplx.param(constraints.positive, default=0.5)
        scale: float = pplx.param(constraints.positive, default=1.0, time=1)

        def integral(self, lag):
            return self.mass * jnp.tanh(lag / self.scale)

    truth, options = pplx.Hawkes(0.5, Own()), OPTIONS | {"fit": "mle", "starts": 1, "chunk": 1}
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster) as client:
        pids, add, lost = client.run(os.getpid), Checkpoint.add, []

        def add_and_kill(*arguments):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not lost:
                lost.append(busy[0])
                os.kill(pids[busy[0]], signal.SIGKILL)
            add(*arguments)

        monkeypatch.setattr(Checkpoint, "add", add_and_kill)
        table = pplx.study(truth, **options, client=client, checkpoint=tmp_path)
    assert lost and table["converged"].all()
    pd.testing.assert_frame_equal(table, pplx.study(truth, **options))


def test_a_class_of_the_users_arrives_whole():
    shipping = pytest.importorskip("pplx.inference._study.cluster")

    class Drifting(pplx.Immigration):
        slope: float = pplx.param(default=0.1, time=-1)
        rate: float = pplx.param(constraints.positive, time=-1)

        def intensity(self, t):
            return self.rate * jnp.exp(self.slope * t)

    class Repeated(Drifting):
        times: int = eqx.field(static=True)

        def __init__(self, times):
            self.slope, self.rate, self.times = 0.5, 3.0, times

        def intensity(self, t):
            return self.times * super().intensity(t)

    copy = pickle.loads(shipping.shipped(Repeated(2)))
    assert type(copy) is not Repeated and len(jax.tree.leaves(copy)) == 2
    rate = jax.jit(lambda part: part.intensity(2.0))
    assert (rate(copy), rate(type(copy)(1))) == pytest.approx((6 * np.e, 3 * np.e))
    slope, level = parameters(copy).values()
    assert slope.constraint is constraints.real and level.constraint is constraints.positive
    assert level.time == -1 and type(copy).__base__().slope == 0.1


def test_a_checkpoint_grows_and_refuses_other_settings(tmp_path, undisturbed):
    pplx.study(TRUTHS, **OPTIONS | {"replications": 5}, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, value in {"key": 1, "n": 201, "fit": hawkes(mass=0.3), "fixed": "ar.mass"}.items():
        with pytest.raises(pplx.PplxError, match="other settings"):
            pplx.study(TRUTHS, **OPTIONS | {name: value}, checkpoint=tmp_path)
    with pytest.raises(pplx.PplxError, match="differs in truth"):
        pplx.study([hawkes(0.6, m) for m in (0.4, 0.6)], **OPTIONS, checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    pd.testing.assert_frame_equal(pplx.study(TRUTHS, **OPTIONS, checkpoint=tmp_path), undisturbed)


def test_a_checkpoint_refuses_a_kernel_whose_formula_was_edited(tmp_path):
    def model(power):
        class Stretched(pplx.Kernel):
            mass: jax.Array = pplx.param(constraints.positive, default=0.5)

            def integral(self, lag):
                return -self.mass * jnp.expm1(-(lag**power))

        return pplx.Hawkes(ar=Stretched())

    options = {"replications": 1, "n": 20, "key": 0, "starts": 1, "checkpoint": tmp_path}
    first = pplx.study(hawkes(), fit=model(1.0), **options)
    pd.testing.assert_frame_equal(pplx.study(hawkes(), fit=model(1.0), **options), first)
    with pytest.raises(pplx.PplxError, match="differs in fit"):
        pplx.study(hawkes(), fit=model(2.0), **options)


def test_format_version_1_opens_and_goes_on(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "saved" / "study_version_1", tmp_path / "s")
    stored, chunk = pplx.load_study(folder), next(folder.glob("chunk-*"))
    content = json.loads(chunk.read_text())
    assert list(stored["estimate"]) == content["rows"]["estimate"] and len(stored) == 6
    table = pplx.study(hawkes(), **OPTIONS | {"replications": 4}, checkpoint=folder)
    pd.testing.assert_frame_equal(table[:6], stored)
    for text, cause in (json.dumps(content | {"version": 3}), "Upgrade"), ("{", chunk.name):
        chunk.write_text(text)
        with pytest.raises(pplx.PplxError, match=cause):
            pplx.load_study(folder)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"replications": 0}, "replications"),
        ({"fit": []}, "fit is empty"),
        ({"fit": {"model": pplx.Hawkes(), "metod": "em"}}, "metod"),
        ({"fixed": "ma.mass"}, "no parameter"),
        ({"end": 5.0}, "either end"),
        ({"client": "a cluster"}, "dask.distributed.Client"),
        ({"checkpoint": Path(__file__).parent}, "not a study's checkpoint"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(changes, cause):
    with pytest.raises(pplx.PplxError, match=cause):
        pplx.study(hawkes(), **OPTIONS | changes)
