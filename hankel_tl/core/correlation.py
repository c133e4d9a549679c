"""The one primitive behind every product: correlating a signal with several kernels.

    result[..., i] = sum over j of signal[..., i + j] * (k1 * k2 * ...)[..., j]

where `*` between kernels is convolution and leading axes broadcast.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from hankel_tl.backends import arrays, registry
from hankel_tl.backends.arrays import Array, all_true, is_torch, namespace
from hankel_tl.backends.pointwise import dot, multiply, power
from hankel_tl.backends.transform import Transform, covering
from hankel_tl.core import trust
from hankel_tl.core.batches import batch_shape, in_blocks
from hankel_tl.core.careful import careful_convolve
from hankel_tl.core.stepwise import Kernels, by_direct_sums, one_at_a_time
from hankel_tl.errors import HankelOverflowError, check_choice

METHODS = ("auto", "fft", "direct")

# Multiplications up to which sums are direct; see benchmarks/crossovers.py. For a batch they
# are never the quicker, but at this size they cost microseconds and need no accuracy check.
DIRECT_UP_TO = 150_000
BATCHED_DIRECT_UP_TO = 10_000

_MAX_SPECTRA = 4
_MAX_KERNEL_BYTES = 2**27


class Correlator:
    """Correlates one signal, which must not change, and keeps its spectra for next time."""

    def __init__(self, signal: Array) -> None:
        self.signal = signal
        self._spectra: dict[tuple[Any, ...], Array] = {}
        self._plan: tuple[Transform, Array] | None = None
        self._recent_kernels: tuple[tuple[Any, Array, Array], ...] = ()

    @cached_property
    def _profile(self) -> trust.Profile:
        with np.errstate(all="ignore"):
            return trust.Profile.of(self.signal)

    def __call__(self, kernels: Kernels, method: str = "auto", entrywise: bool = True) -> Array:
        """Correlate, refusing NaN and overflow.

        With `entrywise` false, "auto" makes each row accurate relative to its largest entry
        alone, which is all that a least-squares step needs.
        """
        if method is not METHODS[0]:
            check_choice(method, "method", METHODS)
        signal = self.signal
        length, cost, rows = signal.shape[-1], 0, 1
        plain = type(signal) is np.ndarray and signal.ndim == 1
        for kernel, count in kernels:
            size, plain = kernel.shape[-1], plain and kernel.ndim == 1
            cost += count * size * (length - (count + 1) * (size - 1) // 2)
            length -= count * (size - 1)
        if not plain:
            rows = math.prod(batch_shape([signal, *(kernel for kernel, _ in kernels)]))
        small = cost * rows <= (DIRECT_UP_TO if plain else BATCHED_DIRECT_UP_TO)

        if length == 1 == len(kernels) == kernels[0][1]:
            with np.errstate(all="ignore"):
                result = dot(signal, kernels[0][0])[..., None]
        elif method == "direct" or rows == 0 or (small and method == "auto"):
            result = by_direct_sums(signal, kernels, plain)
        elif (
            length > 1
            and len(kernels) == 1
            and (quick := self._quick(*kernels[0], length)) is not None
        ):
            return quick
        else:
            with np.errstate(all="ignore"):
                if method == "auto" and arrays.is_readable(signal):
                    result, trusted = self._judged(kernels, length, entrywise)
                    if all_true(trusted):
                        return result
                    result = self._repaired(kernels, length, entrywise, result, trusted)
                else:
                    result = self.by_fft(kernels)
        if not arrays.is_finite(result):
            arrays.check_finite(signal, "The generator")
            for kernel, _ in kernels:
                arrays.check_finite(kernel, "An operand")
            raise HankelOverflowError(
                f"The product overflows {signal.dtype}. Scale the generator or the operands down."
            )
        return result

    def _quick(self, kernel: Array, count: int, length: int) -> Array:
        """One vector's product with a level signal, if its norm alone rules out trouble."""
        signal = self.signal
        if kernel.ndim > 1 or signal.ndim > 1:
            return None
        if type(signal) is not np.ndarray and not all(map(arrays.is_constant, (signal, kernel))):
            return None
        return self._of_one(kernel, count, length) if self._profile.admits(kernel, count) else None

    def _of_one(self, kernel: Array, count: int, length: int) -> Array:
        signal, size, plan = self.signal, len(self.signal), self._plan
        if plan is None or plan[0].fft is not registry.fft_for(signal):
            transform = covering(size, signal)
            plan = self._plan = transform, self._spectrum(transform, dual=False)
        transform, own = plan
        window = transform.convolve(kernel, count, own, size - length, size)
        return window[::-1].copy() if type(window) is np.ndarray else arrays.flip(window)

    def by_fft(self, kernels: Kernels) -> Array:
        """Correlate by FFT with no check: accurate relative to the operands' norms."""
        length = self.signal.shape[-1] - sum(n * (k.shape[-1] - 1) for k, n in kernels)
        if length > 1 == len(kernels) == kernels[0][0].ndim == self.signal.ndim:
            return self._of_one(*kernels[0], length)
        transform = covering(self.signal.shape[-1], self.signal)
        return self._through_spectra(kernels, length, transform, measure=False)[0]

    def _spectrum(self, transform: Transform, dual: bool) -> Array:
        key = (transform.fft, transform.length, dual)
        spectrum = self._spectra.get(key)
        if spectrum is None:
            signal = self.signal
            spectrum = transform.dual(signal) if dual else transform.forward(arrays.flip(signal))
            # Rebinding, not mutating, keeps this safe across threads.
            kept = list(self._spectra.items())[1 - _MAX_SPECTRA :]
            self._spectra = dict([*kept, (key, spectrum)])
        return spectrum

    def _kernel_spectrum(self, kernel: Array, transform: Transform, keep: int) -> Array:
        """A factor's spectrum, reused while alternating least squares leaves the factor alone."""
        for fft, known, spectrum in self._recent_kernels:
            if fft is transform.fft and np.array_equal(known, kernel):
                return spectrum
        spectrum = transform.forward(kernel)
        if spectrum.nbytes * keep <= _MAX_KERNEL_BYTES:
            entry = (transform.fft, kernel.copy(order="K"), spectrum)
            self._recent_kernels = (entry, *self._recent_kernels[: keep - 1])
        return spectrum

    def _through_spectra(
        self,
        kernels: Kernels,
        length: int,
        transform: Transform,
        measure: bool,
        reuse: bool = False,
    ) -> tuple[Array, Array]:
        """The correlation and, if `measure`, the norm of the kernels' joint spectrum."""
        reuse = reuse and len(kernels) > 1 and not is_torch(self.signal)
        spectra = [
            power(self._kernel_spectrum(k, transform, len(kernels) + 1), count)
            if reuse
            else power(transform.forward(k), count)
            for k, count in kernels
        ]
        size = self.signal.shape[-1]

        def finish(own: Array, joint: Array, *others: Array) -> tuple[Array, Array]:
            for other in others:
                joint = joint * other
            norm = trust.row_norms(joint) if measure else None
            if length == 1:  # Parseval's identity saves the inverse transform
                total = dot(own, joint)[..., None]
                return (total.real if transform.real else total), norm
            product = multiply(joint, own) if others or not reuse else joint * own
            window = arrays.flip(transform.inverse(product, size - length, size))
            return (window if is_torch(window) else window.copy()), norm

        operands = [self._spectrum(transform, dual=length == 1), *spectra]
        if all(operand.ndim == 1 for operand in operands):
            return finish(*operands)
        # A block may be a view of a spectrum that later blocks share.
        reuse = reuse or operands[0].ndim > 1
        return in_blocks(finish, operands)

    def _measured(self, kernels: Kernels, length: int, reuse: bool = False) -> tuple[Array, ...]:
        """The correlation by FFT, whether it stayed in range, and the norm that sets its error."""
        transform = covering(self.signal.shape[-1], self.signal)
        result, norm = self._through_spectra(kernels, length, transform, True, reuse)
        in_range = self._profile.in_range(norm)
        if len(kernels) > 2:  # a partial product could underflow and be scaled up again
            least = float(arrays.finfo(result).tiny) ** (1 / (len(kernels) - 1)) * 1e3
            for kernel, count in kernels:
                in_range = in_range & (trust.peak(kernel) ** count > least)
        return result, in_range, norm

    def _judged(
        self, kernels: Kernels, length: int, entrywise: bool, tolerance: float | None = None
    ) -> tuple[Array, Array]:
        """The correlation by FFT, and for each row whether it can be trusted."""
        profile = self._profile
        result, in_range, norm = self._measured(kernels, length, reuse=not entrywise)
        level = profile.level and length > 1
        if level and (not entrywise or self._bridged(kernels)):
            return result, in_range
        stretch, entry = (trust.trough, trust.least) if entrywise else (trust.peak, trust.peak)
        tolerance = tolerance or trust.tolerance(result)
        scale = (self.signal.shape[-1], sum(count for _, count in kernels), length == 1)
        error = profile.error(norm, *scale)
        trusted = in_range & (error <= tolerance * entry(result))
        if all_true(trusted | ~in_range):
            return result, trusted
        # An entry that is small because its terms cancel is no better by direct sums. That is
        # the case when the terms' sizes add up to something that an FFT does resolve.
        absolute = [(abs(arrays.detach(kernel)), count) for kernel, count in kernels]
        terms, _, terms_norm = self._absolute._measured(absolute, length)
        terms = (terms - profile.error(terms_norm, *scale)[..., None]).clip(0)
        sizes = namespace(terms).maximum(terms, abs(arrays.detach(result)))
        resolved = in_range & (error <= tolerance * entry(sizes))
        if level:
            return result, resolved
        no_worse = error <= 64 * float(arrays.finfo(result).eps) * stretch(terms)
        return result, resolved & (no_worse | (error <= tolerance * stretch(result)))

    def _bridged(self, kernels: Kernels) -> bool:
        """Whether every entry of a level signal's product has terms that an FFT resolves."""
        bridged = self._profile.holes == 0
        for kernel, _ in kernels:
            if all_true(bridged):
                return True
            bridged = bridged | self._profile.bridged_by(kernel, trust.row_norms(kernel))
        return all_true(bridged)

    @cached_property
    def _absolute(self) -> Correlator:
        return Correlator(abs(arrays.detach(self.signal)))

    @cached_property
    def _double(self) -> Correlator:
        return Correlator(arrays.to_double(self.signal))

    def _repaired(
        self, kernels: Kernels, length: int, entrywise: bool, result: Array, trusted: Array
    ) -> Array:
        """Compute the rows that cannot be trusted another way."""
        signal, dtype = self.signal, result.dtype
        if arrays.is_single(signal):
            signal = self._double.signal
            kernels = [(arrays.to_double(kernel), count) for kernel, count in kernels]
            result, trusted = self._double._judged(kernels, length, entrywise, tolerance=1e-7)
        if all_true(trusted):
            pass
        elif is_torch(result) or not trusted.any():  # a wrong row left in a graph leaks NaN
            result = one_at_a_time(signal, kernels, careful_convolve)
        else:
            suspect = ~np.broadcast_to(trusted, result.shape[:-1])

            def rows(x: Array) -> Array:
                if x.size == x.shape[-1]:
                    return x.reshape(1, -1)
                return np.broadcast_to(x, (*suspect.shape, x.shape[-1]))[suspect]

            chosen = [(rows(kernel), count) for kernel, count in kernels]
            result[suspect] = one_at_a_time(rows(signal), chosen, careful_convolve)
        return arrays.astype(result, dtype)


def convolve(a: Array, b: Array, entrywise: bool = True) -> Array:
    """The full convolution along the last axis."""
    if a.shape[-1] < b.shape[-1]:
        a, b = b, a
    margin = b.shape[-1] - 1
    return Correlator(arrays.pad(a, margin, margin))([(arrays.flip(b), 1)], entrywise=entrywise)
