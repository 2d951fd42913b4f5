"""Fixtures that all tests share."""

import json
import os
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

# Compiling is most of the suite's time, and these halve it. The Makefile turns them off
# for some slow tests.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jaxlib").startswith(("0.7.", "0.8.", "0.9.", "0.10.")):  # an unknown flag is fatal
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile("pplx", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("pplx")


def pytest_addoption(parser):
    text = "take the branches that an accelerator takes, on this CPU"
    parser.addoption("--accelerator", action="store_true", help=text)


def pytest_configure(config):
    if config.getoption("--accelerator"):
        import jax

        jax.default_backend = lambda: "gpu"


@pytest.fixture
def accelerator(monkeypatch):
    """The same for one test. Another precision keeps its traces apart from those for the CPU."""
    import jax

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_matmul_precision("highest"):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real records and peers' values, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def references(shared):
    """The peers' cases, by their id."""
    cases = json.loads((shared / "references.json").read_text())["cases"]
    return {case["id"]: case for case in cases}
