"""A background that is smoothed from the declustered events, with adaptive bandwidths."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float, Int

from pplx._compiled import compiled
from pplx._data import Region, bucket, checks
from pplx._data.region import Locations, as_locations
from pplx._errors import PplxError, positive_number
from pplx._numerics.pairs import pair_sums
from pplx._parameters import as_array, names_from_record, replace, setting
from pplx._types import Key, Numbers, Scalar
from pplx.spatial import _geometry as geometry
from pplx.spatial._background import Background, Uniform
from pplx.spatial._geometry import Places, Points
from pplx.spatial._kernels import Gaussian, PowerLaw, SpatialKernel

FOLDS = 10
_NEIGHBOURS_SEEN = 48
_Centres = tuple[Points, Array, Array]  # with their weights and their squared bandwidths


class _InverseSquare(PowerLaw):
    """The power law with `q = 2` and `d = 1`, which needs no logarithm."""

    def density_at(self, squared: Array) -> Array:
        return 1 / (np.pi * (1 + squared) ** 2)

    def cdf_at(self, squared: Array) -> Array:
        return squared / (1 + squared)


_SHAPES: dict[str, SpatialKernel] = {"power-law": _InverseSquare(q=2.0), "gaussian": Gaussian()}


class Neighbourhoods(NamedTuple):
    """Events by period, each with its nearest ones in other periods. They depend on no estimate."""

    locations: Locations
    folds: Int[np.ndarray, " events"]
    squared: Float[np.ndarray, "events neighbours"]
    rows: Int[np.ndarray, "events neighbours"]  # one past the last, where there are too few

    @classmethod
    def of(cls, region: Region, locations: Locations, folds: np.ndarray, most: float) -> Self:
        from scipy.spatial import KDTree

        points = np.column_stack(geometry.points(region, jnp.asarray(locations)))
        shape = (len(points), max(_NEIGHBOURS_SEEN, int(4 * most)))
        squared, rows = np.zeros(shape), np.zeros(shape, np.int32)
        for fold in np.unique(folds):
            own, others = folds == fold, np.flatnonzero(folds != fold)
            distances, found = KDTree(points[others]).query(points[own], shape[1])
            squared[own] = np.minimum(distances**2, region.area)
            rows[own] = np.append(others, len(points))[found]
        return cls(locations, folds, squared, rows)

    def squared_reach(self, weights: np.ndarray, wanted: float) -> np.ndarray:
        """The squared distance within which the neighbours' weights add up to `wanted`."""
        totals = np.pad(np.append(weights, 0.0)[self.rows].cumsum(axis=1), ((0, 0), (1, 0)))
        rows, last = np.arange(len(totals)), (totals[:, 1:-1] < wanted).sum(axis=1)
        low, high = totals[rows, last], totals[rows, last + 1]
        inner, outer = self.squared[rows, last - 1] * (last > 0), self.squared[rows, last]
        between = inner + (outer - inner) * (wanted - low) / np.maximum(high - low, 1e-12)
        # Beyond the neighbours that are known, their density is taken to go on.
        return np.where(high >= wanted, between, outer * wanted / np.maximum(high, 1e-12))


