"""One step of minimising log det(X Xᴴ + εI) over the missing samples, for a delay matrix X.

With W the inverse of that matrix at the current fill, trace(Xᴴ W X) bounds the change from above
and is quadratic in the samples. Minimising it, and then updating W, is iteratively reweighted least
squares. It is also the best linear prediction of each gap from the windows that cover it.

The two models differ in X. In `SharedPatterns` each column is a long window of one channel. In
`JointChannels` it is a short window of all channels, which makes a vector autoregression.

K. Mohan and M. Fazel, "Iterative reweighted algorithms for matrix rank minimization",
J. Machine Learning Research 13 (2012), 3441-3473.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from hankel_tl.convolution.windows import Windows

Map = Callable[[np.ndarray], np.ndarray]

DIAGONAL_MARGIN = 1 + 1e-13
"""Keeps rounding from making the banded equations indefinite."""

_BAND_BYTES = 2**28
_CG_TOLERANCE, _CG_STEPS = 0.1, 20
"""The weights are about to change, so a rough solution serves."""


class _Reweighting:
    """For data of shape `(channels, *lengths)`, with unit variance in each channel."""

    def __init__(self, missing: np.ndarray) -> None:
        self.unknown = np.flatnonzero(missing)

    def _quadratic(self, centred: np.ndarray, epsilon: float) -> tuple[Map, Map | None]:
        """The bound's gradient, as a map of the data, and a direct solver if there is one."""
        raise NotImplementedError

    def step(self, data: np.ndarray, epsilon: np.ndarray, active: np.ndarray) -> np.ndarray:
        centred = data - data.mean(axis=tuple(range(1, data.ndim)), keepdims=True)
        try:
            gradient, solve = self._quadratic(centred, float(epsilon[0]))
        except np.linalg.LinAlgError:
            return np.array([np.nan])

        def curvature(change: np.ndarray) -> np.ndarray:
            spread = np.zeros(data.size, data.dtype)
            spread[self.unknown] = change
            return gradient(spread.reshape(data.shape)).ravel()[self.unknown]

        target = -gradient(centred).ravel()[self.unknown]
        if solve:
            change = solve(target)
        else:
            system = LinearOperator((len(target),) * 2, curvature, dtype=data.dtype)
            change = cg(system, target, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS)[0]
        data.reshape(-1)[self.unknown] += change
        return np.array([np.linalg.norm(change)]) / len(change) ** 0.5


class SharedPatterns(_Reweighting):
    def __init__(self, windows: Windows, missing: np.ndarray) -> None:
        super().__init__(missing)
        self.windows = windows
        self.band = _Band.of(windows, self.unknown) if missing.ndim == 2 else None

    def _quadratic(self, centred: np.ndarray, epsilon: float) -> tuple[Map, Map | None]:
        windows = self.windows
        covariance = windows.gram(centred) / (len(centred) * windows.positions)
        weights = precision(covariance, epsilon) / windows.size
        return windows.weighting(weights), self.band.solver(weights) if self.band else None


class JointChannels(_Reweighting):
    def __init__(self, lags: int, missing: np.ndarray) -> None:
        super().__init__(missing)
        lengths = missing.shape[1:]
        window = [min(lags, length) for length in lengths]
        self.shifts = [
            (slice(None), *(slice(i, i + n - w + 1) for i, n, w in zip(offset, lengths, window)))
            for offset in np.ndindex(*window)
        ]

    def _quadratic(self, centred: np.ndarray, epsilon: float) -> tuple[Map, Map | None]:
        def delayed(data: np.ndarray) -> np.ndarray:
            return np.concatenate([data[shift].reshape(len(data), -1) for shift in self.shifts])

        matrix = delayed(centred)
        weights = precision(matrix @ matrix.conj().T / matrix.shape[1], epsilon)

        def gradient(data: np.ndarray) -> np.ndarray:
            total = np.zeros_like(data)
            parts = (weights @ delayed(data)).reshape(-1, *data[self.shifts[0]].shape)
            for shift, part in zip(self.shifts, parts):
                total[shift] += part
            return total

        return gradient, None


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
        width = band_width(places, windows.size)
        return cls(windows, places, width) if 8 * width * len(places) <= _BAND_BYTES else None

    def solver(self, weights: np.ndarray) -> Map:
        size, count, sums = self.size, len(self.places), diagonal_sums(weights)
        following = following_places(self.places, self.width, size)
        band, whole = np.empty((count, self.width), weights.dtype), sums[:, -1].copy()
        step = max(2**16 // self.width, 1)  # rows whose indices stay in cache
        for start in range(0, count, step):
            rows = following[start : start + step]
            whole.take(rows - rows[:, :1], out=band[start : start + step], mode="clip")
        lags = np.minimum(following[self.edge] - self.places[self.edge, None], size)
        first, last = places_in_window(self.times[self.edge, None], self.length, size)
        band[self.edge] = sums[lags, last] - sums[lags, first]
        band[:, 0] = band[:, 0].real * DIAGONAL_MARGIN
        factor = scipy.linalg.cholesky_banded(band.T, True, lower=True, check_finite=False)
        return lambda x: scipy.linalg.cho_solve_banded((factor, True), x, check_finite=False)


def band_width(places: np.ndarray, size: int) -> int:
    """The most of these rising places that one window holds."""
    return int((np.searchsorted(places, places + size) - np.arange(len(places))).max())


def following_places(places: np.ndarray, width: int, size: int) -> np.ndarray:
    """A row for each place: itself and those after it, or else one that is out of its reach."""
    padded = np.append(places, np.full(width, places[-1] + size))
    return np.lib.stride_tricks.sliding_window_view(padded, width)[: len(places)]


def places_in_window(times: np.ndarray, length: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop of the places that each sample takes, as the window slides."""
    return np.maximum(times - (length - size), 0), np.minimum(times + 1, size)


def diagonal_sums(weights: np.ndarray) -> np.ndarray:
    """`[..., d, a]` adds up the first a entries of the d-th diagonal below the main one."""
    size = weights.shape[-1]
    sums = np.zeros((*weights.shape[:-2], size + 1, size + 1), weights.dtype)
    for lag in range(size):
        sums[..., lag, 1 : size - lag + 1] = weights.diagonal(-lag, -2, -1)
    return np.cumsum(sums, axis=-1, out=sums)


def precision(covariance: np.ndarray, epsilon: float | np.ndarray) -> np.ndarray:
    """W, for one covariance or a stack."""
    size = covariance.shape[-1]
    ridge = np.maximum(epsilon, 1e-13 * size)[..., None, None]  # no less than the rounding
    inverse = np.linalg.inv(covariance + ridge * np.eye(size))
    return (inverse + inverse.conj().mT) / 2
