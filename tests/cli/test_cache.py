"""The command line's cache of compiled code is used, bounded, and can be turned off."""

import os
import subprocess
import sys

import pytest

from pplx._cli.app import main
from pplx._cli.cache import prune


def fit(home, *flags, **settings):
    """Run a fit in a new process. Gives its output, and the cache's files with their sizes."""
    own = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    command = [sys.executable, "-m", "pplx", "fit", "--example", "coal", "--model", "poisson"]
    environment = own | settings | {"XDG_CACHE_HOME": str(home)}
    done = subprocess.run([*command, *flags], env=environment, capture_output=True, check=True)
    return done.stdout, {path.name: path.stat().st_size for path in home.glob("pplx/*")}


@pytest.mark.slow
def test_a_second_run_adds_nothing_and_a_limit_holds(tmp_path):
    printed, kept = fit(tmp_path)
    assert kept and fit(tmp_path) == (printed, kept)
    half = sum(kept.values()) / 2
    again, left = fit(tmp_path, PPLX_CACHE_LIMIT=str(half / 2**30))
    assert again == printed and sum(left.values()) <= half


@pytest.mark.slow
def test_the_flag_and_the_setting_each_turn_it_off(tmp_path):
    fit(tmp_path, "--no-cache")
    fit(tmp_path, PPLX_CACHE_LIMIT="0")
    assert not list(tmp_path.iterdir())


def test_the_oldest_programs_go_first_and_other_files_stay(tmp_path):
    for age, name in enumerate(["c-cache", "a-cache", "b-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    prune(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "notes.txt"]


@pytest.mark.parametrize("setting", ["-1", "nan", "1 GB"])
def test_a_bad_limit_is_named(setting, monkeypatch, capsys):
    monkeypatch.setenv("PPLX_CACHE_LIMIT", setting)
    assert main(["fit", "--example", "coal"]) == 2
    assert "PPLX_CACHE_LIMIT is a number of GiB" in capsys.readouterr().err
