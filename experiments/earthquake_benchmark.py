"""SpaceTimeETAS beside the benchmark EarthquakeNPP, and beside the R package ETAS.

    python experiments/earthquake_benchmark.py FOLDER published r-etas SanJac_10 ComCat_25

FOLDER holds the benchmark's catalogues with `earthquakenpp.json`, which has their windows, polygons
and published fits, and the package's as `r_etas_iran.csv` and `r_etas_japan.csv`. Each job runs in
a process of its own, so that its time is a cold one.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import pplx
from pplx import kernels, marks, spatial

# The benchmark's third set in this folder, from its own repository.
WHITE = {
    "file": "WHITE_rebuilt.csv",
    "mc": 0.6,
    "windows": {
        "train_start": "2009-01-01",
        "validation_start": "2014-01-01",
        "test_start": "2017-01-01",
        "test_end": "2021-01-01",
    },
    "polygon_lat_lon": [
        [33.599, -117.133],
        [33.966, -116.83],
        [33.554, -116.119],
        [33.182, -116.429],
    ],
    "etas": {"tll": 2.0211, "sll": -4.2611},
}
# Jalilian (2019): the window, the polygon, (mu, A, c, alpha, p, D, q, gamma) and the likelihood.
R_FITS = {
    "iran": (
        ("1991-01-01", "2011-01-01"),
        ([52, 59, 58, 45, 43], [26, 25, 29, 38, 35]),
        (0.5484, 0.1862, 0.0471, 2.7071, 1.1548, 0.0160, 2.3234, 0.0238),
        -3888.709,
    ),
    "japan": (
        ("1953-05-26", "1990-01-08"),
        (
            [134.0, 137.9, 143.1, 144.9, 147.8, 137.8, 137.4, 135.1, 130.6],
            [31.9, 33.0, 33.2, 35.2, 41.3, 44.2, 40.2, 38.0, 35.4],
        ),
        (0.5505, 0.1658, 0.0296, 1.6579, 1.1534, 0.0018, 1.9507, 1.0670),
        -15310.96,
    ),
}


def benchmark_set(folder, name):
    """A set's description, and its record from the start of training to the end of testing."""
    about = (json.loads((folder / "earthquakenpp.json").read_text()) | {"WHITE_06": WHITE})[name]
    table, windows = pd.read_csv(folder / about["file"]), about["windows"]
    table["magnitude"] = np.floor(10 * table["magnitude"] + 0.5 + 1e-9) / 10
    latitudes, longitudes = np.transpose(about["polygon_lat_lon"])
    return about, pplx.Events.from_frame(
        table,
        time="time",
        mark="magnitude",
        location=("longitude", "latitude"),
        region=pplx.Region(longitudes, latitudes, radius=6378.1),
        floor=about["mc"],
        start=windows["train_start"],
        end=windows["test_end"],
    )


def published_etas(about):
    """The benchmark's kernel is not normalised in space, so its constant goes into k and alpha."""
    given = about["parameters"]
    d, rho, gamma = 10 ** given["log10_d"], given["rho"], given["gamma"]
    k = 10 ** given["log10_k0"] * np.pi / rho * d**-rho
    return pplx.SpaceTimeETAS(
        10 ** given["log10_mu"] * about["area_km2"],
        kernels.TaperedOmori(
            k, 10 ** given["log10_c"], 1 + given["omega"], 10 ** given["log10_tau"]
        ),
        spatial.PowerLaw(d, 1 + rho, gamma),
        spatial.Uniform(),
        marks.GutenbergRichter(alpha=given["a"] - rho * gamma),
        floor=about["mc"],
        boundary="plane",
    )


def scores(model, events, start, end=None):
    """The mean temporal and spatial terms. The first counts from the event before the window."""
    first = events.to_time("start", start)
    window = events.window(events.times[events.times < first][-1], end)
    table = pplx.pointwise_log_likelihood(model, window)
    return table.loc[table.index >= first, ["temporal", "spatial"]].mean().to_numpy()


