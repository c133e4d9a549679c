"""Computing again the rows that one FFT left inaccurate."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, all_true, is_torch
from hankel_tl.convolution.direct import Kernels, one_at_a_time
from hankel_tl.convolution.entrywise import entrywise_convolve
from hankel_tl.convolution.error_estimate import ErrorEstimator
from hankel_tl.convolution.spectra import Spectra


class Repairer:
    """Tries double precision, and then blocked FFTs with direct sums."""

    def __init__(self, signal: Array) -> None:
        self._signal = signal

    @cached_property
    def _double(self) -> ErrorEstimator:
        return ErrorEstimator(Spectra(arrays.to_double(self._signal)))

    def __call__(self, kernels: Kernels, entrywise: bool, result: Array, accurate: Array) -> Array:
        signal, dtype = self._signal, result.dtype
        if arrays.is_single(signal):
            signal = self._double.signal
            kernels = [(arrays.to_double(kernel), count) for kernel, count in kernels]
            result, accurate = self._double.correlate(kernels, entrywise, tol=1e-7)
        if not all_true(accurate):
            result = _with_rows_redone(signal, kernels, result, accurate)
        return arrays.astype(result, dtype)


def _with_rows_redone(signal: Array, kernels: Kernels, result: Array, accurate: Array) -> Array:
    if is_torch(result) or not accurate.any():  # a wrong row left in a graph leaks NaN
        return one_at_a_time(signal, kernels, entrywise_convolve)
    suspect = ~np.broadcast_to(accurate, result.shape[:-1])

    def rows(x: Array) -> Array:
        if x.size == x.shape[-1]:
            return x.reshape(1, -1)
        return np.broadcast_to(x, (*suspect.shape, x.shape[-1]))[suspect]

    chosen = [(rows(kernel), count) for kernel, count in kernels]
    result[suspect] = one_at_a_time(rows(signal), chosen, entrywise_convolve)
    return result
