"""Families on public names alone, which gain each verb from the capability that it asks for."""

import types
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import nonnegative, positive
from scipy import optimize, stats

import pplx
from pplx import extend

END = 10.0
CALLS = Counter()  # a verb that ignored a capability could still find the same maximum


def record(seed):
    """Sixty events of a steady source, and a hundred of one that rises in proportion to time."""
    uniform = np.random.default_rng(seed).random(160)
    return pplx.Events(END * np.append(uniform[:60], np.sqrt(uniform[60:])), end=END)


def maximum(events):
    """The estimates of `rate + slope * t`, and their standard errors."""
    design, totals = np.column_stack([np.ones(len(events)), events.times]), [END, END**2 / 2]
    best = optimize.fsolve(lambda x: (1 / (design @ x)) @ design - totals, [6.0, 2.0])
    shares = design / (design @ best)[:, None]
    return best, np.sqrt(np.diag(np.linalg.inv(shares.T @ shares)))


class Sum(extend.Filter):
    def run(self, model, padded, sizes, key):
        middle = model.rate + model.slope * (padded.clock - padded.gaps / 2)
        return extend.Filtered(model.rate + model.slope * padded.clock, middle * padded.gaps)


class TwoSources(extend.Model):
    rate: extend.Param = pplx.param(nonnegative, time=-1)
    slope: extend.Param = pplx.param(nonnegative, time=-2)

    def filter_for(self, record):
        return Sum()

    def simulators(self):
        return {}

    def steady_share(self, times):
        return self.rate / (self.rate + self.slope * times)

    def complete_log_likelihood(self, steady, rising):
        """Given how many events each source had, less a constant."""
        logs = steady * jnp.log(self.rate) + rising * jnp.log(self.slope)
        return logs - self.rate * END - self.slope * END**2 / 2


class Linear(TwoSources, extend.LinearIntensity):
    def linear_entries(self, data):
        return [["rate", "slope"]]

    def linear_design(self, padded, sizes):
        CALLS["Linear"] += 1
        features = jnp.column_stack([jnp.ones_like(padded.clock), padded.clock])
        totals = jnp.array([[padded.span, padded.span**2 / 2]])
        return extend.Design(features, totals, jnp.array([[self.rate, self.slope]]))


class Expected(extend.ExpectedLogLikelihood):
    steady: jax.Array
    rising: jax.Array

    def __call__(self, model, likelihood):
        return model.complete_log_likelihood(self.steady, self.rising)


class Sources(extend.Origins):
    def __init__(self, shares):
        self.shares = np.asarray(shares)

    def probabilities(self, progress):
        return np.stack([self.shares, 0 * self.shares, 0 * self.shares, 1 - self.shares]), 0.0


class Branching(TwoSources, extend.BranchingModel):
    def expectation_step(self, likelihood, sizes, parents):
        CALLS["Branching"] += 1
        (padded,) = likelihood.records
        steady = jnp.sum(padded.scored * self.steady_share(padded.clock))
        return Expected(steady, padded.scored.sum() - steady)

    def origins_of(self, events, sampler, key):
        return Sources(self.steady_share(events.times))


class Labels(extend.Sample):
    steady: jax.Array  # how many events are of that source, by draw, chain and block
    rising: jax.Array

    def terms(self, model):
        return jnp.zeros(()), model.complete_log_likelihood(self.steady, self.rising)


class LabelChains(extend.Ensemble):
    def __init__(self, times, chains):
        self.times, self.chains, self.random = times, chains, np.random.default_rng(0)

    def draw(self, model, burn_in, draws, spacing):
        CALLS["Latent"] += 1
        uniform = self.random.random((draws, self.chains, 1, len(self.times)))
        steady = np.sum(uniform < np.asarray(model.steady_share(self.times)), axis=-1) * 1.0
        return Labels(jnp.asarray(steady), jnp.asarray(len(self.times) - steady))


class Latent(TwoSources, extend.LatentModel):
    def latent_chains(self, data, chains, sampler, key):
        return LabelChains(data[0].times, chains)


