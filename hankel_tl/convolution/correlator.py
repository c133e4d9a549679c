"""The one primitive behind every product: correlating a signal with several kernels.

    result[..., i] = sum over j of signal[..., i + j] * (k1 * k2 * ...)[..., j]

where `*` between kernels is convolution and leading axes broadcast.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.convolution.direct import Kernels, by_direct_sums
from hankel_tl.convolution.error_estimate import ErrorEstimator
from hankel_tl.convolution.matrix_products import by_matrix_products
from hankel_tl.convolution.methods import choose_method
from hankel_tl.convolution.repair import Repairer
from hankel_tl.convolution.spectra import Spectra
from hankel_tl.convolution.tilt import Tilt
from hankel_tl.errors import HankelOverflowError


class Correlator:
    """Correlates one signal, which must not change, and keeps its spectra for next time."""

    def __init__(self, signal: Array) -> None:
        self.signal = signal
        self.spectra = Spectra(signal)
        self._estimator = ErrorEstimator(self.spectra)
        self._repairer = Repairer(signal)

    def __call__(self, kernels: Kernels, method: str = "auto", entrywise: bool = True) -> Array:
        """Correlate, refusing NaN and overflow.

        With `entrywise` false, "auto" makes each row accurate relative to its largest entry
        alone, which is all that a least-squares step needs.
        """
        method, length = choose_method(self.signal, kernels, method)
        if method == "direct":
            return self._finite(by_direct_sums(self.signal, kernels), kernels)
        if method == "matrix":
            return self._finite(by_matrix_products(self.signal, kernels), kernels)
        if length > 1 and self._estimator.is_safe_in_advance(kernels):
            return self.spectra.correlate_vector(*kernels[0], length)
        with np.errstate(all="ignore"):
            if method == "fft":
                return self._finite(self.spectra.correlate(kernels), kernels)
            if entrywise and (result := self._tilted(kernels, length)) is not None:
                return self._finite(result, kernels)
            result, accurate = self._estimator.correlate(kernels, entrywise)
            if arrays.all_true(accurate):
                return result
            return self._finite(self._repairer(kernels, entrywise, result, accurate), kernels)

    def for_vectors(self, size: int, count: int) -> Callable[[np.ndarray], np.ndarray]:
        """Return a quicker `__call__` for NumPy vectors of one size, with its choices made once."""
        method, length = choose_method(self.signal, [(self.signal[:size], count)], "auto")
        if method != "auto" or length == 1:
            return lambda x: self([(x, count)])
        admits, by_fft = self._estimator.profile.admits, self.spectra.correlate_vector
        return lambda x: by_fft(x, count, length) if admits(x, count) else self([(x, count)])

    @cached_property
    def _tilt(self) -> Tilt | None:
        return None if self._estimator.profile.uniform else Tilt.of(self.signal)

    def _tilted(self, kernels: Kernels, length: int) -> Array | None:
        # A tilt that suits the product would magnify the rounding in its gradient.
        if not all(map(arrays.is_constant, (self.signal, *(kernel for kernel, _ in kernels)))):
            return None
        return self._tilt and self._tilt.correlate(kernels, length)

    def _finite(self, result: Array, kernels: Kernels) -> Array:
        if arrays.is_finite(result):
            return result
        checks.check_finite(self.signal, "The generator")
        for kernel, _ in kernels:
            checks.check_finite(kernel, "An operand")
        raise HankelOverflowError(
            f"The product overflows {self.signal.dtype}. Scale the generator or the operands down."
        )


def convolve(a: Array, b: Array, entrywise: bool = True) -> Array:
    """The full convolution along the last axis."""
    if a.shape[-1] < b.shape[-1]:
        a, b = b, a
    margin = b.shape[-1] - 1
    return Correlator(arrays.pad(a, margin, margin))([(arrays.flip(b), 1)], entrywise=entrywise)
