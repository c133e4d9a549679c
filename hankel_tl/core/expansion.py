"""Moving values between a layout and a finer one, in which fewer modes share an axis."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, mapped_count, moveaxis, namespace, pad, permute
from hankel_tl.core.layout import Layout
from hankel_tl.limits import STRUCTURED_CURE, check_size


def _parts(coarse: Layout, fine: Layout) -> list[list[int]]:
    """For each axis of `coarse`, the axes of `fine` that it splits into."""
    return [sorted({fine.axes[mode] for mode in group}) for group in coarse.groups]


def expand(generator: Array, coarse: Layout, fine: Layout) -> Array:
    """The generator of the same tensor in the finer layout."""
    xp, spans, parts = namespace(generator), fine.generator_shape, _parts(coarse, fine)
    if len(fine.groups) > len(coarse.groups):
        what = "The dense form" if fine.is_dense else "A partly dense form"
        n_bytes = math.prod(spans) * generator.dtype.itemsize * mapped_count(generator)
        check_size(n_bytes, f"{what} of a Hankel tensor of shape {coarse.shape}", STRUCTURED_CURE)
    position = 0
    for axes in parts:
        for axis in axes[:-1]:
            rest = generator.shape[position] - spans[axis] + 1
            rows, columns = (xp.arange(n, device=generator.device) for n in (spans[axis], rest))
            generator = generator[(*[slice(None)] * position, rows[:, None] + columns)]
            position += 1
        position += 1
    order = [axis for axes in parts for axis in axes]
    return permute(generator, [order.index(axis) for axis in range(len(order))])


def along_edges(dense: Array, layout: Layout) -> Array:
    """The generator that a dense tensor has if it is Hankel, read on one path along its edges."""
    path: list[Any] = [None] * dense.ndim
    for group, left in zip(layout.groups, np.indices(layout.generator_shape, sparse=True)):
        for mode in group:
            step = np.minimum(left, layout.shape[mode] - 1)
            path[mode], left = arrays.in_library_of(step, dense), left - step
    return dense[tuple(path)]


def strided_view(generator: Array, layout: Layout) -> Array:
    """The dense tensor as a view of the generator, for reading only. It takes no memory."""
    is_torch = arrays.is_torch(generator)
    strides = generator.stride() if is_torch else generator.strides
    steps = [strides[axis] for axis in layout.axes]
    if is_torch:
        return generator.as_strided(layout.shape, steps)
    return np.lib.stride_tricks.as_strided(generator, layout.shape, steps, writeable=False)


def collapse(values: Array, fine: Layout, coarse: Layout) -> Array:
    """Add up the entries that `expand` would copy from one place. Leading axes are a batch."""
    parts = _parts(coarse, fine)
    batch = values.ndim - len(fine.groups)
    order = [batch + axis for axes in parts for axis in axes]
    values = permute(values, [*range(batch), *order])
    for axes in reversed(parts):
        for _ in axes[1:]:
            values = _antidiagonal_sums(values)
        values = moveaxis(values, -1, batch)
    return values


def _antidiagonal_sums(values: Array) -> Array:
    if values.shape[-2] > values.shape[-1]:
        values = values.mT
    *batch, rows, columns = values.shape
    # Read with a row length that is one too short, row i comes out shifted by i.
    flat = pad(values, 0, rows).reshape(*batch, rows * (rows + columns))
    return flat[..., :-rows].reshape(*batch, rows, rows + columns - 1).sum(-2)