@pytest.mark.parametrize(
    "model, method, tolerance",
    # In standard errors. MCEM stops within 0.03 nats, which is sqrt(2 * 0.03) errors.
    [(Linear(), "mle", 1e-3), (Branching(), "em", 0.01), (Latent(), "mcem", 0.25)],
)
def test_each_method_finds_the_maximum(model, method, tolerance):
    events = record(0)
    fit, (best, errors) = pplx.fit(model, events, method=method), maximum(events)
    assert fit.converged and CALLS[type(model).__name__]
    assert np.all(np.abs(list(fit.params.values()) - best) < tolerance * errors)
    assert_allclose(list(fit.stderr.values()), errors, rtol=0.05)


def test_declustering_needs_only_the_probabilities():
    events = record(0)
    found = pplx.decluster(Branching(6.0, 2.0), events)
    assert_allclose(found.background, events.times / (3 + events.times))
    with pytest.raises(pplx.PplxError, match="Sources must define draw_tree"):
        found.sample(0)

    class WithHistory(Branching):
        def origins_of(self, events, sampler, key):
            return Sources(self.steady_share(np.append(events.history, events.times)))

    with pytest.raises(pplx.PplxError, match="without the history"):
        pplx.decluster(WithHistory(), events.window(start=5.0))


class Vectorized(TwoSources, extend.VectorizedModel):
    def initial_values_on_device(self, scales, nested):
        CALLS["Vectorized"] += 1
        return [Vectorized(scales.rate / 2, scales.rate / scales.span)]

    def entry_label(self, entry):
        return f"the_{entry}"


def test_a_batch_starts_on_the_device_and_shows_the_models_labels():
    records = [record(seed) for seed in range(3)]
    table = pplx.fit_each(Vectorized(), records).summary()
    assert CALLS["Vectorized"] and list(table["parameter"][:2]) == ["the_rate", "the_slope"]
    expected = np.concatenate(list(map(maximum, records)), axis=1)
    assert_allclose(table[["estimate", "stderr"]].T, expected, rtol=1e-3)


class PoissonCounts(extend.CountFilter):
    def run(self, model, padded, sizes, key):
        law, mean = jax.scipy.stats.poisson, model.rate * padded.widths
        tail = jnp.where(padded.counts > 0, 1 - law.cdf(padded.counts - 1, mean), 1.0)
        return extend.Predicted(law.logpmf(padded.counts, mean), jnp.log(tail))


class Steady(extend.StationaryModel):
    rate: extend.Param = pplx.param(positive, time=-1)

    def filter_for(self, record):
        return PoissonCounts()

    def simulators(self):
        return {}

    def process_traits(self):
        return extend.Traits(homogeneous=True)

    def stationary_rate(self):
        return float(self.rate)

    def second_order(self):
        rate = float(self.rate)
        return types.SimpleNamespace(covariance=np.zeros_like, spectrum=lambda x: rate + 0 * x)


def test_a_family_of_counts_with_moments():
    values = np.random.default_rng(0).poisson(3.0, 101)
    counts = pplx.Counts(values)
    assert (pplx.mean_rate(Steady(2.0)), pplx.palm_intensity(Steady(2.0), 1.0)) == (2.0, 2.0)
    terms = pplx.pointwise_log_likelihood(Steady(2.0), counts)["temporal"]
    assert_allclose(terms, stats.poisson.logpmf(values, 2.0))
    assert pplx.fit(Steady(), counts).params["rate"] == pytest.approx(values.mean(), rel=1e-4)
    # A flat spectrum is fitted by the mean of the periodogram, which is the variance.
    whittle = pplx.fit(Steady(), counts, method="whittle")
    assert whittle.params["rate"] == pytest.approx(values.var(ddof=1), rel=1e-3)


def test_parameters_of_a_bin_need_equal_bins():
    class PerBin(Steady):
        def process_traits(self):
            return extend.Traits(per_bin=True)

    with pytest.raises(pplx.PplxError, match="PerBin needs equal bins"):
        pplx.log_likelihood(PerBin(), pplx.Counts([1, 2, 3], [0, 1, 3, 7]))


def test_padding_is_told_from_the_history_and_from_empty_bins():
    padded = PoissonCounts().pad(Steady(), pplx.Counts([0, 2, 0], start=1))
    assert np.flatnonzero(~padded.padding).tolist() == [0, 1, 2]
