"""Correlating with one kernel after another, by direct sums or by another routine."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, is_torch, namespace
from hankel_tl.backends.pointwise import dot
from hankel_tl.convolution.batches import BLOCK_ENTRIES, batch_shape
from hankel_tl.convolution.entrywise import direct_convolve

Kernels: TypeAlias = Sequence[tuple[Array, int]]
"""Arrays of the signal's library and dtype, each with the number of times that it is applied."""

_GATHERED_UP_TO = 2**16
"""So few multiplications in torch cost less than handing the arrays to NumPy."""


def result_length(signal: Array, kernels: Kernels) -> int:
    return int(signal.shape[-1] - sum(count * (k.shape[-1] - 1) for k, count in kernels))


def by_direct_sums(signal: Array, kernels: Kernels) -> Array:
    """The correlation term by term."""
    first, repeats = kernels[0]
    if first.shape[-1] == signal.shape[-1] and repeats == 1 == len(kernels):
        with np.errstate(all="ignore"):
            return dot(signal, first)[..., None]
    vectors = type(signal) is np.ndarray and signal.ndim == 1 == first.ndim
    if not vectors or (len(kernels) > 1 and any(kernel.ndim > 1 for kernel, _ in kernels)):
        return one_at_a_time(signal, kernels, direct_convolve)
    for kernel, count in kernels:
        kernel = arrays.conjugate(kernel)  # np.correlate conjugates it back
        for _ in range(count):
            signal = np.correlate(signal, kernel)
    return signal


def one_at_a_time(signal: Array, kernels: Kernels, routine: Callable[..., Array]) -> Array:
    """Apply the kernels in turn. Each step is a partial contraction, so none overflows early."""
    for kernel, count in kernels:
        for _ in range(count):
            signal = _correlate_once(signal, kernel, routine)
    return signal


def _correlate_once(signal: Array, kernel: Array, routine: Callable[..., Array]) -> Array:
    size, taps = signal.shape[-1], kernel.shape[-1]
    if not is_torch(signal):
        return routine(signal, kernel[..., ::-1], taps - 1, size)
    length = size - taps + 1
    rows = math.prod(batch_shape([signal, kernel]))
    if rows * length * taps <= _GATHERED_UP_TO:
        return _gathered(signal, kernel)
    if not arrays.is_readable(signal):
        # The windows would be kept for the backward pass, so each block is formed again there.
        step = max(BLOCK_ENTRIES // (taps * rows), 1)
        parts = (signal[..., start : start + step + taps - 1] for start in range(0, length, step))
        sums = [arrays.recomputed(_gathered, x, kernel, inputs=[signal, kernel]) for x in parts]
        return namespace(signal).concat(sums, axis=-1)
    from hankel_tl.backends.autograd import HostConvolution

    ndim = max(signal.ndim, kernel.ndim)
    signal, kernel = (x[(None,) * (ndim - x.ndim)] for x in (signal, kernel))
    return HostConvolution.apply(signal, kernel.flip(-1), taps - 1, size, routine)


def _gathered(signal: Array, kernel: Array) -> Array:
    """One correlation in torch, on any device, from a copy of each window of the signal."""
    xp, taps = namespace(signal), kernel.shape[-1]
    starts = xp.arange(signal.shape[-1] - taps + 1, device=signal.device)[:, None]
    windows = signal[..., starts + xp.arange(taps, device=signal.device)]
    return (windows * kernel[..., None, :]).sum(-1)
