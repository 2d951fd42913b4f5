"""Distances, displacements and integrals over a region, on the device.

On the Earth a distance is the chord. The cap within a chord `s` has the area `pi s**2` exactly, so
a kernel has the same formulas there as on a plane. Up to 1,000 km it is the arc to within 0.1%.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, ArrayLike, Bool, Float

from pplx._data import Region
from pplx._numerics.pairs import map_blocks
from pplx._types import Key

Places: TypeAlias = Float[Array, "*places 2"]
Points: TypeAlias = tuple[Array, ...]  # Cartesian coordinates
# Squared distances and weights, whose sum of `weight * cdf(distance)` is a kernel's mass inside.
Rule: TypeAlias = tuple[Float[Array, "*places nodes"], Float[Array, "*places nodes"]]


def points(region: Region, places: Places) -> Points:
    x, y = places[..., 0], places[..., 1]
    if region.planar:
        return x, y
    x, y = jnp.radians(x), jnp.radians(y)
    across = region.radius * jnp.cos(y)
    return across * jnp.cos(x), across * jnp.sin(x), region.radius * jnp.sin(y)


def squared_distance(first: Points, second: Points) -> Array:
    squares = [(a - b) ** 2 for a, b in zip(first, second, strict=True)]
    return sum(squares[1:], squares[0])


def displaced(region: Region, places: Places, squared: Array, key: Key) -> Places:
    """Places at these squared distances, in random directions; at most at the antipode."""
    angle = random.uniform(key, squared.shape, maxval=2 * np.pi)
    east, north = jnp.cos(angle), jnp.sin(angle)
    if region.planar:
        return places + jnp.sqrt(jnp.minimum(squared, 1e300))[..., None] * jnp.stack(
            [east, north], -1
        )
    drop = jnp.minimum(squared / (2 * region.radius**2), 2.0)
    along, aside, latitude = 1 - drop, jnp.sqrt(drop * (2 - drop)), jnp.radians(places[..., 1])
    outward = along * jnp.cos(latitude) - aside * north * jnp.sin(latitude)
    upward = along * jnp.sin(latitude) + aside * north * jnp.cos(latitude)
    x = places[..., 0] + jnp.degrees(jnp.arctan2(aside * east, outward))
    y = jnp.degrees(jnp.arctan2(upward, jnp.hypot(outward, aside * east)))
    return jnp.stack([x - 360 * jnp.rint(x / 360), y], axis=-1)


def wrapped(region: Region, places: Places, near: ArrayLike | None = None) -> Places:
    """The places with the longitudes that lie nearest to the region's, or to `near`."""
    if region.planar:
        return places
    near = (min(region.longitudes) + max(region.longitudes)) / 2 if near is None else near
    return places - jnp.rint((places[..., :1] - near) / 360) * np.array([360.0, 0.0])


def contains(region: Region, places: Places) -> Bool[Array, " *places"]:
    """`Region.contains` for a simulation: a ray from inside crosses an odd number of edges."""
    places, (x0, y0), (x1, y1) = (
        wrapped(region, places),
        region.outline[:-1].T,
        region.outline[1:].T,
    )
    x, y, slopes = places[..., :1], places[..., 1:], (x1 - x0) / np.where(y1 == y0, 1.0, y1 - y0)
    return jnp.sum(((y0 > y) != (y1 > y)) & (x < x0 + slopes * (y - y0)), axis=-1) % 2 == 1


def box_area(region: Region) -> float:
    """That of the box in which `in_box` draws."""
    west, south, east, north = region.polygon.bounds
    if region.planar:
        return float((east - west) * (north - south))
    sines = np.sin(np.radians([south, north]))
    return float(region.radius**2 * np.radians(east - west) * (sines[1] - sines[0]))


def in_box(region: Region, key: Key, count: int) -> Places:
    """Places spread evenly over the box around the region."""
    low, high = np.reshape(region.polygon.bounds, (2, 2))
    if region.planar:
        return random.uniform(key, (count, 2), minval=low, maxval=high)
    low[1], high[1] = np.sin(np.radians([low[1], high[1]]))
    x, y = random.uniform(key, (count, 2), minval=low, maxval=high).T
    return wrapped(region, jnp.stack([x, jnp.degrees(jnp.arcsin(y))], axis=-1), 0.0)


