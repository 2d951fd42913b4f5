"""The realised rate of false discovery of `pplx.edges`, and its power, in sparse networks."""

import warnings

import numpy as np
from scipy import stats

import pplx

warnings.simplefilter("ignore", pplx.PplxWarning)  # most masses are on the boundary
print("| Types | Events | Records | False at 0.05 | False at 0.2 | True edges found at 0.05 |")
for types, events, records in [(10, 500, 40), (10, 5000, 40), (50, 10_000, 10)]:
    random = np.random.default_rng(types)
    masses = np.zeros((types, types))
    for row in masses:
        row[random.choice(types, 3, replace=False)] = random.uniform(0.1, 0.25, 3)
    truth = pplx.MultivariateHawkes(0.02, pplx.kernels.Exponential(masses))
    rows = []
    for path in pplx.simulate(truth, n=events, paths=records, key=0):
        found = pplx.edges(pplx.fit(pplx.MultivariateHawkes(types=types), path), fdr=0.2)
        true = masses[found["target"], found["source"]] > 0
        strict = true[found["qvalue"] <= 0.05]
        false = [np.sum(~x) / max(len(x), 1) for x in (strict, true)]
        rows.append([*false, strict.sum() / (3 * types)])
    cells = (f"{x.mean():.3f} ± {stats.sem(x):.3f}" for x in np.transpose(rows))
    print(f"| {types} | {events:,} | {records} | {' | '.join(cells)} |", flush=True)
