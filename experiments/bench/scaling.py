"""What ten times the events cost, for each kind of model. Each has a process of its own."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from worker import peak_memory

import pplx
from pplx import immigration, kernels, marks
from pplx.kernels import Exponential

WAITS, BURSTS = immigration.WeibullRenewal(0.6, 2.0), Exponential(5.0, 2.0)
MODELS = {
    "Hawkes": pplx.Hawkes(),
    "Omori": pplx.Hawkes(ar=kernels.Omori()),
    "Weibull kernel": pplx.Hawkes(ar=kernels.Weibull()),
    "histogram": pplx.Hawkes(ar=kernels.Histogram(np.linspace(0, 10, 21))),
    "ETAS": pplx.ETAS(
        0.5, kernels.OmoriUtsu(0.02, 0.01, 1.2), marks.GutenbergRichter(1.2, 2.3, 3.0)
    ),
    "renewal Hawkes": pplx.Hawkes(WAITS, Exponential(0.5, 0.3)),
    "ARMA": pplx.ARMA(0.1, BURSTS, Exponential(0.5, 0.1)),
    "hidden shots": pplx.NeymanScott(0.1, BURSTS, hidden=True),
    "particles": pplx.NeymanScott(0.1, kernels.Weibull(3.0, 2.0, 1.0)),
    "3 types": pplx.MultivariateHawkes(types=3),
    "3 types, ARMA": pplx.MultivariateARMA(types=3),
    "inhibition": pplx.NonlinearHawkes(),
    "ACD": pplx.ACD(),
    "ACI": pplx.ACI(types=2),
    "self-correcting": pplx.SelfCorrecting(),
    "INARMA": pplx.INARMA(0.5, ma=[1.2], ar=[0.3]),
    "INGARCH": pplx.INGARCH(),
    "endemic-epidemic": pplx.EndemicEpidemic(),
    "Hawkes in bins": pplx.Hawkes(),
}


def cpu_seconds(call: Callable[[], Any]) -> float:
    """The mean of some calls after the first. One call's threads may be charged to the next."""
    call()
    began, calls = time.process_time(), 0
    while (spent := time.process_time() - began) < 1.0:
        call()
        calls += 1
    return spent / calls


def measure(name: str, fit: bool, events: int) -> None:
    """Print a row: the time and the process's peak memory at each size."""
    warnings.simplefilter("ignore", pplx.PplxWarning)
    model, seconds, memory = MODELS[name], [], []

    def work(record: Any) -> float:
        return pplx.fit(model, record).aic if fit else float(pplx.log_likelihood(model, record))

    for size in (events, 10 * events):
        record = pplx.simulate(model, n=size, key=0)
        if name.endswith("bins"):
            record = record.bin(np.linspace(0, record.end, size // 4))
        seconds.append(cpu_seconds(partial(work, record)))
        memory.append(peak_memory())
    cells = [*seconds, seconds[1] / seconds[0], *memory]
    print(f"| {name} |", " | ".join(f"{float(f'{cell:.3g}'):g}" for cell in cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"by default all of {list(MODELS)}")
    parser.add_argument("--fit", action="store_true", help="time the fit, not the likelihood")
    parser.add_argument("--events", type=int, default=10_000, help="in the shorter record")
    options = parser.parse_args()
    print("| Model | Short, s | Long, s | Ratio | Short, GB | Long, GB |\n" + "|---" * 6 + "|")
    for name in options.models or MODELS:
        child = multiprocessing.get_context("spawn").Process(
            None, measure, args=(name, options.fit, options.events)
        )
        child.start()
        child.join()
