"""Piecewise polynomials that adapt to a function, and their exact Fourier transforms.

This is Filon's quadrature: the panels need only resolve the function, and not the oscillation, so
the cost does not grow with the frequency.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from scipy.special import factorial

HostFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

_ORDER, _TAYLOR_TERMS, _MOST_ROUNDS = 12, 24, 80
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_LEGENDRE = legendre.legvander(_NODES, _ORDER - 1) * np.outer(_WEIGHTS, np.arange(_ORDER) + 0.5)


def _taylor_table() -> np.ndarray:
    """Row `k` holds the series of `integral(P[k](x) * exp(i z x))`, less the `i` of odd terms."""
    nodes, weights = legendre.leggauss(_ORDER + _TAYLOR_TERMS)
    power = np.arange(_TAYLOR_TERMS)
    moments = (legendre.legvander(nodes, _ORDER - 1).T * weights) @ nodes[:, None] ** power
    return moments * (-1.0) ** (power // 2) / factorial(power)


_TO_TAYLOR = _taylor_table()


class Panels(NamedTuple):
    """A Legendre series on each of some adjacent intervals."""

    low: np.ndarray
    high: np.ndarray
    coefficients: np.ndarray
    error: float  # in the integral of the absolute value, relative to what `resolve` was told

    @property
    def areas(self) -> np.ndarray:
        """The integral over each panel."""
        return self.coefficients[:, 0] * (self.high - self.low)

    def transform(self, omega: np.ndarray) -> np.ndarray:
        """The integral of the function times `exp(-1j * omega * x)`, for each `omega >= 0`."""
        chunks = np.array_split(omega, 1 + len(omega) * len(self.low) // 2**14)
        return np.concatenate([self._transform(chunk[:, None]) for chunk in chunks])

    def _transform(self, omega: np.ndarray) -> np.ndarray:
        half = (self.high - self.low) / 2
        z = omega * half
        slow = np.minimum(z, 2.0)
        series = (self.coefficients @ _TO_TAYLOR).T
        even, odd = (np.polyval(series[first::2][::-1], slow**2) for first in (0, 1))
        fast = _by_bessel(self.coefficients, np.maximum(z, 2.0))
        centred = np.where(z > 2, fast, even - 1j * slow * odd)
        return (centred * np.exp(-1j * omega * (self.low + half))) @ half


def _by_bessel(coefficients: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`P[k]` transforms to `2 (-i)**k j[k](z)`. The recurrence keeps enough digits from 2 up."""
    inverse = 1 / z
    before, bessel = np.cos(z) * inverse, np.sin(z) * inverse
    parts = [np.zeros_like(z), np.zeros_like(z)]
    for k in range(_ORDER):
        parts[k % 2] += 2 * (-1) ** (k // 2) * coefficients[:, k] * bessel
        before, bessel = bessel, (2 * k + 1) * inverse * bessel - before
    return parts[0] - 1j * parts[1]


def octaves(low: float, high: float) -> np.ndarray:
    """Zero, and edges that double from `low` until they pass `high`."""
    return np.append(0.0, low * 2.0 ** np.arange(np.ceil(np.log2(high / low)) + 1))


def resolve(
    function: HostFunction,
    edges: np.ndarray,
    tolerance: float,
    *,
    size: float = 0.0,
    integral: HostFunction | None = None,
    most: int = 4000,
) -> Panels:
    """Halve the worst panels until each is within the tolerance, or there are `most`.

    A panel's error is relative to `size` plus the absolute area up to it. A known `integral`
    reveals a peak or a jump that falls between the nodes. The first panel may hold a singularity
    if it starts at zero and is tiny; it is then taken as flat.
    """

    def expand(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        width = high - low
        nodes = low[:, None] + width[:, None] * (_NODES + 1) / 2
        series = function(nodes.ravel()).reshape(nodes.shape) @ _TO_LEGENDRE
        area = series[:, 0] * width if integral is None else integral(high) - integral(low)
        error = np.abs(series[:, -2:]).sum(axis=1) * width / 2 + np.abs(series[:, 0] * width - area)
        flat = (low == 0) & (high < 1e-15 * edges[-1])
        series[flat], error[flat] = 0.0, 0.0
        series[flat, 0] = (area / width)[flat]
        return np.column_stack([low, high, error, series])

    table = expand(edges[:-1], edges[1:])
    for round_ in range(_MOST_ROUNDS + 1):
        low, high, error, mean = table.T[:4]
        error = error / (size + np.cumsum(np.abs(mean) * (high - low)) + 1e-300)
        open_ = np.where(high - low > 1e-14 * high, error, 0.0)
        worst = open_ > max(tolerance, open_.max() / 100)
        if not worst.any() or len(table) > most or round_ == _MOST_ROUNDS:
            break
        middle = (low + high)[worst] / 2
        halves = expand(np.append(low[worst], middle), np.append(middle, high[worst]))
        table = np.concatenate([table[~worst], halves])
        table = table[np.argsort(table[:, 0])]
    return Panels(low, high, table[:, 3:], float(error.sum()))
