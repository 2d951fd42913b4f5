"""pplx runs from a clone in which Git has made plain files of the symbolic links."""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
LINKED = ("models", "inference")


def test_a_clone_without_symbolic_links_imports_and_computes(tmp_path):
    for name in ("pplx", *LINKED):
        ignored = shutil.ignore_patterns("__pycache__", *LINKED)
        shutil.copytree(ROOT / name, tmp_path / name, ignore=ignored)
    for name in LINKED:
        (tmp_path / "pplx" / name).write_text(f"../{name}")
    code = (
        "from pplx.inference import fit; import pplx; print(pplx.models.__file__); "
        "print(pplx.log_likelihood(pplx.Poisson(), pplx.Events([1.0, 2.0], end=3.0)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [str(tmp_path / "models" / "__init__.py"), "-3.0"], done
