"""One step of minimising log det(X Xᴴ + εI) over the missing samples, for a delay matrix X.

With W the inverse of that matrix at the current fill, trace(Xᴴ W X) bounds the change from above
and is quadratic in the samples. Minimising it, and then updating W, is iteratively reweighted least
squares. It is also the best linear prediction of each gap from the windows that cover it.

Each column of X is a window of one channel, so that the channels share their patterns, or else a
window of all channels, so that they predict each other as in a vector autoregression.

K. Mohan and M. Fazel, "Iterative reweighted algorithms for matrix rank minimization",
J. Machine Learning Research 13 (2012), 3441-3473.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hankel_tl.backends.arrays import to_single
from hankel_tl.convolution.windows import Windows
from hankel_tl.signal.completion.bands import Band, diagonal_sums

_CG_TOLERANCE, _CG_STEPS = 0.1, 20
"""The weights are about to change, so a rough solution serves."""


class Reweighting:
    """One step of reweighted least squares, for `(channels, *lengths)` data of unit variance.

    The window's first extent is 1, or the number of channels.
    """

    def __init__(self, window: tuple[int, ...], missing: np.ndarray) -> None:
        self.windows, self.unknown = Windows(missing.shape, window), np.flatnonzero(missing)
        is_banded = missing.ndim == 2 and window[0] == 1
        self.band = Band.of(missing, window[1]) if is_banded else None

    def step(self, data: np.ndarray, epsilon: np.ndarray, active: np.ndarray) -> np.ndarray:
        windows = self.windows
        centred = (data - data.mean(axis=tuple(range(1, data.ndim)), keepdims=True))[None]
        try:
            weights = precision(windows.gram(centred) / windows.positions, epsilon)
        except np.linalg.LinAlgError:
            return np.array([np.nan])
        target = -windows.weighting(weights)(centred).ravel()[self.unknown]
        if self.band:
            change = self.band.solve(diagonal_sums(weights[0]), target)
        else:
            change = self._roughly_solved(weights, target)
        if change is None:
            return np.array([np.nan])
        data.reshape(-1)[self.unknown] += change
        return np.array([np.linalg.norm(change)]) / len(change) ** 0.5

    def _roughly_solved(self, weights: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Solve by conjugate gradients in single precision, which the next step makes up for."""
        largest, size = abs(weights).max(), abs(target).max() or 1.0
        weighted, scaled = (
            self.windows.weighting(to_single(weights / largest)),
            to_single(target / size),
        )
        spread = np.zeros(math.prod(self.windows.shape), scaled.dtype)

        def curvature(change: np.ndarray) -> np.ndarray:
            spread[self.unknown] = change
            return weighted(spread).ravel()[self.unknown]

        system = LinearOperator((len(target),) * 2, curvature, dtype=scaled.dtype)
        found = cg(system, scaled, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS)[0]
        return found.astype(target.dtype) * (size / largest)


def step_bytes(rows: int, data: np.ndarray) -> int:
    """Estimate the memory of the square matrices that a step holds."""
    return 16 * rows**2 * data.itemsize


def precision(covariance: np.ndarray, epsilon: float | np.ndarray) -> np.ndarray:
    """Return W = (covariance + εI)⁻¹, for one matrix or a stack."""
    size = covariance.shape[-1]
    ridge = np.maximum(epsilon, 1e-13 * size)[..., None, None]  # no less than the rounding
    inverse = np.linalg.inv(covariance + ridge * np.eye(size))
    return (inverse + inverse.conj().mT) / 2
