"""Correlation by FFT, and the spectra that are kept between calls."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends import arrays, registry
from hankel_tl.backends.arrays import Array, is_torch
from hankel_tl.backends.hookspec import FFT
from hankel_tl.backends.pointwise import dot, multiply, power
from hankel_tl.backends.transform import Transform, covering
from hankel_tl.convolution.batches import in_blocks
from hankel_tl.convolution.direct import Kernels, result_length
from hankel_tl.convolution.magnitudes import row_norms

_MAX_SPECTRA = 4
_MAX_KERNEL_BYTES = 2**27


class Spectra:
    """FFT products with one signal. They are accurate relative to the operands' norms."""

    def __init__(self, signal: Array) -> None:
        self.signal = signal
        self._of_signal: dict[tuple[int, int, bool], tuple[FFT, Array]] = {}
        self._of_kernels: tuple[tuple[Any, Array, Array], ...] = ()
        self._plan: tuple[Transform, Array] | None = None

    def correlate(self, kernels: Kernels) -> Array:
        length = result_length(self.signal, kernels)
        if length > 1 == len(kernels) == kernels[0][0].ndim == self.signal.ndim:
            return self.correlate_vector(*kernels[0], length)
        return self.correlate_and_measure(kernels, measure=False)[0]

    def correlate_vector(self, kernel: Array, count: int, length: int) -> Array:
        """The commonest case, with no batch and one kernel, in the fewest steps."""
        signal, size, plan = self.signal, len(self.signal), self._plan
        if plan is None or plan[0].fft is not registry.fft_for(signal):
            transform = covering(size, signal)
            plan = self._plan = transform, self._signal_spectrum(transform, dual=False)
        transform, own = plan
        window = transform.convolve(kernel, count, own, size - length, size)
        return window[::-1].copy() if type(window) is np.ndarray else arrays.flip(window)

    def correlate_and_measure(
        self, kernels: Kernels, measure: bool = True, reuse: bool = False
    ) -> tuple[Array, Array]:
        """The correlation and the norm of the kernels' joint spectrum, which sets its error.

        With `reuse`, the kernels' spectra are kept too.
        """
        size, length = self.signal.shape[-1], result_length(self.signal, kernels)
        transform = covering(size, self.signal)
        reuse = reuse and len(kernels) > 1 and not is_torch(self.signal)
        spectra = [
            power(self._kernel_spectrum(k, transform, len(kernels) + 1), count)
            if reuse
            else power(transform.forward(k), count)
            for k, count in kernels
        ]

        def finish(own: Array, joint: Array, *others: Array) -> tuple[Array, Array]:
            for other in others:
                joint = joint * other
            norm = row_norms(joint) if measure else None
            if length == 1:  # Parseval's identity saves the inverse transform
                total = dot(own, joint)[..., None]
                return (total.real if transform.real else total), norm
            product = multiply(joint, own) if others or not reuse else joint * own
            window = arrays.flip(transform.inverse(product, size - length, size))
            return (window if is_torch(window) else window.copy()), norm

        operands = [self._signal_spectrum(transform, dual=length == 1), *spectra]
        if all(operand.ndim == 1 for operand in operands):
            return finish(*operands)
        # A block may be a view of a spectrum that later blocks share.
        reuse = reuse or operands[0].ndim > 1
        return in_blocks(finish, operands)

    def _signal_spectrum(self, transform: Transform, dual: bool) -> Array:
        # A plugin need not be hashable. Keeping it stops its identity from being reused.
        key = (id(transform.fft), transform.length, dual)
        _, spectrum = self._of_signal.get(key, (None, None))
        if spectrum is None:
            signal = self.signal
            spectrum = transform.dual(signal) if dual else transform.forward(arrays.flip(signal))
            # Rebinding, not mutating, keeps this safe across threads.
            kept = list(self._of_signal.items())[1 - _MAX_SPECTRA :]
            self._of_signal = dict([*kept, (key, (transform.fft, spectrum))])
        return spectrum

    def _kernel_spectrum(self, kernel: Array, transform: Transform, keep: int) -> Array:
        """A factor's spectrum, reused while alternating least squares leaves the factor alone."""
        for fft, known, spectrum in self._of_kernels:
            if fft is transform.fft and np.array_equal(known, kernel):
                return spectrum
        spectrum = transform.forward(kernel)
        if spectrum.nbytes * keep <= _MAX_KERNEL_BYTES:
            entry = (transform.fft, kernel.copy(order="K"), spectrum)
            self._of_kernels = (entry, *self._of_kernels[: keep - 1])
        return spectrum
