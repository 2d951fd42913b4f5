"""The command line, as a user meets it."""

import csv
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import pplx
from pplx._cli import main

HAWKES = ("--model", "hawkes")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and gives its exit code and both streams."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pplx._cli.cache._folder", lambda: None)
    return lambda *arguments: (main([str(a) for a in arguments]), *capsys.readouterr())


def test_json_is_all_that_is_printed(run):
    code, out, _ = run("fit", "--example", "coal", *HAWKES, "--json")
    fit = json.loads(out)
    assert code == 0 and fit["events"] == 191 and fit["converged"] is True
    assert list(fit) == [
        "params",
        "stderr",
        "log_likelihood",
        "aic",
        "converged",
        "warnings",
        "events",
    ]
    assert fit["log_likelihood"] == pytest.approx(-64.56, abs=5e-3)


def test_compare_ranks_and_puts_the_shares_in_words(run):
    code, out, _ = run("compare", "--example", "coal", "--model", "poisson", *HAWKES)
    # At the maximum the immigrants' expected number is the integral of their rate.
    share = (
        pplx.fit(pplx.Hawkes(), pplx.datasets.load("coal")).params["immigration.rate"] * 112 / 191
    )
    assert code == 0 and "Hawkes fits best" in out and f"{share:.1%} are immigrants" in out


def test_a_simulation_is_read_back_and_fitted(run):
    truth = ("--ar", "exponential:mass=0.6,scale=0.2", "--immigration", "constant:rate=0.5")
    assert run("simulate", *HAWKES, *truth, "-n", 1000, "-o", "events.csv")[0] == 0
    model = pplx.Hawkes(0.5, pplx.kernels.Exponential(0.6, 0.2))
    assert np.array_equal(
        pplx.read_events("events.csv").times, pplx.simulate(model, n=1000, key=0).times
    )
    fit = json.loads(run("fit", "events.csv", *HAWKES, "--json")[1])
    assert abs(fit["params"]["ar.mass"] - 0.6) < 4 * fit["stderr"]["ar.mass"]


def test_a_saved_fit_declusters_and_forecasts(run, tmp_path):
    assert run("fit", "--example", "coal", "--model", "poisson", "--save", "fit.json")[0] == 0
    code, out, _ = run("decluster", "--load", "fit.json")
    shares = [float(row["immigrant"]) for row in csv.DictReader(io.StringIO(out))]
    assert code == 0 and shares == pytest.approx([1.0] * 191, abs=1e-12)
    out = run("forecast", "--load", "fit.json", "--horizon", 10, "--json")[1]
    mean = 1910 / 112
    assert abs(json.loads(out)["forecast"][0]["mean"] - mean) < 4 * np.sqrt(mean / 1000)


def test_labels_stay_text_in_csv(run, tmp_path):
    (tmp_path / "a.csv").write_text("time,kind\n1,=1+1\n2,@x\n4,=1+1\n")
    code, out, _ = run(
        "decluster", "a.csv", "--time", "time", "--type", "kind", "--model", "poisson"
    )
    assert code == 0
    assert [row["type"] for row in csv.DictReader(io.StringIO(out))] == ["'=1+1", "'@x", "'=1+1"]


def test_a_failed_command_leaves_the_old_output(run, tmp_path):
    (tmp_path / "old.csv").write_text("kept")
    explosive = ("--ar", "exponential:mass=2", "--max-events", 700, "--end", 600)
    code, _, error = run("simulate", *HAWKES, *explosive, "-o", "old.csv")
    assert code == 2 and "limit of 700 events" in error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_tied_trades_give_a_finite_fit_and_a_warning(run, shared):
    code, out, error = run("fit", shared / "mtgox_trades.csv", "--time", "time", *HAWKES, "--json")
    assert code == 0 and np.isfinite(json.loads(out)["log_likelihood"])
    assert "tie" in error and "--bin" in error


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("fit", "Give a FILE"),
        ("fit nothing.csv", "nothing.csv"),
        ("fit a.csv", "--dayfirst"),
        ("fit a.csv --dayfirst --save a.csv", "overwrite the input"),
        ("fit --example coal --model hakes", "Choose from"),
        ("fit --example coal --model poisson --ar omori", "does not apply"),
        ("fit --example coal --ar exponential:mass=-1", "mass must be"),
        ("fit --example coal --ar exponential:rate=1", "mass, scale"),
        ("fit --example coal --model etas", "--mark"),
        ("fit --example coal --plot a.doc", ".png"),
        ("simulate", "--end"),
        ("forecast --load a.csv --horizon 1", "a.csv"),
    ],
)
def test_bad_input_is_one_message_and_exit_code_2(run, tmp_path, arguments, cause):
    (tmp_path / "a.csv").write_text("date\n01/02/2024\n02/03/2024\n")
    code, out, error = run(*arguments.split())
    assert (code, out) == (2, "") and error.startswith("Error: ") and cause in error


def test_the_command_computes_in_float64_though_its_help_waits_for_no_jax():
    command = [sys.executable, "-m", "pplx"]
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    imports = subprocess.run([*command, "--help"], capture_output=True, env=environment).stderr
    assert b"typer" in imports and b"jaxlib" not in imports
    arguments = ["fit", "--example", "coal", "--model", "poisson", "--json"]
    fit = json.loads(subprocess.check_output([*command, *arguments]))
    assert fit["log_likelihood"] == pytest.approx(191 * (np.log(191 / 112) - 1), abs=1e-7)


def test_help_has_examples_and_loads_no_model():
    script = "import sys, pplx._cli as c; c.main(['fit', '-h']); print('numpyro' in sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "Examples:" in out and out.endswith("False\n")
