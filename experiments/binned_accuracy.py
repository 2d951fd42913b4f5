"""The default method for counts, at the RISC paper's settings: its error and its intervals."""

import argparse
import warnings

import pandas as pd
from harness import show
from risc_setup import END, TRUTHS, equal_edges, relative_errors, true_values

import pplx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replications", type=int, default=100)
replications, tables = parser.parse_args().replications, []
warnings.simplefilter("ignore", pplx.PplxWarning)
for setting, truth in TRUTHS.items():
    keys = range(1000 * setting, 1000 * setting + replications)
    records = [pplx.simulate(truth, end=END, key=key, method="cluster") for key in keys]
    for width in (1, 7, 20):
        fits = pplx.fit_each(pplx.Hawkes(), [each.bin(equal_edges(width)) for each in records])
        print(f"setting {setting}, width {width}: {fits}", flush=True)
        rows = fits.summary().assign(setting=setting, width=width)
        tables.append(rows.assign(truth=rows["parameter"].map(true_values(truth))))

table, cell = pd.concat(tables), ["width", "setting"]
errors = relative_errors(table, [*cell, "record"])["error"].groupby(cell)
scales = table.query("parameter == 'ar.scale'").dropna(subset="lower").set_index(cell)
covered = scales.eval("lower < truth < upper").groupby(cell).mean()
columns = {"error": errors.mean(), "its Monte Carlo error": errors.sem(), "scale covered": covered}
show("Mean absolute relative error, and the coverage of 95% intervals.", pd.DataFrame(columns))
