"""Taking geometric growth or decay out of a signal, so that one FFT resolves all its entries.

With h'[k] = h[k] / r**k and x'[j] = x[j] * r**j, entry i of the correlation of h with x is r**i
times that of h' with x'.
"""

from __future__ import annotations

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.convolution.direct import Kernels
from hankel_tl.convolution.error_estimate import ErrorEstimator
from hankel_tl.convolution.spectra import Spectra

_STRETCHES = 32
_MAX_BITS = 900


class Tilt:
    """Products with a graded signal, through its tilted form in double precision."""

    def __init__(self, signal: Array, powers: np.ndarray, scale: float) -> None:
        self._powers, self._scale = arrays.in_library_of(powers, signal), scale
        self.estimator = ErrorEstimator(Spectra(arrays.to_double(signal) / scale / self._powers))

    @classmethod
    def of(cls, signal: Array) -> Tilt | None:
        """The tilt that makes the signal uniform, if there is one."""
        size = signal.shape[-1]
        width = size // _STRETCHES
        if width < 2:
            return None
        sizes = abs(arrays.on_host(signal)).reshape(-1, size).max(axis=0)
        peaks = sizes[: width * _STRETCHES].reshape(_STRETCHES, width).max(axis=1)
        if not (np.isfinite(peaks).all() and peaks.all()):
            return None
        slope, start = np.polyfit(width * np.arange(_STRETCHES), np.log2(peaks), 1)
        if abs(slope) * size > _MAX_BITS or abs(start) > _MAX_BITS:
            return None
        # A slope with few bits has exact multiples, so each power is right to its last digit.
        powers = np.exp2(float(np.float32(slope)) * np.arange(size))
        with np.errstate(all="ignore"):
            tilt = cls(signal, powers, 2.0 ** round(start))
        return tilt if tilt.estimator.profile.uniform else None

    def correlate(self, kernels: Kernels, length: int) -> Array | None:
        """The correlation, or None if the tilted product is not accurate either."""
        estimator, powers = self.estimator, self._powers
        tilted = [(kernel * powers[: kernel.shape[-1]], count) for kernel, count in kernels]
        if length > 1 and estimator.is_safe_in_advance(tilted):
            result = estimator.spectra.correlate_vector(*tilted[0], length)
        else:
            result, accurate = estimator.correlate(tilted, entrywise=True)
            if not arrays.all_true(accurate):
                return None
        return arrays.astype(result * (powers[:length] * self._scale), kernels[0][0].dtype)
