"""One step of minimising log det(X Xᴴ + εI), for the delay matrix X, over the missing samples.

With W the inverse of that matrix at the current fill, trace(Xᴴ W X) bounds the change from above
and is quadratic in the samples. Where channels have different gaps, the same term for their own
covariance is added, so that one channel can stand in for another.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from hankel_tl.convolution.windows import Windows

Map = Callable[[np.ndarray], np.ndarray]

_BAND_BYTES = 2**28


class Reweighting:
    """For data of shape `(channels, *lengths)`, with unit variance in each channel.

    Without `windows`, only the channels' covariance is used, which is a regression.
    """

    def __init__(self, windows: Windows | None, coupled: bool, missing: np.ndarray) -> None:
        self.windows, self.coupled, self.unknown = windows, coupled, np.flatnonzero(missing)
        self.band = _Band.of(windows, self.unknown) if windows and missing.ndim == 2 else None

    def step(self, data: np.ndarray, smoothing: float) -> float:
        """Improve the fill in place, with ε = `smoothing`. Return the RMS of the change."""
        centred = data - data.mean(axis=tuple(range(1, data.ndim)), keepdims=True)
        terms: list[Map] = []
        samples, diagonal, solve = data[0].size, np.zeros(len(data)), None
        if self.coupled:
            flat = centred.reshape(len(data), -1)
            across = _inverse(flat @ flat.conj().T / samples, smoothing)
            terms.append(lambda values: across @ values.reshape(len(data), -1))
            diagonal = across.diagonal().real
        if windows := self.windows:
            covariance = windows.gram(centred) / (len(data) * windows.positions)
            weights = _inverse(covariance, smoothing) / windows.size
            terms.append(windows.weighting(weights))
            if self.band:
                solve = self.band.solver(weights, diagonal[self.unknown // samples])

        def gradient(values: np.ndarray) -> np.ndarray:
            return np.add.reduce([term(values).ravel()[self.unknown] for term in terms])

        def curvature(change: np.ndarray) -> np.ndarray:
            spread = np.zeros(data.size, data.dtype)
            spread[self.unknown] = change
            return gradient(spread.reshape(data.shape))

        target = -gradient(centred)
        if solve and not self.coupled:
            change = solve(target)
        else:  # the weights are about to change, so a rough solution serves
            system, inverse = (
                LinearOperator((len(target),) * 2, f, dtype=data.dtype) if f else None
                for f in (curvature, solve)
            )
            change = cg(system, target, rtol=0.1, maxiter=20, M=inverse)[0]
        data.reshape(-1)[self.unknown] += change
        return float(np.linalg.norm(change)) / len(change) ** 0.5


class _Band:
    """In a series, a gap meets only those within a window of it, so the equations are banded."""

    def __init__(self, windows: Windows, places: np.ndarray, width: int) -> None:
        (self.length,), self.size = windows.shape, windows.size
        self.places, self.width = places, width
        self.times = places % (self.length + self.size)
        self.edge = np.flatnonzero(
            (self.times < self.size) | (self.times > self.length - self.size)
        )

    @classmethod
    def of(cls, windows: Windows, unknown: np.ndarray) -> _Band | None:
        places = unknown + unknown // windows.shape[0] * windows.size  # channels never meet
        width = int((np.searchsorted(places, places + windows.size) - np.arange(len(places))).max())
        return cls(windows, places, width) if 8 * width * len(places) <= _BAND_BYTES else None

    def solver(self, weights: np.ndarray, diagonal: np.ndarray) -> Map:
        size, count = self.size, len(self.places)
        # sums[d, a] adds up the first a entries of the d-th diagonal below the main one.
        sums = np.zeros((size + 1, size + 1), weights.dtype)
        for lag in range(size):
            sums[lag, 1 : size - lag + 1] = weights.diagonal(-lag)
        np.cumsum(sums, axis=1, out=sums)
        places = np.append(self.places, np.full(self.width, self.places[-1] + size))
        following = np.lib.stride_tricks.sliding_window_view(places, self.width)[:count]
        band, whole = np.empty((count, self.width), weights.dtype), sums[:, -1].copy()
        for start in range(0, count, step := max(2**16 // self.width, 1)):
            rows = following[start : start + step]
            whole.take(rows - rows[:, :1], out=band[start : start + step], mode="clip")
        lags = np.minimum(following[self.edge] - self.places[self.edge, None], size)
        times = self.times[self.edge, None]
        first, last = np.maximum(times - (self.length - size), 0), np.minimum(times + 1, size)
        band[self.edge] = sums[lags, last] - sums[lags, first]
        band[:, 0] = band[:, 0].real * (1 + 1e-13) + diagonal
        factor = scipy.linalg.cholesky_banded(band.T, True, lower=True, check_finite=False)
        return lambda x: scipy.linalg.cho_solve_banded((factor, True), x, check_finite=False)


def _inverse(covariance: np.ndarray, smoothing: float) -> np.ndarray:
    floor = 1e-13 * len(covariance)
    inverse = np.linalg.inv(covariance + max(smoothing, floor) * np.eye(len(covariance)))
    return (inverse + inverse.conj().T) / 2
