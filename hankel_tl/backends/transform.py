"""The Fourier transforms that convolutions use, built on whichever plugin is chosen."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.fft import next_fast_len as next_fast_len

from hankel_tl.backends import registry
from hankel_tl.backends.arrays import (
    Array,
    conjugate,
    dtype_like,
    is_complex,
    is_readable,
    is_single,
    is_torch,
    namespace,
    pad,
)
from hankel_tl.backends.hookspec import FFT
from hankel_tl.backends.pointwise import times_power
from hankel_tl.backends.threads import threads
from hankel_tl.backends.workers import share

# Crossovers, measured with benchmarks/crossovers.py.
SPLIT_FROM = 12_000
SPLIT_TORCH_FROM = 40_000
THREADS_FROM = 150_000

_BLOCK_ENTRIES = 2**15


def covering(size: int, array: Array) -> Transform:
    """The quickest transform of length at least `size` for arrays like `array`."""
    fft, real = registry.fft_for(array), not is_complex(array)
    if size >= (SPLIT_TORCH_FROM if is_torch(array) else SPLIT_FROM) and is_readable(array):
        return FourStep(fft, *_split(-(-size // 2) if real else size), real)
    return Transform(fft, next_fast_len(size, real=True), real)


def of_length(length: int, array: Array) -> Transform:
    """The DFT of exactly this length, in the order of `numpy.fft`, for arrays like `array`."""
    return Transform(registry.fft_for(array), length, not is_complex(array))


def spectrum_of(x: Array, length: int) -> Array:
    """The DFT along the last axis, padded to `length`: `rfft` if `x` is real, else `fft`."""
    return of_length(length, x).forward(x)


def workers_for(x: Array) -> int:
    """The threads for transforms of all of `x`."""
    return threads() if type(x) is np.ndarray and x.size >= THREADS_FROM else 1


class Transform:
    """A DFT along the last axis. Products of spectra are convolutions, up to `length` entries."""

    def __init__(self, fft: FFT, length: int, real: bool) -> None:
        self.fft, self.length, self.real = fft, length, real

    def forward(self, x: Array) -> Array:
        """The spectrum of `x`, padded with zeros."""
        transform = self.fft.rfft if self.real else self.fft.fft
        if type(x) is np.ndarray and x.ndim == 1:  # every microsecond shows here
            padded = np.zeros(self.length, x.dtype)
            padded[: len(x)] = x
            return transform(padded, -1, 1)
        return transform(pad(x, 0, self.length - x.shape[-1]), -1, self._workers(x))

    def inverse(self, spectrum: Array, start: int, stop: int) -> Array:
        """Entries `start:stop` of the signal with this spectrum, which may be overwritten."""
        workers = 1 if spectrum.ndim == 1 else self._workers(spectrum)
        if self.real:
            return self.fft.irfft(spectrum, self.length, -1, workers)[..., start:stop]
        return self.fft.ifft(spectrum, -1, workers)[..., start:stop]

    def convolve(self, x: Array, count: int, spectrum: Array, start: int, stop: int) -> Array:
        """Entries `start:stop` of `count` copies of one vector, convolved with a known spectrum."""
        return self.inverse(times_power(self.forward(x), count, spectrum), start, stop)

    def dual(self, x: Array) -> Array:
        """The `d` for which `sum(x * y)` is `sum(d * forward(y))`, or its real part if real."""
        spectrum = conjugate(self.forward(conjugate(x)))
        return spectrum * self.parseval_weights(x, spectrum.shape[-1])

    def parseval_weights(self, x: Array, count: int) -> Array:
        if not self.real:
            return 1 / count
        # A real transform keeps one of each conjugate pair of frequencies.
        frequency = namespace(x).arange(count, device=x.device)
        paired = (frequency > 0) & (2 * frequency < self.length)
        return (namespace(x).astype(paired, x.dtype) + 1) / self.length

    def _workers(self, x: Array) -> int:
        if type(x) is not np.ndarray or x.size // x.shape[-1] * self.length < THREADS_FROM:
            return 1
        return threads()


class FourStep(Transform):
    """A long transform as a batch of short ones, a twiddle, and a second batch.

    One long FFT is limited by the cache and runs on one core; batches vectorise and use threads.
    The spectrum comes out permuted, and stays so, because a convolution does not care.

    A real signal's second half becomes the imaginary part of its first. Weighted by powers of a
    root of i, that takes half the complex length and still convolves (the right-angle
    convolution), and every step works in one buffer.
    """

    def __init__(self, fft: FFT, rows: int, columns: int, real: bool) -> None:
        super().__init__(fft, rows * columns * (2 if real else 1), real)
        self.rows, self.columns = rows, columns

    def forward(self, x: Array) -> Array:
        grid = _scaled(self._down_columns(x), self._tables(x, inverse=False)[1])
        return self.fft.fft(grid, -1, self._workers(x)).reshape(*x.shape[:-1], -1)

    def inverse(self, spectrum: Array, start: int, stop: int) -> Array:
        grid = spectrum.reshape(*spectrum.shape[:-1], self.rows, self.columns)
        grid = self.fft.ifft(grid, -1, self._workers(spectrum))
        return self._up_columns(_scaled(grid, self._tables(grid, inverse=True)[1]), start, stop)

    def convolve(self, x: Array, count: int, spectrum: Array, start: int, stop: int) -> Array:
        if is_torch(x):
            return super().convolve(x, count, spectrum, start, stop)
        grid, factor = self._down_columns(x), spectrum.reshape(self.rows, self.columns)
        there, back = (self._tables(x, inverse)[1] for inverse in (False, True))

        # All that lies between the two passes over the columns happens while a block is in cache.
        def along_rows(rows: slice) -> None:
            block = self.fft.fft(_scaled(grid[rows], there[rows]), -1, 1)
            block = times_power(block.ravel(), count, factor[rows].ravel()).reshape(block.shape)
            np.multiply(self.fft.ifft(block, -1, 1), back[rows], out=grid[rows])

        step = max(_BLOCK_ENTRIES // self.columns // 8, 1) * 8
        share(along_rows, [slice(i, i + step) for i in range(0, self.rows, step)], self._workers(x))
        return self._up_columns(grid, start, stop)

    def _down_columns(self, x: Array) -> Array:
        row_weights = self._tables(x, inverse=False)[0]
        grid = self._packed(x).reshape(*x.shape[:-1], self.rows, self.columns)
        if self.real and is_torch(x):
            grid = grid * row_weights
        elif self.real:
            used = -(-x.shape[-1] // self.columns)
            grid[..., :used, :] *= row_weights[:used]
        return self.fft.fft(grid, -2, self._workers(x))

    def _up_columns(self, grid: Array, start: int, stop: int) -> Array:
        batch, row_weights = grid.shape[:-2], self._tables(grid, inverse=True)[0]
        grid = self.fft.ifft(grid, -2, self._workers(grid[..., 0]))
        if not self.real:
            return grid.reshape(*batch, -1)[..., start:stop]
        half = self.length // 2
        first, last = (
            (start % half, (stop - 1) % half + 1) if stop <= half or start >= half else (0, half)
        )
        rows = slice(first // self.columns, -(-last // self.columns))
        values = _scaled(grid[..., rows, :], row_weights[rows]).reshape(*batch, -1)
        if start < half < stop:
            parts = [values.real[..., start:], values.imag[..., : stop - half]]
            return namespace(values).concat(parts, axis=-1)
        values = values[..., first % self.columns :][..., : stop - start]
        return values.real if stop <= half else values.imag

    def _packed(self, x: Array) -> Array:
        half = self.rows * self.columns
        if not self.real or is_torch(x):
            x = pad(x, 0, self.length - x.shape[-1])
            return namespace(x).complex(x[..., :half], x[..., half:]) if self.real else x
        packed = np.zeros((*x.shape[:-1], half), dtype_like(x, complex_=True, single=is_single(x)))
        packed.real[..., : x.shape[-1]] = x[..., :half]
        packed.imag[..., : max(x.shape[-1] - half, 0)] = x[..., half:]
        return packed

    def parseval_weights(self, x: Array, count: int) -> Array:
        return 1 / count

    def _tables(self, x: Array, inverse: bool) -> list[Array]:
        tables = _twiddles(self.rows, self.columns, self.real, is_single(x))[inverse]
        return [namespace(x).from_numpy(table) for table in tables] if is_torch(x) else tables


def _scaled(scratch: Array, factor: Array) -> Array:
    return scratch * factor if is_torch(scratch) else np.multiply(scratch, factor, out=scratch)


@functools.lru_cache(maxsize=256)
def _split(size: int) -> tuple[int, int]:
    """Rows and columns, both fast lengths, whose product is just at least `size`."""
    choices = (200, 216, 240, 160, 288, 320) if size > 50_000 else (96, 120, 80, 160)
    options = [(rows, next_fast_len(-(-size // rows), real=True)) for rows in choices]
    # Strides that are multiples of a large power of two thrash the cache.
    return min(options, key=lambda pair: pair[0] * pair[1] * (1.2 if pair[1] % 32 == 0 else 1))


@functools.lru_cache(maxsize=4)
def _twiddles(rows: int, columns: int, real: bool, single: bool) -> list[list[np.ndarray]]:
    """The weights of the rows and the twiddles, forward and then inverse."""
    size = rows * columns
    turns = np.outer(np.arange(rows) - real / 4, np.arange(columns))
    turns[turns > size / 2] -= size  # a smaller angle has a smaller rounding error
    angles = (math.pi / 2 / rows) * np.arange(rows)[:, None], (-2 * math.pi / size) * turns
    tables = [
        np.exp(1j * a).astype("complex64" if single else "complex128", copy=False) for a in angles
    ]
    return [tables, [table.conj() for table in tables]]
