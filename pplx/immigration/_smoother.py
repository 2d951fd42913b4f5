"""Gaussian smoothing of weighted events on a grid, with reflection. Times are in cells."""

import numpy as np

# The narrowest bandwidth that the grid resolves.
FEWEST_CELLS = 8
# The share of the mean rate that remains far from all events, which drowns the FFT's rounding.
_FLOOR = 1e-9


class Smoother:
    """Events at `positions`, seen in `windows` that lie within `[0, cells]`.

    Each event is shared between its two nodes. The grid and its mirror image form a circle, on
    which a convolution reflects at both ends. Where windows overlap or leave gaps, the smoothed
    events are divided by the smoothed number of windows.
    """

    def __init__(
        self, positions: np.ndarray, weights: np.ndarray, windows: np.ndarray, cells: int
    ) -> None:
        self.cells, self.weights = cells, weights
        self.left = np.minimum(positions.astype(int), cells - 1)
        self.share = positions - self.left
        self.exposure = self._exposure(windows)
        self.mean = max(weights.sum(), 1e-100) / self.exposure.sum()
        shares = np.concatenate([(1 - self.share) * weights, self.share * weights])
        binned = np.bincount(np.concatenate([self.left, self.left + 1]), shares, cells + 1)
        self.spectra = np.stack([self._spectrum(binned), self._spectrum(self.exposure)])

    def _exposure(self, windows: np.ndarray) -> np.ndarray:
        """The integral over all windows of each node's hat function."""
        exposure, nodes = np.zeros(self.cells + 1), np.arange(self.cells + 1)
        for window, repeats in zip(*np.unique(windows, axis=0, return_counts=True), strict=True):
            reach = np.clip(window[:, None] - nodes, -1, 1)
            exposure += repeats * np.diff(reach - reach * np.abs(reach) / 2, axis=0)[0]
        return exposure

    @staticmethod
    def _spectrum(masses: np.ndarray) -> np.ndarray:
        circle = np.concatenate([masses, masses[-2:0:-1]])
        circle[[0, len(masses) - 1]] *= 2  # the end nodes are their own mirror images
        return np.fft.rfft(circle).real

    def _gains(self, width: float) -> np.ndarray:
        # Sharing between nodes and interpolating each add a variance of 1/6.
        frequencies = np.pi * np.arange(self.cells + 1) / self.cells
        return np.exp(-(width**2 - 1 / 3) * frequencies**2 / 2)

    def _at_events(self, values: np.ndarray) -> np.ndarray:
        return (1 - self.share) * values[self.left] + self.share * values[self.left + 1]

    def _smooth(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """The rate at each node, and what each event adds to the rate at its own time."""
        gains = self._gains(width)
        events, exposure = np.maximum(np.fft.irfft(self.spectra * gains)[:, : self.cells + 1], 0)
        rates = (events + _FLOOR * self.mean) / (exposure + _FLOOR)
        bump, left, share = np.fft.irfft(gains), self.left, self.share
        own = (
            (1 - share) ** 2 * (bump[0] + bump[2 * left])
            + 2 * share * (1 - share) * (bump[1] + bump[2 * left + 1])
            + share**2 * (bump[0] + bump[(2 * left + 2) % len(bump)])
        )
        own *= self.weights / self._at_events(exposure + _FLOOR)
        # The estimate must expect as many immigrants as there are, or it biases the branching.
        factor = self.mean * self.exposure.sum() / (rates @ self.exposure)
        return factor * rates, factor * own

    def score(self, width: float) -> float:
        """The weighted log-likelihood of the events, each under the estimate from the others."""
        rates, own = self._smooth(width)
        others = np.maximum(self._at_events(rates) - own, _FLOOR * self.mean)
        return float(self.weights @ np.log(others / self.mean))

    def best_width(self) -> float:
        """The bandwidth with the best score: the best of a coarse scan, then refined."""
        from scipy.optimize import minimize_scalar

        if np.count_nonzero(self.weights) < 2:
            return float(self.cells)
        logs = np.log(2) * np.arange(np.log2(FEWEST_CELLS), np.log2(self.cells) + 0.5)
        best = int(np.argmax([self.score(np.exp(log)) for log in logs]))
        bounds = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
        refined = minimize_scalar(lambda log: -self.score(np.exp(log)), bounds=bounds)
        return float(np.exp(refined.x))

    def estimate(self, width: float) -> tuple[np.ndarray, float]:
        """The rate at each node, and the effective degrees of freedom.

        Those are the trace of the smoother. Where events may be offspring, a mode of gain `g`
        counts `g r / (1 - g (1 - r))` in place of `g`, with `r` the mean weight of an immigrant:
        the weights carry only the share `r` of the noise, and feed the estimate back.
        """
        rates, own = self._smooth(width)
        if not self.weights.any():
            return rates, 1.0
        gains, r = self._gains(width), self.weights @ self.weights / self.weights.sum()
        damping = np.sum(gains * r / (r + (1 - gains) * (1 - r))) / gains.sum()
        return rates, float(damping * np.sum(own / self._at_events(rates)))