def published(folder):
    for name in ("SanJac_10", "ComCat_25"):
        about, events = benchmark_set(folder, name)
        found = scores(published_etas(about), events, about["windows"]["test_start"])
        print(f"{name} at the published parameters: {found.round(4)}; published {about['etas']}")


def r_catalogue(folder, name, flat):
    """With `flat`, in the package's degrees on a plane about the polygon's centroid."""
    (start, end), corners = R_FITS[name][:2]
    table, region = pd.read_csv(folder / f"r_etas_{name}.csv"), pplx.Region(*corners)
    if flat:
        centre = np.array(region.polygon.centroid.coords[0])
        scale = np.array([np.cos(np.radians(centre[1])), 1.0])
        table[["long", "lat"]] = (table[["long", "lat"]] - centre) * scale
        region = pplx.Region(*((np.transpose(corners) - centre) * scale).T, planar=True)
    columns = {"time": ["date", "time"], "mark": "mag", "location": ("long", "lat")}
    window = {"start": start, "end": end, "ties": "keep" if flat else "jitter"}
    return pplx.Events.from_frame(table, **columns, **window, region=region, floor=4.5)


def r_log_likelihood(folder, name, rounding=0.0):
    """At the package's parameters, with its background iterated until it reproduces itself."""
    events, (mu, size, c, alpha, p, d, q, gamma) = r_catalogue(folder, name, True), R_FITS[name][2]
    times, places = events.all_columns["times"], events.all_columns["locations"]
    widths = np.maximum(KDTree(places).query(places, 6)[0][:, 5], 0.05)
    plane = pplx.Region.box(-500, 500, -500, 500, planar=True)

    def etas(region, rate, weights):
        return pplx.SpaceTimeETAS(
            rate,
            kernels.Omori(size, c, p - 1),
            spatial.PowerLaw(d + rounding, q, gamma),
            spatial.Smoothed.of(region, places, widths, weights, shape="gaussian"),
            marks.GutenbergRichter(alpha),
            floor=4.5,
        )

    whole, weights = events.window(start=times[0]).in_region(plane), np.ones(len(times))
    for _ in range(40):
        model = etas(plane, mu * weights.sum() / (events.end - events.start), weights)
        causes = pplx.intensity(model, whole, times, locations=places, split=True)
        weights = causes["immigration"] / sum(causes.values())
    # The rate in the polygon is that which keeps the intensity at any one place.
    at = {"at": events.end, "locations": events.locations[0], "split": True}
    unit = pplx.intensity(etas(events.region, 1.0, weights), events, **at)["immigration"]
    rate = pplx.intensity(model, whole, **at)["immigration"] / unit
    return events, float(pplx.log_likelihood(etas(events.region, rate, weights), events))


def r_etas(folder):
    for name, (*_, theirs) in R_FITS.items():
        events, ours = r_log_likelihood(folder, name)
        print(f"{name}: {len(events)} events scored; log-likelihood {ours:.3f}, in R {theirs}")
    # Japan's D is printed to two digits alone.
    found = [r_log_likelihood(folder, "japan", change)[1] for change in (-4e-5, 2e-5, 4e-5)]
    print(f"japan, with D = 0.00176, 0.00182 and 0.00184: {np.round(found, 3)}")


def timed_fit(model, events):
    began = time.perf_counter()
    fit = pplx.fit(model, events)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        fit,
        fit.details["surrogate"],
        f"{time.perf_counter() - began:.0f} s, {peak:.2f} GB",
        sep="\n",
    )
    return fit


