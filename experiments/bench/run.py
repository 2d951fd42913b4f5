"""Time pplx beside other packages, on the same events. `make bench` runs all of it."""

import argparse
import json
import math
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import networks
import peers
import scores
from worker import measure

TITLES = {
    "likelihood": "Hawkes likelihood, 10⁶ events",
    "gradient": "The same, with the gradient",
    "fit": "Hawkes fit, 10⁶ events",
    "fits": "1,000 fits of 1,000 events",
    "paths": "Simulate 1,000 paths of 1,000 events",
    "path": "Simulate one path of 10⁶ events",
    "types": "10 types, 10⁵ events",
    "types, decay given": "The same, with the decay given",
    "omori": "Omori fit, 10⁴ events",
    "histogram": "Histogram of 20 bins, 10⁵ events",
}
ALONE = {
    "iran": "ETAS fit, 5,970 Iranian earthquakes",
    "japan": "Renewal Hawkes fit, 483 Japanese earthquakes",
    "arma likelihood": "ARMA likelihood, 10⁶ events",
    "arma gradient": "ARMA likelihood and gradient, 10⁵ events",
    "arma fit": "ARMA fit, 10⁵ events",
    "mcem": "MCEM, 1,000 events",
    "posterior": "Posterior of Hawkes on coal",
    "largest": "Hawkes fit, 10⁷ events",
}
_FIRST_FIT = "import pplx; pplx.fit(pplx.{}(), pplx.datasets.load('ridgecrest'))"
COLD = {
    "cold Hawkes": ("Import, and a Hawkes fit of ridgecrest", "-c", _FIRST_FIT.format("Hawkes")),
    "cold ARMA": ("Import, and an ARMA fit of ridgecrest", "-c", _FIRST_FIT.format("ARMA")),
    "help": ("pplx --help", "-m", "pplx", "--help"),
}
CATALOGUES = {"iran": "iran.csv", "japan": "japan_quakes.csv"}
_SHORT = 1.0  # nats below the best estimate, from which a fit does not count
Row = dict[str, Any]


def _judge(job: str, rows: list[Row], folder: Path) -> None:
    """Replace each result by whether it counts."""
    finished = [row for row in rows if "result" in row]
    for row in finished:
        if job in scores.OF_FITS:
            row["score"] = float(scores.OF_FITS[job](folder, *row.pop("result")))
        elif job in ALONE:
            row["score"] = row.pop("result")
        elif not scores.is_right(folder, job, row.pop("result")):
            row["failed"] = "wrong answer"
    if job in scores.OF_FITS:
        # A richer model than the job's may score higher, and sets no standard.
        alike = [row["score"] for row in finished if "," not in row["package"]]
        best = max((score for score in alike if math.isfinite(score)), default=math.nan)
        for row in finished:
            row["short"] = best - row["score"]
            if not row["short"] < _SHORT:
                row["failed"] = "stops short"


def _rows(job: str, python: str | None, folder: Path) -> list[Row]:
    if job in COLD:
        began = time.perf_counter()
        subprocess.run([sys.executable, *COLD[job][1:]], check=True, capture_output=True)
        return [{"package": "pplx", "first": time.perf_counter() - began}]
    if job in CATALOGUES and not (folder / CATALOGUES[job]).exists():
        return [{"package": "pplx", "failed": f"needs {CATALOGUES[job]} in --data"}]
    rows = [{"package": "pplx"} | measure(sys.executable, "ours", job, folder)]
    for name in peers.JOBS if python else ():
        package, offered = name.split(":")
        if offered.split("/")[0] == job:
            label = package + offered.removeprefix(job).replace("/", ", ")
            rows.append({"package": label} | measure(str(python), "peers", name, folder))
    _judge(job, rows, folder)
    return rows


def _line(title: str, row: Row, ours: Row) -> str:
    forms = {"first": "{:.3g}", "warm": "{:.3g}", "memory": "{:.2f}", "short": "{:.3f}"}
    cells = [form.format(row[name]) if name in row else "" for name, form in forms.items()]
    if row.get("device_memory"):
        cells[2] += f" + {row['device_memory']:.2f} on the device"
    verdict = row.get("failed", "")
    if not verdict and row is not ours and "failed" not in ours:
        verdict = f"{row['warm'] / ours['warm']:.2g}" if row["warm"] < 99 * ours["warm"] else "≥ 99"
    return f"| {' | '.join([title if row is ours else '', row['package'], *cells, verdict])} |"


def _versions(python: str | None) -> dict[str, str]:
    def told(python: str, code: str) -> str:
        done = subprocess.run([python, "-c", code], capture_output=True, text=True)
        return done.stdout.strip() or "not installed"

    version = "import importlib.metadata as m; print(m.version({!r}))"
    devices = "import jax; d = jax.devices(); print(len(d), 'x', d[0].device_kind)"
    found = {"device": told(sys.executable, devices), "host": platform.platform(terse=True)}
    found |= {"cores": str(os.cpu_count()), "Python": platform.python_version()}
    if "cpu" in found["device"] and shutil.which("nvidia-smi"):
        print("JAX sees no GPU, so this times the CPU. Install the extra cuda.", file=sys.stderr)
    found |= {name: told(sys.executable, version.format(name)) for name in ("pplx-jax", "jax")}
    return found | {name: told(python, version.format(name)) for name in peers.PACKAGES if python}


def main() -> None:
    """Print one table, and write it as Markdown and its figures as JSON."""
    titles = TITLES | ALONE | {job: title for job, (title, *_) in COLD.items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"network, or by default all of {list(titles)}")
    parser.add_argument("--peers", help="a Python that has the other packages")
    parser.add_argument("--data", type=Path, help=f"a folder with {list(CATALOGUES.values())}")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks.json"))
    options = parser.parse_args()
    if unknown := set(options.jobs) - {*titles, "network"}:
        parser.error(f"there is no job {unknown.pop()!r}; choose from {list(titles)}")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    report, lines = {"versions": _versions(options.peers), "jobs": {}}, []

    def show(*new: str) -> None:
        lines.extend(new)
        print(*new, sep="\n", flush=True)
        table.write_text("\n".join(lines) + "\n", encoding="utf-8")

    table = options.output.with_suffix(".md")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    show(", ".join(f"{name} {version}" for name, version in report["versions"].items()), "")
    show("| Job | Package | First call, s | Warm, s | Memory, GB | Nats short | Times pplx's |")
    show("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        subprocess.run([sys.executable, Path(__file__).with_name("records.py"), name], check=True)
        for file in CATALOGUES.values():
            if options.data and (options.data / file).exists():
                shutil.copy(options.data / file, name)
        for job in options.jobs or titles:
            if job == "network":
                report["jobs"][job] = networks.table(options.peers, Path(name))
            else:
                rows = report["jobs"][job] = _rows(job, options.peers, Path(name))
                show(*(_line(titles[job], row, rows[0]) for row in rows))
            options.output.write_text(json.dumps(report, indent=1))
    print(f"\nThe table is in {table}.", file=sys.stderr)


if __name__ == "__main__":
    main()
