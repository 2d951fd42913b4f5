"""The other packages' side of each job, in the parameters that `scores.py` takes.

Where a package wants starting values, it gets pplx's defaults. Its other settings are its own.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from records import EDGES, MASS, NODES, RATE, SCALE, TYPES, by_type, load

Call = Callable[[], Any]
PACKAGES = ("tick", "intensify", "hawkes-rs", "hawkesbook", "Hawkes")
# The strength of a penalty is 1 / C, and tick's default is C = 1000.
_LEARNERS = {f"network/L1, C={c:g}": {"C": c} for c in (1e3, 3e3, 1e4)}
_LEARNERS |= {"network/ADM4, C=1000": {}}
# At its default rho, ADM4's 50 iterations end before the penalty acts.
_STRONG = {"lasso_nuclear_ratio": 1.0, "rho": 1e3}
_LEARNERS |= {
    f"network/ADM4 with L1 alone, rho=1000, C={c:g}": _STRONG | {"C": c} for c in (0.05, 0.01)
}


def _on(record: str, function: Callable[[np.ndarray, float], Any]) -> Callable[[Path], Call]:
    """The job of a function of one record's times and its end."""

    def job(folder: Path) -> Call:
        times = load(folder, record)
        if times.ndim == 1:
            return lambda: function(times, float(times[-1]))
        return lambda: [function(each, float(each[-1])) for each in times]

    return job


def _on_types(function: Callable[[list[np.ndarray], float], Any]) -> Callable[[Path], Call]:
    return lambda folder: partial(function, *by_type(folder))


def _fits(fit: Callable) -> dict[str, Any]:
    return {"fit": _on("long", fit), "fits": _on("short", fit)}


def _simulations(draw: Callable[[float, int], Any]) -> dict[str, Any]:
    return {
        "paths": lambda _: lambda: sum(len(draw(1e3, seed)) for seed in range(1, 1001)),
        "path": lambda _: lambda: len(draw(1e6, 1)),
    }


def _tick() -> dict[str, Any]:
    from tick import hawkes

    def likelihood(times: np.ndarray, end: float, slope: bool = False) -> float:
        # Its gradient leaves out the decay, and it has no fit that estimates one.
        model = hawkes.ModelHawkesExpKernLogLik(1 / SCALE).fit([times], end)
        if slope:
            model.grad(np.array([RATE, MASS]))
        return -model.loss(np.array([RATE, MASS])) * len(times) - end

    def draw(end: float, seed: int) -> Any:
        options = {"baseline": [RATE], "end_time": end, "seed": seed, "verbose": False}
        process = hawkes.SimuHawkesExpKernels([[MASS]], [[1 / SCALE]], **options)
        process.simulate()
        return process.timestamps[0]

    def types(times: list[np.ndarray], end: float) -> Any:
        learner = hawkes.HawkesExpKern(1 / SCALE, penalty="none", max_iter=1000)
        learner.fit(times)
        return learner.baseline, learner.adjacency, SCALE

    def histogram(times: np.ndarray, end: float) -> Any:
        learner = hawkes.HawkesEM(
            EDGES[-1], len(EDGES) - 1, max_iter=1000, n_threads=os.cpu_count()
        )
        learner.fit([times], end)
        return learner.baseline[0], learner.kernel[0, 0]

    def network(learner: Callable[[], Any], folder: Path) -> Call:
        times, types = load(folder, "network"), load(folder, "network types")
        each = [times[types == k] for k in range(NODES)]

        def call() -> Any:
            (fitted := learner()).fit(each)
            return fitted.adjacency

        return call

    lasso = partial(hawkes.HawkesExpKern, 1 / SCALE, penalty="l1")
    adm4 = partial(hawkes.HawkesADM4, 1 / SCALE, n_threads=os.cpu_count())
    learners = {
        name: partial(network, partial(lasso if name.startswith("network/L1") else adm4, **options))
        for name, options in _LEARNERS.items()
    }
    return (
        _simulations(draw)
        | learners
        | {
            "likelihood": _on("long", likelihood),
            "gradient": _on("long", partial(likelihood, slope=True)),
            "types, decay given/least squares": _on_types(types),
            "histogram": _on("medium", histogram),
        }
    )