def boundary_rule(region: Region, place: Float[Array, " 2"], nodes: int) -> Rule:
    """The mass of a kernel at this place is the integral of `cdf d(azimuth) / (2 pi)` all round.

    Each edge is cut at its nearest point, at the distance `h`. The position along it is then
    `h sinh(v)`, which is smooth in `v` however near the edge is.
    """
    starts, sides = region.outline[:-1], np.diff(region.outline, axis=0)
    order = int(np.clip(128 // len(sides), 2, 12)) * max(nodes // 48, 1)
    panels = -(-order // 24)
    roots, widths = np.polynomial.legendre.leggauss(-(-order // panels))
    roots = ((roots + 1) / 2 + np.arange(panels)[:, None]).ravel() / panels
    offsets = wrapped(region, place, starts[:, :1] + sides[:, :1] / 2) - starts
    metric = np.ones(2) if region.planar else jnp.append(jnp.cos(jnp.radians(place[1])), 1.0) + 1e-9
    a, b = offsets * metric, sides * metric
    foot = jnp.clip(jnp.sum(a * b, axis=1) / jnp.sum(b * b, axis=1), 0.0, 1.0)[:, None]
    gap = jnp.sqrt(jnp.sum((a - foot * b) ** 2, axis=1) / jnp.sum(b * b, axis=1))[:, None]
    gap = jnp.maximum(gap, 1e-7)
    reach = jnp.arcsinh(jnp.hstack([-foot, 1 - foot]) / gap)[..., None]
    growth = jnp.exp(reach * roots).reshape(len(sides), -1)
    steps = (jnp.abs(reach) * np.tile(widths / 2, panels) / panels).reshape(growth.shape)
    along, steps = foot + gap * (growth - 1 / growth) / 2, steps * gap * (growth + 1 / growth) / 2
    x, y = (along * sides[:, axis, None] - offsets[:, axis, None] for axis in (0, 1))
    dx, dy = jnp.asarray(sides[:, :1]), jnp.asarray(sides[:, 1:])
    if region.planar:
        squared = x * x + y * y + 1e-300
        return squared.ravel(), (steps * (x * dy - y * dx) / squared / (2 * np.pi)).ravel()
    x, y, dx, dy, own = map(jnp.radians, (x, y, dx, dy, place[1]))
    sine, cosine, rise, level = jnp.sin(x), 1 - 2 * jnp.sin(x / 2) ** 2, jnp.sin(y), jnp.cos(y)
    cos_there = jnp.cos(own) * level - jnp.sin(own) * rise
    sin_there = jnp.sin(own) * level + jnp.cos(own) * rise
    # The node as seen from above the place, and its motion along the edge.
    east, north = cos_there * sine, rise + jnp.sin(own) * cos_there * (1 - cosine)
    d_east = cos_there * cosine * dx - sin_there * sine * dy
    d_north = level * dy + jnp.sin(own) * (cos_there * sine * dx - sin_there * (1 - cosine) * dy)
    seen, up = east**2 + north**2 + 1e-300, level - jnp.cos(own) * cos_there * (1 - cosine)
    weights = (steps * (east * d_north - north * d_east) / seen / (2 * np.pi)).ravel()
    shares = jnp.where(up > 0, seen / (2 + 2 * jnp.abs(up)), (1 - up) / 2).ravel()
    # A last node at the antipode makes the rule exact for an even density, whatever the region.
    sphere = 4 * region.radius**2
    rest = region.area / (np.pi * sphere) - weights @ shares
    return sphere * jnp.append(shares, 1.0), jnp.append(weights, rest)


def _rows_at_once(region: Region) -> int:
    return 256 if len(region.outline) < 200 else 32


def masses_inside(
    region: Region, places: Places, cdf: Callable[[Array, Array], Array], own: Array, nodes: int
) -> Array:
    """For each place, the mass in the region of a kernel with `cdf(squared distance, own row)`."""

    def mass(place: Array, row: Array) -> Array:
        squared, weights = boundary_rule(region, place, nodes)
        return cdf(squared, row) @ weights

    found = map_blocks(lambda rows: jax.vmap(mass)(*rows), (places, own), _rows_at_once(region))
    return jnp.clip(found, 0.0, 1.0)


def short_rules(region: Region, places: Places, length: int) -> Rule:
    """`boundary_rule` for a cdf that is a polynomial in the log of the distance, of few terms."""
    angles = np.pi * (np.arange(length) + 0.5) / length
    basis = np.cos(np.outer(angles, np.arange(length))) * np.append(1, [2] * (length - 1)) / length

    def shortened(place: Array) -> Rule:
        squared, weights = boundary_rule(region, place, 96)
        kept = len(squared) - (not region.planar)
        logs, matters = jnp.log(squared[:kept]), jnp.abs(weights[:kept]) > 1e-9
        high = logs.max()
        low = jnp.min(jnp.where(matters, logs, high - 1))
        x = jnp.clip((2 * logs - low - high) / (high - low + 1e-12), -1.0, 1.0)

        def moment(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * x * pair[1] - pair[0]), pair[0] @ weights[:kept]

        moments = jax.lax.scan(moment, (jnp.ones_like(x), x), length=length)[1]
        chebyshev = jnp.exp((low + high + (high - low) * np.cos(angles)) / 2)
        return jnp.append(chebyshev, squared[kept:]), jnp.append(basis @ moments, weights[kept:])

    return map_blocks(jax.vmap(shortened), places, _rows_at_once(region))
