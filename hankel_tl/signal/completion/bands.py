"""The equations of a step of `reweighting` for series, solved directly.

A gap meets only those within a window of it, so the equations are banded. The entry for two samples
is the sum of W over the places that they take together as the window slides. That is a run of one
diagonal of W, and away from the ends it is the whole diagonal.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import get_lapack_funcs

_DIAGONAL_MARGIN = 1 + 1e-13
"""Keeps rounding from making the equations indefinite."""
_MOST_BYTES = 2**28
_ENTRIES_IN_CACHE = 2**16


class Band:
    """The banded normal equations for the gaps of series that share one weight matrix W."""

    def __init__(self, places: np.ndarray, width: int, length: int, size: int) -> None:
        # A row for each gap: itself and those after it, or else one that is out of its reach.
        padded = np.append(places, np.full(width, places[-1] + size))
        self._following = sliding_window_view(padded, width)[: len(places)]
        times = places % (length + size)
        self._ends = np.flatnonzero((times < size) | (times > length - size))
        lags = np.minimum(self._following[self._ends] - places[self._ends, None], size)
        first, last = _places_in_window(times[self._ends, None], length, size)
        self._runs = [(lags * (size + 1) + place).astype(np.int32) for place in (first, last)]

    @classmethod
    def of(cls, missing: np.ndarray, size: int) -> Band | None:
        """Index the gaps of a (channels, length) mask. None if empty or the band is too large."""
        unknown, length = np.flatnonzero(missing), missing.shape[1]
        places = unknown + unknown // length * size  # channels never meet
        held = np.searchsorted(places, places + size) - np.arange(len(places))
        width = int(held.max(initial=0))
        return (
            cls(places, width, length, size) if 0 < 8 * width * len(places) <= _MOST_BYTES else None
        )

    def solve(self, sums: np.ndarray, target: np.ndarray) -> np.ndarray | None:
        """Solve the equations from the `diagonal_sums` of W. None if singular to rounding."""
        band, whole = np.empty(self._following.shape, sums.dtype), sums[:, -1].copy()
        step = max(_ENTRIES_IN_CACHE // band.shape[1], 1)
        for start in range(0, len(band), step):
            rows = self._following[start : start + step]
            whole.take(rows - rows[:, :1], out=band[start : start + step], mode="clip")
        band[self._ends] = sums.take(self._runs[1]) - sums.take(self._runs[0])
        band[:, 0] = band[:, 0].real * _DIAGONAL_MARGIN
        _, x, failed = get_lapack_funcs("pbsv", (band,))(band.T, target, lower=1, overwrite_ab=1)
        return None if failed else x


def _places_in_window(times: np.ndarray, length: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop of the places that each sample takes, as the window slides."""
    return np.maximum(times - (length - size), 0), np.minimum(times + 1, size)


def diagonal_sums(weights: np.ndarray) -> np.ndarray:
    """`[..., d, a]` adds up the first a entries of the d-th diagonal below the main one."""
    size = weights.shape[-1]
    sums = np.zeros((*weights.shape[:-2], size + 1, size + 1), weights.dtype)
    for lag in range(size):
        sums[..., lag, 1 : size - lag + 1] = weights.diagonal(-lag, -2, -1)
    return np.cumsum(sums, axis=-1, out=sums)
