"""A true model of every family, in days. Each inherits all the tests of this folder."""

import functools
from typing import NamedTuple

import numpy as np
from specimens import Rayleigh

import pplx
from pplx import immigration, kernels, marks, spatial
from pplx.kernels import Exponential
from pplx.surveillance import LogLinear

ORIGIN = np.datetime64("2023-05-01", "us")
PER_DAY = {"d": 1.0, "h": 24.0, "w": 1 / 7, "s": 86400.0}
END = 80.0
LABELS = ("north", "south")
REGION = pplx.Region.box(179.5, -179.5, 10, 11)
MASSES = np.array([[0.3, 0.1], [0.35, 0.2]])


class Family(NamedTuple):
    truth: object
    # Builds the model to fit, given the length of a day in the record's unit.
    blank: object
    counts: bool = False
    quick: bool = False
    exact: bool = True


FAMILIES = {
    "cycle": Family(
        pplx.Poisson(immigration.Periodic(1.0, rate=1.5, cosines=[1.0])),
        lambda day: pplx.Poisson(immigration.Periodic(day)),
        quick=True,
    ),
    "trend": Family(
        pplx.Hawkes(immigration.Spline(rate=1.0, coefficients=[0.7], window=(0, END))),
        lambda day: pplx.Hawkes(immigration.Spline(df=2)),
    ),
    "renewal": Family(
        pplx.Renewal(immigration.WeibullRenewal(1.6, 0.6)), lambda day: pplx.Renewal()
    ),
    "sum": Family(
        pplx.Hawkes(0.6, Exponential(0.35, 1.0) + Exponential(0.35, 0.01)),
        lambda day: pplx.Hawkes(ar=Exponential() + Exponential()),
    ),
    "own kernel": Family(
        pplx.Hawkes(1.0, Rayleigh(0.5, 0.1)), lambda day: pplx.Hawkes(ar=Rayleigh())
    ),
    "bursts": Family(pplx.NeymanScott(0.5, Exponential(3.0, 0.2)), lambda day: pplx.NeymanScott()),
    "arma": Family(
        pplx.ARMA(0.3, Exponential(3.0, 0.4), Exponential(0.4, 0.01)), lambda day: pplx.ARMA()
    ),
    "contagion": Family(
        pplx.DynamicContagion(0.2, Exponential(3.0, 0.4), Exponential(0.4, 0.01), background=0.5),
        None,
    ),
    "etas": Family(
        pplx.ETAS(
            1.0,
            kernels.OmoriUtsu(k=0.003, c=0.01, p=2.0),
            marks.GutenbergRichter(floor=3.0, largest=7.0, step=0.1),
        ),
        lambda day: pplx.ETAS(floor=3.0, largest=7.0),
    ),
    "places": Family(
        pplx.SpaceTimeETAS(
            1.0,
            Exponential(0.3, 0.2),
            spatial.Gaussian(30.0),
            spatial.Uniform(),
            floor=3.0,
            region=REGION,
            terms=1,
        ),
        None,
    ),
    "swarms": Family(
        pplx.SpaceTimeARMA(
            pplx.SpaceTimeHawkes(0.6, Exponential(0.2, 0.1), spatial.Gaussian(3.0), region=REGION),
            Exponential(1.0, 0.8),
            spatial.Gaussian(30.0),
        ),
        None,
        exact=False,
    ),
    "types": Family(
        pplx.MultivariateHawkes([0.6, 0.4], Exponential(MASSES, 0.1), types=LABELS),
        lambda day: pplx.MultivariateHawkes(),
        quick=True,
    ),
    "shocks": Family(
        pplx.MultivariateARMA(
            [0.2, 0.1], Exponential([1.0, 2.0], 0.4), Exponential(MASSES / 2, 0.02), types=LABELS
        ),
        None,
    ),
    "inhibition": Family(
        pplx.NonlinearHawkes(
            [2.0, 1.5], kernels.Signed(-MASSES, Exponential(scale=0.2)), "exponential", types=LABELS
        ),
        lambda day: pplx.NonlinearHawkes(link="exponential"),
    ),
    "acd": Family(
        pplx.ACD(omega=0.15, alpha=0.3, beta=0.4, initial=0.5),
        lambda day: pplx.ACD(),
    ),
    # On short records these two can stray to where their recursion is unstable, and not converge.
    "log-acd": Family(
        pplx.LogACD(omega=-0.7, alpha=0.4, beta=0.5, initial=0.2),
        lambda day: pplx.LogACD(initial=0.2 * day),
    ),
    "aci": Family(
        pplx.ACI(LABELS, rate=[3.0, 2.5], alpha=0.25, beta=[0.7, 0.7]),
        lambda day: pplx.ACI(diagonal=True),
    ),
    "self-correcting": Family(
        pplx.SelfCorrecting(2.0, 0.5, 2.0), lambda day: pplx.SelfCorrecting()
    ),
    "inarma": Family(
        pplx.INARMA(1.5, ar=[0.5]), lambda day: pplx.INARMA.order(1, 0), counts=True, quick=True
    ),
    "ingarch": Family(pplx.INGARCH(1.5, [0.4], [0.3]), lambda day: pplx.INGARCH(), counts=True),
    "endemic": Family(
        pplx.EndemicEpidemic(LogLinear(3.0, period=7, sines=[0.6]), 0.4, dispersion=0.2),
        lambda day: pplx.EndemicEpidemic(LogLinear(period=7), noise="negative-binomial"),
        counts=True,
    ),
    "binned": Family(pplx.Hawkes(0.8, Exponential(0.55, 2.0)), lambda day: pplx.Hawkes(), True),
}


def drawn(name, end, paths, key):
    """Records of the true model, from time 0."""
    family = FAMILIES[name]
    records = pplx.simulate(family.truth, end=end, paths=paths, key=key)
    if family.counts and not family.truth.process_traits().per_bin:
        return [events.bin(np.arange(end + 1)) for events in records]
    return list(records)


@functools.cache
def _plain(name):
    return drawn(name, END, 1, key=0)[0]


def date(days):
    return ORIGIN + np.rint(np.asarray(days) * 86400e6).astype("m8[us]")


def record(name, unit="d", origin=0.0, order=0, names=None):
    """One and the same record, on any clock, with its rows shuffled and its types renamed."""
    plain, clock = _plain(name), {"unit": unit, "origin": date(origin), "start": ORIGIN}
    if FAMILIES[name].counts:
        return pplx.Counts(plain.counts, date(plain.edges), **clock)
    rows = np.random.default_rng(order).permutation(len(plain))
    columns = {name: column[rows] for name, column in plain.columns.items()}
    if names and "types" in columns:
        columns["types"] = [names[LABELS.index(label)] for label in columns["types"]]
    return pplx.Events(date(plain.times)[rows], end=date(END), **columns, **clock)


@functools.cache
def fitted(name):
    """A fit in days. A family that is dear to search keeps its true values."""
    truth, blank, *_ = FAMILIES[name]
    if blank is None:
        return pplx.fit(truth, record(name), fixed=list(pplx.extend.parameters(truth)), starts=1)
    return pplx.fit(blank(1.0), record(name))
