"""Marks' densities, moments, draws and offspring counts, against SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pplx
from pplx import marks

DRAWS = 20_000
UNOBSERVED = [
    (marks.Exponential(), stats.expon()),
    (marks.Gamma(shape=0.6), stats.gamma(0.6, scale=1 / 0.6)),
    (marks.LogNormal(sigma=1.2), stats.lognorm(1.2, scale=np.exp(-0.72))),
]
MAGNITUDES = [
    (marks.GutenbergRichter(0.8, 2.0, floor=3.0), stats.expon(3.0, 0.5)),
    (marks.GutenbergRichter(2.0, 2.0, floor=3.0, largest=5.0), stats.truncexpon(4.0, 3.0, 0.5)),
]


@pytest.mark.parametrize(("part", "law"), UNOBSERVED + MAGNITUDES)
def test_density_and_draws(part, law):
    points = law.ppf([0.01, 0.5, 0.99])
    draws, logs = jax.jit(lambda p: (p.draw(jax.random.key(0), (DRAWS,)), p.log_pdf(points)))(part)
    assert_allclose(logs, law.logpdf(points))
    assert stats.kstest(draws, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("part", "law"), UNOBSERVED)
def test_moments_and_offspring_counts(part, law):
    assert_allclose(part.moments(), [1, law.moment(2)])
    means, counts = np.array([0.0, 0.3, 6.0]), np.array([0, 1, 5, 30])
    pmf, slope = jax.jit(
        lambda m: jax.jvp(lambda m: part.offspring_pmf(m, 64), (m,), (m * 0 + 1,))
    )(means)

    def integrand(u):
        return (
            stats.poisson.pmf(counts, means[:, None] * np.exp(u)) * law.pdf(np.exp(u)) * np.exp(u)
        )

    u = np.linspace(-60, 12, 3001)
    expected = integrate.trapezoid(integrand(u[:, None, None]), u, axis=0)
    assert_allclose(np.asarray(pmf)[:, counts], expected, rtol=1e-8, atol=1e-18)
    assert_allclose(slope[0, :3], [-1, 1, 0], atol=1e-9)


def test_gamma_marks_of_a_huge_shape_leave_counts_poisson():
    pmf = jax.jit(lambda m: marks.Gamma(shape=1e14).offspring_pmf(m, 16))(3.0)
    assert_allclose(pmf, stats.poisson.pmf(np.arange(16), 3.0), rtol=1e-10)


@pytest.mark.parametrize(("part", "law"), MAGNITUDES)
def test_magnitudes(part, law):
    alpha = float(part.alpha)
    expected = [
        law.expect(lambda m, k=k: np.exp(k * alpha * (m - 3)), ub=min(law.support()[1], 90))
        for k in (1, 2)
    ]
    assert_allclose(part.moments(), expected, rtol=1e-7)
    assert_allclose(part.cdf(3.7), law.cdf(3.7))
    assert_allclose(part.multiplier(4.0), np.exp(alpha))
    with pytest.raises(pplx.PplxError, match="1 of 2 magnitudes"):
        part.check(np.array([2.9, 3.0]))


def test_magnitudes_that_grow_too_fast_have_no_mean():
    assert marks.GutenbergRichter(alpha=2.5, beta=2.0).moments()[0] == np.inf


def test_observed_marks_are_drawn_from_the_record():
    values = np.random.default_rng(0).pareto(3.0, 777)
    part = marks.Observed().bind_to(values)
    assert_allclose(part.moments()[0], values.mean())
    assert_allclose(part.moments()[1], np.mean(values**2), rtol=0.02)
    assert stats.ks_2samp(part.draw(jax.random.key(0), (DRAWS,)), values).statistic < 0.02
    assert part.bind_to(values[:5]) is part


def test_bad_marks_are_refused():
    with pytest.raises(pplx.PplxError, match="0 or more"):
        marks.Observed(values=[1.0, -1.0])
    with pytest.raises(pplx.PplxError, match="below largest"):
        marks.GutenbergRichter(floor=5.0, largest=4.0)