def number_test(fit, events, start):
    """CSEP's number test of each day's forecast, with ties in the count broken at random too."""
    days, draws, rows = (
        np.arange(events.to_time("start", start), events.end),
        np.random.default_rng(0),
        [],
    )
    for key, day in enumerate(days):
        past, came = events.split(day)[0], np.sum((events.times >= day) & (events.times < day + 1))
        counts = pplx.forecast(fit, past, horizon=1.0, paths=500, key=key).counts
        below, through = np.mean(counts < came), np.mean(counts <= came)
        low, high = np.quantile(counts, [0.025, 0.975], method="inverted_cdf")
        own = np.mean((low <= counts) & (counts <= high))
        rows.append((low <= came <= high, own, draws.uniform(below, through), came, counts.mean()))
    passed, own, rank, came, mean = np.transpose(rows)
    print(f"{len(days)} days: {passed.mean():.1%} pass, and {own.mean():.1%} should.")
    print(f"Ranks: {np.mean(rank < 0.025):.1%} too few, {np.mean(rank > 0.975):.1%} too many.")
    print(f"{came.sum():.0f} events came, and {mean.sum():.0f} were forecast.")


def offspring_by_origin(fit):
    """An MA term gives immigrants further offspring. Do they have more than ETAS expects?"""
    model, real = fit.model, fit.data
    terms = [(model.ar, model.ar_marks.alpha)]
    terms += [(model.second.ar, model.second.alpha)] if model.second else []
    drawn = pplx.simulate(fit, end=real.end, key=0)
    for name, events in (("real", real), ("simulated", drawn)):
        tree, excess = pplx.decluster(fit, events).sample(0), events.marks - model.ar_marks.floor
        children = np.bincount(tree.parent[tree.parent >= 0], minlength=len(events))
        expected = sum(np.exp(a * excess) * k.integral(events.end - events.times) for k, a in terms)
        ratios = [children[x].sum() / expected[x].sum() for x in (tree.immigrant, ~tree.immigrant)]
        print(f"{name}: children over expected, of immigrants and of others {np.round(ratios, 2)}")


def with_bursts(fit):
    began = time.perf_counter()
    found = pplx.fit(pplx.SpaceTimeARMA(fit), fit.data, method=pplx.MCEM(tolerance=0.2))
    print(found, pplx.compare(fit, found).T, f"{time.perf_counter() - began:.0f} s", sep="\n")
    print(f"{pplx.decluster(found, fit.data).ma.mean():.1%} of the events belong to bursts")


def run(folder, job, options):
    if job in ("published", "r-etas"):
        return {"published": published, "r-etas": r_etas}[job](folder)
    if job in R_FITS:
        return timed_fit(pplx.SpaceTimeETAS(floor=4.5), r_catalogue(folder, job, flat=False))
    about, events = benchmark_set(folder, job)
    windows = about["windows"]
    cut, end = windows["test_start"], None
    if options.validation:
        cut, end = windows["validation_start"], cut
    model = pplx.SpaceTimeETAS(floor=about["mc"], boundary="plane", terms=options.terms)
    fit = timed_fit(model, events.window(end=cut))
    theirs = "" if options.validation else f"; the benchmark's ETAS has {about['etas']}"
    print(f"{job}: temporal and spatial scores {scores(fit, events, cut, end).round(4)}{theirs}")
    if options.save:
        fit.save(options.save / f"{job}.json")
    if options.origins:
        offspring_by_origin(fit)
    if options.bursts:
        with_bursts(fit)
    if options.number_test:
        number_test(fit, events, cut)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    every = ["published", "r-etas", *R_FITS, "SanJac_10", "WHITE_06", "ComCat_25"]
    parser.add_argument("jobs", nargs="*", default=every, help=f"any of {', '.join(every)}")
    parser.add_argument("--validation", action="store_true", help="score that window instead")
    parser.add_argument("--terms", type=int, help="1 for the classical model")
    parser.add_argument("--number-test", action="store_true", help="forecast each day too")
    parser.add_argument("--origins", action="store_true", help="count children by their origin")
    parser.add_argument("--bursts", action="store_true", help="fit an MA term too")
    parser.add_argument("--save", type=Path, help="a folder for the fits")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pplx.PplxWarning)  # a fit prints its own
    if len(options.jobs) == 1:
        run(options.folder, options.jobs[0], options)
    else:
        others = [each for each in sys.argv if each not in options.jobs]
        for job in options.jobs:
            subprocess.run([sys.executable, *others[:2], job, *others[2:]], check=True)
