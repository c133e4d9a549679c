"""Direct sums as matrix products, for a batch of kernels that each meet every row of the signal.

BLAS multiplies some hundreds of times as fast as an FFT transforms, so this wins whenever the
kernel or the result is shorter than that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, is_torch, namespace
from hankel_tl.backends.pointwise import dot
from hankel_tl.convolution.batches import BLOCK_ENTRIES, batch_shape

# Nanoseconds for a multiplication inside a matrix product, an entry copied, and a call.
_MULTIPLY, _COPY, _CALL = 0.05, 1.0, 100


def nanoseconds(signal: Array, kernels: Sequence[tuple[Array, int]]) -> float:
    """Estimate the time of `by_matrix_products`, or give infinity if it does not apply."""
    operands = [signal, *(kernel for kernel, _ in kernels)]
    counts = [math.prod(x.shape[:-1]) for x in operands]
    if math.prod(counts) != math.prod(batch_shape(operands)) or any(n > 1 for _, n in kernels):
        return math.inf
    total, rows, size = 0.0, counts[0], signal.shape[-1]
    for kernel in _in_order(kernels):
        taps, count = kernel.shape[-1], math.prod(kernel.shape[:-1])
        size -= taps - 1
        total += min(_costs(rows, count, taps, size)) + rows * count * size * _COPY
        rows *= count
    return total


def by_matrix_products(signal: Array, kernels: Sequence[tuple[Array, int]]) -> Array:
    with np.errstate(all="ignore"), arrays.without_autocast(signal):
        for kernel in _in_order(kernels):
            signal = _correlate(signal, kernel)
    return signal


def _in_order(kernels: Sequence[tuple[Array, int]]) -> list[Array]:
    """The kernel that shortens the signal most comes first."""
    return sorted((kernel for kernel, _ in kernels), key=lambda kernel: -kernel.shape[-1])


def _costs(rows: int, count: int, taps: int, length: int) -> tuple[float, float]:
    """Estimate the times of one product for each shift, and of one with all windows copied."""
    multiplying = rows * count * taps * length * _MULTIPLY
    reading = taps * (rows + count) * length * _COPY / 3
    return multiplying + reading + length * _CALL, multiplying + rows * taps * length * _COPY


def _correlate(signal: Array, kernel: Array) -> Array:
    xp, taps = namespace(signal), kernel.shape[-1]
    length, batch = signal.shape[-1] - taps + 1, batch_shape([signal, kernel])
    if length == 1:
        return dot(signal, kernel)[..., None]
    rows, matrix = signal.reshape(-1, signal.shape[-1]), kernel.reshape(-1, taps)
    by_shifts, by_windows = _costs(len(rows), len(matrix), taps, length)
    if by_shifts < by_windows:
        stacked = xp.broadcast_to(matrix, (length, *matrix.shape))  # or torch would copy windows
        windows = arrays.permute(arrays.sliding(rows, 1, taps, 1), (1, 2, 0))
        products = arrays.permute(stacked @ windows, (1, 2, 0))
    else:
        step = max(BLOCK_ENTRIES // 8 // (len(rows) * taps), 1)
        stretches = (rows[:, at : at + step + taps - 1] for at in range(0, length, step))
        # The backward pass would keep every block's windows, so many are copied again there.
        inputs = [matrix] if len(rows) * length * taps > BLOCK_ENTRIES else []
        parts = [arrays.recomputed(_by_windows, x, matrix, inputs=inputs) for x in stretches]
        products = parts[0] if len(parts) == 1 else xp.concat(parts, axis=-1)
    # Interleave the two batches, of which at most one is longer than 1 along each axis.
    own, other = ((1,) * (len(batch) + 1 - x.ndim) + tuple(x.shape[:-1]) for x in (kernel, signal))
    order = [axis + shift for axis in range(len(batch)) for shift in (0, len(batch))]
    products = arrays.permute(products.reshape(*own, *other, length), [*order, len(order)])
    return products.reshape(*batch, length)


def _by_windows(rows: Array, matrix: Array) -> Array:
    """Each row of the matrix correlated with each of `rows`, by one product with their windows."""
    windows = arrays.sliding(rows, 1, matrix.shape[1], 1)
    packed = windows.contiguous() if is_torch(windows) else np.ascontiguousarray(windows)
    return (matrix @ packed.reshape(-1, matrix.shape[1]).mT).reshape(len(matrix), len(rows), -1)
