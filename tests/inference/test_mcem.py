"""Monte Carlo EM, against the exact maximum and its curvature."""

import re

import numpy as np
import pytest
from pinned_cases import simulated
from specimens import DOZEN, TABLE_2, arma, hawkes

import pplx
from pplx import kernels

EVENTS = pplx.simulate(TABLE_2, n=1000, key=0)


@pytest.fixture(scope="module")
def exact():
    return pplx.fit(TABLE_2, EVENTS, starts=1)


@pytest.mark.slow
def test_mcem_ends_at_the_exact_maximum_from_no_starting_values(exact):
    fit = pplx.fit(pplx.ARMA(), EVENTS, method="mcem")
    assert fit.converged and fit.method == "mcem" and fit.details["r_hat"] < 1.1
    assert 0 <= exact.log_likelihood - fit.log_likelihood < 0.1
    assert fit.trace["ma.mass"].iloc[-1] == pytest.approx(fit.params["ma.mass"])


@pytest.mark.slow
def test_particles_and_louis_identity_stand_in_for_the_exact_filter(exact):
    twin = arma(0.2, kernels.Sum([kernels.Exponential(3.0, 1.0)]), (0.4, 0.2))
    fit = pplx.fit(twin, EVENTS, starts=1)
    assert (fit.method, fit.filter, fit.converged) == ("mcem", "particle filter", True)
    assert abs(fit.log_likelihood - exact.log_likelihood) < 0.1 + 4 * fit.log_likelihood_error
    # The missing information is a variance from some thousand blocks, so good to a few percent,
    # and its error counts a few times over in the observed information.
    np.testing.assert_allclose(list(fit.stderr.values()), list(exact.stderr.values()), rtol=0.15)


@pytest.mark.slow
def test_a_history_is_conditioned_on():
    later = EVENTS.window(start=EVENTS.times[600])
    exact, sampled = (pplx.fit(TABLE_2, later, method=m, starts=1) for m in ("mle", "mcem"))
    # The estimate from the whole record would fail this.
    assert (
        exact.log_likelihood - pplx.log_likelihood(pplx.fit(TABLE_2, EVENTS, starts=1), later) > 0.2
    )
    assert exact.log_likelihood - sampled.log_likelihood < 0.1


def test_mcem_climbs_to_the_exact_maximum_from_a_poor_start(exact):
    fit = pplx.fit(arma(0.3, (2.0, 1.5), (0.3, 0.3)), EVENTS, method="mcem", starts=1)
    assert fit.converged and 0 <= exact.log_likelihood - fit.log_likelihood < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("ma", [None, kernels.Sum([kernels.Exponential()])], ids=["exact", "twin"])
def test_a_rival_maximum_is_warned_of(ma):
    events = simulated(1)
    with pytest.warns(pplx.PplxWarning):
        exact, fit = (
            pplx.fit(pplx.ARMA(), events),
            pplx.fit(pplx.ARMA(ma=ma), events, method="mcem"),
        )
    falls = [
        float(re.search(r"Another maximum fits about as well, (\S+) nats", " ".join(x.warnings))[1])
        for x in (exact, fit)
    ]
    # Each of two rough runs is within about 0.3 nats of its top, and has the particles' error.
    assert abs(falls[0] - falls[1]) < 0.3 + 6 * fit.log_likelihood_error


def test_too_few_iterations_are_reported():
    with pytest.warns(pplx.PplxWarning, match="did not converge"):
        fit = pplx.fit(TABLE_2, EVENTS, method=pplx.MCEM(max_iterations=1), starts=1)
    assert not fit.converged and len(fit.trace) == 1


def test_with_nothing_hidden_it_is_maximum_likelihood():
    fit = pplx.fit(hawkes(), pplx.datasets.load("coal"), method="mcem")
    assert fit.log_likelihood == pytest.approx(-64.5634, abs=1e-3)


@pytest.mark.parametrize(
    "settings", [{"chains": 1}, {"sampler": "gibbs"}, {"tolerance": 0}, {"max_iterations": 0}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(pplx.PplxError, match=next(iter(settings))):
        pplx.fit(arma(), DOZEN, method=pplx.MCEM(**settings))