class Smoothed(Background):
    """A kernel around each event, weighted by its probability of being an immigrant.

    A fit alternates between smoothing and the other parameters (Zhuang, Ogata and Vere-Jones,
    2002). Until then it is uniform. The window is cut into ten periods, and a fitted event is
    scored by the other nine alone, so the likelihood gains nothing from a kernel on its own event
    or on its aftershocks. Everywhere else, all events count.

    Args:
        neighbours: A bandwidth is the distance that holds so many immigrants of other periods.
        least: The least bandwidth, in km; by default a ten-thousandth of the root of the area.
        shape: `"power-law"` is `1 / (1 + (distance / bandwidth)**2)**2`; or `"gaussian"`.
    """

    neighbours: float = eqx.field(static=True, default=3.0)
    least: float | None = eqx.field(static=True, default=None)
    shape: str = eqx.field(static=True, default="power-law")
    # All that follows comes from a fit. The centres are padded, and in order of longitude.
    region: Region | None = setting(static=True, repr=False)
    centres: Float[Array, "centres 2"] | None = setting(converter=as_array, repr=False)
    weights: Float[Array, " centres"] | None = setting(converter=as_array, repr=False)
    bandwidths: Float[Array, " centres"] | None = setting(converter=as_array, repr=False)
    even: Scalar | None = setting(converter=as_array, repr=False)  # the uniform part's weight
    held_out: Float[Array, " centres"] | None = setting(converter=as_array, repr=False)
    from_record: tuple[str, ...] = names_from_record()

    def __check_init__(self) -> None:
        positive_number("neighbours", self.neighbours)
        positive_number("least", 1.0 if self.least is None else self.least)
        if self.shape not in tuple(_SHAPES):
            raise PplxError(f"shape must be 'power-law' or 'gaussian'; got {self.shape!r}.")

    @classmethod
    def of(
        cls,
        region: Region,
        locations: Numbers,
        bandwidths: Numbers,
        weights: Numbers = 1.0,
        shape: str = "power-law",
    ) -> "Smoothed":
        """A known background, such as one from an earlier catalogue. A fit leaves it as it is."""
        places = as_locations(locations).reshape(-1, 2)
        given = {"bandwidths": bandwidths, "weights": weights}
        if not len(places) or any(np.size(x) not in (1, len(places)) for x in given.values()):
            raise PplxError("Give one bandwidth and one weight for all the locations, or for each.")
        widths, masses = (checks.numbers(k, np.resize(x, len(places))) for k, x in given.items())
        if widths.min() <= 0 or masses.min() < 0 or not masses.any():
            raise PplxError(
                "The bandwidths must be positive, and the weights 0 or more, not all 0."
            )
        part = cls(shape=shape)
        inside = part._inside(region, places, widths**2)
        return replace(part, **part._fields(region, places, masses, widths**2, inside, 0.0))

    @property
    def is_estimated(self) -> bool:
        """Whether a fit smooths it from its record."""
        return self.centres is None or bool(self.from_record)

    def _inside(self, region: Region, places: Locations, squared: np.ndarray) -> np.ndarray:
        """Each kernel's mass in the region. The nodes are doubled until their mean holds."""
        arrays, nodes, before = (_padded(places), _padded(squared)), 48, np.inf
        while True:
            found = np.asarray(_masses(self.shape, region, *arrays, nodes))[: len(places)]
            if abs(found.mean() - before) < 1e-5 or nodes > 1000:
                return found
            nodes, before = 2 * nodes, found.mean()

    def _fields(
        self,
        region: Region,
        places: Locations,
        weights: np.ndarray,
        squared: np.ndarray,
        inside: np.ndarray,
        even: float,
        held_out: np.ndarray | None = None,
    ) -> dict[str, object]:
        order, total = np.lexsort(places.T[::-1]), weights @ inside + even
        arrays = {
            "centres": _padded(places[order]),
            "weights": np.pad(weights[order] / total, (0, bucket(len(order)) - len(order))),
            "bandwidths": _padded(np.sqrt(squared[order])),
            "even": even / total,
            "held_out": None if held_out is None else _padded(held_out[order]),
        }
        return {name: as_array(array) for name, array in arrays.items()} | {"region": region}

    def smoothed_from(
        self, region: Region, events: Neighbourhoods, weights: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """The part with these weights, and each event's density from the other periods.

        One further event is spread evenly, so that no place is impossible.
        """
        least = self.least or 1e-4 * region.area**0.5

        def squared(weights: np.ndarray) -> np.ndarray:
            return np.clip(events.squared_reach(weights, self.neighbours), least**2, region.area)

        places, held_out = events.locations, np.zeros(len(weights))
        inside = self._inside(region, places, whole := squared(weights))
        room = bucket(int(np.bincount(events.folds).max()))
        for fold in np.unique(events.folds):
            own = events.folds == fold
            others = weights * ~own
            arrays = {
                "places": as_array(np.resize(places[own], (room, 2))),
                "counts": jnp.asarray(np.where(np.arange(room) < own.sum(), len(own), 0)),
                "weights": as_array(np.pad(others, (0, bucket(len(own)) - len(own)))),
                "squared": _padded(squared(others)),
            }
            sums = np.asarray(_sums(self.shape, region, centres=_padded(places), **arrays))
            held_out[own] = (sums[: own.sum()] + 1 / region.area) / (others @ inside + 1)
        fields = self._fields(region, places, weights, whole, inside, 1.0, held_out)
        return self.filled_in(**fields), held_out

    def density_in(self, region: Region, places: Places, wanted: Array) -> Array:
        if self.centres is None:
            return Uniform().density_in(region, places, wanted)
        assert self.weights is not None and self.bandwidths is not None and self.even is not None
        fitted, held_out = jnp.zeros_like(wanted), jnp.zeros(len(places))
        if self.held_out is not None:
            known, given = (x[:, 0] + 1j * x[:, 1] for x in (self.centres, places))
            rows = jnp.minimum(jnp.searchsorted(known, given), len(known) - 1)
            fitted, held_out = known[rows] == given, self.held_out[rows]
        counts = jnp.where(
            wanted & ~fitted, jnp.max(jnp.arange(1, len(self.centres) + 1) * (self.weights != 0)), 0
        )
        sums = _sums(
            self.shape, region, places, counts, self.centres, self.weights, self.bandwidths**2
        )
        return jnp.where(fitted, held_out, sums + self.even / region.area)

    def proposals_for_each(self, region: Region) -> Scalar | float:
        evenly = Uniform().proposals_for_each(region)
        if self.weights is None or self.even is None:
            return evenly
        return self.weights.sum() + self.even * evenly

    def propose(self, region: Region, key: Key, count: int) -> Places:
        keys = random.split(key, 4)
        evenly = geometry.in_box(region, keys[0], count)
        if self.centres is None or self.weights is None or self.bandwidths is None:
            return evenly
        levels = random.uniform(keys[1], (count,)) * self.proposals_for_each(region)
        rows = jnp.searchsorted(jnp.cumsum(self.weights), levels, side="right")
        squared = _SHAPES[self.shape].squared_quantile(random.uniform(keys[2], (count,)))
        near = geometry.displaced(
            region, self.centres[rows], squared * self.bandwidths[rows] ** 2, keys[3]
        )
        return jnp.where((rows < len(self.weights))[:, None], near, evenly)


def _padded(rows: np.ndarray) -> Array:
    return as_array(rows[np.minimum(np.arange(bucket(len(rows))), len(rows) - 1)])


@compiled
def _masses(shape: str, region: Region, places: Places, squared: Array, nodes: int) -> Array:
    def cdf(distances: Array, own: Array) -> Array:
        return _SHAPES[shape].cdf_at(distances / own)

    return geometry.masses_inside(region, places, cdf, squared, nodes)


@compiled
def _sums(
    shape: str,
    region: Region,
    places: Places,
    counts: Array,
    centres: Places,
    weights: Array,
    squared: Array,
) -> Array:
    def pair(target: Points, source: _Centres, paired: Array) -> Array:
        scaled = geometry.squared_distance(target, source[0]) * source[2]
        return jnp.where(paired, source[1] * _SHAPES[shape].density_at(scaled), 0.0)

    sources = (geometry.points(region, centres), weights / squared, 1 / squared)
    return pair_sums(pair, geometry.points(region, places), sources, counts)
