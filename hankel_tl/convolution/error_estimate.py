"""Deciding, from norms that are already at hand, which rows of an FFT product are accurate."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, all_true, namespace
from hankel_tl.convolution.direct import Kernels
from hankel_tl.convolution.magnitudes import least, peak, quietest_stretch, row_norms
from hankel_tl.convolution.profile import Profile, tolerance
from hankel_tl.convolution.spectra import Spectra


class ErrorEstimator:
    """FFT products with one signal, each with a verdict on its accuracy."""

    def __init__(self, spectra: Spectra) -> None:
        self.spectra, self.signal = spectra, spectra.signal

    @cached_property
    def profile(self) -> Profile:
        with np.errstate(all="ignore"):
            return Profile.of(self.signal)

    def is_safe_in_advance(self, kernels: Kernels) -> bool:
        """Whether this is one vector's product, and its norm alone rules out trouble."""
        signal, (kernel, count) = self.signal, kernels[0]
        if len(kernels) > 1 or kernel.ndim > 1 or signal.ndim > 1:
            return False
        if type(signal) is not np.ndarray and not all(map(arrays.is_constant, (signal, kernel))):
            return False
        return self.profile.admits(kernel, count)

    def correlate(
        self, kernels: Kernels, entrywise: bool, tol: float | None = None
    ) -> tuple[Array, Array]:
        """The correlation by FFT, and for each row whether it is accurate."""
        profile = self.profile
        result, in_range, norm = self._measured(kernels)
        scalar = result.shape[-1] == 1
        uniform = profile.uniform and not scalar
        if uniform and (not entrywise or self._are_spread_out(kernels)):
            return result, in_range
        stretch, entry = (quietest_stretch, least) if entrywise else (peak, peak)
        tol = tol or tolerance(result)
        scale = (self.signal.shape[-1], sum(count for _, count in kernels), scalar)
        error = profile.error(norm, *scale)
        accurate = in_range & (error <= tol * entry(result))
        if all_true(accurate | ~in_range):
            return result, accurate
        # An entry that is small because its terms cancel is no better by direct sums. That is
        # the case when the terms' sizes add up to something that an FFT does resolve.
        absolute = [(abs(arrays.detach(kernel)), count) for kernel, count in kernels]
        terms, terms_norm = self._absolute.correlate_and_measure(absolute)
        terms = (terms - profile.error(terms_norm, *scale)[..., None]).clip(0)
        sizes = namespace(terms).maximum(terms, abs(arrays.detach(result)))
        resolved = in_range & (error <= tol * entry(sizes))
        if uniform:
            return result, resolved
        no_worse = error <= 64 * arrays.eps(result) * stretch(terms)
        return result, resolved & (no_worse | (error <= tol * stretch(result)))

    def _measured(self, kernels: Kernels) -> tuple[Array, Array, Array]:
        """The correlation by FFT, whether it stayed in range, and the norm that sets its error."""
        result, norm = self.spectra.correlate_and_measure(kernels)
        in_range = self.profile.in_range(norm)
        if len(kernels) > 2:  # a partial product could underflow and be scaled up again
            lowest = float(arrays.finfo(result).tiny) ** (1 / (len(kernels) - 1)) * 1e3
            for kernel, count in kernels:
                in_range = in_range & (peak(kernel) ** count > lowest)
        return result, in_range, norm

    def _are_spread_out(self, kernels: Kernels) -> bool:
        """Whether every entry of a uniform signal's product has terms that an FFT resolves."""
        spread = self.profile.n_tiny == 0
        for kernel, _ in kernels:
            if all_true(spread):
                return True
            spread = spread | self.profile.is_spread_out(kernel, row_norms(kernel))
        return all_true(spread)

    @cached_property
    def _absolute(self) -> Spectra:
        return Spectra(abs(arrays.detach(self.signal)))
