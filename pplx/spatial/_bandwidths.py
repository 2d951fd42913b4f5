"""Adaptive bandwidths for smoothed events, and their cross-validation over periods of time."""

import dataclasses
from functools import cache
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pplx._compiled import compiled
from pplx._data import Region, bucket
from pplx._data.region import Locations
from pplx._numerics.pairs import pair_sums
from pplx._parameters import as_array
from pplx.spatial import _geometry as geometry
from pplx.spatial._geometry import Places, Points, Rule
from pplx.spatial._kernels import Gaussian, PowerLaw, SpatialKernel

FOLDS = 10
_NEIGHBOURS_SEEN = 48
# With so many nodes, the mass of a power law is good to 1e-4 however near the boundary it lies.
_BOUNDARY_NODES = 40
# The numbers of neighbours among which a fit chooses, and on how many events it compares them.
_LADDER, _MOST_COMPARED = 2.0 ** (np.arange(-2, 17) / 2), 4000
_STEPS = np.array([-2, -1, 1, 2])


class _InverseSquare(PowerLaw):
    """The power law with `q = 2` and `d = 1`, which needs no logarithm."""

    def density_at(self, squared: Array) -> Array:
        return 1 / (np.pi * (1 + squared) ** 2)

    def cdf_at(self, squared: Array) -> Array:
        return squared / (1 + squared)


SHAPES: dict[str, SpatialKernel] = {"power-law": _InverseSquare(q=2.0), "gaussian": Gaussian()}


def padded(rows: np.ndarray, zeros: bool = False) -> Array:
    """The rows on the device, followed by zeros or by copies of the last."""
    widths = [(0, bucket(len(rows)) - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    return as_array(np.pad(rows, widths) if zeros else np.pad(rows, widths, "edge"))


def boundary_rules(region: Region, locations: Locations) -> Rule:
    return compiled(geometry.short_rules)(region, padded(locations), _BOUNDARY_NODES)


@compiled
def _masses(shape: str, rule: Rule, squared: Array) -> Array:
    return jnp.sum(SHAPES[shape].cdf_at(rule[0] / squared[:, None]) * rule[1], axis=1)


def masses(shape: str, rule: Rule, squared: np.ndarray) -> np.ndarray:
    """Each kernel's mass in the region, given the squares of the bandwidths."""
    return np.maximum(np.asarray(_masses(shape, rule, padded(squared)))[: len(squared)], 0.0)


@compiled
def kernel_sums(
    shape: str,
    region: Region,
    places: Places,
    counts: Array,
    centres: Places,
    weights: Array,
    squared: Array,
) -> Array:
    """At each place, the weighted sum of the first `counts` kernels."""

    def pair(target: Points, source: tuple[Points, Array, Array], paired: Array) -> Array:
        scaled = geometry.squared_distance(target, source[0]) * source[2]
        return jnp.where(paired, source[1] * SHAPES[shape].density_at(scaled), 0.0)

    sources = (geometry.points(region, centres), weights / squared, 1 / squared)
    return pair_sums(pair, geometry.points(region, places), sources, counts)


@dataclasses.dataclass(frozen=True)
class Neighbourhoods:
    """Events by period, each with its nearest ones in other periods. They depend on no estimate."""

    region: Region
    shape: str
    least: float  # bandwidth
    locations: Locations
    folds: Int[np.ndarray, " events"]
    squared: Float[np.ndarray, "events neighbours"]
    rows: Int[np.ndarray, "events neighbours"]  # one past the last, where there are too few
    boundary: Rule

    @classmethod
    def of(
        cls, region: Region, shape: str, least: float, locations: Locations, folds: np.ndarray
    ) -> Self:
        from scipy.spatial import KDTree

        points = np.column_stack(compiled(geometry.points)(region, padded(locations)))[: len(folds)]
        squared = np.zeros((len(points), _NEIGHBOURS_SEEN))
        rows = np.zeros(squared.shape, np.int32)
        for fold in np.unique(folds):
            own, others = folds == fold, np.flatnonzero(folds != fold)
            distances, found = KDTree(points[others]).query(points[own], _NEIGHBOURS_SEEN)
            squared[own] = np.minimum(distances**2, region.area)
            rows[own] = np.append(others, len(points))[found]
        boundary = boundary_rules(region, locations)
        return cls(region, shape, least, locations, folds, squared, rows, boundary)

    def squared_bandwidths(self, weights: np.ndarray, wanted: float) -> np.ndarray:
        """The squared distance within which the neighbours' weights add up to `wanted`."""
        totals = np.append(weights, 0.0)[self.rows].cumsum(axis=1)
        rows, last = np.arange(len(totals)), (totals[:, :-1] < wanted).sum(axis=1)
        low, high = totals[rows, last - 1] * (last > 0), totals[rows, last]
        inner, outer = self.squared[rows, last - 1] * (last > 0), self.squared[rows, last]
        between = inner + (outer - inner) * (wanted - low) / np.maximum(high - low, 1e-12)
        # Beyond the neighbours that are known, their density is taken to go on.
        found = np.where(high >= wanted, between, outer * wanted / np.maximum(high, 1e-12))
        return np.clip(found, self.least**2, max(self.region.area, self.least**2))

    def held_out(self, weights: np.ndarray, neighbours: float, stride: int = 1) -> np.ndarray:
        """The density at every `stride`-th event, smoothed from the other periods alone."""
        places, folds = self.locations[::stride], self.folds[::stride]
        found, room = np.zeros(len(folds)), bucket(int(np.bincount(folds).max()))
        for fold in np.unique(folds):
            own, others = folds == fold, weights * (self.folds != fold)
            squared = self.squared_bandwidths(others, neighbours)
            targets = as_array(np.resize(places[own], (room, 2)))
            counts = jnp.asarray(np.where(np.arange(room) < own.sum(), len(weights), 0))
            kernels = padded(self.locations), padded(others, zeros=True), padded(squared)
            sums = np.asarray(kernel_sums(self.shape, self.region, targets, counts, *kernels))
            total = others @ masses(self.shape, self.boundary, squared) + 1
            found[own] = (sums[: own.sum()] + 1 / self.region.area) / total
        return found

    def best_neighbours(self, weights: np.ndarray, triggered: np.ndarray, start: float) -> float:
        """The number whose held-out likelihood is highest, given what is triggered per immigrant.

        The likelihood is rough, so a step may skip a number, or go to the largest. A change must
        gain two nats, so that a fit does not go to and fro.
        """
        stride = -(-len(weights) // _MOST_COMPARED)

        @cache
        def value(rung: int) -> float:
            if not 0 <= rung < len(_LADDER):
                return -np.inf
            densities = self.held_out(weights, _LADDER[rung], stride)
            return float(np.log(densities + triggered[::stride]).sum())

        rung = first = int(np.abs(_LADDER - start).argmin())
        widest = len(_LADDER) - 1
        while value(step := max(*(rung + _STEPS), widest, key=value)) > value(rung):
            rung = step
        return float(_LADDER[rung if value(rung) > value(first) + 2 else first])
