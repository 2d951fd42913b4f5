"""Progress bars, and Ctrl-C."""

import signal
import sys
import types

import pytest
from specimens import DOZEN

import pplx
from pplx import immigration
from pplx._cli import main
from pplx._progress import progress_bar
from pplx.inference._problem import Problem

COAL = pplx.datasets.load("coal")


def press_ctrl_c(monkeypatch, when):
    """Send this process the signal, once a fit has noted a point for which `when` holds."""
    points, reached = [], Problem.reached

    def noted(problem, point):
        reached(problem, point)
        points.append(point)
        if when(problem, len(points)):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Problem, "reached", noted)


@pytest.fixture(autouse=True)
def default_handler():
    # A shell starts background jobs with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_leaves_a_fit_to_resume_from(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(pplx.FitInterrupted):
        press_ctrl_c(patch, lambda _, count: count == 3)
        pplx.fit(pplx.Hawkes(), COAL, starts=1)
    stopped = pplx.FitInterrupted.fit
    assert not stopped.converged and "interrupted" in stopped.warnings[0]
    assert pplx.log_likelihood(pplx.Hawkes(), COAL) < stopped.log_likelihood < -64.6
    assert pplx.fit(stopped, COAL, starts=1).log_likelihood == pytest.approx(-64.56, abs=5e-3)


def test_ctrl_c_keeps_the_sizes_that_were_fitted_before(monkeypatch):
    model = pplx.Poisson(immigration.PiecewiseConstant())
    press_ctrl_c(monkeypatch, lambda problem, _: problem.model.immigration.bins > 2)
    with pytest.raises(pplx.FitInterrupted):
        pplx.fit(model, COAL)
    halves = COAL.bin([0, 56, 112]).counts / 56
    assert pplx.FitInterrupted.fit.params["immigration.rates"] == pytest.approx(halves, rel=1e-4)


def test_the_command_line_saves_an_interrupted_fit(monkeypatch, tmp_path):
    press_ctrl_c(monkeypatch, lambda _, count: count == 3)
    path = str(tmp_path / "fit.json")
    assert main(["fit", "--example", "coal", "--model", "hawkes", "--save", path]) == 130
    assert "interrupted" in pplx.load(path).warnings[0]


def test_bars_show_in_a_terminal_and_a_notebook_but_not_in_a_pipe(monkeypatch, capsys):
    def shows():
        with progress_bar("Work", 1, None) as bar:
            return not bar.disable

    assert not shows()
    with monkeypatch.context() as patch:
        patch.setattr(sys.stderr, "isatty", lambda: True)
        assert shows()
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    assert shows()


@pytest.mark.parametrize(
    "title, options", [("Profiling", {}), ("Bootstrap", {"method": "bootstrap", "level": 0.5})]
)
def test_intervals_show_a_bar_when_asked(title, options, capsys):
    fit = pplx.fit(pplx.Poisson(), DOZEN)
    pplx.confidence_intervals(fit, replications=3, **options)
    assert capsys.readouterr() == ("", "")
    pplx.confidence_intervals(fit, replications=3, progress=True, **options)
    assert title in capsys.readouterr().err
