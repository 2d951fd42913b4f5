"""Every code block of the README and the manual runs. Those of one page share their names."""

import importlib.util
import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import jax
import pandas as pd
import pytest

from pplx._cli import main

pytestmark = [pytest.mark.example, pytest.mark.filterwarnings("ignore::pplx.PplxWarning")]
ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```" in p.read_text()]
PAGES.remove(ROOT / "docs" / "protocols.md")  # its scripts have tests of their own
UNOPTIMISED = "jax_disable_most_optimizations"
# Real records that pages read, and that are not distributed.
RECORDS = {"networks": "mtgox_trades.csv", "inhibition": "as_saved/grasshopper_spike_times.txt"}
NUMBER = re.compile(r"-?\d+\.?\d*")


def local_slurm(**options):
    """Checks the options as a Slurm job would, and then stands in for the cluster."""
    from dask_jobqueue.slurm import SLURMJob
    from distributed import LocalCluster

    assert "#SBATCH" in SLURMJob(**options).job_script()

    class StandIn(LocalCluster):
        def scale(self, n=1, jobs=None):
            return super().scale(n)

    return StandIn(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")


def comcat_download():
    """The Ridgecrest week that comes with pyCSEP, under the names that ComCat gives its columns."""
    (folder,) = importlib.util.find_spec("csep").submodule_search_locations
    table = pd.read_csv(next(Path(folder).rglob("sample_comcat_catalog.csv")))
    names = {"time_string": "time", "lat": "latitude", "lon": "longitude", "M": "mag"}
    table.rename(columns=names)[list(names.values())][::-1].to_csv("query.csv", index=False)


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "pplx":
        assert main(arguments) == 0
    elif program == "python":  # each must be what `make` would run
        recipe = line.removeprefix("python -m ")
        assert f"$(BIN)/{recipe}" in (ROOT / "Makefile").read_text().replace(" -q", "")
    else:
        # These are the commands that run this test, or hours of work.
        assert program == "make"
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, capsys, request):
    if page.stem in ("README", "networks"):  # its fit runs long enough to repay the optimiser
        jax.config.update(UNOPTIMISED, False)
        request.addfinalizer(lambda: jax.config.update(UNOPTIMISED, True))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pplx._cli.cache._folder", lambda: None)
    if "SLURMCluster" in page.read_text():
        monkeypatch.setattr("dask_jobqueue.SLURMCluster", local_slurm)
    if "query.csv" in page.read_text():
        comcat_download()
    monkeypatch.setitem(sys.modules, "page", script := types.ModuleType("page"))
    printed = ""
    for language, code in BLOCK.findall(page.read_text()):
        if (record := RECORDS.get(page.stem)) and Path(record).name in code:
            shutil.copy(request.getfixturevalue("shared") / record, tmp_path)
        if language == "python":
            exec(compile(code, str(page), "exec"), vars(script))
        elif language == "sh":
            for line in code.splitlines():
                run_command(line)
        else:
            assert language == "text"
        if language == "text" and page.stem in ("README", *RECORDS):
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", code).split()
            shown, found = ([float(x) for x in NUMBER.findall(text)] for text in (code, printed))
            assert found == pytest.approx(shown, rel=0.02)
        printed = capsys.readouterr().out
