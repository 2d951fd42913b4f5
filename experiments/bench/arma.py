"""Time fits of ARMA, each in a new process with no cache, beside another checkout of pplx."""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

# The files that `--data` may hold, with the options that read them.
RECORDS = {
    "coal.csv": {"time": "time", "end": 112},
    "japan_quakes.csv": {"time": "time_untied", "end": 35064},
    "phuket.csv": {"time": "time", "end": 1827},
    "miyagi.csv": {"time": "time"},
    "mtgox_trades.csv": {"time": "time_jittered"},
    "iran.csv": {"time": "time", "end": 15705},
    "retweet_cascade.csv": {"time": "relative_time_second"},
    "SanJac_catalog.csv": {"time": "time"},
    "WHITE_rebuilt.csv": {"time": "time"},
    "ComCat_rebuilt.csv": {"time": "time"},
}
BUILT_IN = ("ridgecrest", "gamma", "long", "bursts", "table 3")
WARM = ("ridgecrest", "long")


def _job(name: str, data: Path | None) -> Callable[[], float]:
    """A call that gives the log-likelihood, or for a study the mean estimate of the MA mass."""
    import pplx
    from pplx.kernels import Exponential, Gamma

    model = pplx.ARMA(ma=Gamma()) if name == "gamma" else pplx.ARMA()
    if name == "table 3":
        truth = pplx.ARMA(0.1, Exponential(5.0, 0.5), Exponential(0.5, 0.25))
        options = {"fit": model, "replications": 500, "n": 1000, "key": 3}
        return lambda: pplx.study_summary(pplx.study(truth, **options))["mean"].iloc[1]
    if name == "long":
        truth = pplx.ARMA(0.1, Exponential(5.0, 2.0), Exponential(0.5, 0.1))
        events = pplx.simulate(truth, n=10**5, key=0)
    elif name == "bursts":
        truth = pplx.ARMA(0.02, Exponential(3000.0, 2.0), Exponential(0.3, 0.05))
        events = pplx.simulate(truth, end=150.0, key=0)
    elif data is not None and name in RECORDS:
        events = pplx.read_events(next(data.rglob(name)), **RECORDS[name])
    else:
        events = pplx.datasets.load("ridgecrest")
    return lambda: pplx.fit(model, events).log_likelihood


def _work(name: str, data: Path | None) -> None:
    began = time.perf_counter()
    warnings.simplefilter("ignore")
    call = _job(name, data)
    found = {"result": call(), "first": time.perf_counter() - began}
    if name in WARM:
        began = time.perf_counter()
        call()
        found["warm"] = time.perf_counter() - began
    print(json.dumps(found))


def _cells(name: str, checkout: Path, options: argparse.Namespace) -> str:
    command = [sys.executable, __file__, "--work", name]
    command += ["--data", str(options.data)] if options.data else []
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["PYTHONPATH"] = str(checkout)
    try:
        found = json.loads(subprocess.check_output(command, env=environment, timeout=options.limit))
    except subprocess.TimeoutExpired:
        return f"over {options.limit:g} | | "
    except subprocess.CalledProcessError:
        return "failed | | "
    warm = f"{found['warm']:.3g}" if "warm" in found else ""
    return f"{found['first']:.3g} | {warm} | {found['result']:.4f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="by default all")
    parser.add_argument("--beside", type=Path, help="the root of another checkout")
    parser.add_argument("--data", type=Path, help="a folder with real records, at any depth")
    parser.add_argument("--limit", type=float, default=600, help="seconds for each job")
    parser.add_argument("--work", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        _work(options.work, options.data)
        sys.exit()
    checkouts = [Path(__file__).resolve().parents[2], *filter(None, [options.beside])]
    files = [name for name in RECORDS if options.data and any(options.data.rglob(name))]
    print("| Job |" + " First call, s | Warm, s | Result |" * len(checkouts))
    print("|---|" + "---|" * 3 * len(checkouts))
    for job in options.jobs or [*BUILT_IN, *files]:
        cells = " | ".join(_cells(job, checkout, options) for checkout in checkouts)
        print(f"| {job} | {cells} |", flush=True)
