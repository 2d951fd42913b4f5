"""pplx's side of each job. A fit starts from plain arrays, and is given no starting values."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import steps
from records import EDGES, MASS, NODES, RATE, SCALE, load

import pplx
from pplx import kernels

Call = Callable[[], Any]
HAWKES, ARMA = pplx.Hawkes(RATE, kernels.Exponential(MASS, SCALE)), steps.ARMA


def _events(times: np.ndarray, **columns: Any) -> pplx.Events:
    return pplx.Events(times, start=0.0, end=times[-1], **columns)


def _values(fit: pplx.Fit) -> list[Any]:
    assert fit.converged, fit.warnings
    return list(fit.params.values())


def _likelihood(folder: Path) -> Call:
    events = _events(load(folder, "long"))
    return lambda: float(pplx.log_likelihood(HAWKES, events))


def _gradient(folder: Path) -> Call:
    events = _events(load(folder, "long"))
    slope = jax.jit(jax.value_and_grad(lambda model: pplx.log_likelihood(model, events)))
    return lambda: float(jax.block_until_ready(slope(HAWKES))[0])


def _fit(folder: Path) -> Call:
    times = load(folder, "long")
    return lambda: _values(pplx.fit(pplx.Hawkes(), _events(times)))


def _fits(folder: Path) -> Call:
    records = load(folder, "short")

    def call() -> Any:
        table = pplx.fit_each(pplx.Hawkes(), list(map(_events, records))).summary()
        return table["estimate"].to_numpy().reshape(-1, 3)

    return call


def _types(folder: Path, fixed: Any = ()) -> Call:
    times, types = load(folder, "typed"), load(folder, "types")
    model = pplx.MultivariateHawkes(ar=kernels.Exponential(scale=SCALE))
    return lambda: _values(pplx.fit(model, _events(times, types=types), fixed=fixed))


def _network(folder: Path, penalty: str | None = None, tested: bool = False) -> Call:
    times, types = load(folder, "network"), load(folder, "network types")
    model = pplx.MultivariateHawkes(ar=kernels.Exponential(scale=SCALE), penalty=penalty)

    def call() -> np.ndarray:
        fit = pplx.fit(model, _events(times, types=types), fixed="ar.scale")
        if not tested:
            return pplx.network(fit).to_numpy()
        found, statistics = pplx.edges(fit), np.zeros((NODES, NODES))
        statistics[found["target"], found["source"]] = found["statistic"]
        return statistics

    return call


def _omori(folder: Path) -> Call:
    times = load(folder, "omori")

    def call() -> Any:
        rate, mass, scale, tail = _values(pplx.fit(pplx.Hawkes(ar=kernels.Omori()), _events(times)))
        return rate, mass * tail * scale**tail, scale, 1 + tail

    return call


def _histogram(folder: Path) -> Call:
    times, model = load(folder, "medium"), pplx.Hawkes(ar=kernels.Histogram(EDGES))

    def call() -> Any:
        rate, masses = _values(pplx.fit(model, _events(times)))
        return rate, masses / np.diff(EDGES)

    return call


def _arma_likelihood(folder: Path) -> Call:
    events = pplx.simulate(ARMA, n=10**6, key=0)
    return lambda: float(pplx.log_likelihood(ARMA, events))


def _height(model: Any, events: pplx.Events) -> Call:
    def call() -> float:
        _values(fit := pplx.fit(model, events))
        return fit.log_likelihood

    return call


def _counted(job: str, figure: Callable[[Any], Any]) -> Callable[[Path], Call]:
    """One of the jobs whose sequential steps are counted."""

    def prepared(_: Path) -> Call:
        call = steps.JOBS[job]()
        return lambda: float(figure(jax.block_until_ready(call())))

    return prepared


def _iran(folder: Path) -> Call:
    events = pplx.read_events(
        folder / "iran.csv", time="time", mark="magnitude", start=0, end=15705
    )
    return _height(pplx.ETAS(floor=4.0), events)


def _japan(folder: Path) -> Call:
    events = pplx.read_events(folder / "japan_quakes.csv", time="time_untied", start=0, end=35064)
    return _height(pplx.Hawkes(pplx.immigration.WeibullRenewal()), events)


JOBS = {
    "likelihood": _likelihood,
    "gradient": _gradient,
    "fit": _fit,
    "fits": _fits,
    "paths": lambda _: lambda: np.sum(pplx.simulate(HAWKES, end=1e3, paths=1000, key=0).counts),
    "path": lambda _: lambda: len(pplx.simulate(HAWKES, end=1e6, key=0)),
    "types": _types,
    "types, decay given": partial(_types, fixed="ar.scale"),
    "network/held-out L1": partial(_network, penalty="held-out"),
    "network/no penalty": _network,
    "network/edges": partial(_network, tested=True),
    "omori": _omori,
    "histogram": _histogram,
    "iran": _iran,
    "japan": _japan,
    "arma likelihood": _arma_likelihood,
    "arma gradient": _counted("gradient", lambda found: found[0]),
    "mcem": _counted("mcem", lambda fit: fit.log_likelihood),
    "posterior": _counted("posterior", lambda found: found.summary()["ess"].min()),
    "arma fit": lambda _: _height(pplx.ARMA(), pplx.simulate(ARMA, n=10**5, key=0)),
    "largest": lambda _: _height(pplx.Hawkes(), pplx.simulate(HAWKES, n=10**7, key=0)),
}
