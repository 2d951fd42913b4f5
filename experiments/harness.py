"""What the papers' studies share: their options, their tables and their figures."""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import pplx
from pplx import kernels

SYMBOLS = {
    "immigration.rate": "rate",
    "ma.mass": "MA mass",
    "ma.scale": "MA scale",
    "ar.mass": "AR mass",
    "ar.scale": "AR scale",
}
# Its Monte Carlo error, a quarter of a nat, is below what one record can tell apart.
QUICK_MCEM = pplx.MCEM(chains=4, tolerance=0.25, max_iterations=30)


class Experiment:
    """One run of a script. `replications` is the paper's number unless the command gives one."""

    def __init__(self, script: str, description: str | None, replications: int) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small run, to see it work")
        parser.add_argument("--replications", type=int, help=f"by default {replications}")
        parser.add_argument("--output", type=Path, default=Path("results"), help="for the figure")
        parser.add_argument("--resume", action="store_true", help="keep checkpoints in --output")
        self.options, self.name = parser.parse_args(), Path(script).stem
        self.quick: bool = self.options.quick
        self.replications: int = self.options.replications or (3 if self.quick else replications)
        self.options.output.mkdir(parents=True, exist_ok=True)
        # Failures and unconverged fits are counted in the tables.
        warnings.simplefilter("ignore", pplx.PplxWarning)

    def size(self, full: Any, quick: Any) -> Any:
        """One of the two, as the run is full or quick."""
        return quick if self.quick else full

    def study(self, label: str, truth: Any, **options: Any) -> pd.DataFrame:
        """`pplx.study`, with a line on how it went."""
        folder, began = self.options.output / f"{self.name}-{label}", time.perf_counter()
        checkpoint = folder if self.options.resume else None
        options = {"replications": self.replications, "checkpoint": checkpoint} | options
        table = pplx.study(truth, **options)
        fits = table.drop_duplicates(["setting", "fit", "replication"])
        failed = fits["error"] != ""
        print(
            f"{label}: {len(fits)} fits in {time.perf_counter() - began:.0f} s; {failed.sum()} "
            f"failed and {(~fits['converged'] & ~failed).sum()} did not converge.",
            flush=True,
        )
        return table

    def save(self, figure: plt.Figure) -> None:
        """Write the script's figure."""
        path = self.options.output / f"{self.name}.png"
        figure.savefig(path, dpi=90)
        plt.close(figure)
        print(f"Wrote {path}", file=sys.stderr)


def panels(rows: int, columns: int, **options: Any) -> tuple[plt.Figure, Any]:
    """A figure, and its axes in reading order."""
    size = (max(3.2 * columns, 5), 2.9 * rows + 0.3)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    return figure, axes.ravel()


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown, with three significant digits."""

    def cell(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.3g}" if isinstance(value, float) else str(value)

    flat = table.reset_index()
    rows = [map(str, flat.columns), ["---"] * flat.shape[1]]
    rows += [map(cell, row) for row in flat.itertuples(index=False)]
    print(f"\n{title}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)


def short(value: float, decimals: int = 2) -> str:
    """A number, or only its order of magnitude if it has run off."""
    return f"{value:.{decimals}f}" if abs(value) < 100 else f"{value:.0e}"


def with_spread(values: pd.Series, spreads: pd.Series, form: str = ".3g") -> pd.Series:
    """Cells such as `4.98 (0.51)`."""
    return values.combine(spreads, lambda value, spread: f"{value:{form}} ({spread:.2g})")


def renewal_hawkes(shape: float, scale: float, mass: float, lag: float) -> pplx.Hawkes:
    """The renewal paper's model: Weibull waits between immigrants, and an exponential kernel."""
    return pplx.Hawkes(
        pplx.immigration.WeibullRenewal(shape, scale), kernels.Exponential(mass, lag)
    )
