"""Which model suits the 2019 Ridgecrest earthquakes, and what the answer hangs on."""

import textwrap
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import pplx

FLOOR = 2.5
# The main shock, from the USGS catalogue ComCat: 2019-07-06 03:19:53.04 UTC.
MAIN_SHOCK, SECONDS_EARLIER = 7.1, 162.59


def say(text: str) -> None:
    """Print a paragraph."""
    print(textwrap.fill(" ".join(text.split()), 96), end="\n\n", flush=True)


# Each fit keeps its warnings, and they are printed with it.
warnings.simplefilter("ignore", pplx.PplxWarning)
quakes = pplx.datasets.load("ridgecrest")
magnitudes = pplx.marks.GutenbergRichter(floor=FLOOR)
with_history = pplx.Events(
    np.append(-SECONDS_EARLIER / 86400, quakes.times),
    marks=np.append(MAIN_SHOCK, quakes.marks),
    start=0.0,
    unit="d",
)
jobs = {
    "ETAS with bursts": (pplx.ARMA(ar=pplx.kernels.OmoriUtsu(), ar_marks=magnitudes), quakes),
    "ARMA": (pplx.ARMA(), quakes),
    "Hawkes": (pplx.Hawkes(), quakes),
    "ETAS": (pplx.ETAS(floor=FLOOR), quakes),
    "ETAS, given the main shock": (pplx.ETAS(floor=FLOOR), with_history),
}
print(f"Fitting {len(jobs)} models to {quakes}\n", flush=True)
# Most of the time goes into compiling, which two threads can share.
with ThreadPoolExecutor(2) as pool:
    found = pool.map(lambda job: pplx.fit(*job, progress=False), jobs.values())
    fits = dict(zip(jobs, found, strict=True))
both, arma, hawkes, etas, told = fits.values()
for name, fit in sorted(fits.items(), key=lambda item: -item[1].aic):
    print(f"== {name}\n{fit}\n")

print(f"{'':28}{'parameters':>10}{'log-likelihood':>16}{'AIC':>10}")
for name, fit in sorted(fits.items(), key=lambda item: item[1].aic):
    print(f"{name:28}{fit.df:10}{fit.log_likelihood:16.2f}{fit.aic:10.2f}")
print()

immigrants = arma.params["immigration.rate"] * (quakes.end - quakes.start)
say(f"""
    From the times alone, ARMA gains {arma.log_likelihood - hawkes.log_likelihood:.1f} nats on
    Hawkes. It finds {immigrants:.0f} outside shock, with a burst of {arma.params["ma.mass"]:.0f}
    earthquakes. But ETAS, which has magnitudes and a power law and no bursts, gains
    {etas.log_likelihood - arma.log_likelihood:.1f} more, with as many parameters. ARMA with the
    same two (ETAS with bursts) adds another {both.log_likelihood - etas.log_likelihood:.1f}, for
    {both.df - etas.df} more parameters, and its bursts are of another kind: many, of
    {both.params["ma.mass"]:.1f} earthquakes each, within {both.params["ma.scale"] * 86400:.0f} s.
""")
say(f"""
    The record begins {SECONDS_EARLIER:.0f} s after the M{MAIN_SHOCK} main shock, and leaves it out.
    That is the outside shock that ARMA finds. Given it as history, plain ETAS scores the same
    {len(quakes)} events {told.log_likelihood - both.log_likelihood:.1f} nats above the best model
    with bursts. So the large burst is real, but it is the aftershocks of an earthquake that the
    record lacks, not a second mechanism. A burst at the start of a record calls for a look at
    what came before.
""")
