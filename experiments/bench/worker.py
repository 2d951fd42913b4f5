"""Times one job in a process of its own: python worker.py MODULE JOB FOLDER.

A job is a function that prepares what is not timed, and returns the call that is. This file runs
in the peers' environment too, so it needs nothing but NumPy.
"""

import importlib
import json
import resource
import signal
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

PEER_LIMIT = 30  # seconds for one call
_REPEATS, _BUDGET = 21, 2.0


def peak_memory() -> float:
    """In GB. On Linux, `ru_maxrss` would start from the peak of the parent process."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def measure(python: str, module: str, job: str, folder: Path) -> dict[str, Any]:
    """The figures of a job, or under `"failed"` the reason why there are none."""
    (report := folder / "report.json").unlink(missing_ok=True)
    done = subprocess.run([python, __file__, module, job, folder], capture_output=True, text=True)
    if done.returncode == -signal.SIGALRM:
        return {"failed": f"over {PEER_LIMIT} s"}
    if done.returncode:
        reason = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
        return {"failed": "not installed" if "ModuleNotFound" in reason else reason[:100]}
    return json.loads(report.read_text())


def main(module: str, job: str, folder: str) -> None:
    """Time the first call, and take the median of later ones."""
    warnings.simplefilter("ignore")
    call = importlib.import_module(module).JOBS[job](Path(folder))
    seconds: list[float] = []
    before, compiles = peak_memory(), module != "peers"
    while len(seconds) < 2 or (len(seconds) <= _REPEATS and sum(seconds[1:]) < _BUDGET):
        signal.alarm(0 if compiles else PEER_LIMIT)
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
        if not compiles and seconds[0] > PEER_LIMIT / 3:
            break  # what a peer compiles is small beside that
    figures = {"first": seconds[0], "warm": statistics.median(seconds[1:] or seconds)}
    figures |= {"memory": peak_memory(), "memory_before": before, "result": result}
    if compiles:
        about = sys.modules["jax"].local_devices()[0].memory_stats() or {}
        figures["device_memory"] = about.get("peak_bytes_in_use", 0) / 1e9
    Path(folder, "report.json").write_text(
        json.dumps(figures, default=lambda x: np.array(x).tolist())
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
