"""Work that would pass the limit on memory is refused before it starts."""

import subprocess
import sys

import numpy as np
import pytest
from specimens import DOZEN, hawkes

import pplx

MANY = 10**9
CAPPED = """
import resource
import numpy as np
import pplx

resource.setrlimit(resource.RLIMIT_AS, (12 << 30, 12 << 30))
events = pplx.Events(np.arange(1.0, 292.0), types=np.arange(291))
for call in (
    lambda: pplx.fit(pplx.MultivariateHawkes(), events, weights=np.ones(291)),
    lambda: pplx.simulate(pplx.Hawkes(), end=10.0, paths=10**9, key=0),
):
    try:
        call()
    except pplx.PplxError as error:
        print(error)
"""


def fit():
    return pplx.fit(pplx.Poisson(), DOZEN)


def long_typed():
    events = pplx.Events(np.arange(1.0, 2e5), types=np.arange(1, 200_000) % 1000)
    return pplx.intensity(pplx.MultivariateHawkes(), events, events.times)


CALLS = {
    "simulate": lambda: pplx.simulate(hawkes(), end=10.0, paths=MANY, key=0),
    "events": lambda: pplx.simulate(hawkes(), n=MANY, max_events=MANY, key=0),
    "counts": lambda: pplx.simulate(pplx.INARMA(), n=10, paths=MANY, key=0),
    "forecast": lambda: pplx.forecast(hawkes(), DOZEN, horizon=1.0, paths=MANY, key=0),
    "starts": lambda: pplx.fit(hawkes(), DOZEN, starts=MANY),
    "chains": lambda: pplx.fit(hawkes(), DOZEN, method=pplx.MCEM(chains=MANY)),
    "order": lambda: pplx.fit(pplx.INARMA.order(10**5), pplx.Counts([1, 2])),
    "bins": lambda: pplx.kernels.Histogram(bins=MANY),
    "types": lambda: pplx.MultivariateHawkes(types=10**6),
    "fit_each": lambda: pplx.fit_each(pplx.MultivariateARMA(types=291), [DOZEN]),
    "particles": lambda: pplx.log_likelihood(pplx.ARMA(), DOZEN, particles=MANY),
    "states": lambda: pplx.log_likelihood(pplx.ARMA(), DOZEN, states=10**6),
    "posterior": lambda: pplx.posterior(hawkes(), DOZEN, draws=MANY, key=0),
    "study": lambda: pplx.study(hawkes(), fit="mle", replications=MANY, n=10, key=0),
    "bootstrap": lambda: pplx.confidence_intervals(fit(), method="bootstrap", replications=MANY),
    "draws": lambda: pplx.monte_carlo_pvalue(hawkes(), DOZEN, draws=MANY),
    "table": lambda: pplx.forecast(hawkes(), DOZEN, horizon=1, key=0).cumulative(np.full(10**5, 7)),
    "compiled": long_typed,
}


@pytest.mark.parametrize("name", CALLS)
def test_the_limit_is_named(name, monkeypatch):
    monkeypatch.setenv("PPLX_MEMORY_LIMIT", "1")
    with pytest.raises(pplx.PplxError, match=r"limit (on memory )?is 1 GiB"):
        CALLS[name]()


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_a_cap_on_the_process_is_found():
    lines = subprocess.check_output([sys.executable, "-c", CAPPED], text=True).splitlines()
    assert len(lines) == 2 and all("the limit is" in line for line in lines)
    assert "84,973 parameters" in lines[0] and "types have" in lines[0]