def _intensify() -> dict[str, Any]:
    import intensify

    def fitted(kernel: Any, times: np.ndarray, end: float) -> Any:
        (model := intensify.Hawkes(1.0, kernel)).fit(times, T=end)
        return float(model.mu), model.kernel

    def fit(*record: Any) -> Any:
        rate, kernel = fitted(intensify.ExponentialKernel(0.5, 1.0), *record)
        return rate, kernel.alpha, 1 / kernel.beta

    def omori(*record: Any) -> Any:
        rate, kernel = fitted(intensify.PowerLawKernel(0.5, 1.0, 1.0), *record)
        return rate, kernel.alpha, kernel.c, 1 + kernel.beta

    def approximate(*record: Any) -> Any:
        rate, kernel = fitted(intensify.ApproxPowerLawKernel(0.5, 1.0, 0.1), *record)
        return rate, kernel.alpha * np.array(kernel.weights), 1 / np.array(kernel.betas)

    def histogram(*record: Any) -> Any:
        flat = intensify.NonparametricKernel(list(EDGES), [0.05] * (len(EDGES) - 1))
        rate, kernel = fitted(flat, *record)
        return rate, kernel.values

    def types(times: list[np.ndarray], end: float, **options: Any) -> Any:
        rows = [[intensify.ExponentialKernel(0.5 / TYPES, 1.0) for _ in times] for _ in times]
        (model := intensify.MultivariateHawkes(TYPES, 1.0, rows)).fit(times, T=end, **options)
        pairs = np.array([[(k.alpha, 1 / k.beta) for k in row] for row in model.kernel_matrix])
        return model.mu, pairs[..., 0], pairs[..., 1]

    truth = intensify.Hawkes(RATE, intensify.ExponentialKernel(MASS, 1 / SCALE))
    return {
        **_fits(fit),
        **_simulations(lambda end, seed: truth.simulate(end, seed=seed)),
        "likelihood": _on("long", lambda *record: float(truth.log_likelihood(*record))),
        "types/a decay for each pair": _on_types(types),
        "types, decay given": _on_types(partial(types, fit_decay=False)),
        "omori": _on("omori", omori),
        "omori/approximate": _on("omori", approximate),
        "histogram": _on("medium", histogram),
    }


def _hawkes_rs() -> dict[str, Any]:
    from hawkes import multivariate, univariate

    def values(fit: Any) -> Any:
        return fit.parameters.baseline, fit.parameters.excitation, 1 / fit.parameters.decay

    truth = univariate.Parameters(RATE, MASS, 1 / SCALE)
    value, slope = (
        univariate.negative_log_likelihood,
        univariate.negative_log_likelihood_and_gradient,
    )
    return {
        **_fits(lambda *record: values(univariate.fit(*record))),
        **_simulations(lambda end, seed: univariate.simulate(truth, end, seed)),
        "likelihood": _on("long", lambda *record: -value(truth, *record)),
        "gradient": _on("long", lambda *record: -slope(truth, *record)[0]),
        "types": _on_types(lambda *record: values(multivariate.fit(*record))),
    }


def _hawkesbook() -> dict[str, Any]:
    import hawkesbook

    def fit(times: np.ndarray, end: float) -> Any:
        rate, jump, decay = hawkesbook.exp_mle_with_grad(times, end, np.array([1.0, 0.5, 1.0]))
        return rate, jump / decay, 1 / decay

    def gradient(*record: Any) -> float:
        hawkesbook.deriv_exp_log_likelihood(*record, truth)
        return hawkesbook.exp_log_likelihood(*record, truth)

    truth, start = np.array([RATE, MASS / SCALE, 1 / SCALE]), np.array([1.0, 0.5, 1.0, 2.0])
    return {
        **_fits(fit),
        **_simulations(lambda end, seed: hawkesbook.exp_simulate_by_thinning(truth, end)),
        "likelihood": _on("long", lambda *record: hawkesbook.exp_log_likelihood(*record, truth)),
        "gradient": _on("long", gradient),
        "omori": _on("omori", lambda *record: hawkesbook.power_mle(*record, start)),
    }


def _hawkes() -> dict[str, Any]:
    import Hawkes

    def fitted(times: np.ndarray, end: float, kernel: str, *names: str, **options: Any) -> Any:
        model = Hawkes.estimator().set_kernel(kernel, **options).set_baseline("const")
        model.fit(times, [0, end * (1 + 1e-15)])  # its window leaves out its end
        return [model.parameter[name] for name in ("mu", *names)]

    def fit(*record: Any) -> Any:
        rate, mass, decay = fitted(*record, "exp", "alpha", "beta")
        return rate, mass, 1 / decay

    truth = Hawkes.simulator().set_kernel("exp").set_baseline("const")
    truth.set_parameter({"mu": RATE, "alpha": MASS, "beta": 1 / SCALE})
    bins = {"support": EDGES[-1], "num_bin": len(EDGES) - 1}
    return {
        **_fits(fit),
        **_simulations(lambda end, seed: truth.simulate([0, end])),
        "omori": _on("omori", lambda *record: fitted(*record, "pow", "k", "c", "p")),
        "histogram": _on("medium", lambda *record: fitted(*record, "nonpara", "g", **bins)),
    }


_MAKERS = dict(zip(PACKAGES, (_tick, _intensify, _hawkes_rs, _hawkesbook, _hawkes), strict=True))
_ALL = ["fit", "fits", "paths", "path"]
# What follows a slash says how the package's model or estimator differs from the job's.
_OFFERS = {
    "tick": [
        *("likelihood", "gradient", "paths", "path", "histogram"),
        "types, decay given/least squares",
        *_LEARNERS,
    ],
    "intensify": [
        *(*_ALL, "likelihood", "omori", "omori/approximate", "histogram"),
        *("types/a decay for each pair", "types, decay given"),
    ],
    "hawkes-rs": [*_ALL, "likelihood", "gradient", "types"],
    "hawkesbook": [*_ALL, "likelihood", "gradient", "omori"],
    "Hawkes": [*_ALL, "omori", "histogram"],
}
# A package is imported only when its job runs, so that one that is missing fails alone.
JOBS = {
    f"{package}:{job}": lambda folder, package=package, job=job: _MAKERS[package]()[job](folder)
    for package, jobs in _OFFERS.items()
    for job in jobs
}
