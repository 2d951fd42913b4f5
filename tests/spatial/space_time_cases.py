"""One small catalogue across the date line, and its model written out in NumPy."""

import functools

import numpy as np
from scipy import integrate

import pplx
from pplx import kernels, marks, spatial

REGION = pplx.Region([179.0, -179.5, -179.4, 179.8, 179.2], [-40.0, -39.8, -38.8, -39.4, -38.9])
RADIUS, RATE, FLOOR = 6371.0088, 0.7, 3.0
# k, c, p, taper, d, q, gamma, alpha
FIRST = (0.02, 0.01, 1.05, 30.0, 3.0, 1.7, 0.8, 1.2)
SECOND = (0.002, 0.05, 1.3, 30.0, 1.0, 1.7, 1.5, 2.0)


def etas(terms=1, **options):
    def parts(values):
        return kernels.TaperedOmori(*values[:4]), spatial.PowerLaw(*values[4:7])

    second = pplx.Triggering(*parts(SECOND), SECOND[7]) if terms == 2 else None
    given = {"floor": FLOOR, "largest": 7.0, "region": REGION, "terms": terms, "second": second}
    law = marks.GutenbergRichter(FIRST[7], 2.3, step=0.1)
    background = options.pop("background", spatial.Uniform())
    return pplx.SpaceTimeETAS(RATE, *parts(FIRST), background, law, **given | options)


@functools.cache
def catalogue():
    """It has a history, and events outside the region, one of them large."""
    draws = np.random.default_rng(0)
    times, places = np.sort(draws.uniform(-5, 20, 60)), draws.normal((179.7, -39.5), 0.3, (60, 2))
    places[30:40] = places[29] + draws.normal(0, 0.02, (10, 2))
    places[20], places[21] = (180.62, -39.5), (179.0001, -39.99995)
    sizes = (FLOOR + draws.exponential(0.5, 60)).round(1)
    sizes[20], places[:, 0] = 6.0, (places[:, 0] + 180) % 360 - 180
    window = {"end": 21.0, "unit": "d", "origin": "2020-01-01"}
    return pplx.Events(times, **window, marks=sizes, locations=places, region=REGION)


def chords(first, second):
    """Squared, by the haversine."""
    (x, y), (u, v) = (np.moveaxis(np.radians(each), -1, 0) for each in (first, second))
    return (
        4
        * RADIUS**2
        * (np.sin((y - v) / 2) ** 2 + np.cos(y) * np.cos(v) * np.sin((x - u) / 2) ** 2)
    )


def in_time(values, lag, size):
    k, c, p, taper, *_, alpha = values
    return np.exp(alpha * (size - FLOOR)) * k * np.exp(-lag / taper) / (lag + c) ** p


def in_space(values, squared, size):
    d, q, gamma = values[4:7]
    s = d * np.exp(gamma * (size - FLOOR))
    return (q - 1) / (np.pi * s) * (1 + squared / s) ** -q


def pairs(events, terms, time, place):
    """What each event adds to the intensity at a time and a place."""
    times, sizes, places = (events.all_columns[name] for name in ("times", "marks", "locations"))
    lags, squared = np.abs(time - times), chords(places, np.asarray(place))
    return (times < time) * sum(
        in_time(x, lags, sizes) * in_space(x, squared, sizes) for x in terms
    )


@functools.cache
def _nodes():
    """A product Gauss rule on small triangles that tile the region."""
    import shapely

    x, y = np.meshgrid(np.arange(179, 180.7, 0.02), np.arange(-40, -38.8, 0.02))
    cells = shapely.intersection(shapely.box(x, y, x + 0.02, y + 0.02).ravel(), REGION.polygon)
    triangles = shapely.get_parts(shapely.delaunay_triangles(cells[shapely.area(cells) > 0]))
    triangles = triangles[shapely.contains(REGION.polygon, shapely.centroid(triangles))]
    a, b, c, _ = shapely.get_coordinates(triangles).reshape(-1, 4, 1, 2).swapaxes(0, 1)
    roots, weights = np.polynomial.legendre.leggauss(4)
    u, v = (each.reshape(-1, 1) for each in np.meshgrid((roots + 1) / 2, (roots + 1) / 2))
    nodes = a + u * (b - a) + u * v * (c - b)
    areas = shapely.area(triangles)[:, None] * (np.outer(weights, weights).ravel() * u[:, 0] / 2)
    return nodes.reshape(-1, 2), (
        areas * np.radians(RADIUS) ** 2 * np.cos(np.radians(nodes[..., 1]))
    ).ravel()


def over_region(function):
    nodes, weights = _nodes()
    return function(nodes) @ weights


@functools.cache
def masses(values):
    """Of the catalogue's events."""
    each = zip(*(catalogue().all_columns[name] for name in ("locations", "marks")), strict=True)
    return np.array(
        [over_region(lambda x, e=e: in_space(values, chords(x, e[0]), e[1])) for e in each]
    )


def offspring(events, values, start, end):
    """Each event's expected children between two times, wherever they fall."""
    each = zip(events.all_columns["times"], events.all_columns["marks"], strict=True)
    spans = [(max(start - t, 0), max(end - t, 0), m) for t, m in each]
    return np.array(
        [
            integrate.quad(lambda u, m=m: in_time(values, u, m), a, b, limit=200)[0]
            for a, b, m in spans
        ]
    )
