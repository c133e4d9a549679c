"""Choosing among direct sums, matrix products and the FFT."""

from __future__ import annotations

import math

import numpy as np

from hankel_tl.backends.arrays import Array, is_readable
from hankel_tl.convolution import matrix_products
from hankel_tl.convolution.batches import batch_shape
from hankel_tl.convolution.direct import Kernels
from hankel_tl.errors import check_choice

METHODS = ("auto", "fft", "direct")

# Multiplications up to which sums are direct; see benchmarks/crossovers.py. For a batch they
# are never the quicker, but at this size they cost microseconds and need no accuracy check.
DIRECT_UP_TO = 150_000
BATCHED_DIRECT_UP_TO = 10_000

# Nanoseconds for a checked FFT product, and for each entry that it transforms.
_FFT_CALL, _FFT_ENTRY = 100_000, 6


def choose_method(signal: Array, kernels: Kernels, method: str) -> tuple[str, int]:
    """The method to use, in which "auto" is an FFT with checks, and the result's length."""
    if method is not METHODS[0]:
        check_choice(method, "method", METHODS)
    length, cost, rows = signal.shape[-1], 0, 1
    vectors = type(signal) is np.ndarray and signal.ndim == 1
    for kernel, count in kernels:
        size, vectors = kernel.shape[-1], vectors and kernel.ndim == 1
        cost += count * size * (length - (count + 1) * (size - 1) // 2)
        length -= count * (size - 1)
    if not vectors:
        rows = math.prod(batch_shape([signal, *(kernel for kernel, _ in kernels)]))
    small = cost * rows <= (DIRECT_UP_TO if vectors else BATCHED_DIRECT_UP_TO)
    if (small and method == "auto") or rows == 0 or length == 1 == len(kernels) == kernels[0][1]:
        return "direct", length
    if vectors or method == "fft":
        return method, length
    transformed = sum(math.prod(kernel.shape[:-1]) for kernel, _ in kernels) + rows
    # A result of length 1 needs no inverse transform.
    saved = 0.95 * rows if length == 1 else 0  # one entry needs no inverse transform
    by_fft = _FFT_CALL + _FFT_ENTRY * signal.shape[-1] * (transformed - saved)
    if matrix_products.nanoseconds(signal, kernels) < (by_fft if method == "auto" else math.inf):
        return "matrix", length
    return "fft" if method == "auto" and not is_readable(signal) else method, length
