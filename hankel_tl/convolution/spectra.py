"""Correlation by FFT, and the spectra that are kept between calls."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends import arrays, registry
from hankel_tl.backends.arrays import Array, is_torch
from hankel_tl.backends.hookspec import FFT
from hankel_tl.backends.pointwise import dot, multiply, power
from hankel_tl.backends.transform import Transform, covering
from hankel_tl.convolution import parseval
from hankel_tl.convolution.batches import in_blocks
from hankel_tl.convolution.direct import Kernels, result_length
from hankel_tl.convolution.magnitudes import row_norms

_MAX_SPECTRA = 4


class Spectra:
    """FFT products with one signal. They are accurate relative to the operands' norms."""

    def __init__(self, signal: Array) -> None:
        self.signal = signal
        self._of_signal: dict[tuple[int, int, bool], tuple[FFT, Array]] = {}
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

    def correlate_and_measure(self, kernels: Kernels, measure: bool = True) -> tuple[Array, Array]:
        """The correlation and the norm of the kernels' joint spectrum, which sets its error."""
        size, length = self.signal.shape[-1], result_length(self.signal, kernels)
        transform = covering(size, self.signal)
        own, spectra = self._signal_spectrum(transform, length == 1), _spectra(transform, kernels)
        if length == 1 == own.ndim and parseval.spans_a_grid(spectra):
            total, norm = parseval.grid_of_sums(own, spectra, transform.real, measure)
            return total[..., None], norm

        def finish(own: Array, joint: Array, *others: Array) -> tuple[Array, Array]:
            for other in others:
                joint = joint * other
            norm = row_norms(joint) if measure else None
            if length == 1:  # Parseval's identity saves the inverse transform
                total = dot(own, joint)[..., None]
                return (total.real if transform.real else total), norm
            # With a batch of signals, a kernel's block may be a view that later blocks share.
            product = multiply(joint, own) if others or own.ndim == 1 else joint * own
            window = arrays.flip(transform.inverse(product, size - length, size))
            return (window if is_torch(window) else window.copy()), norm

        operands = [own, *spectra]
        if all(operand.ndim == 1 for operand in operands):
            return finish(*operands)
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


def _spectra(transform: Transform, kernels: Kernels) -> list[Array]:
    """Each kernel's spectrum to its power. NumPy views of the same rows share one transform."""
    known: dict[Any, Array] = {}
    spectra = []
    for place, (kernel, count) in enumerate(kernels):
        key: Any = place
        if type(kernel) is np.ndarray and len(kernels) > 1:
            rows = kernel.squeeze()
            key = rows.ctypes.data, rows.shape, rows.strides, kernel.shape[-1]
        if key not in known:
            known[key] = transform.forward(kernel)
        spectra.append(power(known[key].reshape(*kernel.shape[:-1], known[key].shape[-1]), count))
    return spectra
