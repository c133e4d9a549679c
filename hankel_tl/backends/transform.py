"""The Fourier transform that convolutions use, built on whichever plugin is chosen.

A long 1-D FFT is limited by the cache and runs on one core. Seen as a `rows` by `columns`
matrix it is a batch of short transforms, a twiddle, and a second batch, which vectorise and
use threads. Its spectrum comes out permuted; a convolution does not care, so it stays so.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.fft import next_fast_len

from hankel_tl.backends import registry
from hankel_tl.backends.arrays import (
    Array,
    conjugate,
    is_complex,
    is_readable,
    is_single,
    is_torch,
    namespace,
    pad,
)
from hankel_tl.backends.hookspec import FFT

# Crossovers, measured with benchmarks/crossovers.py.
SPLIT_FROM = 12_000
SPLIT_TORCH_FROM = 40_000
THREADS_FROM = 150_000

_IN_CACHE = 8192


@functools.lru_cache(maxsize=256)
def split(size: int) -> tuple[int, int]:
    """Rows and columns, both fast lengths, whose product is just at least `size`."""
    # Strides that are multiples of a large power of two thrash the cache.
    options = [
        (rows, next_fast_len(-(-size // rows), real=True))
        for rows in ((400, 360, 320, 300) if size > 10**5 else (200, 160, 120, 100))
    ]
    return min(options, key=lambda pair: pair[0] * pair[1] * (1.2 if pair[1] % 64 == 0 else 1))


@functools.lru_cache(maxsize=4)
def _twiddles(rows: int, columns: int, real: bool, single: bool) -> tuple[np.ndarray, np.ndarray]:
    turns = np.outer(np.arange(rows // 2 + 1 if real else rows), np.arange(columns))
    length = rows * columns
    turns[turns > length // 2] -= length  # a smaller angle has a smaller rounding error
    forward = np.exp((-2j * math.pi / length) * turns)
    forward = forward.astype(np.complex64 if single else np.complex128, copy=False)
    return forward, forward.conj()


def multiply(scratch: Array, factor: Array) -> Array:
    """`scratch * factor`, reusing the memory of `scratch` where NumPy can."""
    if type(scratch) is np.ndarray and (factor.ndim == 1 or factor.shape == scratch.shape):
        scratch *= factor
        return scratch
    return scratch * factor


def power(spectrum: Array, exponent: int) -> Array:
    """An integer power by repeated squaring, which is far quicker than complex `**`."""
    if exponent == 1:
        return spectrum
    if exponent == 2:
        return spectrum * spectrum
    half = power(spectrum, exponent // 2)
    square = half * half if half is spectrum else multiply(half, half)
    return multiply(square, spectrum) if exponent % 2 else square


def times_power(scratch: Array, exponent: int, factor: Array) -> Array:
    """`scratch**exponent * factor` for two spectra, in place and in cache where NumPy can."""
    if type(scratch) is not np.ndarray:
        return power(scratch, exponent) * factor
    if len(scratch) > _IN_CACHE and exponent > 1:
        for start in range(0, len(scratch), _IN_CACHE):
            times_power(
                scratch[start : start + _IN_CACHE], exponent, factor[start : start + _IN_CACHE]
            )
        return scratch
    if exponent > 1:
        scratch *= power(scratch, exponent - 1)
    scratch *= factor
    return scratch


def dot(a: Array, b: Array) -> Array:
    """Sums of products along the last axis, with nothing conjugated."""
    if is_torch(a):
        return namespace(a).einsum("...i,...i->...", a, b)
    if a.shape[-1] > _IN_CACHE:
        # BLAS would start threads for a long sum, which then spin and starve the transforms'.
        whole = a.shape[-1] - a.shape[-1] % _IN_CACHE
        runs = (
            x[..., :whole].reshape(*x.shape[:-1], whole // _IN_CACHE, _IN_CACHE) for x in (a, b)
        )
        return dot(*runs).sum(-1) + dot(a[..., whole:], b[..., whole:])
    return np.asarray(b @ a) if a.ndim == 1 else (a[..., None, :] @ b[..., None])[..., 0, 0]


class Transform:
    """A DFT of length `rows * columns` along the last axis, with frequencies in its own order."""

    def __init__(self, fft: FFT, rows: int, columns: int, real: bool) -> None:
        self.fft, self.rows, self.columns, self.real = fft, rows, columns, real
        self.length = rows * columns
        self._short = real and rows == 1

    @classmethod
    def covering(cls, size: int, array: Array) -> Transform:
        """The quickest transform of length at least `size` for arrays like `array`."""
        real = not is_complex(array)
        if size >= (SPLIT_TORCH_FROM if is_torch(array) else SPLIT_FROM) and is_readable(array):
            return cls(registry.fft_for(array), *split(size), real)
        return cls(registry.fft_for(array), 1, next_fast_len(size, real=True), real)

    def forward(self, x: Array) -> Array:
        """The spectrum of `x`, padded with zeros."""
        if self._short and type(x) is np.ndarray and x.ndim == 1:  # every microsecond shows here
            padded = np.zeros(self.length, x.dtype)
            padded[: len(x)] = x
            return self.fft.rfft(padded, -1, 1)
        x = pad(x, 0, self.length - x.shape[-1])
        first = self.fft.rfft if self.real else self.fft.fft
        workers = self._workers(x)
        if self.rows == 1:
            return first(x, -1, workers)
        batch = x.shape[:-1]
        x = first(x.reshape(*batch, self.rows, self.columns), -2, workers)
        return self.fft.fft(self._twiddled(x, inverse=False), -1, workers).reshape(*batch, -1)

    def inverse(self, spectrum: Array) -> Array:
        """The signal with this spectrum, which may be overwritten."""
        if self._short and spectrum.ndim == 1:
            return self.fft.irfft(spectrum, self.length, -1, 1)
        workers = self._workers(spectrum)
        if self.rows == 1:
            return self._last_step(spectrum, self.length, -1, workers)
        batch = spectrum.shape[:-1]
        x = self.fft.ifft(spectrum.reshape(*batch, -1, self.columns), -1, workers)
        x = self._last_step(self._twiddled(x, inverse=True), self.rows, -2, workers)
        return x.reshape(*batch, self.length)

    def dual(self, x: Array) -> Array:
        """The `d` for which `sum(x * y)` is `sum(d * forward(y))`, or its real part if real."""
        spectrum = conjugate(self.forward(conjugate(x)))
        if not self.real:
            return spectrum / self.length
        # A real transform keeps one of each conjugate pair of frequencies.
        xp = namespace(x)
        length, run = (self.length, 1) if self.rows == 1 else (self.rows, self.columns)
        frequency = xp.arange(spectrum.shape[-1], device=x.device) // run
        paired = (frequency > 0) & (2 * frequency < length)
        return spectrum * ((xp.astype(paired, x.dtype) + 1) / self.length)

    def _last_step(self, x: Array, length: int, axis: int, workers: int) -> Array:
        if self.real:
            return self.fft.irfft(x, length, axis, workers)
        return self.fft.ifft(x, axis, workers)

    def _twiddled(self, x: Array, inverse: bool) -> Array:
        twiddle = _twiddles(self.rows, self.columns, self.real, is_single(x))[inverse]
        if is_torch(x):
            return x * namespace(x).from_numpy(twiddle)
        x *= twiddle
        return x

    def _workers(self, x: Array) -> int:
        if type(x) is not np.ndarray or x.size // x.shape[-1] * self.length < THREADS_FROM:
            return 1
        return registry.threads()
