"""The space-time likelihood and intensity, against a double loop and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import space_time_cases as cases
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import special, stats
from space_time_cases import FIRST, RATE, REGION, SECOND, catalogue, etas

import pplx
from pplx import PplxError, Region, spatial
from pplx._compiled import compiled
from pplx._numerics import pairs
from pplx.extend import Likelihood, with_values
from pplx.spatial import _geometry as geometry

KEY = jax.random.key(0)
TERMS = (FIRST, SECOND)


def intensities(events):
    each = zip(events.times, events.locations, strict=True)
    return np.array([cases.pairs(events, TERMS, *event) for event in each])


@pytest.mark.parametrize("boundary", ["region", "plane"])
def test_the_terms_of_the_likelihood(boundary):
    model, events = etas(2, boundary=boundary), catalogue()
    inside = {x: cases.masses(x) if boundary == "region" else 1.0 for x in TERMS}
    times, sizes = events.all_columns["times"], events.all_columns["marks"]
    lags = events.times[:, None] - times
    rates = RATE + sum(
        ((lags > 0) * cases.in_time(x, abs(lags), sizes) * inside[x]).sum(1) for x in TERMS
    )
    own = RATE / REGION.area + intensities(events).sum(axis=1)
    total = 21 * RATE + sum(np.sum(cases.offspring(events, x, 0, 21) * inside[x]) for x in TERMS)
    table = pplx.pointwise_log_likelihood(model, events)
    assert len(table) == len(events) < np.sum(times > 0) - 5
    assert_allclose(table["spatial"], np.log(own / rates), atol=2e-4)
    found = table[["temporal", "spatial"]].to_numpy().sum() - table.attrs["censored"]
    assert found == pytest.approx(np.log(own).sum() - total, abs=1e-3)
    assert pplx.log_likelihood(model, events) == pytest.approx(found)


def test_the_intensity_at_places_and_the_origins():
    model, events = etas(2), catalogue()
    each, even = intensities(events), RATE / REGION.area
    found = pplx.intensity(model, events, events.times[::-1], locations=events.locations[::-1])
    assert_allclose(found[::-1], even + each.sum(axis=1))
    places = [[[179.7, -39.5]], [[-179.38, -39.5]]]
    causes = pplx.intensity(
        model, events, ["2020-01-08", "2020-01-15"], locations=places, split=True
    )
    expected = [cases.pairs(events, TERMS, time, places[0][0]).sum() for time in (7, 14)]
    assert_allclose(causes["ar"], [expected, [0, 0]])
    assert_allclose(causes["immigration"], [[even, even], [0, 0]])
    origins = pplx.decluster(model, events)
    assert_allclose(origins.immigrant, even / found[::-1])
    assert_allclose(origins.parent_probability, each.max(axis=1) / found[::-1])
    likeliest = events.all_columns["times"][each.argmax(axis=1)]
    assert_allclose(
        events.times[origins.parent][origins.parent >= 0], likeliest[origins.parent >= 0]
    )
    assert not np.isin(likeliest[origins.parent < 0], events.times).any()
    drawn = np.mean([origins.sample(key).parent_time == likeliest for key in range(200)], axis=0)
    assert np.abs(drawn - origins.parent_probability).max() < 4.5 * 0.5 / np.sqrt(200)


def test_cells_hold_the_integral_of_the_intensity():
    model, events = etas(2), catalogue()
    table = pplx.cell_residuals(model, events, step=0.5)
    counts = [cases.offspring(events, x, 0, 21) for x in TERMS]
    each = list(zip(*(events.all_columns[x] for x in ("locations", "marks")), *counts, strict=True))

    def integrated(nodes):
        found = np.full(len(nodes), 21 * RATE / REGION.area)
        for place, size, *numbers in each:
            squared = cases.chords(nodes, place)
            found += sum(
                n * cases.in_space(x, squared, size) for n, x in zip(numbers, TERMS, strict=True)
            )
        return found * (
            np.abs(nodes - table[["longitude", "latitude"]].to_numpy()[:, None]) < 0.25
        ).all(-1)

    assert table["observed"].sum() == len(events)
    assert np.abs((table["expected"] - cases.over_region(integrated)) / table["error"]).max() < 4.5


@compiled
def mass(region, kernel, places):
    return geometry.masses_inside(region, places, lambda x, _: kernel.cdf_at(x), places, 96)


def test_masses_on_a_plane_match_the_normal_law_up_to_the_corner():
    box, offsets = Region.box(0, 30, 0, 8, planar=True), [-9, -1e-3, 0, 1e-9, 1e-4, 0.05, 1, 8]
    x, y = (each.ravel() for each in np.meshgrid(offsets, offsets[1::2]))
    normal = stats.norm(scale=2).cdf
    expected = (normal(30 - x) - normal(-x)) * (normal(8 - y) - normal(-y))
    assert_allclose(mass(box, spatial.Gaussian(4.0), np.column_stack([x, y])), expected, atol=1e-6)


def test_masses_on_the_whole_earth_and_on_its_halves():
    kernel, places = (
        spatial.PowerLaw(1e6, 1.3),
        np.array([[10, 20], [-170, -89], [180, 0], [0, 0.01]] * 8),
    )
    whole = 1 - (1 + (2 * 6371.0088) ** 2 / 1e6) ** -0.3
    assert_allclose(mass(Region.box(-180, 180, -90, 90), kernel, places), whole, atol=1e-5)
    north = mass(Region.box(-180, 180, 0, 90), kernel, places)
    assert north[2] == pytest.approx(whole / 2, abs=1e-5)
    assert_allclose(
        north + mass(Region.box(-180, 180, 0, 90), kernel, places * [1, -1]), whole, atol=1e-5
    )


def test_pairs_in_many_blocks():
    draws = np.random.default_rng(0)
    x, y, counts = draws.random(512), draws.random(1024), np.sort(draws.integers(1, 1025, 512))
    values = (np.arange(1024) < counts[:, None]) / (1e-3 + (x[:, None] - y) ** 2)
    given = (lambda a, b, paired: paired / (1e-3 + (a - b) ** 2), x, y, counts)
    assert_allclose(compiled(pairs.pair_sums)(*given), values.sum(axis=1))
    assert_allclose(compiled(pairs.largest_pairs)(*given)[0], values.argmax(axis=1))
    levels, ends = draws.random((512, 3)), values.cumsum(axis=1)
    expected = [np.searchsorted(row, own * row[-1]) for row, own in zip(ends, levels, strict=True)]
    assert_allclose(compiled(pairs.sampled_pairs)(*given, levels)[1], expected)


@pytest.mark.slow
def test_the_sample_of_parents_is_exact_where_it_is_drawn_and_close_beside_it():
    model, events = etas(2), catalogue()
    sample = Likelihood(model, model.surrogate_records([events], 1, KEY))
    assert sample.filters[0].name == "sum over sampled parents"
    assert sample.refined(model, KEY).value == pytest.approx(
        float(pplx.log_likelihood(model, events)), abs=1e-3
    )
    moved = [with_values(model, {"spatial.d": 3.0 + step}) for step in (-1e-4, 1e-4, 0.6)]
    exact = np.array([pplx.log_likelihood(each, events) for each in moved])
    assert sample.refined(moved[2], KEY).value == pytest.approx(exact[2], abs=0.01)
    slope = jax.grad(lambda model: pplx.log_likelihood(model, events))(model).spatial.d
    assert slope == pytest.approx((exact[1] - exact[0]) / 2e-4, rel=1e-5)


class Bell(spatial.SpatialKernel):
    width: float = pplx.param(constraints.positive, default=2.0)

    def density(self, distance):
        return jnp.exp(-0.5 * (distance / self.width) ** 2)


class Rayleigh(spatial.PowerLaw):
    def cdf(self, distance):
        return -jnp.expm1(-0.5 * distance**2 / self.d)


class Slope(spatial.Background):
    def density(self, x, y):
        return jnp.exp(x / 10)


@pytest.mark.parametrize("kernel", [Bell(), Rayleigh(d=4.0), spatial.Gaussian(4.0)], ids=type)
def test_a_kernel_follows_from_either_formula(kernel):
    squared, law = jnp.array([1e-4, 0.5, 4.0, 30.0]), stats.rayleigh(scale=2)
    assert_allclose(
        compiled(type(kernel).cdf_at)(kernel, squared), law.cdf(squared**0.5), rtol=1e-7
    )
    assert_allclose(
        compiled(type(kernel).density_at)(kernel, squared), np.exp(-squared / 8) / (8 * np.pi)
    )
    assert_allclose(
        compiled(type(kernel).squared_quantile)(kernel, law.cdf(squared**0.5)), squared, rtol=1e-6
    )
    assert kernel.numerical_diagnostics() == []


def test_a_background_of_ones_own_is_normalised_and_drawn_from():
    box, places = Region.box(0, 30, 0, 8, planar=True), np.array([[3.0, 1.0], [25.0, 7.0]] * 16)
    found = Slope().density_in(box, places, np.ones(32, bool))
    assert_allclose(found, np.exp(places[:, 0] / 10) / (80 * special.expm1(3)), rtol=1e-4)
    drawn = np.asarray(Slope().propose(box, KEY, 5000))
    assert (
        stats.kstest(
            special.expm1(drawn[box.contains(drawn), 0] / 10) / special.expm1(3), "uniform"
        ).pvalue
        > 1e-3
    )


def test_a_smoothed_background_is_normalised_in_the_region_and_drawn_from():
    centres, widths, weights = [[179.5, -39.6], [-179.3, -39.5]], np.array([8.0, 15.0]), [1.0, 3.0]
    part = spatial.Smoothed.of(REGION, centres, widths, weights)

    def relative(places):
        return (1 + cases.chords(places[:, None], np.array(centres)) / widths**2) ** -2 @ (
            weights / widths**2
        )

    places, total = catalogue().all_columns["locations"][:32], cases.over_region(relative)
    assert_allclose(
        part.density_in(REGION, places, np.ones(32, bool)), relative(places) / total, rtol=1e-5
    )
    drawn = np.asarray(compiled(part.propose)(REGION, KEY, 20_000))
    east = cases.over_region(lambda x: relative(x) * (x[:, 0] > 180)) / total
    for share, chosen in ((1.0, True), (east, drawn[:, 0] < 0)):
        chance = share / part.proposals_for_each(REGION)
        assert abs(np.mean(REGION.contains(drawn) & chosen) - chance) < 4.5 * np.sqrt(
            chance / 20_000
        )


class Improper(spatial.SpatialKernel):
    def density(self, distance):
        return 1 / (1 + distance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pplx.SpaceTimeETAS(), "least magnitude"),
        (lambda: etas(boundary="box"), "'region' or 'plane'"),
        (lambda: etas(terms=3), "terms must be"),
        (
            lambda: pplx.SpaceTimeHawkes(spatial=pplx.kernels.Exponential()),
            "must be a SpatialKernel",
        ),
        (lambda: pplx.simulate(pplx.SpaceTimeHawkes(), end=1.0, key=0), "Give it region="),
        (lambda: pplx.fit(etas(), pplx.Events([1.0], marks=[3.0])), "Pass locations="),
        (lambda: pplx.fit(etas(), catalogue().bin([0, 10, 20])), "takes Events"),
        (lambda: pplx.fit(etas(), catalogue(), method="em"), "Leave method out"),
        (
            lambda: pplx.residuals(etas(region=Region.box(179, 181, -41, -38)), catalogue()),
            "in_region",
        ),
        (lambda: pplx.intensity(pplx.Hawkes(), catalogue(), 1.0, locations=[0, 0]), "no places"),
        (
            lambda: pplx.intensity(etas(), catalogue(), [1, 2], locations=np.ones((3, 2))),
            "one for each",
        ),
        (lambda: Improper().numerical_diagnostics(), "no distribution"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(PplxError, match=message):
        call()
