"""The edges of a sparse network, as pplx and tick find them. It is a job of `run.py`."""

import sys
from pathlib import Path

import numpy as np
import peers
from records import load
from worker import measure


def ranking_scores(found: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """The average precision of the pairs in the order of `found`, and the best F1 of any cut."""
    order = np.argsort(-found, axis=None, kind="stable")
    right, listed = true.ravel()[order], found.ravel()[order] > 1e-9
    hits, ranks = np.cumsum(right), np.arange(1, right.size + 1)
    precision = np.sum((hits / ranks)[right & listed]) / right.sum()
    return float(precision), float(np.max((2 * hits / (ranks + right.sum()))[listed], initial=0))


def table(python: str | None, folder: Path) -> list[dict]:
    """Print a row for each learner, and return their figures."""
    true, rows = load(folder, "network masses") > 0, []
    jobs = [
        (sys.executable, "ours", f"network/{x}") for x in ("held-out L1", "no penalty", "edges")
    ]
    jobs += [(python, "peers", name) for name in peers.JOBS if python and ":network/" in name]
    print("\n| Learner | First call, s | Warm, s | Pairs kept | True ones | Precision | Best F1 |")
    print("|---" * 7 + "|")
    for interpreter, module, job in jobs:
        name = job.replace(":network/", ", ").replace("network/", "pplx, ")
        rows.append(row := {"package": name} | measure(interpreter, module, job, folder))
        if "failed" in row:
            print(f"| {name} | {row['failed']} |", flush=True)
            continue
        found = np.array(row.pop("result"))
        row |= {"kept": int(np.sum(found > 1e-9)), "true": int(np.sum(found[true] > 1e-9))}
        row["precision"], row["f1"] = ranking_scores(found, true)
        cells = "{first:.3g} | {warm:.3g} | {kept:,} | {true} | {precision:.4f} | {f1:.3f}"
        print(f"| {name} | {cells.format(**row)} |", flush=True)
    return rows
