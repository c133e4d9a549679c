"""Correlation over several generator axes at once, reduced to the 1-D primitive."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hankel_tl.backends.arrays import Array, namespace, pad, permute
from hankel_tl.backends.transform import covering
from hankel_tl.convolution.correlator import Correlator

_BLOCK_ENTRIES = 2**16


class GridCorrelator:
    """`out[..., a] = sum over b of signal[..., a + b] * kernel[..., b]`, for index tuples a, b.

    Axes along which the kernel slides are flattened into one: with the kernel padded to the
    signal's strides, the wanted entries of the 1-D correlation never wrap round.
    """

    def __init__(self, signal: Array, kernel_shape: Sequence[int]) -> None:
        self._axes = range(-len(kernel_shape), 0)
        self._sizes = {axis: signal.shape[axis] for axis in self._axes}
        self._outputs = {axis: signal.shape[axis] - kernel_shape[axis] + 1 for axis in self._axes}
        contracted = [axis for axis in self._axes if kernel_shape[axis] > 1]
        self._flat = [axis for axis in contracted if self._outputs[axis] > 1] or contracted or [-1]
        self._summed = [axis for axis in contracted if axis not in self._flat]
        self._order = [axis for axis in self._axes if axis not in self._flat] + self._flat
        self._correlator = Correlator(self._flattened(signal))

    def __call__(self, kernel: Array, entrywise: bool = True) -> Array:
        return self._unflattened(
            self._correlator([(self._flattened(kernel), 1)], "auto", entrywise)
        )

    def unchecked(self, kernel: Array) -> Array:
        """Correlate by plain FFTs, which is accurate relative to the norms of the operands."""
        return self._unflattened(self._correlator.spectra.correlate([(self._flattened(kernel), 1)]))

    def _flattened(self, values: Array) -> Array:
        if len(self._axes) == 1:
            return values
        batch = values.ndim - len(self._axes)
        values = permute(values, [*range(batch), *(values.ndim + axis for axis in self._order)])
        stride = 1
        for axis in reversed(self._flat[1:]):
            stride *= self._sizes[axis]
            *leading, rows, used = values.shape
            values = pad(values, 0, stride - used).reshape(*leading, rows * stride)
            values = values[..., : (rows - 1) * stride + used]
        return values

    def _unflattened(self, values: Array) -> Array:
        if len(self._axes) == 1:
            return values
        shape = [self._outputs[self._flat[0]], *(self._sizes[axis] for axis in self._flat[1:])]
        values = pad(values, 0, math.prod(shape) - values.shape[-1])
        values = values.reshape(*values.shape[:-1], *shape)
        values = values[(..., *(slice(self._outputs[axis]) for axis in self._flat))]
        batch = values.ndim - len(self._axes)
        values = permute(
            values, [*range(batch), *(batch + self._order.index(a) for a in self._axes)]
        )
        if self._summed:
            values = namespace(values).sum(values, axis=tuple(self._summed), keepdims=True)
        return values


def sum_of_convolutions(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The weighted sum over i of the full convolutions of `left[i]` with `right[i]`, unchecked."""
    shape = [a + b - 1 for a, b in zip(left.shape[1:], right.shape[1:])]
    transform = covering(math.prod(shape), left)

    def spectra(values: np.ndarray) -> np.ndarray:
        # With the result's strides, one long convolution serves every axis.
        if values.ndim > 2:
            margins = [(0, n - size) for n, size in zip(shape[1:], values.shape[2:])]
            values = np.pad(values, [(0, 0), (0, 0), *margins])
        return transform.forward(values.reshape(len(values), -1))

    total, step = 0, max(_BLOCK_ENTRIES // transform.length, 1)
    for rows in (slice(start, start + step) for start in range(0, len(weights), step)):
        product = spectra(left[rows])
        product *= product if right is left else spectra(right[rows])
        product *= weights[rows, None]
        total += product[0] if step == 1 else product.sum(axis=0)
    return transform.inverse(total, 0, math.prod(shape)).reshape(shape)
