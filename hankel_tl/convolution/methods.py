"""Choosing between direct sums and the FFT."""

from __future__ import annotations

import math

import numpy as np

from hankel_tl.backends.arrays import Array, is_readable
from hankel_tl.convolution.batches import batch_shape
from hankel_tl.convolution.direct import Kernels
from hankel_tl.errors import check_choice

METHODS = ("auto", "fft", "direct")

# Multiplications up to which sums are direct; see benchmarks/crossovers.py. For a batch they
# are never the quicker, but at this size they cost microseconds and need no accuracy check.
DIRECT_UP_TO = 150_000
BATCHED_DIRECT_UP_TO = 10_000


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
    if method == "auto" and not (vectors or is_readable(signal)):
        return "fft", length
    return method, length
